"""Studies against fits one by one, and their measures against NumPy."""

import functools

import numpy as np
import pandas as pd
import programs
import pytest
from protocols.cases import named
from scipy.special import expit, logit
from simulation import layouts
from simulation.layouts import DESIGN, PLAIN, VALUES

import jaxmix as jm

pytestmark = layouts.quiet
MEAN, CHANCE = VALUES
SLOPED = jm.Model(jm.Poisson("~ elev"), jm.Binomial())
HILLS = jm.survey_design(48, visits=2, site_covariates={"elev": np.linspace(-1, 1, 48)})
COUNT = 12


@functools.cache
def both():
    """A study of two models, and the same fits one by one."""
    models = {"flat": PLAIN, "sloped": SLOPED}
    found = jm.study(
        PLAIN, HILLS, VALUES, replicates=COUNT, seed=2, fits=models, total=True, level=0.7
    )
    surveys = jm.simulate(PLAIN, HILLS, VALUES, replicates=COUNT, seed=2)
    return found, {name: [jm.fit(x, data) for data in surveys] for name, x in models.items()}


def test_estimates_are_fits_to_the_simulated_surveys():
    found, fits = both()
    for name, own in fits.items():
        table, errors = found.estimates.loc[name], found.standard_errors.loc[name]
        coef, se = (pd.DataFrame([getattr(x, k) for x in own]) for k in ("coef", "se"))
        # A refit takes its last Newton step on trust. Its curvature is from before that step,
        # which puts standard errors out by up to about 1%.
        assert (
            np.abs(table[coef.columns].to_numpy() - coef.to_numpy()) < 0.01 * se.to_numpy()
        ).all()
        np.testing.assert_allclose(errors[se.columns], se, rtol=0.02)
        np.testing.assert_allclose(table["aic"], [x.aic for x in own], atol=1e-3)
        np.testing.assert_allclose(table["total"], [x.total().estimate for x in own], rtol=2e-3)
        assert list(table["animals"]) == [x.data.true_abundance.sum() for x in own]
        assert list(table["seen"]) == [x.site_abundance()["seen"].sum() for x in own]


def share(hits):
    return [np.mean(hits), np.sqrt(np.mean(hits) * (1 - np.mean(hits)) / len(hits))]


def measures(estimates, true):
    errors, count = np.asarray(estimates - true), len(estimates)
    rmse = np.sqrt(np.mean(errors**2))
    bias = [errors.mean(), errors.std(ddof=1) / count**0.5]
    rmse_error = (errors**2).std(ddof=1) / count**0.5 / (2 * rmse)
    return [np.mean(true), np.mean(estimates), np.std(estimates, ddof=1), *bias, rmse, rmse_error]


def test_the_summary_and_its_monte_carlo_errors():
    found, fits = both()
    table, errors = found.estimates.loc["sloped"], found.standard_errors.loc["sloped"]
    summary, z = found.summary().loc["sloped"], 1.0364333894937898
    for name, true in (VALUES | {"abundance[elev]": 0.0}).items():
        covers, rejects = (
            abs(table[name] - true) <= z * errors[name],
            abs(table[name]) > z * errors[name],
        )
        expected = [*measures(table[name], true), *share(covers), *share(rejects), COUNT, 0]
        np.testing.assert_allclose(summary.loc[name], expected)
    natural = found.summary(scale="natural").loc["sloped"]
    np.testing.assert_allclose(natural.loc[CHANCE][:7], measures(expit(table[CHANCE]), expit(0.4)))
    pd.testing.assert_series_equal(natural.loc[MEAN], summary.loc[MEAN])

    totals = [fit.total(level=0.7) for fit in fits["sloped"]]
    covers = [x.lower <= true <= x.upper for x, true in zip(totals, table["animals"], strict=True)]
    expected = [*measures(table["total"], table["animals"]), *share(covers)]
    np.testing.assert_allclose(summary.loc["total"][:9], expected)
    np.testing.assert_allclose(summary.loc["seen"][:7], measures(table["seen"], table["animals"]))


