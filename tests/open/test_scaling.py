"""The largest of some logs, by which each period's weights are scaled."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxmix._compile import compiled, doubled
from jaxmix._kernels.special import largest


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("axis", [0, 1])
def test_it_is_the_maximum_to_the_last_bit(dtype, axis):
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = 10 ** random.uniform(-30, 30, (40, 37))
    ends = [-np.inf, limits.min, -1, -limits.tiny, 0, limits.tiny, 1, limits.max, np.inf]
    pairs = np.array(np.meshgrid(ends, ends)).reshape(2, -1)
    for values in (-sizes, sizes * random.choice([-1, 1], sizes.shape), pairs, pairs.T):
        with doubled():
            found = np.asarray(compiled(lambda x: largest(x, axis))(values.astype(dtype)))
        assert_array_equal(found, values.astype(dtype).max(axis), strict=True)


def test_it_is_a_constant_to_autodiff():
    slopes = jax.grad(lambda x: (x - largest(x, 0)).sum())(np.float32([1, 3, 2]))
    assert_array_equal(slopes, [1, 1, 1])
