"""The table of the exact sum, against whole numbers of any size."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from jaxmix._kernels import terms
from jaxmix._kernels.concave import log_convolve


def twin(counts):
    """The logs of c_m / m!, with c_m as the mth difference at 0 of prod C(N, y)."""
    row = [math.prod(math.comb(n, y) for y in counts) for n in range(sum(counts) + 1)]
    row, found = np.array(row, object), []
    for m in range(len(row)):
        if m >= max(counts):
            found.append(math.log(row[0]) - math.lgamma(m + 1))
        row = np.diff(row)
    return found


@pytest.mark.parametrize("large", [0, terms._LARGE_COUNT, 10**6])
def test_large_and_small_counts_share_a_table(monkeypatch, large):
    monkeypatch.setattr(terms, "_LARGE_COUNT", large)
    sites = [
        [700, 650, 720, 0],
        [0, 0, 0, 0],
        [3, 1, 2, 2],
        [900, 1, 1, 850],
        [0, 400, 0, 400],
        [190, 180, 185, 600],
        [500, 0, 0, 0],
        [400, 400, 400, 400],
    ]
    own, table = terms.tabulate(np.array(sites).T)
    for counts, _, first, start, length in zip(sites, *own, strict=True):
        found = np.cumsum([first, *np.log(table[start:][:length])])
        assert_allclose(found, twin(counts), atol=1e-9, rtol=0)


slopes = st.builds(
    lambda size, scale, power: scale * np.sinh(power * np.linspace(1, -0.7, size)) / power,
    st.integers(1, 300),
    st.sampled_from([0, 0.01, 1, 30, 1000]),
    st.sampled_from([0.1, 5]),
)


@settings(max_examples=60)
@given(slopes, slopes)
def test_every_entry_of_a_convolution_keeps_its_digits(left, right):
    left, right = np.cumsum([-40, *left]), np.cumsum([900, *right])
    pairs = (left[:, None] + right[None])[::-1]
    expected = [logsumexp(pairs.diagonal(k)) for k in range(1 - len(left), len(right))]
    with np.errstate(all="raise"):
        found = log_convolve(left, right)
    assert_allclose(found, expected, atol=1e-14 * np.abs(expected).max(), rtol=0)
