"""The search for a maximum with random effects: its cost, its errors and its limits."""

import effect_twins as twins
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmix as jm
from jaxmix._hardware import blas
from jaxmix._inference.starts import starts
from jaxmix._likelihood import engine_for, surface
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.mixed import marginal, precision

BY_SITE = jm.Model(jm.Poisson("~ elev + (1 | site)"), jm.Binomial("~ wind"))
CROSSED = jm.Model(jm.Poisson("~ elev + (1 | site)"), jm.Binomial("~ wind + (1 | observer)"))


def weak(seed):
    """120 sites, of which each effect may have no variance at all."""
    random, sites = np.random.default_rng(seed), 120
    levels, sd = random.choice([4, 12, 30]), random.choice([0, 0, 0.2, 0.7], size=4)
    elev, region = random.normal(size=sites), random.integers(levels, size=sites)
    observer, wind = random.integers(levels, size=(sites, 3)), random.normal(size=(sites, 3))
    mean = random.choice([0.7, 3, 12]) * np.exp(0.3 * elev + sd[0] * random.normal(size=sites))
    animals = random.poisson(mean * np.exp(sd[1] * random.normal(size=levels)[region]))
    level, slope = random.choice([-2, -0.5, 1]), 0.3 + sd[2] * random.normal(size=levels)
    logit = level + slope[observer] * wind + sd[3] * random.normal(size=levels)[observer]
    table = {"site": np.arange(sites).repeat(3), "elev": elev.repeat(3), "wind": wind.ravel()}
    table |= {"count": random.binomial(animals[:, None], expit(logit)).ravel()}
    return jm.read_counts(pd.DataFrame(table | {"observer": observer.ravel().astype(str)}))


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x: calls.append(1) or function(*x))
    return calls


