"""The track model's kernels against dense matrices, and its field against the Matérn function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import track_twins
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kv

from jaxmix._kernels import banded, crossings, walk
from jaxmix._kernels.field import Waves, spectrum
from jaxmix.tracks._density.basis import Basis

SPREADS = np.array([0.7, 0.3, -1.0, 0.8, -0.3, 0.2, -0.6])


def survey(years, basis):
    random = np.random.default_rng(years)
    design = random.normal(size=(years, 1 + basis + 2, 7))
    design[:, 0], used = 1, random.random((years, 7)) < 0.8
    used[1:2] = False  # a year without counts
    counts = random.poisson(2 * random.exponential(size=used.shape)) * used
    hits = np.flatnonzero(counts)
    return crossings.Survey(
        design * used[:, None],
        random.normal(size=used.shape) * used,
        used,
        np.pad(hits, (0, 3)),
        np.pad(1.0 * counts.ravel()[hits], (0, 3)),
        np.asarray(0.4),
        np.array([0.2, -0.1]),
        np.array([[1.0, 0.3], [0.3, 0.6]]),
        random.normal(size=(basis, 6)) / 3,
        np.sort(random.uniform(0.1, 2, 6)),
        np.asarray(1.0),
    )


@pytest.mark.parametrize(("years", "basis"), [(4, 3), (1, 0)])
def test_the_normal_approximation_is_that_of_dense_matrices(years, basis, monkeypatch):
    monkeypatch.setattr(crossings, "_SETTLED", 1e-12)
    data, spreads = survey(years, basis), SPREADS[: 7 if basis else 4]
    mode, covariance, evidence = track_twins.laplace(data, spreads)

    @jax.jit
    def ours(data, spreads):
        normal = crossings.approximate(data, spreads, jnp.zeros(len(mode)))
        root = banded.colour(normal.factor, jnp.eye(len(mode)))
        return normal.mean, root @ root.T, banded.covariances(normal.factor), normal.log_evidence

    with jax.enable_x64(True):
        mean, whole, blocks, found = map(np.asarray, ours(data, spreads))
    # The twin's differences over 1e-3 are good to about 1e-6.
    assert mean == pytest.approx(mode, abs=1e-5)
    assert whole == pytest.approx(covariance, abs=1e-5)
    for year, block in enumerate(blocks):
        at = np.r_[year * (1 + basis) + np.arange(1 + basis), -2, -1]
        assert block == pytest.approx(covariance[np.ix_(at, at)], abs=1e-5)
    constants = np.linalg.slogdet(data.stiffness)[1] / 2 - gammaln(data.counts + 1).sum()
    assert found + constants == pytest.approx(evidence, abs=1e-5)


def test_the_basis_gives_the_matern_covariance_less_its_mean():
    places = np.random.default_rng(0).uniform(0, [300, 600], (400, 2))
    basis, reach = Basis.over(places, 150, 1.0), 100.0
    weights = spectrum(np, basis.waves.squares, 1.0, np.log(reach))[0]
    scaled = basis.at(places) @ basis.loadings * weights
    distance = np.maximum(cdist(places, places), 1e-9) * 2**0.5 / reach
    centring = np.eye(400) - 1 / 400
    expected = centring @ (distance * kv(1, distance)) @ centring
    # What is left is the variance at scales below the basis's, most of it on the diagonal.
    assert np.abs(scaled @ scaled.T - expected).max() < 0.08
    assert np.abs(scaled @ scaled.T - expected).mean() < 0.003


def test_waves_on_a_grid_are_the_waves_at_its_points():
    waves, weights = Waves.around(np.array([[0.0, 0], [3, 5]]), 9), np.arange(9.0)
    x, y = np.array([0.5, 2.0]), np.array([1.0, 2.5, 4.0])
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    assert waves.on_grid(x, y, weights).ravel() == pytest.approx(waves.at(points) @ weights)


def test_the_walks_bits_are_those_of_jaxs_generator():
    key = jax.random.key(12345, impl="threefry2x32")
    words, counts = np.asarray(jax.random.key_data(key))[:, None], jnp.arange(9, dtype=jnp.uint32)
    with jax.threefry_partitionable(True):
        expected = jax.random.bits(key, (9,), jnp.uint32)
    assert (jax.jit(walk.threefry)(words, 0 * counts, counts) == expected).all()
