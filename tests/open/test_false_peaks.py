"""A bound on N must not turn an endless slope into a peak, in any verb."""

import warnings

import numpy as np
import pytest
from scipy.special import comb, expit, gammaln

import jaxmix as jm
from jaxmix._likelihood import bounds
from jaxmix._optimise import leaning

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
PRESENCE = jm.Model(jm.Poisson(), jm.PresenceAbsence())
OPEN = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())


def setting(model):
    if model is PRESENCE:
        design, values = jm.survey_design(30, visits=3), {"abundance": -0.5, "detection": -1.3}
    else:
        design = jm.survey_design(15, 3)
        values = {"abundance": 1.5, "detection": -2.5, "growth": 0.0}
    return model, design, {f"{name}[Intercept]": x for name, x in values.items()}


def surveys(model, count):
    return jm.simulate(*setting(model), seed=1, replicates=count)


def has_no_top(counts):
    """Whether the closed form of a presence likelihood is highest with endless animals."""
    found = counts.to_frame().groupby("site")["count"].sum().to_numpy(int)
    tally, rate = np.bincount(found, minlength=4), np.geomspace(0.003, 3, 3000)
    heights = []
    for mean in np.geomspace(0.05, 1e5, 60):
        missed = np.log1p(-expit(np.log(rate / mean)))
        none = [np.exp(mean * np.expm1(visits * missed)) for visits in range(4)]
        cells = [
            sum((-1) ** j * comb(k, j) * none[3 - k + j] for j in range(k + 1)) for k in range(4)
        ]
        curve = tally @ np.log(np.maximum(cells, 1e-300))
        low, top, high = curve[min(curve.argmax(), len(rate) - 2) - 1 :][:3]
        heights.append(top + (high - low) ** 2 / (8 * (2 * top - low - high)))
    return max(heights) < heights[-1] + 1e-6


def test_presence_is_unbounded_just_where_its_closed_form_has_no_top():
    own, some = surveys(PRESENCE, 150), [*range(8), 24, 48, 149]
    expected = {i: "unbounded" if has_no_top(own[i]) else "converged" for i in some}
    assert [expected[i] for i in (0, 24, 48, 149)] == ["converged", *["unbounded"] * 3]
    assert {i: jm.fit(PRESENCE, own[i]).status for i in some} == expected
    study = jm.study(*setting(PRESENCE), seed=1, replicates=25)
    assert list(study.estimates["status"][some[:-2]]) == [expected[i] for i in some[:-2]]
    # A search climbs inside a program, which stops beyond the ceiling on the second of these.
    for i in (24, 48):
        assert list(jm.select(PRESENCE, own[i]).table["status"]) == ["unbounded"]


def limit(counts):
    """With endless animals, the counts are independent Poissons along an exponential trend."""
    y = counts.to_frame()["count"].to_numpy().reshape(15, 3)
    means = np.exp(np.linspace(-2, 2, 40_001)[:, None] * np.arange(3))
    means *= y.sum() / 15 / means.sum(axis=1, keepdims=True)
    return (np.log(means) @ y.sum(axis=0)).max() - y.sum() - gammaln(y + 1).sum()


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_open_fit_is_converged_only_above_its_limit(precision):
    own = surveys(OPEN, 13)
    for i, status in ((0, "unbounded"), (6, "converged"), (12, "unbounded")):
        fit = jm.fit(OPEN, own[i], precision=precision)
        assert (fit.status, fit.loglik > limit(own[i])) == (status, status == "converged")
    table = jm.study(*setting(OPEN), seed=1, replicates=2, precision=precision).estimates
    above = table["loglik"] > list(map(limit, own[:2]))
    assert list(table["status"]) == list(np.where(above, "converged", "unbounded"))


def test_one_stratum_without_end_is_enough():
    well = jm.simulate(
        OPEN, jm.survey_design(30, 3), {**setting(OPEN)[2], "detection[Intercept]": 1}, seed=1
    )
    parts = [
        x.to_frame()["count"].to_numpy().reshape(-1, 3, 1) for x in (surveys(OPEN, 1)[0], well)
    ]
    counts = jm.Counts.from_arrays(np.vstack(parts), site_covariates={"shy": np.arange(45) < 15})
    model = jm.Model(jm.Poisson("~ shy"), jm.Binomial("~ shy"), jm.Exponential())
    assert jm.fit(model, counts).status == "unbounded"


