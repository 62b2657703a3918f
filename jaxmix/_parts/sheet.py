"""What a detection part is shown of the data, and what it makes of it. All of this is NumPy."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmix._errors import DataError, listing


class Axis(NamedTuple):
    """One column of cell labels."""

    name: str
    labels: tuple[str, ...]
    ordered: bool  # whether the order of the labels is more than alphabetical
    codes: Int[np.ndarray, " cell"]  # -1 where a cell belongs to the other column alone
    origin: Callable[[int], str]  # the first row of the table that has a label

    def describe(self) -> str:
        return f"{self.name!r} ({listing([repr(label) for label in self.labels], 8)})"


class Sheet(NamedTuple):
    """The data: a row for each visit, or for each animal."""

    total: Float[np.ndarray, " row"]
    describe: Callable[[int], str]
    source: str
    axes: tuple[Axis, ...] = ()
    counts: Float[np.ndarray, "cell row"] | None = None  # NaN where missing
    listed: Bool[np.ndarray, "cell row"] | None = None  # whether the table has a row for it
    history: Bool[np.ndarray, "occasion row"] | None = None
    distance: Float[np.ndarray, " row"] | None = None
    truncation: float | None = None  # the distance beyond which animals were already dropped

    @property
    def of_animals(self) -> bool:
        return self.history is not None or self.distance is not None

    def axis(self, part: object, cell: str) -> Axis:
        """The one column of cells that a protocol needs."""
        if len(self.axes) != 1:
            had = f"cell={tuple(axis.name for axis in self.axes)}" if self.axes else "no cell="
            raise DataError(
                f"{type(part).__name__} needs a count for each {cell}, but {self.source} was read "
                f"with {had}. Name that one column, as in read_counts(..., cell='{cell}')."
            )
        return self.axes[0]

    def cut(self, cells: np.ndarray) -> "Sheet":
        """The sheet with only some of its cells."""
        assert self.counts is not None and self.listed is not None
        axes = tuple(axis._replace(codes=axis.codes[cells]) for axis in self.axes)
        return self._replace(axes=axes, counts=self.counts[cells], listed=self.listed[cells])


class Binning(NamedTuple):
    """How a protocol has single animals tallied into counts by site."""

    breaks: tuple[float, ...] | None
    truncated: bool
    histories: Literal["whole", "first", "none"]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The data as a protocol reads them."""

    total: Float[np.ndarray, " row"]  # NaN on a row that takes no part
    # With cells, there are counts by visit, or else the one cell that each row's animals are in.
    counts: Float[np.ndarray, "cell row"] | None = None
    cell_of: Int[np.ndarray, " row"] | None = None
    labels: tuple[str, ...] | None = None  # None if the cells are no classes that were counted
    # What the cells mean to the compiled code: each along its last axis, or one number for all.
    marks: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    constant: Float[np.ndarray, " row"] | float = 0.0  # a further term of the log-likelihood
    # By group, the factors on whose every combination its formula has a value within one row.
    slots: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    # By group, the values beyond which its predictor is as good as infinite for these cells.
    limits: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    occasion_of: Int[np.ndarray, " _"] | None = None  # for each of the sheet's cells, or -1
    needs: Bool[np.ndarray, "occasion _"] | None = None  # whose covariates a cell depends on
    dropped: Mapping[str, Int[np.ndarray, " _"]] = dataclasses.field(default_factory=dict)
    notices: tuple[str, ...] = ()
    span: tuple[float, float] | None = None  # the distances between which animals are counted

    def pooled(self) -> Float[np.ndarray, " cell"]:
        """The number of animals in each cell, over all rows."""
        used = self.total > 0
        if self.counts is not None:
            return np.nansum(self.counts[:, used], axis=1)
        assert self.cell_of is not None
        cells = max(mark.shape[-1] for mark in self.marks.values() if mark.ndim)
        return np.bincount(self.cell_of[used], self.total[used], cells)


def totals(sheet: Sheet, counts: Float[np.ndarray, "cell row"]) -> Float[np.ndarray, " row"]:
    """Each visit's total over the cells that have a count."""
    blank = np.isnan(sheet.total) | np.isnan(counts).all(axis=0)
    return np.where(blank, np.nan, np.nansum(counts, axis=0))


def visits_listed(sheet: Sheet, rows: np.ndarray) -> str:
    """Some rows, for a message."""
    return listing([f"({sheet.describe(i)})" for i in rows[:4]], total=len(rows))
