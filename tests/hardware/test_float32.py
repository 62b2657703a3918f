"""Every verb in float32, beside float64."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
import surveys
from scipy import stats

import jaxmix as jm
from jaxmix._compile import compiled
from jaxmix._kernels import draws, grid

SINGLE = {"precision": "float32"}
MODEL, TRUTH = surveys.model(), surveys.TRUTH["Poisson"]


@functools.cache
def counts(seed=0):
    return jm.read_counts(surveys.survey(seed=seed))


def assert_alike(single, double):
    """The promise: a twentieth of a standard error, and 2% of it."""
    assert (single.precision, double.precision) == ("float32", "float64")
    assert single.status == double.status == "converged"
    assert (abs(single.coef - double.coef) < 0.05 * double.se).all()
    np.testing.assert_allclose(single.se, double.se, rtol=0.02)
    assert single.loglik == pytest.approx(double.loglik, abs=5e-3)


def both(model, data, **options):
    return jm.fit(model, data, **options, **SINGLE), jm.fit(model, data, **options)


def test_a_fit_really_runs_in_float32_and_its_results_are_float64():
    with programs.recorded() as calls:
        single = jm.fit(MODEL, counts(), **SINGLE)
    assert {x.single for x in calls} == {True}
    assert_alike(single, double := jm.fit(MODEL, counts()))
    assert abs(single.loglik - double.loglik) > 0 and single.coef.dtype == np.float64
    assert single.total().estimate == pytest.approx(double.total().estimate, rel=1e-4)
    assert "float32" in single.summary() and "float32" not in double.summary()
    at = jm.loglik(MODEL, counts(), double.coef, **SINGLE)
    assert at == pytest.approx(double.loglik, rel=1e-6) and at != double.loglik


def test_a_million_sites_keep_their_digits_even_where_all_round_alike():
    random = np.random.default_rng(0)
    y = random.binomial(random.poisson(4, (1_000_000, 1)), 0.5, (1_000_000, 3))
    assert_alike(*both(surveys.poisson(), jm.Counts.from_arrays(y)))


def test_random_effects_are_integrated_out_in_float32():
    frame = surveys.survey("NegativeBinomial")
    assert_alike(*both(surveys.poisson("~ elev + (1 | site)", "~ wind"), jm.read_counts(frame)))


@pytest.mark.parametrize(
    ("y", "status"),
    [
        ([[3, 0], [0, 3], [2, 1], [1, 2]], "unbounded"),
        ([[3, 3], [1, 1], [2, 2], [5, 5]], "boundary"),
        ([[0, 0]] * 4, "boundary"),
        ([[3, np.nan], [0, np.nan], [2, np.nan], [6, np.nan]], "unidentifiable"),
    ],
)
def test_a_fit_without_a_peak_is_settled_in_float64(y, status):
    with pytest.warns(jm.FitWarning, match=status):
        single, double = both(surveys.poisson(), jm.Counts.from_arrays(y))
    assert (single.status, single.precision, single.message) == (status, "float64", double.message)


def test_many_fits_agree():
    datasets = {seed: counts(seed) for seed in range(3)}
    for pair in zip(
        *(jm.fit_many(MODEL, datasets, **x).values() for x in (SINGLE, {})), strict=True
    ):
        assert_alike(*pair)
    single, double = (jm.select(MODEL, counts(), **x) for x in (SINGLE, {}))
    np.testing.assert_allclose(single.table["aic"], double.table["aic"], atol=1e-3)
    assert_alike(single.best, double.best)


def test_a_seed_draws_the_same_surveys_and_so_the_same_bootstrap_and_study():
    fit, seed = jm.fit(MODEL, counts()), 2**40 + 7
    single, double = (jm.simulate(MODEL, counts(), TRUTH, seed=seed, **x) for x in (SINGLE, {}))
    assert single.to_frame().equals(double.to_frame())
    single, double = (jm.bootstrap(fit, replicates=40, seed=1, **x) for x in (SINGLE, {}))
    assert single.p_value.equals(double.p_value)
    with programs.recorded() as calls:
        single = jm.study(MODEL, counts(), TRUTH, replicates=40, seed=1, **SINGLE)
    assert {x.single for x in calls} == {True}
    double = jm.study(MODEL, counts(), TRUTH, replicates=40, seed=1)
    np.testing.assert_allclose(single.summary()["bias"], double.summary()["bias"], atol=1e-3)


def test_more_animals_than_float32_can_count_are_drawn_in_float64():
    coef = TRUTH | {"abundance[Intercept]": 17.0}
    single, double = (jm.simulate(MODEL, counts(), coef, seed=1, **x) for x in (SINGLE, {}))
    assert single.true_abundance.equals(double.true_abundance)


def test_a_posterior_agrees_with_the_maximum_even_on_a_covariate_like_the_year():
    frame = surveys.survey(sites=64, ragged=False, coef={"abundance[Intercept]": 2.5})
    data = jm.read_counts(frame.assign(elev=2000 + frame["elev"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.SamplingWarning)
        posterior = jm.sample(MODEL, data, seed=1, chains=2, draws=400, **SINGLE)
    fit, summary = jm.fit(MODEL, data), posterior.summary()
    assert (posterior.precision, posterior.divergences) == ("float32", 0)
    # The priors are weak, so the two differ by the skew and by Monte Carlo error.
    assert (abs(summary["mean"] - fit.coef) < 0.4 * fit.se).all()
    np.testing.assert_allclose(summary["sd"], fit.se, rtol=0.25)


def test_a_likelihood_for_ones_own_code_takes_the_precision_asked_for():
    single, double = (jm.likelihood(MODEL, counts(), precision=x) for x in ("float32", "float64"))
    with jax.enable_x64(True):
        low, high = (jax.jit(jax.value_and_grad(x))(jnp.asarray(x.start)) for x in (single, double))
        assert (low[0].dtype, high[0].dtype) == (np.float32, np.float64)
        np.testing.assert_allclose(np.append(*low), np.append(*high), rtol=1e-4, atol=1e-4)
    with pytest.warns(jm.JaxmixWarning, match="64-bit mode is off"):
        jax.eval_shape(double, double.start)


def test_centred_tables_keep_their_digits_at_large_counts():
    n = np.arange(4700, 5300, dtype=np.float32)
    found = compiled(lambda x: grid.log_poisson(n, x))(np.full(1, 8.5, np.float32))
    # The plain formula misses by 0.004. What is left is the rounding of the mean itself.
    np.testing.assert_allclose(found, stats.poisson.logpmf(n.astype(int), np.exp(8.5)), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("poisson", [3e4]), ("binomial", [9e4, 0.3]), ("negative_binomial", [3e3, 4.0])],
)
def test_large_draws_are_those_of_float64(name, arguments):
    found = []
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            own = [np.full(2000, x, dtype) for x in arguments]
            found.append(np.asarray(compiled(getattr(draws, name))(jax.random.key(0), *own)))
    # Rounding moves a draw to its neighbour in the search, which lies across the mode.
    mode = np.median(found[1])
    assert np.mean(found[0] == found[1]) > 0.95
    assert np.std(found[0] - mode) == pytest.approx(np.std(found[1] - mode), rel=2e-3)


def test_an_unknown_precision_is_refused():
    with pytest.raises(jm.ConfigError, match=r"'float16'.*'float64' and 'float32'"):
        jm.fit(MODEL, counts(), precision="float16")