def test_an_interval_for_a_total_is_not_rounded_outwards():
    # With few animals missed, one more at either end would cover far more often.
    coef = named(abundance=0.0, detection=1.0)
    found = jm.study(PLAIN, DESIGN, coef, replicates=20, seed=2, total=True, level=0.3)
    surveys = jm.simulate(PLAIN, DESIGN, coef, replicates=20, seed=2)
    pairs = [(jm.fit(PLAIN, x).total(level=0.3), x.true_abundance.sum()) for x in surveys]
    covers = [x.lower <= true <= x.upper for x, true in pairs]
    assert found.summary().loc["total", "coverage"] == np.mean(covers)


def test_aic_wins():
    found, fits = both()
    lead = np.array([a.aic - b.aic for a, b in zip(*fits.values(), strict=True)])
    assert 0 < (lead > 0).sum() < COUNT
    for name, wins in (("flat", lead < 0), ("sloped", lead > 0)):
        expected = [*share(wins), np.abs(lead[wins]).mean(), COUNT, 0]
        np.testing.assert_allclose(found.aic_wins.loc[name], expected, atol=1e-3)


def test_presence_and_counts_have_no_aic_in_common():
    # Nothing is seen, so nothing is fitted.
    models = {"counts": PLAIN, "presence": jm.Model(jm.Poisson(), jm.PresenceAbsence())}
    found = jm.study(PLAIN, DESIGN, VALUES | {MEAN: -20}, replicates=1, seed=2, fits=models)
    with pytest.raises(jm.ModelError, match="different counts"):
        _ = found.aic_wins


def test_a_grid_is_its_cases_on_the_natural_scale():
    designs, values = {"plain": DESIGN, "gaps": layouts.repeated()[1]}, {MEAN: [2, 5], CHANCE: 0.6}
    found = jm.study(PLAIN, designs, values, replicates=3, seed=2, scale="natural")
    assert found.summary().index.names == ["design", MEAN, "coefficient"]
    assert list(found.summary()["true"]) == pytest.approx([2, 0.6, 5, 0.6] * 2)
    listed = [named(abundance=np.log(x), detection=logit(0.6)) for x in (2, 5)]
    alone = jm.study(PLAIN, designs["gaps"], listed, replicates=3, seed=2)
    pd.testing.assert_frame_equal(
        *(x.reset_index(drop=True) for x in (found.estimates[6:], alone.estimates))
    )


def test_truth_is_natural_only_for_a_coefficient_that_is_a_whole_group():
    values = {MEAN: 1.0, "abundance[elev]": 0.5, CHANCE: 0.6}
    models, truth = {"flat": PLAIN, "sloped": SLOPED}, {"flat": {MEAN: 3.0}, "sloped": {MEAN: -1.0}}
    options = {"replicates": 2, "seed": 2, "fits": models, "truth": truth, "scale": "natural"}
    true = jm.study(SLOPED, HILLS, values, **options).summary()["true"]
    assert list(true) == pytest.approx([3, 0.6, -1, 0.5, 0.6])


def test_the_batch_size_changes_nothing(capsys):
    found = jm.study(PLAIN, HILLS, VALUES, replicates=COUNT, seed=2, batch_size=3, progress=True)
    assert "Study" in capsys.readouterr().err
    whole = both()[0].estimates.loc["flat", found.estimates.columns]
    pd.testing.assert_frame_equal(found.estimates, whole, rtol=1e-9)


def test_failures_are_counted():
    coef = named(abundance=-3.0, detection=0.0)
    with pytest.warns(jm.FitWarning, match="of the study's 20 fits .* all counts zero"):
        found = jm.study(PLAIN, DESIGN, coef, replicates=20, seed=2)
    surveys = jm.simulate(PLAIN, DESIGN, coef, replicates=20, seed=2)
    statuses = [jm.fit(PLAIN, x).status if layouts.counts_of(x).any() else "empty" for x in surveys]
    assert list(found.estimates["status"]) == statuses
    tally = {name: statuses.count(name) for name in found.statuses}
    assert found.statuses.iloc[0].to_dict() == tally and min(tally["empty"], tally["unbounded"]) > 0
    # At the boundary every animal is seen: abundance has an estimate, and the logit of p has none.
    used = [tally["converged"] + tally["boundary"], tally["converged"]]
    assert list(found.summary()["used"]) == used
    assert list(found.summary()["failed"]) == [20 - x for x in used]


