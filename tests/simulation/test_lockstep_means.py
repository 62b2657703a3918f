"""The totals of an open model's bootstrap replicates, against each survey's own engine."""

import numpy as np
import programs
import pytest
from simulation import layouts

import jaxmix as jm
from jaxmix._likelihood import open_replicates
from jaxmix._likelihood.open_engine import OpenEngine

pytestmark = layouts.quiet
SITES, PERIODS, COPIES = 30, 5, 5
# Sites start late and end early, and one is never counted.
_PERIOD, _SITE = np.arange(PERIODS), np.arange(SITES)[:, None]
_UNSEEN = (_SITE % 3 > _PERIOD) | (_SITE % 4 + 1 < _PERIOD) | (_SITE == 7)
DESIGN = jm.Counts.from_arrays(
    np.where(_UNSEEN, np.nan, 0)[..., None].repeat(3, axis=2),
    site_covariates={"length": np.linspace(1, 6, SITES)},
)
BINOMIAL = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential(start="first_visit"))
CASES = {
    "on a lattice": (BINOMIAL, {"abundance": 3.0, "detection": 0.4, "growth": 0.2}, {}),
    "under a bound": (
        BINOMIAL,
        {"abundance": 1.5, "detection": 0.5, "growth": 0.0},
        {"max_abundance": 20},
    ),
    "of presence": (
        jm.Model(jm.Poisson(), jm.PresenceAbsence(), jm.Exponential(generations=2)),
        {"abundance": 0.3, "detection": -0.3, "growth": 0.0},
        {},
    ),
    "with coverage": (
        jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential(), coverage=jm.Coverage("length")),
        {"abundance": 2.0, "detection": 0.5, "growth": 0.0, "coverage": 0.0},
        {"fixed": {"coverage[Intercept]": 0.0}},
    ),
}


def bootstrapped(case):
    """The replicates' totals by period, what they should be, and how many had their own pass."""
    model, coef, options = CASES[case]
    coef = {f"{name}[Intercept]": x for name, x in coef.items()}
    fit = jm.fit(model, jm.simulate(model, DESIGN, coef, seed=1), **options)
    engines, moments = set(), OpenEngine.moments
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OpenEngine, "moments", lambda *x: engines.add(x[0]) or moments(*x))
        found = jm.bootstrap(fit, replicates=COPIES, seed=2)
    assert (found.replicates["status"] == "converged").all()
    estimates = found.replicates[fit.coef.index].to_dict("records")
    expected = [
        jm.fit(model, survey, **options | {"fixed": own}).site_abundance()["mean"].unstack().sum()
        for survey, own in zip(fit.simulate(replicates=COPIES, seed=2), estimates, strict=True)
    ]
    return found._drawn.estimated, expected, len(engines - {fit._solution.engine})


@pytest.mark.parametrize("case", CASES)
def test_totals_are_those_of_each_survey_at_its_estimates(case):
    found, expected, alone = bootstrapped(case)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert alone == COPIES * (case == "with coverage")


def test_grids_that_are_too_narrow_or_too_coarse_are_mended(monkeypatch):
    means = open_replicates.OpenReplicates.means

    def pinched(self, tally, ends):
        poor = self._leg(open_replicates.Spacing(1.25), np.full(SITES, 25))
        return means(self, tally, {i: (poor, theta) for i, (_, theta) in ends.items()})

    monkeypatch.setattr(open_replicates.OpenReplicates, "means", pinched)
    found, expected, _ = bootstrapped("on a lattice")
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_replicate_whose_later_years_outgrow_the_ceiling_gets_its_own_engine(monkeypatch):
    def outgrown(self, leg):
        return (self._series.last > self.binding.last).any()

    monkeypatch.setattr(open_replicates.OpenReplicates, "outgrown", outgrown)
    found, expected, alone = bootstrapped("on a lattice")
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert alone == COPIES


def test_a_study_pays_for_no_means():
    model, coef, _ = CASES["under a bound"]
    coef = {f"{name}[Intercept]": x for name, x in coef.items()}
    with programs.recorded() as calls:
        jm.study(model, DESIGN, coef, replicates=2, seed=1)
    assert {x.kwargs["with_means"] for x in calls if x.name == "by_replicate"} == {False}
