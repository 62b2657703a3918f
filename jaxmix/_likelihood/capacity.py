"""Whether the cells of a visit can determine all that the detection formulas ask of them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmix._errors import counted
from jaxmix._likelihood import visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector

# Central differences with this step are good to about nine digits, and a rank needs fewer.
_STEP, _DIGITS = 1e-4, 1e-7


class Shortfall(NamedTuple):
    """A model that asks more of one visit's cells than they can give."""

    reason: str
    certain: bool  # whether the differences between visits' covariates cannot make up for it


def quantities(binding: Binding, held: frozenset[int] = frozenset()) -> tuple[int, int]:
    """The free quantities that shape the cells: within one visit, and over all visits."""
    row, within, overall = np.flatnonzero(binding.used)[:1], 0, 0
    for p in binding.visit_predictors:
        free = [i for i in range(p.span.start, p.span.stop) if i not in held]
        # Availability scales all cells alike.
        if free and p.group.name != "availability":
            places = p.places(row).ravel()
            columns = (
                binding.coefficients.inverse[p.span][:, free].T
                @ p.columns[:, places[p.used[places]]]
            )
            lengths = np.linalg.norm(columns, axis=1, keepdims=True)
            live = lengths[:, 0] > 1e-12 * lengths.max()
            within += (
                int(np.linalg.matrix_rank(columns[live] / lengths[live], 1e-8)) if live.any() else 0
            )
            overall += len(free)
    return within, overall


def redundant(binding: Binding, held: frozenset[int], near: Vector) -> bool:
    """Whether some move of the coefficients changes no cell's share on any visit.

    This is the rank test of Catchpole & Morgan (1997), at an ordinary point close to `near`.
    """
    spans = [p.span for p in binding.visit_predictors if p.group.name != "availability"]
    free = [i for span in spans for i in range(span.start, span.stop) if i not in held]
    theta = near + 0.1 * np.random.default_rng(0).normal(size=len(near))
    kinds = np.unique(binding.kinds.of_row[binding.used])

    def shares(at: Vector) -> np.ndarray:
        return visits.cell_shares(binding, at)[:, kinds].ravel()

    moves = _STEP * np.linalg.qr(binding.coefficients.inverse[:, free])[0].T
    slopes = np.array([shares(theta + x) - shares(theta - x) for x in moves]) / (2 * _STEP)
    return bool(np.linalg.matrix_rank(np.nan_to_num(slopes), _DIGITS) < len(free))


def shortfall(binding: Binding, held: frozenset[int]) -> Shortfall | None:
    """What is wrong, where neither further visits nor dynamics say anything about detection."""
    # The part is shown only the slots between which its formulas can differ.
    slots = {p.group.name: p.slots for p in binding.visit_predictors}
    layout = dataclasses.replace(binding.tally.layout, slots=slots)
    capacity = binding.model.detection._capacity(layout)
    repeated = binding.model.abundance is not None and binding.visits.max() > 1
    if capacity is None or repeated or binding.steps is not None:
        return None
    (most, cells), (within, overall) = capacity, quantities(binding, held)
    if within <= most:
        return None
    kinds = len(np.unique(binding.kinds.of_row[binding.used]))
    given = "nothing" if most == 0 else f"only {counted(most, 'number')}"
    return Shortfall(
        f"With {cells}, the counts can determine {given} about detection, and this model asks for "
        f"{within}.",
        # An abundance formula with fewer terms than detection has lends the totals to it.
        overall > most * kinds and (kinds == 1 or binding.model.abundance is None),
    )
