"""The exact sum's series without a loop, against a plain sum of its terms."""

import jax
import numpy as np
import pytest
from scipy import special

from jaxmix._kernels import strips, terms

COUNTS = np.array(
    [[0, 0, 0], [5, 0, 0], [1, 1, 0], [7, 7, 0], [8, 8, 0], [40, 33, 52], [900, 850, 3]]
).T
TERMS, RATIOS = terms.tabulate(COUNTS)


def moments(log_z):
    """Each site's log series, and the mean and variance of the number of a term."""
    found = []
    for start, length in zip(TERMS.start, TERMS.length, strict=True):
        k = np.arange(length + 1)
        logs = np.append(0, np.cumsum(np.log(RATIOS[start : start + length]))) + k * log_z
        shares = special.softmax(logs)
        found.append([special.logsumexp(logs), shares @ k, shares @ (k - shares @ k) ** 2])
    return np.transpose(found)


def derivatives(log_z, own, dtype=np.float64):
    def series(x):
        return strips.log_series((x,), TERMS, own)

    def slope(x):
        return jax.jvp(series, (x,), (np.ones(len(x), dtype),))[1]

    at = jax.numpy.full(COUNTS.shape[1], log_z, dtype)
    return series(at), *jax.jvp(slope, (at,), (np.ones_like(at),))


@pytest.mark.parametrize("log_z", [-300.0, -9.0, -1.0, 0.0, 2.5, 8.0, 40.0, 290.0])
@pytest.mark.parametrize("as_polynomials", [True, False], ids=["polynomials", "older pickles"])
def test_the_series_and_its_derivatives_hold_at_any_mean(log_z, as_polynomials):
    own = strips.cut(TERMS, RATIOS)
    with jax.enable_x64(True):
        found = derivatives(log_z, own if as_polynomials else strips.Strips(*own[:3]))
    # The variance is a difference of squares of up to 853.
    for x, expected, error in zip(found, moments(log_z), (1e-11, 1e-9, 1e-6), strict=True):
        np.testing.assert_allclose(x, expected, rtol=1e-11, atol=error)


@pytest.mark.parametrize("log_z", [-80.0, -1.0, 2.5, 36.0])
def test_nothing_overflows_in_float32(log_z):
    value, mean, _ = derivatives(log_z, strips.cut(TERMS, RATIOS), np.float32)
    np.testing.assert_allclose([value, mean], moments(log_z)[:2], rtol=1e-5, atol=1e-5)
