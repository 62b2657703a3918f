"""The bound on N: chosen and widened automatically, or given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from open import cases

import jaxmix as jm

# Each of 60 sites may lose 1e-8 to its bound.
ALL_SITES = 6e-7


def test_the_automatic_bound_gives_the_fit_of_a_generous_one_and_is_reported():
    fit, twin, frame = cases.fitted("constant")
    generous = jm.fit(fit.model, fit.data, max_abundance=63)
    assert fit.loglik == pytest.approx(generous.loglik, abs=ALL_SITES)
    # Each ends within 5e-5 standard errors of the top.
    assert_allclose((fit.coef - generous.coef) / fit.se, 0, atol=1e-4)
    assert generous.max_abundance == 63
    assert frame["count"].max() < fit.max_abundance <= 63
    cut = cases.FITTED["constant"].twin(frame, fit.max_abundance).site_logliks(fit.coef)
    assert 0 <= fit.lost_mass < 1e-8
    assert (twin.site_logliks(fit.coef) - cut).max() < 1e-8
    assert f"stops at {fit.max_abundance}" in fit.summary()


def test_a_start_that_suits_the_narrowest_grid_is_widened_from():
    case = cases.Case(
        "Poisson",
        "Constant",
        abundance=cases.on("elev", 3.5, -0.2),
        detection=cases.on("wind", -1.2, -0.5),
        survival=1.0,
        recruitment=2.1,
    )
    frame = case.survey(bound=90)
    start = {"abundance[Intercept]": 1.0, "detection[Intercept]": 3.0, "recruitment[Intercept]": 0}
    fit, twin = jm.fit(case.model, cases.read(frame), start=start), case.twin(frame, 150)
    assert fit.converged
    assert frame["count"].max() < cases.NARROW < twin.mean(fit.coef).max() < fit.max_abundance
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), abs=ALL_SITES)
    assert fit.loglik >= twin.loglik(case.values)


@pytest.mark.parametrize(
    "start", [{"detection[Intercept]": -40}, {"recruitment[Intercept]": 9}], ids=str
)
def test_a_start_far_from_the_counts_ends_at_the_same_maximum(start):
    fit, _, _ = cases.fitted("constant")
    found = jm.fit(fit.model, fit.data, start=start)
    assert found.converged
    assert found.loglik == pytest.approx(fit.loglik, abs=ALL_SITES)


@pytest.mark.parametrize(
    "changes",
    [{"abundance[Intercept]": 4.3}, {"growth[Intercept]": 1.1, "detection[Intercept]": -3.0}],
    ids=["far more animals than the counts suggest", "growth that the counts do not show"],
)
def test_the_bound_suits_coefficients_that_fit_badly(changes):
    case = cases.TINY["exponential"]
    coef, twin = case.coef | changes, case.twin(cases.tiny(), 400)
    # Each of 7 sites may lose 1e-6 on a wide grid.
    expected = pytest.approx(twin.loglik(list(coef.values())), abs=7e-6)
    assert jm.loglik(case.model, cases.read(cases.tiny()), coef) == expected


def test_a_peak_in_a_year_without_a_count_is_given_room():
    case = cases.TINY["Ricker, immigration, by year"]
    frame = cases.tiny()
    frame.loc[frame["year"] == 2002, "count"] = np.nan
    # A boom in 2001, and overcrowding that makes the next counts small again.
    coef = case.coef | {"immigration[Intercept]": 0.0, "immigration[heat]": 4.6}
    coef |= {"growth[Intercept]": -1.0, "capacity[Intercept]": 1.8, "capacity[heat]": 0.0}
    twin = case.twin(frame, 150)
    assert twin.mean(list(coef.values()))[:, 1].min() > cases.NARROW
    expected = pytest.approx(twin.loglik(list(coef.values())), abs=7e-8)
    assert jm.loglik(case.model, cases.read(frame), coef) == expected


def test_a_bound_below_a_count_is_an_error_naming_the_site_and_year():
    case = cases.TINY["constant"]
    with pytest.raises(jm.DataError, match=r"3 animals.*'s00', year 2002.*max_abundance=2"):
        jm.fit(case.model, cases.read(cases.tiny()), max_abundance=2)


def test_a_bound_that_cuts_off_real_probability_warns_with_the_lost_mass():
    case = cases.TINY["constant"]
    cut, whole = (case.twin(cases.tiny(), top).site_logliks(case.values) for top in (4, 60))
    lost = -np.expm1(cut - whole)
    message = rf"max_abundance=4.*{lost.max():.2%}.*'s{lost.argmax():02}'"
    with pytest.warns(jm.TruncationWarning, match=message):
        fit = case.at(cases.tiny(), max_abundance=4)
    # The measure is against an automatic bound, which may itself lose 1e-8.
    assert (fit.max_abundance, fit.lost_mass) == (4, pytest.approx(lost.max(), abs=1e-8))
    with pytest.warns(jm.TruncationWarning, match=message):
        jm.loglik(case.model, cases.read(cases.tiny()), case.coef, max_abundance=4)


@pytest.mark.parametrize("bound", [11, 13])
def test_a_small_loss_is_estimated_on_the_safe_side(bound):
    case = cases.TINY["constant"]
    cut, whole = (case.twin(cases.tiny(), top).site_logliks(case.values) for top in (bound, 60))
    lost = -np.expm1(cut - whole).min()
    assert 0 < lost <= case.at(cases.tiny(), max_abundance=bound).lost_mass < 1e-4
