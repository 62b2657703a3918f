"""New counts or animals in the places of old ones, with the same covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxmix._data.cells import CellTable
from jaxmix._data.counts import Counts
from jaxmix._data.detections import Detections
from jaxmix._data.headers import unused_name
from jaxmix._data.limits import MAX_COUNTS
from jaxmix._data.rows import Covariate, Records, Rows
from jaxmix._data.table import Table
from jaxmix._errors import DataError

_Data = TypeVar("_Data", bound=Counts | Detections)

_SOURCE = "the simulation"


def table_of(counts: Counts) -> np.ndarray:
    """The counts by row, or by cell and row."""
    return counts._count if counts._cells is None else counts._cells.count


def with_counts(counts: Counts, table: np.ndarray) -> Counts:
    """The same survey with other values of `table_of`."""
    rows = replace(counts._rows, source=_SOURCE, truth=None)
    if rows.cells is None:
        return Counts(replace(rows, count=table.copy()))
    cells = replace(rows.cells, count=table.copy())
    return Counts(replace(rows, count=cells.totals(), cells=cells))


def filled(counts: Counts, table: np.ndarray) -> Counts:
    """The same survey with stand-in counts, which are the same in all the cells of a visit."""
    table = table.copy()
    if counts._cells is not None and len(parts := counts._cells.parts()) > 1:
        # Two margins must add up to the same number.
        first, second = (np.nansum(table[part], axis=0) for part in parts)
        table[parts[0]] *= second
        table[parts[1]] *= first
    return with_counts(counts, table)


def with_cells(counts: Counts, axes: Mapping[str, tuple[str, ...]]) -> Counts:
    """The same survey with these cells. One that it has keeps its counts, and the others have 0."""
    rows, old = counts._rows, counts._cells
    codes = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1)
    if codes.shape[1] * len(rows.count) > MAX_COUNTS:
        raise DataError(
            f"{codes.shape[1]:,} cells for each of {len(rows.count):,} visits are too many to "
            "simulate. Use fewer occasions."
        )
    table = np.tile(0 * rows.count, (codes.shape[1], 1))
    if old is not None and len(old.names) == len(axes):
        pairs = zip(axes.values(), old.labels, old.codes, strict=True)
        at = np.array([pd.Index(new).get_indexer(pd.Index(had))[own] for new, had, own in pairs])
        if (at >= 0).all():
            cell = np.ravel_multi_index(tuple(at), [len(labels) for labels in axes.values()])
            table[cell] = np.where(old.listed, old.count, table[cell])
    names = tuple(
        unused_name(name, [*rows.covariates, *(x.name for x in rows.keys.values())])
        for name in axes
    )
    listed, origins = np.ones(table.shape, dtype=bool), (str,) * len(axes)
    cells = CellTable(
        names, tuple(axes.values()), (True,) * len(axes), codes, table, listed, origins
    )
    records = Records(
        np.arange(len(rows.count)) if rows.records is None else rows.records.row, None
    )
    return Counts(replace(rows, count=cells.totals(), cells=cells, records=records))


def _column(name: str, values: np.ndarray) -> Covariate:
    return Covariate(Table(_SOURCE, {name: values}, pd.RangeIndex(len(values)), str), name, None)


def _taken(rows: Rows, at: np.ndarray, records: np.ndarray, count: np.ndarray) -> Rows:
    """Some rows, each with the covariates of one record."""
    covariates = {
        name: x._replace(rows=records if x.rows is None else x.rows[records])
        for name, x in rows.covariates.items()
    }
    keys = {role: key.take(at) for role, key in rows.keys.items()}
    return Rows(keys, count, "count", covariates, _SOURCE)


def one_at_each_visit(counts: Counts, distance: float, occasions: int) -> Detections:
    """A stand-in animal for each visit that was made, to carry its covariates."""
    rows, at = counts._rows, np.flatnonzero(~np.isnan(counts._count))
    records = at if rows.records is None else np.unique(rows.records.row, return_index=True)[1][at]
    animals = Counts(_taken(rows, at, records, np.ones(len(at))))
    unit = animals._units("period")[0]
    history = np.ones((occasions, len(at)), dtype=bool) if occasions else None
    effort = np.bincount(unit)[unit].astype(float)
    return Detections(animals, history, np.full(len(at), distance), effort, None, True, True)


def with_animals(
    data: Detections,
    parents: np.ndarray,
    history: np.ndarray | None = None,
    distance: np.ndarray | None = None,
) -> tuple[Detections, np.ndarray]:
    """New animals, each like an old row; and each new row's old one. Every visit keeps a row."""
    visit = data._visit
    first = np.unique(visit, return_index=True)[1]
    empty = first[np.bincount(visit[parents], minlength=len(first)) == 0]
    order = np.argsort(np.append(parents, empty), kind="stable")
    at, animal = np.append(parents, empty)[order], order < len(parents)

    def spread(new: np.ndarray | None, old: np.ndarray | None, blank: float) -> np.ndarray | None:
        if new is None:
            return None if old is None else np.where(animal, old[..., at], blank)
        return np.pad(new, [(0, 0)] * (new.ndim - 1) + [(0, len(empty))], constant_values=blank)[
            ..., order
        ]

    rows = _taken(data._counts._rows, at, at, animal.astype(float))
    distances = spread(distance, data._distance, np.nan)
    if data._distance_name is not None and distances is not None:
        own = {data._distance_name: _column(data._distance_name, distances)}
        rows = replace(rows, covariates={**rows.covariates, **own})
    histories = spread(history, data._history, False)
    return replace(
        data,
        _counts=Counts(rows),
        _history=histories,
        _distance=distances,
        _effort=data._effort[at],
    ), at


def with_truth(data: _Data, truth: pd.DataFrame, population: np.ndarray) -> _Data:
    """The data with true numbers, as a table of their own and as covariates of each row."""
    rows = (data._counts if isinstance(data, Detections) else data)._rows  # type: ignore[union-attr]
    at = population if rows.records is None else population[rows.records.row]
    columns = {str(name): _column(str(name), x.to_numpy()[at]) for name, x in truth.items()}
    kept = {name: x for name, x in rows.covariates.items() if name != "true_exposed"}
    counts = Counts(replace(rows, covariates=kept | columns, truth=truth["true_abundance"]))
    return replace(data, _counts=counts) if isinstance(data, Detections) else counts  # type: ignore[return-value]
