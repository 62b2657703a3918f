"""Whether the cells of a visit can determine all that the detection formulas ask of them."""

from typing import NamedTuple

import numpy as np

from jaxmix._errors import counted
from jaxmix._likelihood.binding import Binding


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


def shortfall(binding: Binding, held: frozenset[int]) -> Shortfall | None:
    """What is wrong, where neither further visits nor dynamics say anything about detection."""
    capacity = binding.model.detection._capacity(binding.tally.layout)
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
