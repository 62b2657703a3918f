"""`max_abundance`, which cuts the sum over N as unmarked's K does."""

import numpy as np
import pytest
import surveys
import twins
from numpy.testing import assert_allclose

import jaxmix as jm


@pytest.fixture(scope="module")
def frame():
    return surveys.survey()


@pytest.fixture(scope="module")
def cut(frame):
    """A fit that stops at the largest count, with its twin and its warning."""
    bound = int(frame["count"].max())
    with pytest.warns(jm.TruncationWarning) as caught:
        fit = jm.fit(surveys.model(), jm.read_counts(frame), max_abundance=bound)
    return fit, surveys.twin("Poisson", frame, bound=bound), str(caught[0].message)


def test_a_bound_below_a_count_names_the_site(frame):
    site, peak = frame.loc[frame["count"].idxmax(), ["site", "count"]]
    with pytest.raises(jm.DataError, match=rf"{peak:.0f} animals.*'{site}'.*max_abundance=3"):
        jm.fit(surveys.model(), jm.read_counts(frame), max_abundance=3)


def test_a_bound_that_cuts_off_probability_warns_with_the_lost_mass(cut, frame):
    fit, _, warning = cut
    whole = surveys.twin("Poisson", frame)
    lost = whole.posterior(fit.coef)[:, fit.max_abundance + 1 :].sum(axis=1) * whole.surveyed
    assert fit.lost_mass == pytest.approx(lost.max(), rel=1e-10)
    assert f"{lost.max():.2%}" in warning
    assert repr(whole.sites.index[lost.argmax()]) in warning
    assert f"stops at {fit.max_abundance}" in fit.summary()


def test_a_truncated_fit_is_the_maximum_of_the_truncated_twin(cut):
    fit, twin, _ = cut
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), rel=1e-12)
    # As for exact fits: where the search ends, and the error of second differences.
    assert np.abs(twins.gradient(twin.loglik, fit.coef) * fit.se).max() < 1e-4
    covariance = np.linalg.inv(-twins.hessian(twin.loglik, fit.coef))
    assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_site_abundance_stops_at_the_bound_too(cut):
    fit, twin, _ = cut
    table = fit.site_abundance()
    assert_allclose(table["mean"], twin.mean(fit.coef), rtol=1e-10)
    assert_allclose(table["sd"] ** 2, twin.variance(fit.coef), atol=1e-10)
    assert_allclose(table["occurrence"], twin.occurrence(fit.coef), rtol=1e-10)
    assert table["mode"].tolist() == twin.posterior(fit.coef).argmax(axis=1).tolist()
    assert table["upper"].tolist() == twin.quantile(fit.coef, 0.975).tolist()


def test_an_ample_bound_is_silent_and_changes_nothing(recwarn):
    exact, _ = surveys.fitted()
    fit = jm.fit(exact.model, exact.data, max_abundance=60)
    assert not recwarn
    assert_allclose(fit.to_frame(), exact.to_frame(), rtol=1e-8)


def test_a_generous_bound_does_not_hide_that_there_is_no_estimate():
    # The likelihood rises without end, so any maximum is the bound's own doing.
    counts = jm.Counts.from_arrays([[3, 0], [0, 3], [2, 1], [1, 2]])
    with pytest.warns((jm.TruncationWarning, jm.FitWarning), match="max_abundance"):
        jm.fit(surveys.poisson(), counts, max_abundance=200)


@pytest.mark.parametrize("bound", [-1, 20.5, "100", True, np.nan, np.inf])
def test_a_bound_must_be_a_whole_number(frame, bound):
    with pytest.raises(jm.ModelError, match="max_abundance must be a whole number"):
        jm.fit(surveys.model(), jm.read_counts(frame), max_abundance=bound)
