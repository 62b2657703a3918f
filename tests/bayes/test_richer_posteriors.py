"""`sample` with random effects, dynamics, and single animals."""

import effect_twins as twins
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix._bayes import guide


def test_nuts_agrees_with_laplace_on_a_crossed_design():
    counts = jm.read_counts(twins.crossed(sites=120, observers=25))
    model = jm.Model(jm.Poisson("~ elev + (1 | site)"), jm.Binomial("~ wind + (1 | observer)"))
    fit, posterior = jm.fit(model, counts), jm.sample(model, counts, seed=1, chains=2)
    summary = posterior.summary()
    # A posterior mean lies a little above the maximum for an SD, and for what trades off with p.
    assert ((summary["mean"] - fit.coef).abs() < 0.5 * fit.se).all()
    np.testing.assert_allclose(summary["sd"], fit.se, rtol=0.2)
    ours, theirs = posterior.random_effects(), fit.random_effects()
    assert ((ours["mean"] - theirs["estimate"]).abs() < 0.4 * theirs["se"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["se"], rtol=0.2)
    assert posterior.total().estimate == pytest.approx(
        fit.total().estimate, abs=0.5 * fit.total().se
    )
    rows = {"wind": [0.0, 0.0], "observer": ["o1", "new"]}
    ours, theirs = (x.predict("detection", rows, scale="link") for x in (posterior, fit))
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.2)
    exported = posterior.to_arviz(log_likelihood=False).posterior["detection[Intercept|observer]"]
    assert exported.shape == (2, 1000, 25)


def test_an_open_posterior_agrees_with_the_fit_and_widens_its_bounds(monkeypatch):
    counts = jm.read_counts(twins.yearly(sites=24, sd=0), period="year")
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
    fit, posterior = jm.fit(model, counts), jm.sample(model, counts, seed=1, chains=2)
    assert ((posterior.coef - fit.coef).abs() < 0.4 * fit.se).all()
    assert posterior.lost_mass < 1e-4
    for ours, theirs in (
        (posterior.by_period(), fit.by_period()),
        (posterior.forecast(2).totals, fit.forecast(2).totals),
    ):
        assert ((ours["total"] - theirs["total"]).abs() < 0.5 * theirs["se"]).all()
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.25)
    assert posterior.trend().estimate == pytest.approx(
        fit.trend().estimate, abs=0.3 * fit.trend().se
    )
    assert posterior.abundance_draws([3], draws=50).shape == (50, 6)
    assert posterior.predictive_check()["p_value"].between(0.005, 0.995).all()

    # Detection this low needs more animals than the first grid holds, once it has no room to spare.
    rooms, pure = iter([0.3]), guide.surface_for

    def cramped(*arguments):
        surface = pure(*arguments)
        whole = surface.pure
        surface.pure = lambda room: whole(next(rooms, room))
        return surface

    monkeypatch.setattr(guide, "surface_for", cramped)
    low = {"detection": jm.Natural(dist.Uniform(0.19, 0.2))}
    widened = jm.sample(model, counts, seed=1, chains=2, draws=500, priors=low, target_accept=0.9)
    assert widened.max_abundance > 31
    assert widened.lost_mass < 1e-4


def test_regional_stochasticity_is_sampled():
    counts = jm.read_counts(twins.yearly(sites=16, sd=0.35, seed=1), period="year")
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential(environment="~ (1 | year)"))
    posterior = jm.sample(model, counts, seed=1, chains=2, target_accept=0.95)
    years = posterior.random_effects()
    change = np.diff(np.log(counts.to_frame().groupby("period")["count"].sum()))
    assert np.corrcoef(years["mean"], change)[0, 1] > 0.95
    ahead = posterior.forecast(1).totals.iloc[0]
    assert ahead["se"] > 0.15 * ahead["total"]


def test_single_animals_give_the_horvitz_thompson_total():
    random = np.random.default_rng(0)
    histories = ["".join(map(str, x)) for x in random.binomial(1, 0.35, (400, 3))]
    table = pd.DataFrame({"history": histories}).query("history != '000'")
    model, data = (
        jm.Model(detection=jm.CaptureHistory()),
        jm.read_detections(table, history="history"),
    )
    posterior, total = jm.sample(model, data, seed=1, chains=2), jm.fit(model, data).total()
    assert posterior.total().estimate == pytest.approx(total.estimate, abs=0.25 * total.se)
    assert posterior.total().se == pytest.approx(total.se, rel=0.15)
    assert posterior.log_likelihood().shape == (2000, len(table))
    assert posterior.loo().p == pytest.approx(1, abs=0.3)
    assert posterior.predictive_check()["p_value"].between(0.01, 0.99).all()
