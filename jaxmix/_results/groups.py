"""The rows of the data, sorted into the groups that a total or a density is wanted for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmix._errors import DataError, DataWarning, ModelError, counted, suggestion, warn
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.conditional_engine import ConditionalEngine
from jaxmix._likelihood.engine import Quantity, group_weights
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._results import selection
from jaxmix._results.solution import Solution


class Groups(NamedTuple):
    """Rows by group; -1 is none. The populations asked for are `chosen`, and `scope` says which."""

    labels: pd.Index
    of_row: Int[np.ndarray, " row"]
    of_population: Int[np.ndarray, " population"] | None  # unless animals are what is grouped
    chosen: np.ndarray
    scope: str


def groups(binding: Binding, column: str | None, sites: Any, period: Any) -> Groups:
    """The levels of a column among the populations asked for, or else all of them as one group."""
    chosen, scope = selection.choose(binding, sites, period)
    populations, counts = binding.populations, binding.counts
    if binding.steps is not None and period is None and column == counts._names.period:
        # Dynamics default to the last period, but whoever groups by period wants them all.
        chosen = selection.estimable(binding, selection.of_sites(populations, sites))
    inside = chosen[populations.of_row]
    if column is None:
        return Groups(pd.Index(["all"]), np.where(inside, 0, -1), chosen - 1, chosen, scope)
    if not isinstance(column, str):
        raise ModelError(f"Give the name of one column to group by, not {column!r}.")
    if column not in counts._columns:
        raise DataError(
            f"There is no column {column!r} in {counts._source}. "
            f"{suggestion(column, counts._columns)}"
        )
    conditional = binding.model.abundance is None
    values = counts._column(column, "visit") if conditional else populations.column(column)
    inside = inside if conditional else chosen
    codes, labels = pd.factorize(values[inside], sort=True)
    if not len(labels):
        raise DataError(f"Column {column!r} has no value at {scope}.")
    member = np.full(len(inside), -1)
    member[inside] = codes
    _report_unlabelled(binding, column, inside & (member < 0))
    levels = np.asarray(labels)
    whole = levels.dtype.kind == "f" and (levels % 1 == 0).all()
    index = pd.Index(levels.astype(int) if whole else levels, name=column)
    if conditional:
        return Groups(index, member, None, chosen, scope)
    return Groups(index, member[populations.of_row], member, chosen, scope)


def _report_unlabelled(binding: Binding, column: str, blank: np.ndarray) -> None:
    """Warn of the animals, or the populations, that no level will count."""
    conditional = binding.model.abundance is None
    if len(rows := np.flatnonzero(blank & binding.used if conditional else blank)):
        if conditional:
            lost = counted(int(binding.tally.total[rows].sum()), "animal")
            where = binding.counts._describe_row(rows[0])
        else:
            lost, where = counted(len(rows), "site"), binding.populations.describe(rows[0])
        warn(f"Left out {lost} with no value of {column!r}, such as {where}.", DataWarning)


def sums(solution: Solution, groups: Groups, quantity: Quantity) -> tuple[np.ndarray, ...]:
    """By group: the animals seen, the total, its variance at known coefficients, its gradient."""
    binding, engine, size = solution.binding, solution.engine, len(groups.labels)
    if binding.model.abundance is None:
        assert isinstance(engine, ConditionalEngine | MixedEngine)
        rows = binding.used & (groups.of_row >= 0)
        seen = np.bincount(groups.of_row[rows], binding.tally.total[rows], size)
        return seen, *engine.by_group(solution.theta, groups.of_row, size)
    assert groups.of_population is not None
    weights = group_weights(groups.of_population, size)
    return weights @ binding.seen, *engine.sums(solution.theta, weights, quantity)[:3]
