"""A study's totals, worked out a batch at a time, against `Fit.total` on each replicate."""

import numpy as np
import programs
import pytest
from protocols.cases import named
from simulation import layouts

import jaxmix as jm
from jaxmix._inference.refit import Refitter

pytestmark = layouts.quiet


def gappy(layout=layouts.repeated):
    survey, design = layout()
    return survey.model, design, survey.coef


def passes():
    return gappy(layouts.passes)


def margins():
    return gappy(layouts.margins)


def covered():
    design = jm.survey_design(600, visits=3, site_covariates={"length": np.linspace(1, 6, 600)})
    model = jm.Model(jm.NegativeBinomial(), jm.Binomial(), coverage=jm.Coverage("length"))
    return model, design, named(abundance=1.5, dispersion=0.5, detection=0.5, coverage=-0.3)


def sparse():
    """Some replicates are empty, and some end at a boundary."""
    return layouts.PLAIN, jm.survey_design(4, 2, 2), named(abundance=-0.5, detection=0.0)


def totals(case, **options):
    found = jm.study(*case(), replicates=14, seed=2, total=True, level=0.8, **options)
    return found._cases[0][0].total, found.estimates["status"]


@pytest.mark.parametrize("case", [gappy, passes, margins, covered, sparse])
def test_they_are_those_of_each_fit_with_their_errors_and_limits(monkeypatch, case):
    fits, total = [], jm.Fit.total
    monkeypatch.setattr(jm.Fit, "total", lambda x, **level: fits.append(x) or total(x, **level))
    found, status = totals(case, batch_size=8)
    assert (status == "converged").any() and not any(x.converged for x in fits)
    assert bool(fits) == (case is sparse)
    monkeypatch.setattr(Refitter, "totals", lambda *_: {})
    np.testing.assert_allclose(found, totals(case, batch_size=8)[0], rtol=1e-10)


def test_they_are_the_same_side_by_side_and_in_float32():
    with programs.as_on_an_accelerator():
        rough = totals(gappy, precision="float32")[0]
    np.testing.assert_allclose(rough, totals(gappy)[0], rtol=0.02)
