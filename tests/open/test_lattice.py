"""Sums over a lattice of N, against the twin's over every integer."""

import jax
import numpy as np
import programs
import pytest
import twins
from numpy.testing import assert_allclose
from open import cases
from scipy import stats
from scipy.special import logit
from surveys import named, on

import jaxmix as jm
from jaxmix._compile import compiled, doubled
from jaxmix._kernels import lattice
from jaxmix._likelihood import bounds
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.planner import Planner
from jaxmix._likelihood.series import Series, step_tables
from jaxmix._likelihood.spacing import Spacing

REACH = 260  # no site of these surveys has 1e-12 of its probability above it
_MANY = {"abundance": on("elev", 3.6, -0.5), "detection": on("wind", -1.4, -0.3)}
CASES = {
    "exponential": cases.Case("Poisson", "Exponential", **_MANY, growth=0.05),
    "Ricker, immigration, zero": cases.Case(
        "ZeroInflatedPoisson",
        "Ricker",
        **_MANY,
        zero=-1.0,
        growth=-0.5,
        capacity=4.0,
        immigration=0.5,
        step_zero=-2.0,
    ),
    "Gompertz, generations, first visit": cases.Case(
        "NegativeBinomial",
        "Gompertz",
        **_MANY,
        dispersion=2.5,
        growth=-0.5,
        capacity=3.9,
        generations=2,
        start="first_visit",
    ),
}


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("mean", [0.5, 9.0, 17.0, 40.0, 300.0])
def test_a_lattice_sums_a_poisson_and_its_counts(mean, staggered):
    points = lattice.lattice(96, 1.25, 1023, staggered)
    log_chance = points.n * np.log(mean) - mean - points.log_factorials[0] + points.log_gaps
    assert np.exp(log_chance).sum() == pytest.approx(1, abs=1e-9)
    count, seen = round(0.3 * mean), 0.3
    emission = points.ways[count] + count * np.log(seen) + (points.n - count) * np.log1p(-seen)
    expected = stats.poisson.pmf(count, seen * mean)
    assert np.exp(log_chance + emission).sum() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("spacing", [Spacing(), Spacing(1.25), Spacing(9.0)])
def test_a_place_is_that_of_the_first_point_to_reach_a_bound(spacing):
    n = np.arange(1, 8192)
    place = spacing.place_of(n)
    assert (spacing.n_at(place) >= n - 1).all() and (spacing.n_at(place - 1) < n).all()


def test_a_count_beyond_the_table_is_impossible():
    for staggered in (False, True):
        assert np.isneginf(lattice.lattice(32, 1.0, 4095, staggered).ways[-1]).all()


@pytest.mark.parametrize("name", CASES)
def test_derivatives_on_a_lattice_are_the_twins(name):
    case = CASES[name]
    frame = case.survey(sites=8, years=4, bound=REACH)
    twin, solution = case.twin(frame, REACH), case.at(frame)._solution
    series, transform = solution.engine._series, solution.coefficients.transform
    model = Spacing(2.5).models(series, 96, 0, 1023)[0]
    assert model.lattice.n[-1] > REACH
    with doubled():
        found = compiled(Open.derivatives)(model, solution.theta, series.chunk(series.sites, 95))
    assert float(found.value) == pytest.approx(twin.loglik(case.values), abs=1e-9)
    # The limit is the error of the twin's differences.
    slopes = transform.T @ twins.gradient(twin.loglik, case.values)
    assert_allclose(found.gradient, slopes, atol=1e-6 * np.abs(slopes).max())
    bends = transform.T @ twins.hessian(twin.loglik, case.values) @ transform
    assert_allclose(found.hessian, bends, atol=1e-5 * np.abs(bends).max())


