"""A profile says why a limit is missing, when a bound has made one, and when it beats the fit."""

import warnings

import numpy as np
import pytest

import jaxmix as jm

ABUNDANCE = "abundance[Intercept]"


def survey(dynamics, design, seed, number, **values):
    model = jm.Model(jm.Poisson(), jm.Binomial(), dynamics)
    values = {f"{name}[Intercept]": x for name, x in values.items()}
    return model, jm.simulate(model, design, values, seed=seed, replicates=number + 1)[number]


def sparse(number):
    values = {"abundance": 1.8, "detection": -1.6, "growth": 0}
    return survey(jm.Exponential(), jm.survey_design(25, 4), 1, number, **values)


def quietly(work, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return work(*arguments, **options)


def test_a_missing_limit_comes_with_a_value_that_is_inside():
    model, counts = sparse(5)
    fit = jm.fit(model, counts)
    with pytest.warns(jm.FitWarning, match=r"upper limit of abundance.*1,023 animals") as caught:
        lower, upper = fit.confint(method="profile", names=ABUNDANCE).iloc[0]
    beyond = float(str(caught[0].message).split("beyond ")[1].split(")")[0])
    assert np.isnan(upper) and lower < fit.coef[ABUNDANCE] < beyond - 1
    assert 2 * (fit.loglik - jm.fit(model, counts, fixed={ABUNDANCE: beyond}).loglik) < 3.84


@pytest.mark.parametrize("closed", [True, False])
def test_a_bound_that_suits_the_estimate_can_still_end_its_interval(closed):
    design = jm.survey_design(25, visits=3)
    model, counts = survey(None, design, 1, 4, abundance=1.8, detection=-1) if closed else sparse(4)
    options = {"method": "profile", "names": ABUNDANCE}
    whole = quietly(jm.fit(model, counts).confint, **options).iloc[0]
    fit = quietly(jm.fit, model, counts, max_abundance=40)
    with pytest.warns(jm.TruncationWarning, match="upper limit of abundance.*leave max_abundance"):
        cut = fit.confint(**options).iloc[0]
    assert cut["upper"] < whole["upper"] - 0.05
    ample = quietly(jm.fit(model, counts, max_abundance=400).confint, **options).iloc[0]
    np.testing.assert_allclose(ample, whole, atol=1e-3)


def test_a_higher_maximum_is_reported_and_its_advice_finds_it():
    values = {"abundance": 1.2, "detection": -0.7, "growth": -1, "capacity": 1.6}
    model, counts = survey(jm.Ricker(), jm.survey_design(20, 5), 3, 1, **values)
    fit = jm.fit(model, counts)
    with pytest.warns(jm.FitWarning, match="0.066 above the fit's.*restarts=10"):
        fit.confint(method="profile", names="capacity[Intercept]")
    with pytest.warns(jm.FitWarning, match="boundary"):
        assert jm.fit(model, counts, restarts=10).loglik - fit.loglik == pytest.approx(0.066, 0.02)