def test_a_true_value_on_a_plateau_does_not_hold_the_refits_there():
    model, coef = jm.Model(jm.NegativeBinomial(), jm.Binomial()), VALUES | named(dispersion=30.0)
    found = jm.study(model, DESIGN, coef, replicates=8, seed=2).estimates
    fits = [jm.fit(model, x) for x in jm.simulate(model, DESIGN, coef, replicates=8, seed=2)]
    assert set(found["status"]) == {"converged", "boundary"}
    np.testing.assert_allclose(found["loglik"], [fit.loglik for fit in fits], atol=1e-3)


def within(truncation, formula="~ 1"):
    return jm.Model(detection=jm.Distance(formula, truncation=truncation))


@pytest.mark.parametrize("design", ["sites", "animals"])
def test_a_fitted_model_may_keep_fewer_distances(design):
    arguments = within(80), DESIGN if design == "sites" else layouts.animals(), named(detection=3.5)
    options = {"replicates": 2, "seed": 2, "animals": 4 if design == "sites" else None}
    models = {"near": within(35), "all": within(None)}
    found = jm.study(*arguments, **options, fits=models)
    for name, model in models.items():
        expected = [jm.fit(model, x).loglik for x in jm.simulate(*arguments, **options)]
        np.testing.assert_allclose(found.estimates.loc[name, "loglik"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (within(100), "cut at 80"),
        (within("10%"), "give it as a distance"),
        (jm.Model(detection=jm.Removal("~ distance")), "draws 'distance' afresh"),
        (PLAIN, "without abundance"),
    ],
)
def test_a_model_that_cannot_follow_the_animals_is_refused(model, message):
    with pytest.raises(jm.JaxmixError, match=message):
        jm.study(
            within(80), layouts.animals(), named(detection=3.5), replicates=1, seed=2, fits=model
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fits": {}}, "`fits` is empty"),
        ({"fits": [PLAIN]}, "got a list"),
        ({"design": {}}, "at least one design"),
        ({"coef": VALUES | {MEAN: [1, 1]}}, "more than once"),
        ({"coef": VALUES | {MEAN: [[1, 2], [3]]}}, "finite number"),
        ({"coef": [VALUES, VALUES | {"slope": 1}]}, "names 'slope'"),
        ({"coef": VALUES | {CHANCE: 1}, "scale": "natural"}, "below 1"),
        ({"scale": "log"}, "'link' or 'natural'"),
        ({"truth": {"slope": 1}}, "truth names 'slope'"),
        ({"truth": {"a": 1}, "fits": {"a": PLAIN}}, "truth takes a mapping"),
        ({"truth": {"b": {}}, "fits": {"a": PLAIN}}, "not in `fits`"),
        ({"level": 95}, "between 0 and 1"),
        ({"path": 3}, "name of a file"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    usual = {"model": PLAIN, "design": DESIGN, "coef": VALUES, "replicates": 1, "seed": 2}
    with pytest.raises(jm.JaxmixError, match=message):
        jm.study(**usual | options)


def test_replicates_at_a_boundary_are_climbed_again_by_the_batchs_program():
    model = jm.Model(jm.NegativeBinomial(), jm.Binomial())
    with programs.recorded() as calls:
        found = jm.study(PLAIN, DESIGN, VALUES, replicates=COUNT, seed=2, fits={"wide": model})
    assert "by_block" not in {x.name for x in calls}
    fits = [jm.fit(model, x) for x in jm.simulate(PLAIN, DESIGN, VALUES, replicates=COUNT, seed=2)]
    assert list(found.estimates["status"]) == [x.status for x in fits]
    assert {"boundary", "converged"} <= {x.status for x in fits}
    np.testing.assert_allclose(found.estimates["loglik"], [x.loglik for x in fits], atol=1e-4)
