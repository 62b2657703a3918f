"""Fits without an ordinary maximum say so, and name the cause."""

import numpy as np
import pandas as pd
import pytest
import surveys
import twins
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm

# A search along a slope or a ridge ends with about 1e-9 left to gain, which leaves the sharp
# coefficients within 5e-5 standard errors of their limits.
LIMIT, SHARP = 1e-7, 1e-4


def warned_fit(model, counts, status, cause):
    with pytest.warns(jm.FitWarning, match=cause) as caught:
        fit = jm.fit(model, counts)
    assert [warning.filename for warning in caught] == [__file__]
    assert (fit.status, fit.converged) == (status, False)
    assert not np.isnan([fit.loglik, fit.aic, *fit.coef, *fit.se, *fit.vcov.to_numpy().flat]).any()
    assert f"Status: {status}." in fit.summary()
    assert "nan" not in fit.summary().lower().split()
    return fit


def test_negative_covariance_between_visits_is_unbounded():
    y = [[3, 0], [0, 3], [2, 1], [1, 2]]
    fit = warned_fit(surveys.poisson(), jm.Counts.from_arrays(y), "unbounded", "Try .*`fixed`")
    # In the limit the counts are independent Poisson draws.
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, 1.5).sum(), abs=LIMIT)
    assert np.isinf(fit.se).all()
    for method in (fit.total, fit.site_abundance, fit.occupancy, fit.chance_seen):
        with pytest.raises(jm.ModelError, match="No estimate of abundance exists"):
            method()


@pytest.fixture
def zeros():
    counts = jm.Counts.from_arrays(np.zeros((4, 2)))
    return warned_fit(surveys.poisson(), counts, "boundary", "All counts are zero")


def test_all_zeros_have_a_likelihood_of_one_and_no_estimates(zeros):
    assert zeros.loglik == pytest.approx(0, abs=LIMIT)
    assert np.isinf(zeros.se).all()


def test_all_zeros_claim_nothing_about_detection(zeros):
    # With no animals, any chance of seeing them fits as well as any other.
    seen = zeros.chance_seen()
    assert (seen.lower, seen.upper) == (0, 1)


def test_one_visit_without_covariates_shows_only_a_product():
    y = [3, 0, 2, 5, 1, 1]
    fit = warned_fit(surveys.poisson(), jm.Counts.from_arrays(y), "unidentifiable", "one visit")
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, 2).sum(), abs=LIMIT)
    with pytest.warns(jm.FitWarning, match="unidentifiable"):
        total = fit.total()
    assert (total.lower, total.upper) == (12, np.inf)


def test_one_visit_with_known_detection_has_an_estimate():
    counts = jm.Counts.from_arrays([3, 0, 2, 5, 1, 1])
    fit = jm.fit(surveys.poisson(), counts, fixed={"detection[Intercept]": 0})
    assert fit.coef["abundance[Intercept]"] == pytest.approx(np.log(4), abs=SHARP)
    assert fit.se["abundance[Intercept]"] == pytest.approx(12**-0.5, rel=SHARP)


def test_a_repeated_column_is_named_and_the_rest_stays_usable():
    plain, _ = surveys.fitted()
    counts = jm.read_counts(surveys.survey().assign(feet=lambda x: 3.28 * x["elev"]))
    cause = r"abundance\[elev\] and abundance\[feet\].*collinear"
    fit = warned_fit(surveys.poisson("~ elev + feet", "~ wind"), counts, "unidentifiable", cause)
    rest = plain.coef.index.drop("abundance[elev]")
    assert fit.loglik == pytest.approx(plain.loglik, abs=LIMIT)
    assert_allclose(fit.coef[rest], plain.coef[rest], atol=SHARP)
    assert_allclose(fit.se[rest], plain.se[rest], rtol=SHARP)
    assert_allclose(fit.predict("abundance"), plain.predict("abundance"), rtol=SHARP)


@pytest.mark.parametrize("empty", ["bare", "scree"], ids=["reference level", "other level"])
def test_a_habitat_with_only_zeros_is_named_and_the_rest_stays_usable(empty):
    frame = surveys.survey()
    frame["habitat"] = np.where(frame["wet"] > 0.8, empty, np.where(frame["wet"] > 0, "fen", "oak"))
    barren = frame["habitat"] == empty
    frame.loc[barren, "count"] *= 0
    model = surveys.poisson("~ habitat", "~ wind")
    fit = warned_fit(model, jm.read_counts(frame), "boundary", f"0 where habitat is '{empty}'")

    # The empty habitat says nothing of the others, which fit as they would without it.
    rest = jm.fit(model, jm.read_counts(frame[~barren]))
    assert fit.loglik == pytest.approx(rest.loglik, abs=LIMIT)
    for group, new in [("abundance", {"habitat": ["fen", "oak"]}), ("detection", {"wind": [0, 1]})]:
        assert_allclose(fit.predict(group, new), rest.predict(group, new), rtol=SHARP)
    assert fit.total().estimate == pytest.approx(rest.total().estimate, rel=SHARP)
    assert fit.total().se == pytest.approx(rest.total().se, rel=SHARP)
    assert fit.predict("abundance", {"habitat": [empty]})["estimate"].item() < LIMIT


def test_counts_that_never_differ_put_detection_at_one():
    counts = jm.Counts.from_arrays([[3, 3], [1, 1], [0, 0], [4, 4]])
    fit = warned_fit(surveys.poisson(), counts, "boundary", "detection probability goes to 1")
    assert fit.coef["abundance[Intercept]"] == pytest.approx(np.log(2), abs=SHARP)
    assert fit.total().estimate == pytest.approx(8, abs=LIMIT)


def test_a_negative_binomial_at_its_poisson_limit_has_a_one_sided_profile_interval():
    plain, _ = surveys.fitted()
    model = jm.Model(jm.NegativeBinomial("~ elev"), jm.Binomial("~ wind"))
    fit = warned_fit(model, plain.data, "boundary", r"dispersion\[Intercept\].*use a Poisson")
    assert fit.loglik == pytest.approx(plain.loglik, abs=LIMIT)
    assert_allclose(fit.se, [*plain.se, np.inf], rtol=SHARP)

    name = "dispersion[Intercept]"
    assert fit.confint().loc[name].tolist() == [-np.inf, np.inf]
    lower, upper = fit.confint(method="profile", names=name).loc[name]
    twin = twins.Twin("NegativeBinomial", fit.coef.index, surveys.survey())
    held, _ = twin.maximum([*plain.coef, lower], held=[4])
    assert upper == np.inf
    # The limit is sought to 1e-5 in the root of the deviance, which is 4e-5 in the deviance.
    assert 2 * (fit.loglik - held) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_elevation_in_metres_or_in_kilometres_gives_the_same_fit():
    frame = surveys.survey()
    model, fits, predictions = surveys.poisson("~ elev + I(elev^2)", "~ wind"), [], []
    for unit in (1, 1000):
        fit = jm.fit(model, jm.read_counts(frame.assign(elev=unit * (frame["elev"] + 2))))
        fits.append(fit)
        predictions.append(fit.predict("abundance", pd.DataFrame({"elev": [0.6, 2, 3.4]}) * unit))
    (km, metres), scale = fits, [1, 1e3, 1e6, 1, 1]
    # Standardised columns make the two searches take the same steps, up to rounding.
    assert metres.loglik == pytest.approx(km.loglik, rel=1e-12)
    assert_allclose(metres.coef * scale, km.coef, rtol=1e-8)
    assert_allclose(metres.se * scale, km.se, rtol=1e-8)
    assert_allclose(*predictions, rtol=1e-8)
