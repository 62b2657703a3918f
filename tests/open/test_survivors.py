"""The matrix of a step with survivors, also where its convolutions are cut short."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

from bench.operations import of_trace
from jaxmix._compile import compiled, doubled
from jaxmix._kernels.survivors import matrices

# Survival's logit, young for each animal and immigrants, by site. The last two grow fast enough to
# fill the grid from the first rows of a band, which is where its reach matters.
RATES = np.array([[1.0, 0.3, 2.0], [-6.0, 1.5, 0.0], [7.0, 1e-4, 30.0], [-2, 4, 1], [0, 16, 0]])


def built(rates, width, breeds, aside):
    logit, young, immigrants = rates.T[..., None]
    mean = breeds * young * jnp.arange(width, dtype=rates.dtype)[None] + immigrants
    return matrices(logit, young if breeds else None, mean, aside)


def twin(rates, n, width, breeds, aside):
    alive, after = np.arange(n - aside + 1)[:, None], np.arange(width)
    logs = stats.binom.logpmf(alive, n - aside, expit(rates[0]))
    logs = logs + stats.poisson.logpmf(after - alive, breeds * rates[1] * n + rates[2])
    return np.exp(logsumexp(logs, axis=0))


@pytest.mark.parametrize(
    ("width", "breeds", "dtype"),
    [
        (48, False, np.float64),
        (80, False, np.float64),
        (544, False, np.float64),
        (544, True, np.float64),
        (2048, True, np.float64),
        (544, False, np.float32),
        (544, True, np.float32),
    ],
)
def test_every_entry_keeps_its_digits_far_into_the_tails(width, breeds, dtype):
    with doubled():
        program = compiled(functools.partial(built, width=width, breeds=breeds, aside=2))
        found = np.asarray(program(RATES.astype(dtype)))
    assert found.dtype == dtype
    # Sums lose the terms that are too small for floating point, so the very least lose digits.
    least, rtol = (1e-280, 1e-9) if dtype == np.float64 else (1e-25, 1e-3)
    edges = [x + k for x in (width // 256 * 16, width // 64 * 16) for k in (0, 2, 17) if x]
    for n in {2, 15, 16, 18, 33, *edges, width - 1}:
        for aside, site in np.ndindex(3, len(RATES)):
            wanted = twin(RATES[site], n, width, breeds, aside)
            np.testing.assert_allclose(found[aside, site, n], wanted, rtol, least)


@pytest.mark.parametrize(("breeds", "most"), [(False, 110), (True, 200)])
def test_ten_times_the_width_does_not_take_a_thousand_times_the_products(breeds, most):
    def products(width):
        build = functools.partial(built, width=width, breeds=breeds, aside=0)
        return of_trace(jax.make_jaxpr(build)(RATES[:1].astype(np.float32)).jaxpr)[0]

    assert products(6400) / products(640) < most
