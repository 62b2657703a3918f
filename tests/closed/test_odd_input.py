"""Plausible but unusual requests get the right answer or a clear message."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import surveys
import twins
from numpy.testing import assert_allclose

import jaxmix as jm


@pytest.fixture(scope="module")
def fit():
    return surveys.fitted()[0]


def test_formulas_without_columns_leave_nothing_to_estimate(fit):
    empty = jm.fit(surveys.poisson("~ 0", "~ 0"), fit.data)
    assert empty.coef.empty
    assert empty.loglik == pytest.approx(surveys.fitted()[1].loglik(np.zeros(4)), rel=1e-12)
    assert "0 free coefficients" in empty.summary()


def test_one_site_can_be_fitted():
    frame = pd.DataFrame({"site": "pond", "count": [3, 4, 5]})
    fit = jm.fit(surveys.poisson(), jm.read_counts(frame))
    height, _ = twins.Twin("Poisson", fit.coef.index, frame).maximum([2, 0])
    # Each search ends with about 1e-9 left to gain.
    assert fit.loglik == pytest.approx(height, abs=1e-8)
    assert fit.aicc == np.inf


def test_a_fit_survives_pickling(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert copy.total() == fit.total()
    assert copy.predict("abundance", {"elev": [1]}).equals(fit.predict("abundance", {"elev": [1]}))


def test_changing_a_result_leaves_the_fit_alone(fit):
    before = fit.summary(), fit.total()
    for result in (fit.coef, fit.se, fit.vcov, fit.site_abundance(), fit.predict("abundance")):
        result.iloc[:] = 0
    assert (fit.summary(), fit.total()) == before


@pytest.mark.parametrize("sequence", [list, pl.Series, pd.Series])
def test_a_mask_may_be_any_sequence_of_booleans(fit, sequence):
    mask = np.arange(60) % 3 == 0
    assert fit.total(sequence(mask.tolist())) == fit.total(mask)


def test_a_labelled_mask_goes_by_its_labels():
    counts = jm.Counts.from_arrays([[3, 4, 5], [1, 2, 1], [0, 0, 1], [7, 8, 6]])
    fit = jm.fit(surveys.poisson(), counts)
    table = fit.site_abundance()[::-1]
    assert_allclose(fit.total(table["seen"] == 8).estimate, table.loc[4, "mean"], rtol=1e-12)


def test_a_total_that_overflows_is_refused(fit):
    # As when a model is fitted in kilometres, and the grid is in metres.
    with pytest.raises(jm.JaxmixError, match=r"[Rr]ow 2"):
        fit.total(newdata={"elev": [0.5, -3000]})


def refit(fit, **options):
    return jm.fit(fit.model, fit.data, **options)


BAD_CALLS = {
    "frame for counts": (lambda f: jm.fit(f.model, surveys.survey()), "read_counts"),
    "arguments swapped": (lambda f: jm.fit(f.data, f.model), "first argument"),
    "parts swapped": (lambda f: jm.Model(jm.Binomial(), jm.Poisson()), "abundance= takes"),
    "formula for part": (lambda f: jm.Model("~ elev", jm.Binomial()), "abundance= takes"),
    "number for formula": (lambda f: jm.NegativeBinomial(dispersion=2), "formula"),
    "one class": (lambda f: jm.PoissonMixture(classes=1), "from 2 to"),
    "misspelt column": (lambda f: jm.fit(surveys.poisson("~ elevv"), f.data), "mean 'elev'"),
    "misspelt name": (lambda f: refit(f, fixed={"abundance[elv]": 0}), r"'abundance\[elev\]'"),
    "start as list": (lambda f: refit(f, start=[0, 0, 0, 0]), "mapping"),
    "fixed at NaN": (lambda f: refit(f, fixed={"abundance[elev]": np.nan}), "finite"),
    "negative restarts": (lambda f: refit(f, restarts=-1), "restarts"),
    "restarts as flag": (lambda f: refit(f, restarts=True), "restarts"),
    "coefficient absent": (lambda f: jm.loglik(f.model, f.data, f.coef[:3]), r"detection\[wind"),
    "mapping for vector": (lambda f: jm.likelihood(f.model, f.data)(dict(f.coef)), "vector"),
    "level in percent": (lambda f: f.confint(95), "between 0 and 1"),
    "unknown method": (lambda f: f.confint(method="boot"), "'wald' or 'profile'"),
    "position for name": (lambda f: f.confint(names=3), "names"),
    "unmarked's name": (lambda f: f.predict("state"), "'abundance'"),
    "unknown scale": (lambda f: f.predict("abundance", scale="response"), "'natural'"),
    "unknown site": (lambda f: f.total(["s00", "s99"]), "'s99'"),
    "no sites": (lambda f: f.total([]), "sites"),
    "short mask": (lambda f: f.total(np.ones(3, bool)), "3 values for 60 sites"),
    "gap in mask": (lambda f: f.total(pd.array([True, None] * 30, "boolean")), "mask"),
    "mask of visits": (lambda f: f.total(np.ones((60, 3), bool)), "mask"),
    "no periods": (lambda f: f.total(period=2004), "no periods"),
    "sites and grid": (lambda f: f.total(["s00"], newdata={"elev": [0]}), "not both"),
    "unvisited site": (lambda f: f.chance_seen(["s03"]), "visited"),
    "one fit to compare": (jm.compare, "list of fits"),
}


@pytest.mark.parametrize("case", BAD_CALLS)
def test_bad_arguments_get_a_message(fit, case):
    call, message = BAD_CALLS[case]
    with pytest.raises(jm.JaxmixError, match=message):
        call(fit)


def test_an_unpickled_fit_profiles_as_the_original_does(fit):
    copy, name = pickle.loads(pickle.dumps(fit)), "detection[Intercept]"
    expected = fit.confint(method="profile", names=name)
    assert copy.confint(method="profile", names=name).equals(expected)


def test_row_numbers_in_a_mask_are_not_taken_for_sites(fit):
    table = fit.data.to_frame()
    with pytest.raises(jm.DataError, match="row numbers, not sites"):
        fit.total(table.groupby("site").head(1)["count"] > 1)
