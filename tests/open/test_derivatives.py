"""Gradients, Hessians and standard errors, against finite differences of the twin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from open import cases

import jaxmix as jm
from jaxmix._compile import compiled, doubled
from jaxmix._likelihood.open import Open


@pytest.mark.parametrize("name", cases.FITTED)
def test_a_fit_is_at_the_twins_maximum_with_the_twins_curvature(name):
    fit, twin, _ = cases.fitted(name)
    assert fit.status == "converged"
    assert list(fit.coef.index) == list(cases.FITTED[name].coef)
    # Each of 60 sites may lose 1e-8 to its bound.
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), abs=6e-7)
    information = -twins.hessian(twin.loglik, fit.coef)
    covariance = np.linalg.inv(information)
    # A fit ends within 5e-5 standard errors of the top.
    slopes = twins.gradient(twin.loglik, fit.coef)
    assert np.sqrt(slopes @ covariance @ slopes) < 1e-4
    # The limit is the error of the twin's second differences.
    se = np.sqrt(covariance.diagonal())
    assert_allclose(fit.se, se, rtol=1e-5)
    assert_allclose(fit.vcov / np.outer(se, se), covariance / np.outer(se, se), atol=1e-5)
    scale = np.sqrt(information.diagonal())
    error = (np.linalg.inv(fit.vcov) - information) / np.outer(scale, scale)
    assert_allclose(error, 0, atol=1e-6)


def assert_close(found, expected, dtype):
    """Agreement relative to the largest entry.

    float32 keeps 7 digits and loses two to differences along N and sums over years. In float64 the
    limit is the twin's second differences.
    """
    for got, want in zip(found, expected, strict=True):
        assert got.dtype == dtype
        error = {"float32": 2e-5, "float64": 1e-6}[dtype]
        assert_allclose(got, want, atol=error * np.abs(want).max(), rtol=0)


SURVIVING = "autoregressive, immigration, zero, by site and year, first visit"
GROWING = "exponential, immigration, zero, by site and year, generations"
JOINED = "exponential, immigration, by site and year, generations, first visit"


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        (SURVIVING, "float64"),
        (SURVIVING, "float32"),
        (GROWING, "float32"),
        (JOINED, "float32"),
        ("Ricker, by site, first visit", "float64"),
    ],
)
def test_values_and_gradients_under_jit_and_vmap(name, dtype):
    case = cases.TINY[name]
    twin, points = case.twin(cases.tiny(), 6), case.values + np.array([[0.0], [0.2]])
    likelihood = jm.likelihood(case.model, cases.read(cases.tiny()), max_abundance=6)
    assert likelihood.names == tuple(case.coef)
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(compiled(jax.vmap(jax.value_and_grad(likelihood)))(points))
    expected = [twin.loglik(x) for x in points], [twins.gradient(twin.loglik, x) for x in points]
    assert_close(found, expected, dtype)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("constant", "float32"),
        ("exponential", "float64"),
        (JOINED, "float64"),
        ("Gompertz, immigration, by site and year", "float64"),
    ],
)
def test_jax_can_take_the_hessian(name, dtype):
    case = cases.TINY[name]
    twin = case.twin(cases.tiny())
    likelihood = jm.likelihood(case.model, cases.read(cases.tiny()), max_abundance=cases.NARROW)
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(compiled(jax.hessian(likelihood))(jnp.asarray(case.values)))
    assert_close([found], [twins.hessian(twin.loglik, case.values)], dtype)


@pytest.mark.parametrize(
    "groups",
    [
        {"survival": 16.0, "recruitment": 0.5},
        {"survival": -16.0, "recruitment": 0.5},
        {"survival": 0.5, "recruitment": -16.0},
        {"growth": -16.0, "immigration": 0.5},
        {"growth": 0.0, "immigration": -16.0},
    ],
    ids=str,
)
def test_a_simple_steps_derivatives_keep_their_digits_near_a_limit(groups, monkeypatch):
    case = cases.small("Poisson", "Constant" if "survival" in groups else "Exponential", **groups)
    engine = case.at(cases.tiny())._solution.engine
    theta, series = engine.binding.coefficients.inverse @ case.values, engine._series
    given = series.model(32), theta, series.chunk(series.sites, 31)
    with doubled():
        quick = compiled(Open.derivatives)(*given)
        monkeypatch.setattr(Open, "_family", lambda *_: None)
        general = compiled(Open.derivatives)(*given)
    assert not np.array_equal(quick.hessian, general.hessian), "both took the same route"
    # The slope towards the limit is about 1e-7, and a fit's status rests on it.
    assert np.abs(general.gradient).min() < 1e-4
    assert_allclose(quick.gradient, general.gradient, rtol=1e-10, atol=1e-13)
    assert_allclose(quick.hessian, general.hessian, rtol=1e-10, atol=1e-12)


def influx(size):
    """A model that misses little, and counts in which one site ends with a flock."""
    frame = cases.tiny()
    frame.loc[(frame["site"] == "s00") & (frame["year"] == 2004), "count"] = size
    return cases.small(
        "Poisson", "Exponential", detection=cases.on("wind", 3, 0), growth=-0.1
    ), frame


# Each influx is very unlikely, though well within the range of its floating-point type.
@pytest.mark.parametrize(("size", "dtype"), [(35, "float32"), (230, "float64")])
def test_a_sudden_influx_has_its_true_gradient(size, dtype):
    case, frame = influx(size)
    likelihood = jm.likelihood(case.model, cases.read(frame), max_abundance=255)
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(jax.value_and_grad(likelihood)(jnp.asarray(case.values)))
    twin = case.twin(frame, 255)
    assert_close(found, [twin.loglik(case.values), twins.gradient(twin.loglik, case.values)], dtype)


def test_a_sudden_influx_leaves_the_years_before_it_with_their_animals():
    case, frame = influx(230)
    found = case.at(frame, max_abundance=255).site_abundance()["mean"]
    # Log factorials near 1,000 are rounded at 1e-13, which passes into each probability.
    expected = case.twin(frame, 255).mean(case.values)[0]
    assert_allclose(found["s00"], expected, rtol=1e-10)


def test_automatic_bounds_suit_the_start_and_the_maximum():
    fit, twin, _ = cases.fitted("constant")
    likelihood = jm.likelihood(fit.model, fit.data)
    with jax.enable_x64(True):
        for point in (likelihood.start, fit.coef.to_numpy(), (fit.coef + 2 * fit.se).to_numpy()):
            # Each of 60 sites may lose 1e-8 to its bound.
            assert float(likelihood(point)) == pytest.approx(twin.loglik(point), abs=6e-7)


def test_profile_limits_lie_where_the_twins_profile_has_fallen_by_the_critical_value():
    fit, twin, _ = cases.fitted("constant")
    name = "survival[Intercept]"
    position = fit.coef.index.get_loc(name)
    lower, upper = fit.confint(method="profile", names=name).loc[name]
    assert lower < fit.coef[name] < upper
    for limit in (lower, upper):
        height, _ = twin.maximum(fit.coef.mask(fit.coef.index == name, limit), held=[position])
        # The search stops within about 1e-3 standard errors of the limit.
        assert np.sqrt(2 * (fit.loglik - height)) == pytest.approx(1.959964, abs=2e-3)


@pytest.mark.parametrize("name", ["Ricker", "constant"])
@pytest.mark.parametrize(("segment", "tabled"), [(0, False), (1, True), (3, False)])
def test_what_is_too_much_to_keep_is_made_again_to_the_same_effect(
    name, segment, tabled, monkeypatch
):
    solution = cases.fitted(name)[0]._solution
    series = solution.engine._series
    assert series.steps > max(segment, 2)
    given = solution.theta + 0.1, series.chunk(series.sites[:8], 31)
    with doubled():
        kept = compiled(Open.derivatives)(series.model(32), *given)
        if not tabled:
            monkeypatch.setattr("jaxmix._kernels.forward._LARGEST_TABLE", 0)
        again = compiled(Open.derivatives)(series.model(32, segment), *given)
    for one, other in zip(kept, again, strict=True):
        assert_allclose(one, other, rtol=1e-10, atol=1e-13)
