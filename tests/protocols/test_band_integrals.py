"""The integrals of the detection functions over bands, against adaptive quadrature."""

import jax
import numpy as np
import protocol_twins as twin
import pytest
import twins

from jaxmix._compile import compiled
from jaxmix._kernels import sighting

BREAKS = (0.0, 0.02, 0.3, 0.35, 1.0)
# From a scale far inside the first band to one at which nothing is missed.
SCALES = (1e-4, 3e-3, 0.04, 0.33, 1.0, 7.0, 1e4)
SHAPES = (0.1, 0.9, 2.0, 2.5, 8.0, 60.0)


@pytest.mark.parametrize("transect", ["point", "line"])
@pytest.mark.parametrize("key", sighting.KEYS)
def test_bands_and_their_slopes_keep_their_digits_at_any_scale(key, transect):
    shapes = SHAPES if key == "hazard_rate" else (1.0,)
    at = np.log([(scale, shape) for scale in SCALES for shape in shapes])
    edges, power = np.array(BREAKS)[:, None], 1 + (transect == "point")

    def ours(logs):
        curve = sighting.Curve(key, logs[:1, None], logs[1:, None], None)
        lower, upper = jax.numpy.asarray(edges[:-1]), jax.numpy.asarray(edges[1:])
        return sighting.log_integral(curve, lower, upper, transect == "point")[:, 0]

    def theirs(logs):
        chances = twin.band_chances(key, transect, BREAKS, *np.exp(logs))
        return np.log(np.where(chances > 1e-280, chances, np.nan) / power)

    with jax.enable_x64(True):
        both = compiled(jax.vmap(lambda logs: (ours(logs), jax.jacrev(ours)(logs))))
        values, slopes = jax.device_get(both(at))
    # Bands whose chance underflows in the twin must still be finite here.
    assert np.isfinite(values).all() and np.isfinite(slopes).all()
    expected = np.array([theirs(x) for x in at])
    known = ~np.isnan(expected)
    # An error in a log is a relative error in the chance.
    np.testing.assert_allclose(values[known], expected[known], rtol=0, atol=1e-8)
    expected = np.array([twins.gradient(theirs, x) for x in at])
    # Central differences of logs that are good to 1e-11 are good to about 1e-6.
    np.testing.assert_allclose(slopes[known], expected[known], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("key", "series"),
    [
        ("hazard_rate", None),
        ("hazard_rate", "cosine"),
        ("exponential", None),
        ("half_normal", "hermite"),
    ],
)
def test_second_derivatives_are_the_slopes_of_the_first_in_any_mode(key, series):
    edges = np.array(BREAKS)[:, None]

    def whole(x):
        adjustment = series and sighting.Adjustment(series, (2, 4), x[2:, None])
        curve = sighting.Curve(key, x[:1, None], x[1:2, None], adjustment)
        bands = sighting.log_integral(curve, *map(jax.numpy.asarray, (edges[:-1], edges[1:])), True)
        return bands[:, 0] @ np.array([1.0, 3.0, 2.0, 5.0])

    at = np.array([np.log(0.33), np.log(2.5), 0.1, -0.05])
    with jax.enable_x64(True):
        slopes = compiled(jax.grad(whole))
        expected = twins.gradient(lambda x: np.asarray(slopes(x)), at)
        for outer, inner in ((jax.jacfwd, jax.grad), (jax.jacrev, jax.jacfwd)):
            found = compiled(outer(inner(whole)))(at)
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
