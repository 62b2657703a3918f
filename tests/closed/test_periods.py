"""With periods and no dynamics, each site and period is a population of its own."""

import pandas as pd
import pytest
import surveys
from numpy.testing import assert_allclose

import jaxmix as jm


@pytest.fixture(scope="module")
def frame():
    years = [surveys.survey(seed=i, sites=20).assign(year=2000 + i) for i in range(3)]
    return pd.concat(years, ignore_index=True).query("site != 's07' or year != 2001")


@pytest.fixture(scope="module")
def fit(frame):
    return jm.fit(surveys.model(), jm.read_counts(frame, period="year"))


@pytest.fixture(scope="module")
def twin(frame):
    return surveys.twin("Poisson", frame.assign(site=frame["site"] + frame["year"].astype(str)))


def test_the_likelihood_and_abundances_are_those_of_separate_sites(fit, twin):
    table = fit.site_abundance()
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), rel=1e-12)
    assert table.index.names == ["site", "year"]
    assert [f"{site}{year}" for site, year in table.index] == twin.sites.index.tolist()
    assert_allclose(table["mean"], twin.mean(fit.coef), rtol=1e-10)


def test_a_total_may_be_of_one_period(fit, twin):
    means = pd.Series(twin.mean(fit.coef), twin.sites.index)
    expected = means[twin.sites["year"] == 2001].sum()
    for period in (2001, "2001"):
        assert fit.total(period=period).estimate == pytest.approx(expected, rel=1e-10)
    assert fit.total(["s05"], period=2002).estimate == pytest.approx(means["s052002"], rel=1e-10)
    with pytest.raises(jm.DataError, match=r"no year 1999.*2000 to 2002"):
        fit.total(period=1999)


def test_a_total_over_all_periods_says_that_it_adds_them_up(fit, twin):
    total = fit.total()
    assert total.estimate == pytest.approx(twin.mean(fit.coef).sum(), rel=1e-10)
    assert "3 periods" in total.note


def test_a_mask_over_sites_and_periods_picks_just_those(fit):
    table = fit.site_abundance()
    crowded = table["seen"] > 4
    assert fit.total(crowded).estimate == pytest.approx(table["mean"][crowded].sum(), rel=1e-10)
