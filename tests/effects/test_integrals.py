"""The integrated likelihood against slow twins, and its gradient against its own differences."""

import effect_twins as twins
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmix as jm
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.mixed.terms import level_matrix

PLAIN = {"abundance[Intercept]": 1.2, "detection[Intercept]": 0.2}


def test_a_site_effect_is_integrated_as_a_dense_grid_would():
    table = twins.crossed(sites=12)
    z, ones = np.linspace(-7, 7, 281), np.ones(len(table))
    each = [twins.closed_joint(table, (1.2 + 0.5 * x) * ones, 0.2 * ones).sum(axis=1) for x in z]
    expected = np.log(0.05 * stats.norm.pdf(z) @ each).sum()
    model = jm.Model(jm.Poisson("~ (1 | site)"), jm.Binomial())
    coef = PLAIN | {"abundance[log_sd|site]": np.log(0.5)}
    assert jm.loglik(model, jm.read_counts(table), coef) == pytest.approx(expected, abs=1e-6)


def test_crossed_and_correlated_effects_match_a_dense_laplace():
    table = twins.crossed(sites=12, observers=3)
    observer, wind = pd.factorize(table["observer"], sort=True)[0], table["wind"].to_numpy()
    root = np.linalg.cholesky([[0.36, 0.6 * 0.3 * -0.4], [0.6 * 0.3 * -0.4, 0.09]])

    def loglik(z):
        own = (z[3:].reshape(3, 2) @ root.T)[observer]
        log_mean = 1.2 + 0.5 * z[table["region"]]
        return twins.closed(table, log_mean, 0.2 + own[:, 0] + own[:, 1] * wind)

    model = jm.Model(jm.Poisson("~ (1 | region)"), jm.Binomial("~ (1 + wind | observer)"))
    coef = PLAIN | {
        "abundance[log_sd|region]": np.log(0.5),
        "detection[log_sd|observer]": np.log(0.6),
        "detection[log_sd:wind|observer]": np.log(0.3),
        "detection[atanh_cor:Intercept,wind|observer]": np.arctanh(-0.4),
    }
    fit, (value, mode, covariance) = (
        jm.fit(model, jm.read_counts(table), fixed=coef),
        twins.laplace(loglik, 9),
    )
    # The twin's second differences are good to about five digits.
    assert fit.loglik == pytest.approx(value, abs=1e-4)
    regions = fit.random_effects().query("grouping == 'region'")
    np.testing.assert_allclose(regions["estimate"], 0.5 * mode[:3], atol=1e-5)
    np.testing.assert_allclose(regions["se"], 0.5 * covariance.diagonal()[:3] ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("form", ["year", "site:year"])
def test_environment_and_observers_in_an_open_model_match_a_dense_laplace(form):
    table = twins.yearly(sites=2, years=4, seed=3)
    observer, labels = pd.factorize(table["observer"])
    size = 3 if form == "year" else 6

    def loglik(z):
        growth = np.broadcast_to(-0.05 + 0.2 * z[:size].reshape(-1, 3), (2, 3))
        return twins.opened(table, np.exp(1.2), growth, 0.2 + 0.5 * z[size:][observer])

    dynamics = jm.Exponential(environment=f"~ (1 | {form})")
    model = jm.Model(jm.Poisson(), jm.Binomial("~ (1 | observer)"), dynamics)
    coef = PLAIN | {"growth[Intercept]": -0.05, "detection[log_sd|observer]": np.log(0.5)}
    coef[f"environment[log_sd|{form}]"] = np.log(0.2)
    found = jm.loglik(model, jm.read_counts(table, period="year"), coef)
    assert found == pytest.approx(twins.laplace(loglik, size + len(labels))[0], abs=1e-4)


@pytest.mark.parametrize(
    ("abundance", "detection"),
    [
        ("~ elev + (1 | site)", "~ wind"),
        ("~ (1 | region / site)", "~ (wind | observer)"),
        ("~ spatial(elev, region, basis=12)", "~ (wind || observer)"),
    ],
)
def test_the_gradient_is_that_of_the_value(abundance, detection):
    model = jm.Model(jm.Poisson(abundance), jm.Binomial(detection))
    with jax.enable_x64(True):
        binding = bind(model, jm.read_counts(twins.crossed(sites=12)))
        engine, theta = engine_for(binding, None), binding.coefficients.nearest({"abundance": 1.0})
        theta += 0.2 * np.random.default_rng(0).normal(size=len(theta))
        steps = 1e-4 * np.eye(len(theta))
        expected = [(engine.at(theta + x).value - engine.at(theta - x).value) / 2e-4 for x in steps]
        np.testing.assert_allclose(engine.at(theta).gradient, expected, atol=2e-4)


@pytest.mark.parametrize(("kernel", "nu"), [("exponential", 0.5), ("matern", 1.5)])
def test_a_field_has_the_covariance_of_its_kernel(kernel, nu):
    places = np.random.default_rng(0).uniform(0, 100, (40, 2))
    table = pd.DataFrame({"site": range(40), "count": 1, "x": places[:, 0], "y": places[:, 1]})
    model = jm.Model(jm.Poisson(f'~ spatial(x, y, kernel="{kernel}")'), jm.Binomial())
    (field,) = bind(model, jm.read_counts(table)).coefficients.effects
    root = level_matrix(field.loadings, np.log([2.0, 20.0])).toarray()
    at = np.array(field.levels.tolist())
    scaled = (2 * nu) ** 0.5 * np.linalg.norm(at[:, None] - at, axis=2).clip(1e-9) / 20
    expected = 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)
    # What the waves leave out goes to each place alone, so the closest pairs are the furthest off.
    gaps = np.abs(root @ root.T / 4 - expected)
    # At a corner, each of the box's two nearest edges takes away the correlation at 4 ranges.
    assert gaps.diagonal().max() < 2 * np.exp(-4)
    assert gaps.mean() < 0.01


def test_laplace_is_close_to_quadrature():
    model = jm.Model(jm.Poisson("~ elev + (1 | site)"), jm.Binomial("~ wind"))
    counts = jm.read_counts(twins.crossed(observer_sd=0))
    exact, rough = jm.fit(model, counts), jm.fit(model, counts, nodes=1)
    assert "quadrature" in exact.summary()
    assert "Laplace" in rough.summary()
    assert ((exact.coef - rough.coef).abs() < 0.15 * exact.se).all()
    np.testing.assert_allclose(rough.se, exact.se, rtol=0.05)


def test_the_darter_site_effect_has_the_values_of_dense_quadrature(real_data):
    counts = jm.read_counts(real_data / "okaloosa_darter.csv", cell="pass")
    fit = jm.fit(jm.Model(jm.Poisson("~ 1 + (1 | site)"), jm.Removal()), counts)
    assert fit.loglik == pytest.approx(-403.7523, abs=1e-4)
    np.testing.assert_allclose(fit.coef, [3.6957, 0.1075, np.log(1.4165)], atol=1e-4)
    np.testing.assert_allclose(fit.se[:2], [0.2026, 0.0590], atol=1e-4)
