"""From a record for each cell of each visit to a row for each visit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxmix._data.cells import CellTable, joint_cells, margin_cells
from jaxmix._data.keys import combined, describe, runs
from jaxmix._data.labels import CellColumn, as_numbers
from jaxmix._data.rows import Records, Rows
from jaxmix._errors import DataError

_MOST_BANDS = 50


def gather(records: Rows, columns: Sequence[CellColumn], *, zero_absent: bool = False) -> Rows:
    """Gather sorted records into visits. Each has its own cell of its visit, which `columns` name.

    With `zero_absent`, a cell without a record counts 0 in each visit that has any count.
    """
    starts, row = runs(combined(records.keys))
    margins = any(column.codes.min() < 0 for column in columns)
    codes, cell = (margin_cells if margins else joint_cells)(columns, len(starts))
    count = np.full((codes.shape[1], len(starts)), np.nan)
    listed = np.zeros(count.shape, dtype=bool)
    count[cell, row], listed[cell, row] = records.count, True
    if zero_absent:
        count[~listed & ~np.isnan(count).all(0)] = 0
        listed[:] = True
    cells = CellTable.of(columns, codes, count, listed)
    rows = replace(
        records,
        keys={role: key.take(starts) for role, key in records.keys.items()},
        count=cells.totals(),
        cells=cells,
        records=Records(row, cell),
    )
    if margins:
        _check_margins(rows, cells)
    return rows


def check_labels(columns: Sequence[CellColumn], describe_row: Callable[[int], str]) -> None:
    """Every row names a cell: in all the columns, or throughout in just one of two."""
    filled = np.sum([column.codes >= 0 for column in columns], axis=0)
    names = " and ".join(repr(column.name) for column in columns)
    if not filled.all():
        subject = f"Column {names} is" if len(columns) == 1 else f"Columns {names} are both"
        raise DataError(
            f"{subject} empty or NA in {describe_row(int(filled.argmin()))}. Every row needs its "
            "cell: fill it in, or remove the row. For a visit that found nothing, list a cell "
            "with a count of 0."
        )
    if filled.min() < filled.max():
        raise DataError(
            f"Columns {names} are both filled in {describe_row(int(filled.argmax()))}, but only "
            f"one is in {describe_row(int(filled.argmin()))}. Fill in both on every row for a "
            "joint table, or just one on every row for two margins."
        )
    for column in columns:
        if not column.labels:
            raise DataError(f"Column {column.name!r} is empty. Fill it in, or drop it from cell=.")
        _check_discrete(column)


def _check_discrete(column: CellColumn) -> None:
    if len(column.labels) <= _MOST_BANDS or not "".join(column.labels).strip("01"):
        return
    numbers = as_numbers(column.labels)
    # Narrow bands are evenly spaced, and measurements are not.
    if numbers is not None and np.ptp(steps := np.diff(numbers)) > 1e-6 * abs(steps[0]):
        raise DataError(
            f"Column {column.name!r} has {len(numbers):,} different numbers, from "
            f"{column.labels[0]} to {column.labels[-1]}, so it holds measurements and not cells. "
            "Group them into bands, or read exact distances with "
            f"read_detections(distance={column.name!r})."
        )


def _check_margins(rows: Rows, cells: CellTable) -> None:
    first, second = (cells.count[part].sum(0) for part in cells.parts())
    if (differs := np.abs(first - second) > 0).any():
        row = int(differs.argmax())
        raise DataError(
            f"In {rows.source}, the counts of {describe(rows.keys, row)} add up to "
            f"{first[row]:,.0f} by {cells.names[0]} but {second[row]:,.0f} by {cells.names[1]}. "
            "Two margins count the same animals: correct one of them."
        )
