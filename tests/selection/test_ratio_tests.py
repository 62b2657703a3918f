"""Likelihood-ratio tests in `compare`."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import surveys
from scipy.stats import chi2

import jaxmix as jm

COUNTS = jm.read_counts(surveys.survey(coef={"abundance[elev]": -0.15}))


@functools.cache
def fit(abundance="~ elev", detection="~ wind"):
    return jm.fit(surveys.poisson(abundance, detection), COUNTS)


def held(fixed):
    return jm.fit(surveys.model(), COUNTS, fixed=fixed)


def row_of(big, small, **options):
    return jm.compare({"big": big, "small": small}, tests=True, **options).loc["big"]


@pytest.mark.parametrize(("c_hat", "factor"), [(None, 1), (2.5, 2.5), (0.5, 1)])
def test_each_model_is_tested_against_the_largest_and_best_within_it(c_hat, factor):
    fits = {
        "null": fit("~ 1", "~ 1"),
        "elev": fit(detection="~ 1"),
        "wind": fit("~ 1"),
        "both": fit(),
    }
    table = jm.compare(fits, tests=True, c_hat=c_hat)
    against = {"null": None, "elev": "null", "wind": "null", "both": "wind"}
    assert table["against"].to_dict() == against
    for name in ("elev", "wind", "both"):
        lr = 2 * (fits[name].loglik - fits[against[name]].loglik) / factor
        found = table.loc[name, ["lr", "df", "p_value"]].tolist()
        assert found == pytest.approx([lr, 1, chi2.sf(lr, 1)], rel=1e-10)
    assert row_of(fits["both"], fits["null"])["df"] == 2


def test_without_tests_the_table_is_that_of_the_fits():
    fits = [fit("~ 1", "~ 1"), fit()]
    table = jm.compare(fits)
    columns = ["n_parameters", "loglik", "aic", "aicc", "delta_aic", "weight", "status"]
    assert (list(table), list(table.index), table.index.name) == (columns, [1, 0], "model")
    assert table["aicc"].tolist() == pytest.approx([fits[1].aicc, fits[0].aicc], rel=1e-14)


@pytest.mark.parametrize(
    ("big", "small", "nested"),
    [
        (("~ elev", "~ wind"), ("~ I(3 * elev - 2)", "~ 1"), True),
        (("~ poly(elev, 1)", "~ scale(wind)"), ("~ 1", "~ wind"), True),
        (("~ elev", "~ wind"), ("~ 1 + offset(elev)", "~ wind"), True),
        (("~ elev", "~ wind"), ("~ 1 + offset(wet)", "~ wind"), False),
        (("~ elev", "~ wind"), ("~ wet", "~ 1"), False),
        (("~ elev", "~ wind"), ("~ 1", "~ elev"), False),
        (("~ elev", "~ wind"), ("~ scale(elev)", "~ wind"), False),
    ],
)
def test_nesting_goes_by_what_formulas_span(big, small, nested):
    row = row_of(fit(*big), fit(*small))
    assert (row["against"] == "small") == nested == pd.notna(row["p_value"])


def test_fixed_coefficients():
    assert row_of(fit(), held({"abundance[elev]": 0.3}))["df"] == 1
    assert row_of(held({"abundance[elev]": 0}), fit("~ 1", "~ 1"))["df"] == 1
    assert row_of(held({"abundance[elev]": 0.3}), fit("~ 1", "~ 1"))["against"] is None
    # A group with nothing free spans nothing, whatever rounding leaves of its moves.
    big = held({"detection[Intercept]": 0.4, "detection[wind]": -0.6})
    for slope, against in ((-0.6, "small"), (-0.5, None)):
        small = held({"detection[Intercept]": 0.4, "detection[wind]": slope, "abundance[elev]": 0})
        assert row_of(big, small)["against"] == against


def test_a_coefficient_at_its_limit_gives_a_mixture_of_chi_squares():
    counts = jm.read_counts(surveys.survey("NegativeBinomial"))
    model, flat = surveys.model("NegativeBinomial"), {"dispersion[wet]": 0}
    big = jm.fit(model, counts, fixed=flat)
    for fixed, df in (({}, 1), ({"abundance[elev]": 0}, 2)):
        small = jm.fit(surveys.model(), counts, fixed=fixed)
        lr = 2 * (big.loglik - small.loglik)
        expected = (chi2.sf(lr, df) + (chi2.sf(lr, 1) if df == 2 else 0)) / 2
        found = row_of(big, small)[["df", "p_value"]].tolist()
        assert found == pytest.approx([df, expected], rel=1e-10, abs=0)
    # With its dispersion held, a negative binomial can never become a Poisson.
    stiff = jm.fit(model, counts, fixed=flat | {"dispersion[Intercept]": 0})
    assert row_of(stiff, small)["against"] is None


def test_a_lower_maximum_than_that_of_a_special_case_warns():
    stuck = held({})
    stuck.loglik = fit("~ 1").loglik - 1
    with pytest.warns(jm.FitWarning, match="'big' fits worse than 'small'"):
        assert row_of(stuck, fit("~ 1"))["p_value"] == 1


def test_adjustments_are_nested_only_by_their_terms():
    distances = np.abs(np.random.default_rng(0).normal(0, 0.45, 200))
    animals = jm.read_detections(pd.DataFrame({"distance": distances[distances < 1]}))

    def adjusted(*orders):
        part = jm.Distance(transect="line", truncation=1, adjustment="cosine", orders=orders)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.FitWarning)
            return jm.fit(jm.Model(detection=part), animals)

    big = adjusted(3, 4)
    assert big.converged
    assert row_of(big, adjusted(2))["against"] is None
    assert row_of(big, adjusted(3))["against"] == "small"