@pytest.fixture
def tried(monkeypatch):
    """The fineness of each spacing that is used. Every climb starts on the coarsest."""
    found, models = [], Spacing.models

    def noting(self, *arguments):
        found.append(self.fineness)
        return models(self, *arguments)

    monkeypatch.setattr(Spacing, "models", noting)
    monkeypatch.setattr(Spacing, "likely", lambda *_: Spacing.at_least(0))
    return found


@pytest.mark.parametrize(("chance", "finest"), [(0.5, 2.5), (0.97, None)])
def test_a_lattice_that_is_too_coarse_is_refined(tried, chance, finest):
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
    coef = named(abundance=4.9, detection=logit(chance), growth=0.0)
    setting, given = (model, jm.survey_design(20, 4, 2), coef), {"replicates": 3, "seed": 1}
    table = jm.study(*setting, **given).estimates
    fits = [jm.fit(model, x) for x in jm.simulate(*setting, **given)]
    assert tried[0] == 1.25 and finest in tried
    assert list(table["status"]) == ["converged"] * 3
    # A refit takes its last short step on trust.
    assert_allclose(table["loglik"], [x.loglik for x in fits], atol=1e-3)
    for (_, row), fit in zip(table.iterrows(), fits, strict=True):
        assert ((row[fit.coef.index] - fit.coef).abs() < 0.01 * fit.se).all()


@pytest.mark.parametrize(
    ("dynamics", "smooth"),
    [
        (jm.Exponential(immigration="~ 1"), True),
        (jm.Gompertz(), True),
        (jm.Exponential("~ heat"), False),
        (jm.Ricker(capacity="~ elev"), False),
        (jm.Autoregressive(), False),
    ],
)
def test_a_lattice_serves_one_poisson_step(dynamics, smooth):
    counts = cases.read(CASES["exponential"].survey(sites=8, years=4, bound=REACH))
    binding = bind(jm.Model(jm.Poisson(), jm.Binomial(), dynamics), counts)
    series = Series(binding, binding.last, step_tables(binding))
    theta = np.zeros(binding.coefficients.n_fixed)
    assert (Spacing.likely(series, theta) != Spacing()) == smooth


@pytest.mark.parametrize(
    ("options", "used"),
    [({}, True), ({"max_abundance": 31}, False), ({"precision": "float32"}, False)],
)
def test_a_users_bound_and_float32_keep_to_the_integers(options, used):
    case = cases.Case("Poisson", "Exponential", abundance=1.0, detection=-0.5, growth=0.0)
    fit = jm.fit(case.model, cases.read(case.survey(sites=30)), **options)
    with programs.recorded() as calls:
        jm.bootstrap(fit, replicates=4, seed=1, precision=options.get("precision"))
    models = [jax.tree.unflatten(*x.args[0].parts[::-1]) for x in calls if x.name == "by_replicate"]
    assert {x[0].lattice is not None for x in models} == {used}


def test_a_lattice_that_is_too_short_grows_without_leaping_past_the_ceiling(monkeypatch):
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
    coef = named(abundance=np.log(420), detection=logit(0.2), growth=0.0)
    monkeypatch.setattr(bounds, "guess", lambda _, __, totals=None: np.full((2, 20), 250))
    with programs.recorded() as calls:
        found = jm.study(model, jm.survey_design(20, 4, 2), coef, replicates=1, seed=1)
    assert found.estimates["status"].item() == "converged"
    assert "by_chunk" not in {x.name for x in calls}


def test_a_memory_refusal_counts_animals_and_not_points():
    design = jm.survey_design(sites=20, periods=10)
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
    coef = named(abundance=2.0, detection=0.0, growth=0.0)
    binding = bind(model, jm.simulate(model, design, coef, seed=1))
    series, spacing = Series(binding, binding.last, step_tables(binding)), Spacing(1.25)
    animals = int(spacing.n_at(127))
    assert animals > 1000
    refusal = pytest.raises(jm.MemoryBudgetError, match=f"room for {animals:,} animals")
    with jm.using(memory="100kB"), refusal:
        Planner(series, 1023, spacing=spacing).require(127)
