"""An open model without covariates sets out from an estimate by moments, where its cells allow."""

import itertools

import numpy as np
import pandas as pd
import programs
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit

import jaxmix as jm
from jaxmix._inference.moments import Moments
from jaxmix._inference.starts import by_moments
from jaxmix._likelihood.bind import bind

PASSES = 0.4 * 0.6 ** np.arange(3)


def bands(breaks, scale, transect):
    power = int(transect == "point")
    area = quad(lambda r: r**power, breaks[0], breaks[-1])[0]
    return [
        quad(lambda r: r**power * np.exp(-((r / scale) ** 2) / 2), *ends)[0] / area
        for ends in itertools.pairwise(breaks)
    ]


def survey(
    chances, seed=0, sites=100, years=10, visits=1, first=8.0, recruits=2.4, gaps=0, hidden=False
):
    """`hidden` gives each site and year a share of animals that cannot be found at all."""
    random = np.random.default_rng(seed)
    animals = [random.poisson(first, sites)]
    for _ in range(years - 1):
        animals.append(random.binomial(animals[-1], 0.7) + random.poisson(recruits, sites))
    there = np.transpose(animals)[..., None].repeat(visits, axis=2)
    if hidden:
        there = random.binomial(there, random.beta(3, 1.5, there.shape))
    counts = random.multinomial(there, [*chances, 1 - sum(chances)])[..., :-1].astype(float)
    counts[random.random((sites, years)) < gaps] = np.nan
    site, year, visit, cell = np.indices(counts.shape).reshape(4, -1)
    table = {"site": site, "year": year, "visit": visit, "cell": cell, "count": counts.ravel()}
    frame = pd.DataFrame(table | {"elev": site % 7})
    return jm.read_counts(frame, period="year", visit="visit", cell="cell")


def model(detection=None, dynamics=None, abundance=None):
    return jm.Model(abundance or jm.Poisson(), detection or jm.Removal(), dynamics or jm.Constant())


def passes_of(*arguments, **options):
    with programs.recorded() as calls:
        fit = jm.fit(*arguments, **options)
    return fit, [call.args[0].parts[1] for call in calls if call.name == "by_chunk"]


@pytest.mark.parametrize(
    "design", [{}, {"visits": 3}, {"gaps": 0.3}, {"first": 5.0}, {"first": 11.0, "visits": 2}]
)
def test_the_changes_in_the_counts_give_survival(design):
    binding = bind(model(), survey(PASSES, sites=5000, **design))
    assert Moments(binding).survival(PASSES.sum()) == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(
    ("transect", "breaks"),
    [
        ("point", [0, 25, 50, 100]),
        ("line", [0, 50, 100]),
        ("point", [20, 40, 70, 100]),
        ("point", [0, 1e-9, 50, 100]),
    ],
)
def test_every_coefficient_of_a_distance_model_is_estimated(transect, breaks):
    data = survey(bands(breaks, 50, transect), sites=5000)
    found = by_moments(bind(model(jm.Distance(transect=transect, breaks=breaks)), data))
    assert_allclose(np.exp(found[[0, 1, 3]]), [8, 50, 2.4], rtol=0.08)
    assert expit(found[2]) == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    "other",
    [
        model(jm.Removal("~ elev")),
        model(jm.Removal("~ occasion")),
        model(jm.Removal(availability="~ 1")),
        model(abundance=jm.NegativeBinomial()),
        model(abundance=jm.Poisson("~ 0 + elev")),
        model(abundance=jm.Poisson("~ (1 | site)")),
        model(dynamics=jm.Constant(generations=2)),
        model(dynamics=jm.Constant(zero="~ 1")),
        model(dynamics=jm.Autoregressive()),
        model(dynamics=jm.Exponential()),
    ],
    ids=repr,
)
def test_a_richer_model_has_no_such_estimate(other):
    assert by_moments(bind(other, survey(PASSES))) is None


@pytest.mark.parametrize("design", [{"chances": [0.5]}, {"first": 0.0, "recruits": 0.0}])
def test_nor_have_a_single_pass_and_empty_sites(design):
    assert by_moments(bind(model(), survey(**{"chances": PASSES} | design))) is None


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("dynamics", [jm.Constant(), jm.NoTrend()], ids=repr)
def test_one_short_climb_gives_the_fit_of_all_the_starts(dynamics, precision):
    data = survey(PASSES)
    short, few = passes_of(model(dynamics=dynamics), data, precision=precision)
    whole, many = passes_of(model(dynamics=dynamics), data, restarts=1)
    assert len(few) <= 5 < len(many)
    assert short.converged
    rough = 100 if precision == "float32" else 1
    assert short.loglik == pytest.approx(whole.loglik, abs=1e-6 * rough)
    assert_allclose((short.coef - whole.coef) / whole.se, 0, atol=1e-4 * rough)
    assert_allclose(short.se, whole.se, rtol=1e-4 * rough)


def test_a_flat_peak_beside_the_estimate_does_not_hide_a_higher_one():
    data = survey([0.57, 0.24, 0.1], 467, years=4, first=0.7, recruits=0.12, hidden=True)
    binding = bind(model(), data)
    start = dict(zip(binding.coefficients.names, by_moments(binding), strict=True))
    lower = jm.fit(binding.model, data, start=start)
    assert lower.converged
    assert_allclose(lower.coef, list(start.values()), atol=1)
    assert jm.fit(binding.model, data).loglik > lower.loglik + 0.05


def test_a_few_sites_beyond_the_narrowest_grid_cost_no_second_program():
    breaks = [0, 25, 50, 75, 100]
    plain, data = model(jm.Distance(breaks=breaks)), survey(bands(breaks, 50, "point"))
    fit, shapes = passes_of(plain, data)
    assert len(set(shapes)) == 1
    assert fit.max_abundance == 47
    assert fit.lost_mass < 1e-8
    assert fit.loglik == pytest.approx(jm.loglik(plain, data, fit.coef, max_abundance=90), abs=1e-6)


def test_that_grid_is_widened_from_like_any_other():
    breaks = [0, 25, 50, 75, 100]
    plain = model(jm.Distance(breaks=breaks))
    data = survey(bands(breaks, 50, "point"), first=24.0, recruits=7.2)
    start = {"detection[Intercept]": 4.9, "abundance[Intercept]": 2.5}
    fit, shapes = passes_of(plain, data, start=start)
    assert len(set(shapes)) > 1
    assert fit.converged
    assert fit.loglik == pytest.approx(jm.fit(plain, data, max_abundance=127).loglik, abs=1e-6)
