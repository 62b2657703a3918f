"""Each site's N given its counts, and the totals and shares that follow from it."""

import numpy as np
import pandas as pd
import pytest
import surveys
import twins
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix._likelihood import closed_posterior

# The twin's delta method rests on central differences, which are good to about 1e-8.
DELTA = 1e-7


def check(found, fit, function, own_variance=0.0):
    """An estimate against the twin's `function` of the coefficients."""
    assert found.estimate == pytest.approx(function(fit.coef), rel=1e-10)
    assert found.se**2 == pytest.approx(own_variance + twins.delta_variance(function, fit), DELTA)
    assert found.lower < found.estimate < found.upper


def wide_twin(kind):
    return surveys.twin(kind, surveys.survey(kind), bound=300)


@pytest.mark.parametrize("kind", surveys.KINDS)
def test_site_abundance_matches_the_twin(kind):
    (fit, _), twin = surveys.fitted(kind), wide_twin(kind)
    table, coef = fit.site_abundance(), fit.coef
    assert table.index.tolist() == twin.sites.index.tolist()
    # Both sides are exact sums, so they differ by rounding alone.
    assert_allclose(table["mean"], twin.mean(coef), rtol=1e-10)
    assert_allclose(table["sd"] ** 2, twin.variance(coef), rtol=1e-10)
    assert_allclose(table["occurrence"], twin.occurrence(coef), rtol=1e-10)
    assert_allclose(table["chance_seen"], twin.chance_seen(coef), rtol=1e-10)
    assert table["mode"].tolist() == twin.posterior(coef).argmax(axis=1).tolist()
    for level in (0.95, 0.5):
        table = fit.site_abundance(level=level)
        assert table["lower"].tolist() == twin.quantile(coef, (1 - level) / 2).tolist()
        assert table["upper"].tolist() == twin.quantile(coef, (1 + level) / 2).tolist()


@pytest.mark.parametrize("kind", surveys.KINDS[:2])
def test_the_many_narrow_windows_of_a_large_survey_give_the_same_table(kind, monkeypatch):
    fit, _ = surveys.fitted(kind)
    table = fit.site_abundance(level=0.999)
    monkeypatch.setattr(closed_posterior, "_MANY", 1)
    monkeypatch.setattr(closed_posterior, "_WINDOW_CELLS", 128)
    assert 0 < (12 * table["sd"] < 16).mean() < 1
    pd.testing.assert_frame_equal(fit.site_abundance(level=0.999), table)


@pytest.mark.parametrize("kind", surveys.KINDS)
def test_the_total_matches_the_twin(kind):
    (fit, _), twin = surveys.fitted(kind), wide_twin(kind)
    check(fit.total(), fit, lambda coef: twin.mean(coef).sum(), twin.variance(fit.coef).sum())


@pytest.mark.parametrize("kind", ["Poisson", "ZeroInflatedPoisson"])
def test_occupancy_and_the_chance_of_being_seen_match_the_twin(kind):
    fit, twin = surveys.fitted(kind)
    chance = twin.occurrence(fit.coef)
    own = chance @ (1 - chance) / len(chance) ** 2
    check(fit.occupancy(), fit, lambda coef: twin.occurrence(coef).mean(), own)
    check(fit.chance_seen(), fit, lambda coef: twin.chance_seen(coef)[twin.surveyed].mean())
    assert (fit.site_abundance()["seen"] > 0).mean() <= fit.occupancy().lower
    assert max(fit.occupancy().upper, fit.chance_seen().upper) <= 1


def test_a_total_over_some_sites_takes_labels_or_a_mask():
    fit, twin = surveys.fitted()
    high = twin.sites["elev"] > 0.5
    own = twin.variance(fit.coef)[high].sum()
    for sites in (high.index[high], list(high.index[high])[::-1], high, high[::-1], high.values):
        check(fit.total(sites), fit, lambda coef: twin.mean(coef)[high].sum(), own)


def test_a_total_says_whether_it_allows_for_the_coefficients():
    fit, twin = surveys.fitted()
    full, plain = fit.total(), fit.total(coefficient_uncertainty=False)
    assert plain.se**2 == pytest.approx(twin.variance(fit.coef).sum(), rel=1e-10)
    assert "interval allows for uncertainty in the coefficients" in str(full)
    assert "does not allow for uncertainty in the coefficients" in str(plain)
    assert full.lower < plain.lower < plain.upper < full.upper


def test_a_totals_interval_never_falls_below_the_animals_seen():
    fit, _ = surveys.fitted()
    seen = surveys.survey().groupby("site")["count"].max().fillna(0)
    for sites in (seen.index, seen.index[:5], [seen.idxmax()], [seen.idxmin()]):
        total = fit.total(sites, level=0.999999)
        # A symmetric interval would fall below them.
        assert total.estimate - 4.89 * total.se < seen[sites].sum() <= total.lower


@pytest.mark.parametrize("kind", ["Poisson", "ZeroInflatedNegativeBinomial", "PoissonMixture"])
def test_a_total_over_new_places_sums_their_expected_abundance(kind):
    (fit, _), twin = surveys.fitted(kind), wide_twin(kind)
    places = pd.DataFrame({"elev": np.linspace(-1, 1, 25), "wet": np.linspace(1, -0.5, 25)})
    prior = twin.prior(fit.coef, places)
    own = (prior @ twin.n**2 - (prior @ twin.n) ** 2).sum()
    check(fit.total(newdata=places), fit, lambda x: (twin.prior(x, places) @ twin.n).sum(), own)


def test_a_place_without_its_covariate_is_left_out_of_a_total_with_notice():
    fit, _ = surveys.fitted()
    with pytest.warns(jm.DataWarning, match="1 row"):
        total = fit.total(newdata={"elev": [0.0, None, 1.0]})
    assert total == fit.total(newdata={"elev": [0.0, 1.0]})