@pytest.mark.parametrize("abundance", ["~ 1", "~ (1 | site)"])
def test_a_bound_below_the_ceiling_is_widened(monkeypatch, abundance):
    model = jm.Model(jm.Poisson(abundance), jm.Binomial(), jm.Exponential())
    counts = surveys(OPEN, 13)[12]
    options = {} if abundance == "~ 1" else {"fixed": {"abundance[log_sd|site]": -8}, "nodes": 1}
    with pytest.warns(jm.TruncationWarning):
        held = jm.fit(OPEN, counts, max_abundance=63)
    # A narrow grid that may lose this much is as a wide one is, and far quicker.
    monkeypatch.setattr(bounds, "tolerance", lambda *_: 9e-5)
    monkeypatch.setattr(bounds, "guess", lambda *_: np.full(15, 60))
    monkeypatch.setattr(bounds, "largest_bound", lambda _: 255)
    leans, check = [], leaning.leans
    monkeypatch.setattr(leaning, "leans", lambda *x: leans.append(check(*x)) or leans[-1])
    # The default starts would get past it by themselves.
    monkeypatch.setattr("jaxmix._inference.maximise._stranded", lambda *_: False)
    found = jm.fit(model, counts, start=dict(held.coef), **options)
    assert leans[0] and (found.status, found.max_abundance) == ("unbounded", 255)
    assert held.loglik < found.loglik < limit(counts)


@pytest.mark.parametrize(("number", "bound"), [(0, 1000), (5, 1100)])
def test_a_users_bound_near_the_ceiling_gets_its_warning(number, bound):
    with pytest.warns(jm.TruncationWarning):
        fit = jm.fit(OPEN, surveys(OPEN, 6)[number], max_abundance=bound)
    assert fit.lost_mass > 0


def test_so_does_a_search_whose_engines_have_not_climbed():
    with pytest.warns(jm.TruncationWarning, match="holds the estimate in place"):
        search = jm.select(OPEN, surveys(OPEN, 6)[5], max_abundance=1100)
    with pytest.warns(jm.TruncationWarning, match="holds the estimate in place"):
        assert search.best.lost_mass > 0


def test_so_does_one_that_cuts_off_a_trifle_of_a_closed_sum():
    counts = jm.Counts.from_arrays([[1, 0]] * 4 + [[0, 1]] * 3 + [[1, 1]] + [[0, 0]] * 6)
    model = jm.Model(jm.Poisson(), jm.Binomial())
    assert jm.fit(model, counts).status == "unbounded"
    with pytest.warns(jm.TruncationWarning, match="holds the estimate in place"):
        assert jm.fit(model, counts, max_abundance=20_000).lost_mass < 3e-8


@pytest.mark.parametrize(
    ("model", "design", "mean", "fixed", "tight", "ample"),
    [
        (OPEN, {"periods": 2}, 1100, {"detection": -5.5, "growth": 0.0}, 1200, 1330),
        (PRESENCE, {"visits": 3}, 9000, {"detection": -9.3}, 9450, 9520),
    ],
)
def test_a_users_bound_beyond_the_ceiling_is_judged_by_itself(
    model, design, mean, fixed, tight, ample
):
    fixed = {f"{name}[Intercept]": x for name, x in fixed.items()}
    design = jm.survey_design(10 if model is OPEN else 60, **design)
    counts = jm.simulate(model, design, {"abundance[Intercept]": np.log(mean), **fixed}, seed=1)
    with pytest.warns(jm.TruncationWarning) as caught:
        jm.fit(model, counts, fixed=fixed, max_abundance=tight)
    assert all("raise max_abundance" in str(x.message).lower() for x in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jm.fit(model, counts, fixed=fixed, max_abundance=ample)
    assert fit.converged and fit.lost_mass > 3e-8
    roomy = jm.fit(model, counts, fixed=fixed, max_abundance=ample + 200)
    np.testing.assert_allclose(fit.coef, roomy.coef, atol=1e-4)
    np.testing.assert_allclose(fit.se, roomy.se, rtol=0.01)
