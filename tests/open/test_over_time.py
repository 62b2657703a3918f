"""Totals by period, trends, occupancy and predictions, with their standard errors."""

import numpy as np
import pandas as pd
import pytest
import surveys
import twins
from numpy.testing import assert_allclose
from open import cases
from scipy import stats
from scipy.special import expit

import jaxmix as jm

# Each site may lose 1e-8 of its probability to its bound, at an N some ten times its mean.
BOUNDED = 1e-7
# Standard errors also rest on the twin's central differences.
DIFFERENCED = 1e-6
Z = stats.norm.ppf(0.975)


# The second starts at each site's first count. The tests of forecasts have sums over generations.
@pytest.mark.parametrize("name", ["exponential", "Ricker"])
def test_totals_by_period_allow_for_chance_and_for_the_coefficients(name):
    fit, twin, _ = cases.fitted(name)
    table = fit.by_period()

    def totals(coef):
        return np.nansum(twin.mean(coef), axis=0)

    chance = [np.nansum(twin.covariance(fit.coef, year, year)) for year in range(5)]
    se, sites = np.sqrt(chance + twins.delta_variance(totals, fit)), twin.begun.sum(axis=0)
    assert (table.index.name, table.index.tolist()) == ("year", twin.years.tolist())
    assert table["sites"].tolist() == sites.tolist()
    assert_allclose(table["total"], totals(fit.coef), rtol=BOUNDED)
    assert_allclose(table["se"], se, rtol=DIFFERENCED)
    assert_allclose(table["mean"], totals(fit.coef) / sites, rtol=BOUNDED)
    assert_allclose(table["mean_se"], se / sites, rtol=DIFFERENCED)
    seen = fit.site_abundance()["seen"].groupby("year").sum()
    assert ((seen < table["lower"]) & (table["lower"] < table["total"])).all()
    assert (table["total"] < table["upper"]).all()


def test_a_total_is_of_one_period_and_by_default_of_the_last():
    fit, twin, _ = cases.fitted("exponential")
    chosen = [1, 3, 8]
    total = fit.total(twin.sites[chosen], period=2002, coefficient_uncertainty=False)
    variance = twin.covariance(fit.coef, 1, 1)[chosen].sum()
    assert total.estimate == pytest.approx(twin.mean(fit.coef)[chosen, 1].sum(), rel=BOUNDED)
    assert total.se == pytest.approx(np.sqrt(variance), rel=DIFFERENCED)
    assert fit.total().estimate == pytest.approx(twin.mean(fit.coef)[:, -1].sum(), rel=BOUNDED)
    assert "year 2005" in fit.total().note


def test_occupancy_is_the_mean_chance_of_occurrence():
    fit, twin, _ = cases.fitted("exponential")

    def occurrence(coef):
        return 1 - twin.posterior(coef)[:, 2, 0]

    found, chance = fit.occupancy(period=2003), occurrence(fit.coef)
    variance = chance @ (1 - chance) + twins.delta_variance(lambda x: occurrence(x).sum(), fit)
    assert found.estimate == pytest.approx(chance.mean(), rel=BOUNDED)
    assert found.se == pytest.approx(np.sqrt(variance) / len(chance), rel=DIFFERENCED)


def log_ratio(fit, twin, sites, first, last):
    """The log of the ratio of two totals, and its standard error."""

    def change(coef):
        return np.diff(np.log(twin.mean(coef)[sites][:, [first, last]].sum(axis=0)))[0]

    years = (first, last)
    covariance = [[twin.covariance(fit.coef, a, b)[sites].sum() for a in years] for b in years]
    slopes = np.array([-1, 1]) / twin.mean(fit.coef)[sites][:, years].sum(axis=0)
    variance = slopes @ covariance @ slopes + twins.delta_variance(change, fit)
    return change(fit.coef), np.sqrt(variance)


def assert_trend(found, rate, se):
    expected = 100 * np.expm1([rate, rate - Z * se, rate + Z * se])
    # A percentage near zero is a difference of totals, so its error is absolute.
    assert_allclose([found.estimate, found.lower, found.upper], expected, atol=100 * DIFFERENCED)
    assert found.se == pytest.approx(100 * np.exp(rate) * se, rel=DIFFERENCED)


def test_a_trend_allows_for_the_covariance_between_years():
    fit, twin, _ = cases.fitted("constant")
    rate, se = log_ratio(fit, twin, slice(None), 0, 4)
    assert_trend(fit.trend(), rate / 4, se / 4)
    assert_trend(fit.trend(per_period=False), rate, se)
    few = [1, 2, 3, 4]
    assert_trend(fit.trend(2003, "2004", sites=twin.sites[few]), *log_ratio(fit, twin, few, 2, 3))


