"""The bootstrap on each of the other ways in which a likelihood is summed."""

import dataclasses

import numpy as np
import pytest
from protocols import cases
from scipy.special import expit
from simulation import layouts
from simulation.layouts import STATISTICS, assert_refits, counts_of, statistics_of

import jaxmix as jm
from jaxmix._simulation.simulators import Simulator

pytestmark = layouts.quiet


def run(model, data, count, **options):
    found = jm.bootstrap(jm.fit(model, data, **options), replicates=count, seed=3)
    return found, assert_refits(found, count, **options)


def test_presence_is_judged_as_presence_whatever_was_counted():
    counts = cases.Survey("Binomial", shape=(32, 1, 4), log_mean=0.3).read()
    found, _ = run(jm.Model(jm.Poisson(), jm.PresenceAbsence()), counts, 3)
    mean, chance = np.exp(found.fit.coef.iloc[0]), expit(found.fit.coef.iloc[1])
    present = np.minimum(counts_of(counts), 1)
    given = 1 - np.exp(-chance * found.fit.site_abundance()["mean"].to_numpy().repeat(4))
    expected = statistics_of(present, given, 1 - np.exp(-chance * mean))
    np.testing.assert_allclose(found.observed, expected, rtol=1e-7)
    np.testing.assert_array_equal(found.fit.residuals(replicates=19)["count"], present)


def test_coverage_under_a_bound_on_abundance():
    survey = cases.Survey("Binomial", shape=layouts.SHAPE, coverage="length", log_mean=2.0)
    found, _ = run(survey.model, survey.read(), 3, max_abundance=20)
    coef, twin = found.fit.coef[list(survey.coef)].to_numpy(), survey.twin()
    exposed = found.fit.site_abundance()["exposed"].to_numpy()
    mean = np.exp(twin.eta(coef, "abundance", twin.cells)) * twin.exposure(coef)[:, 0]
    chance = expit(twin.eta(coef, "detection", survey.visits))
    expected = statistics_of(survey.y[:, 0], chance * exposed.repeat(2), chance * mean.repeat(2))
    np.testing.assert_allclose(found.observed, expected, rtol=1e-7)


def test_a_mixture_finds_the_maxima_that_a_fit_does():
    # With Poisson counts the classes are faint, and a replicate's best may lie far from the fit's.
    survey = cases.Survey("Binomial", shape=(48, 1, 3))
    run(dataclasses.replace(survey.model, abundance=jm.PoissonMixture("~ elev")), survey.read(), 12)


def test_margins_leave_out_the_same_visits_everywhere():
    survey, counts = layouts.margins()
    found = jm.bootstrap(jm.fit(survey.model, counts, fixed=survey.coef), replicates=1, seed=3)
    coef, twin = survey.values, survey.twin()
    chances = survey.detection.twin.chances(twin.predictors(coef, survey.visits)).reshape(-1, 3, 2)
    chances[4, :, 1] = 0
    chances = np.c_[chances.sum(axis=2), chances.sum(axis=1)][1:]
    means = found.fit.site_abundance()["mean"], np.exp(twin.eta(coef, "abundance", twin.cells))
    expected = (chances * np.asarray(x).repeat(2)[1:, None] for x in means)
    y = counts_of(counts).reshape(-1, 5)[1:]
    np.testing.assert_allclose(found.observed, statistics_of(y, *expected), rtol=1e-7)
    # A study binds its models to stand-in counts, whose margins must agree too.
    solution = found.fit._solution
    used = Simulator(solution.binding, solution.theta, 3).for_model(survey.model).used
    np.testing.assert_array_equal(used[1:], ~np.isnan(y).all(axis=1))


def test_an_open_population():
    survey = cases.Survey("Binomial", kind="Exponential", shape=(16, 3, 2), bound=47)
    found, fits = run(survey.model, survey.read(), 3, max_abundance=47)
    layouts.assert_periods(found, fits)
    twin = survey.twin()
    coef = found.fit.coef[list(survey.coef)].to_numpy()
    chance = expit(twin.eta(coef, "detection", survey.visits))
    growth = coef[-1] * (survey.visits["year"].to_numpy() - cases.FIRST_YEAR)
    mean = np.exp(twin.eta(coef, "abundance", survey.visits) + growth)
    expected = statistics_of(survey.y[:, 0], chance * twin.mean(coef).repeat(2), chance * mean)
    np.testing.assert_allclose(found.observed, expected, rtol=1e-7)


def pooled(fit, breaks=None):
    cells = fit.chi_square(breaks).table
    return statistics_of(cells["observed"], cells["expected"], cells["expected"])


def test_counts_without_an_abundance_part():
    found, fits = run(jm.Model(detection=jm.Removal("~ effort")), layouts.passes()[1], 3)
    np.testing.assert_allclose(found.observed, pooled(found.fit))
    # A statistic that is small changes most with the last step of a refit.
    expected = [pooled(fit) for fit in fits]
    np.testing.assert_allclose(found.replicates[STATISTICS], expected, rtol=0.01)
    for call in (found.site_abundance, found.fit.residuals):
        with pytest.raises(jm.ModelError, match="conditional"):
            call()


def test_exact_distances_keep_the_plot_that_a_share_came_to():
    fit = jm.fit(jm.Model(detection=jm.Distance("~ species", truncation="10%")), layouts.animals())
    found = jm.bootstrap(fit, replicates=3, seed=3)
    # Simulated animals are marked as cut there, so a model without a truncation takes it up.
    assert_refits(found, 3, jm.Model(detection=jm.Distance("~ species")))
    assert found.p_value.notna().all()
