"""Sums of N over sites: their means, variances and gradients, which one pass gives for all."""

import jax
import numpy as np
import programs
import pytest
import twins
from numpy.testing import assert_allclose
from open import cases

import jaxmix as jm
from jaxmix._compile import doubled


@pytest.mark.parametrize(
    "name",
    [
        "constant",
        "autoregressive, by year, mixture",
        "no trend, by site, zero-inflated, generations",
        "exponential, immigration, zero, by site and year, generations",
    ],
)
def test_each_population_has_the_twins_moments_and_gradient(name):
    case, frame = cases.TINY[name], cases.tiny()
    twin = case.twin(frame)
    solution = cases.quietly(case.at, frame, max_abundance=cases.NARROW)._solution
    # The first sum is of all sites in the second year, and each of the others of one population.
    weights = np.vstack([np.tile([0, 1, 0, 0], 7), np.eye(28)])
    with doubled():
        sums = cases.quietly(solution.engine.sums, solution.theta, weights, "mean")

    def by_year(covariance):
        return np.transpose([covariance(year) for year in range(4)]).ravel()

    slopes = twins.gradient(twin.mean, case.values).reshape(28, -1)
    own = by_year(lambda year: twin.covariance(case.values, year, year))
    shared = by_year(lambda year: twin.covariance(case.values, 1, year))
    assert_allclose(sums.mean[1:], twin.mean(case.values).ravel(), rtol=1e-10)
    assert_allclose(sums.variance[1:], own, rtol=1e-9)
    assert_allclose(sums.with_first[1:], shared, atol=1e-10)
    assert_allclose(sums.gradient[1:] @ solution.binding.coefficients.inverse, slopes, atol=1e-7)
    assert sums.with_first[0] == pytest.approx(sums.variance[0], rel=1e-10)


def test_totals_trends_and_any_groups_share_one_program():
    fit, *_ = cases.fitted("constant")
    fit.total()
    with programs.traces() as seen:
        years, trend, sites = fit.by_period(), fit.trend(), fit.total_by("site")
    assert programs.compilations(seen) == []
    first, last = years["total"].iloc[[0, -1]]
    assert trend.estimate == pytest.approx(100 * ((last / first) ** 0.25 - 1))
    assert sites["total"].sum() == pytest.approx(last)
    one = fit.total(["s07"])
    assert_allclose(sites.loc["s07", ["total", "se"]], [one.estimate, one.se], rtol=1e-10)


def test_a_forecast_is_one_program():
    fit, *_ = cases.fitted("constant")
    with programs.recorded(hot=False) as calls:
        forecast = fit.forecast(2)
    assert {x.name for x in calls} - {"_log_seen"} == {"_responses"}
    # A small one sets out on a wide grid, so as not to compile again for each that it outgrows.
    models = [jax.tree.map(lambda x: x, x.args[0]) for x in calls if x.name == "_responses"]
    assert {x.width for x in models} == {128}
    assert_allclose(forecast.sites["mean"].groupby("year").sum(), forecast.totals["total"])


def test_a_closed_model_has_each_sites_total_from_one_pass():
    frame = cases.FITTED["constant"].survey().query("year == 2001")
    fit = jm.fit(jm.Model(jm.Poisson("~ elev"), jm.Binomial("~ wind")), jm.read_counts(frame))
    with programs.recorded(hot=False) as calls:
        sites = fit.total_by("site")
    assert [x.name for x in calls] == ["_all_sites", "_gradients"]

    def mean(coef):
        held = dict(zip(fit.coef.index, coef, strict=True))
        return jm.fit(fit.model, fit.data, fixed=held).site_abundance()["mean"].to_numpy()

    variance = fit.site_abundance()["sd"] ** 2 + twins.delta_variance(mean, fit)
    assert_allclose(sites["se"], np.sqrt(variance), rtol=1e-6)