@pytest.mark.parametrize("options", [{}, {"fixed": {"abundance[elev]": 0.4}}])
def test_standard_errors_are_those_of_the_values_second_differences(options):
    counts = jm.read_counts(twins.crossed())
    fit = jm.fit(CROSSED, counts, **options)
    free = (fit.se > 0).to_numpy()
    steps = 0.02 * np.diag(fit.se)[free]

    def bend(move):
        sides = (jm.loglik(CROSSED, counts, dict(fit.coef + x)) for x in (move, -move))
        return 2 * fit.loglik - sum(sides)

    own, information = list(map(bend, steps)), np.zeros((len(steps),) * 2)
    for i, j in zip(*np.tril_indices(len(steps)), strict=True):
        both = 4 * own[i] if i == j else bend(steps[i] + steps[j])
        information[i, j] = information[j, i] = (both - own[i] - own[j]) / 2
    np.testing.assert_allclose(np.linalg.inv(information).diagonal() ** 0.5, 50, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize(
    ("model", "sd", "status", "most"),
    [
        (BY_SITE, 0.6, "converged", 45),
        (CROSSED, 0.6, "converged", 55),
        (BY_SITE, 0, "boundary", 90),
    ],
)
def test_a_fit_takes_few_integrals_and_few_calls(monkeypatch, model, sd, status, most):
    counts = jm.read_counts(twins.crossed(site_sd=sd, observer_sd=0.7 * (model is CROSSED), seed=2))
    integrals = counted(monkeypatch, marginal, "find_mode")
    calls = counted(monkeypatch, surface, "_scores")
    assert jm.fit(model, counts).status == status
    assert 0 < len(integrals) <= most
    assert len(integrals) < len(calls) <= 12 * len(integrals)


@pytest.mark.parametrize(
    ("seed", "model", "status", "endless"),
    [
        (56, jm.Model(jm.NegativeBinomial("~ elev"), CROSSED.detection), "boundary", "dispersion"),
        (111, CROSSED, "unbounded", "abundance"),
    ],
)
def test_rounding_error_does_not_pass_for_curvature(seed, model, status, endless):
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(model, weak(seed))
    assert (fit.status, fit.se[f"{endless}[Intercept]"]) == (status, np.inf)
    assert fit.se["detection[wind]"] < 0.3


def test_a_studys_errors_are_those_of_its_fits():
    design = jm.read_counts(twins.crossed(sites=100))
    coef = dict(
        zip(bind(BY_SITE, design).coefficients.names, [1.5, 0.3, 0, 0.4, -0.5], strict=True)
    )
    study = jm.study(BY_SITE, design, coef, replicates=4, seed=1)
    fits = [jm.fit(BY_SITE, x) for x in jm.simulate(BY_SITE, design, coef, seed=1, replicates=4)]
    np.testing.assert_allclose(study.standard_errors, [x.se for x in fits], rtol=2e-3)


@pytest.mark.parametrize(
    ("abundance", "detection"),
    [
        ("~ (1 | site)", "~ (1 + wind | observer)"),
        ("~ (1 + elev | region)", "~ (1 + wind | site)"),
        ("~ (1 | site) + spatial(elev, effect)", "~ 1"),
    ],
)
@pytest.mark.parametrize("largest", [8, 256])
def test_each_units_covariance_is_that_of_the_dense_inverse(
    monkeypatch, abundance, detection, largest
):
    monkeypatch.setattr(precision, "_LARGEST_BLOCK", largest)
    table = twins.crossed(sites=14, observers=5).drop(index=[1, 2, 3, 9])
    binding = bind(jm.Model(jm.Poisson(abundance), jm.Binomial(detection)), jm.read_counts(table))
    with jax.enable_x64(True):
        mode = engine_for(binding, None).at(starts(binding)[0] + 0.2).mode
    reach = mode.reach.toarray().reshape(*mode.slots.shape, -1)
    dense = np.eye(len(mode.draws)) + (reach.mT @ mode.curvature @ reach).sum(axis=0)
    expected = reach @ np.linalg.inv(dense) @ reach.mT
    np.testing.assert_allclose(mode.precision.by_unit(), expected, atol=1e-12)


def test_small_matrices_are_factorised_on_one_thread(monkeypatch):
    threads, factorise = set(), np.linalg.cholesky

    def noted(matrix):
        threads.update(x["num_threads"] for x in blas.libraries().select(user_api="blas").info())
        return factorise(matrix)

    monkeypatch.setattr(np.linalg, "cholesky", noted)
    counts = jm.read_counts(twins.crossed(sites=12))
    with blas.libraries().limit(limits=2, user_api="blas"):
        jm.loglik(CROSSED, counts, dict.fromkeys(bind(CROSSED, counts).coefficients.names, 0.1))
    assert threads == {1}


def test_bounds_that_suit_the_mode_but_not_the_outer_nodes_are_narrowed_once(monkeypatch):
    counts = jm.read_counts(twins.yearly(), period="year")
    model = jm.Model(jm.Poisson("~ (1 | site)"), jm.Binomial(), jm.Exponential())
    binding, rounds = bind(model, counts), []

    def widened(self, found, narrowing):
        rounds.append(narrowing)
        assert len(rounds) < 5
        return narrowing

    monkeypatch.setattr(marginal.Marginal, "_widened", widened)
    with jax.enable_x64(True):
        found = engine_for(binding, None).marginal.at(starts(binding)[0], narrowing=True)
    assert np.isfinite(found.value)
    assert rounds == [True, False]


def test_an_open_fit_whose_outer_nodes_need_wider_bounds_comes_to_an_end(monkeypatch):
    random = np.random.default_rng(2)
    sd = random.choice([0, 0, 0.3, 0.6], size=3)
    animals = [random.poisson(3 * np.exp(sd[0] * random.normal(size=40)))]
    arrivals = random.choice([0, 0.5])
    for _ in range(6):
        growth = np.exp(-0.1 + sd[1] / 3 * random.normal())
        animals.append(random.poisson(animals[-1] * growth + arrivals))
    site, year, _ = np.indices((40, 7, 2)).reshape(3, -1)
    chance = expit(sd[2] * random.normal(size=8)[(site + year // 4) % 8])
    table = {"site": site, "year": year}
    table["count"] = random.binomial(np.array(animals)[year, site], chance)
    places, find_mode = [], marginal.find_mode

    def noted(local, theta, near):
        places.append(theta.tobytes())
        assert places.count(places[-1]) < 8
        return find_mode(local, theta, near)

    monkeypatch.setattr(marginal, "find_mode", noted)
    model = jm.Model(jm.Poisson("~ (1 | site)"), jm.Binomial(), jm.Exponential(immigration="~ 1"))
    with pytest.warns(jm.FitWarning, match="immigration"):
        fit = jm.fit(model, jm.read_counts(table, period="year"))
    assert fit.status == "boundary"
    assert fit.loglik == pytest.approx(-554.978536, abs=1e-5)
