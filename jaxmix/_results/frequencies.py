"""Pearson's test of a fit: how the animals that were seen fall among histories, passes or bands."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._errors import ModelError, silenced
from jaxmix._likelihood import capacity, visits
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._parts import CaptureHistory
from jaxmix._results.chi_square import ChiSquare, pearson
from jaxmix._results.solution import Solution

_MOST_BANDS, _MOST_OCCASIONS = 15, 30


def chi_square(solution: Solution, breaks: Any) -> ChiSquare:
    """Observed and expected cells, pooled over visits, given each visit's total."""
    binding, theta = solution.binding, solution.theta
    estimated, overall = capacity.quantities(binding, frozenset(solution.fixed))
    if not binding.tally.layout.marks:
        raise ModelError(
            "This test compares histories, removal passes or distance bands, and "
            f"{type(binding.model.detection).__name__} has none."
        )
    if "distance" in binding.tally.layout.marks:
        binding, theta = _in_bands(solution, breaks)
    elif breaks is not None:
        raise ModelError(
            "breaks= sorts exact distances into bands, and this fit has its own cells."
        )
    binding = binding.given(theta, solution.draws)
    tally = binding.tally
    if (labels := tally.layout.labels) is None:
        raise ModelError("The test needs the whole table of bands by intervals, not its margins.")

    total, (observed, animals) = np.asarray(tally.whole.total), visits.pooled_cells(binding)
    expected = visits.cell_shares(binding, theta)[:, animals > 0] @ animals[animals > 0]
    # Of very many possible histories, only those that occur are listed.
    if unlisted := _unlisted(binding):
        rest = max(total.sum() - expected.sum(), np.finfo(float).tiny)
        labels = (*labels, "other")
        observed, expected = np.append(observed, 0), np.append(expected, rest)
    note = "The animals seen in each cell, given the number seen."
    if overall > estimated or solution.coefficients.effects:
        note += " Cells are pooled over covariates, so the degrees of freedom are approximate."
    index = pd.Index(labels, name="cell")
    test = pearson(observed, expected, index, estimated, note, merged=max(unlisted, 1))
    if isinstance(binding.model.detection, CaptureHistory) and test.df > total.sum():
        # The statistic then rests on histories too rare to occur, and falls far below its mean.
        note += " There are more possible histories than animals, so only the residuals are of use."
        return dataclasses.replace(test, p_value=math.nan, note=note)
    return test


def _unlisted(binding: Binding) -> int:
    """How many of the possible histories have no cell."""
    if not isinstance(binding.model.detection, CaptureHistory):
        return 0
    occasions, listed = binding.tally.layout.marks["history"].shape
    if occasions > _MOST_OCCASIONS:
        raise ModelError(
            f"{occasions} occasions have far more possible histories than animals, so Pearson's "
            "test says nothing. Compare models by AICc."
        )
    return int(2**occasions - 1 - listed)


def _in_bands(solution: Solution, breaks: Any) -> tuple[Binding, Vector]:
    """The same model and coefficients, with the exact distances sorted into bands."""
    binding = solution.binding
    detection, span = binding.model.detection, binding.tally.layout.span
    assert span is not None
    if breaks is None:
        bands = int(np.clip(2 / 3 * math.sqrt(binding.seen.sum()), 2, _MOST_BANDS))
        breaks = np.linspace(*span, bands + 1)
    plot = dataclasses.replace(detection._plot(), breaks=breaks, truncation=None)
    if not np.allclose([plot.breaks[0], plot.breaks[-1]], span, rtol=1e-4, atol=0):
        raise ModelError(f"breaks must run from {span[0]:g} to {span[1]:g}, as the fit does.")
    plot = dataclasses.replace(plot, breaks=(*plot.breaks[:-1], span[1]), truncation=span[1])
    with silenced():
        banded = bind(
            dataclasses.replace(binding.model, detection=detection._with_plot(plot)), binding.data
        )
    return banded, banded.coefficients.inverse @ solution.coefficients.transform @ solution.theta