def test_from_first_visits_a_trend_is_over_the_sites_that_have_both_years():
    fit, twin, _ = cases.fitted("Ricker")
    early = twin.begun[:, 0]
    assert not early.all()
    assert_trend(fit.trend(2001, 2002), *log_ratio(fit, twin, early, 0, 1))
    assert f"{early.sum()} sites" in fit.trend(2001, 2002).note


@pytest.mark.parametrize(
    ("years", "message"),
    [
        ((2004, 2002), "start before its end.*2004 and 2002"),
        ((2003, 2003), "start before its end"),
        ((1999, 2003), "no year 1999.*2001 to 2005"),
    ],
)
def test_a_trend_needs_two_of_the_studys_years_in_order(years, message):
    with pytest.raises(jm.JaxmixError, match=message):
        cases.fitted("constant")[0].trend(*years)


@pytest.mark.parametrize(
    ("name", "group", "inverse"),
    [
        ("exponential", "growth", lambda x: x),
        ("exponential", "immigration", np.exp),
        ("Ricker", "growth", np.exp),
        ("Ricker", "capacity", np.exp),
        ("Ricker", "step_zero", expit),
        ("autoregressive", "survival", expit),
        ("autoregressive", "recruitment", np.exp),
    ],
)
def test_predictions_of_the_dynamics_for_each_step_and_for_new_data(name, group, inverse):
    fit, twin, _ = cases.fitted(name)
    steps, new = twin.cells.query("year < 2005"), pd.DataFrame({"rain": [-2, 0.5], "elev": [0, 3]})
    assert fit.predict(group).index.tolist() == steps.index.tolist()
    for found, table in ((fit.predict(group), steps), (fit.predict(group, new), new)):

        def link(coef, table=table):
            return twin.eta(coef, group, table)

        reach = Z * np.sqrt(twins.delta_variance(link, fit))
        se = np.sqrt(twins.delta_variance(lambda coef, link=link: inverse(link(coef)), fit))
        value = link(fit.coef)
        expected = np.c_[inverse(value), se, inverse(value - reach), inverse(value + reach)]
        assert_allclose(found[["estimate", "se", "lower", "upper"]], expected, rtol=DIFFERENCED)


class TestWithoutDynamics:
    """Periods are then independent given the coefficients, and need not follow each other."""

    @pytest.fixture(scope="class")
    @classmethod
    def closed(cls):
        years = [surveys.survey(seed=i, sites=20).assign(year=2000 + i) for i in (0, 1, 4)]
        frame = pd.concat(years, ignore_index=True).query("site != 's07' or year != 2004")
        apart = frame.assign(place=frame["site"], site=frame["site"] + frame["year"].astype(str))
        return jm.fit(surveys.model(), cases.read(frame)), surveys.twin("Poisson", apart)

    def test_totals_by_period(self, closed):
        fit, twin = closed
        weights = twin.sites["year"].to_numpy() == np.array([[2000], [2001], [2004]])
        variance = weights @ twin.variance(fit.coef)
        variance += twins.delta_variance(lambda coef: weights @ twin.mean(coef), fit)
        table = fit.by_period()
        assert table["sites"].to_dict() == {2000: 20, 2001: 20, 2004: 19}
        assert_allclose(table["total"], weights @ twin.mean(fit.coef), rtol=1e-10)
        assert_allclose(table["se"], np.sqrt(variance), rtol=DIFFERENCED)

    def test_a_trend_is_by_the_year_and_over_the_sites_that_have_both(self, closed):
        fit, twin = closed
        weights = twin.sites["year"].to_numpy() == np.array([[2000], [2004]])
        weights &= (twin.sites["place"] != "s07").to_numpy()

        def change(coef):
            return np.diff(np.log(weights @ twin.mean(coef)))[0]

        chance = weights @ twin.variance(fit.coef) / (weights @ twin.mean(fit.coef)) ** 2
        se = np.sqrt(chance.sum() + twins.delta_variance(change, fit))
        assert_trend(fit.trend(), change(fit.coef) / 4, se / 4)

    def test_there_is_no_equilibrium_and_no_forecast(self, closed):
        for ask in (closed[0].equilibrium, lambda: closed[0].forecast(2)):
            with pytest.raises(jm.ModelError, match="Only a model with dynamics"):
                ask()


def test_counts_without_periods_have_no_trend():
    fit, _ = surveys.fitted()
    for ask in (fit.by_period, fit.trend):
        with pytest.raises(jm.DataError, match="no periods"):
            ask()
