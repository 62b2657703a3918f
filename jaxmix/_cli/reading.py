"""Counts or detections, from the settings that a command line or a config gives."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data import Counts, Detections, read_counts, read_detections
from jaxmix._errors import DataError, DataWarning, counted, listing, warn

_OF_COUNTS, _OF_ANIMALS = (
    list(inspect.signature(reader).parameters)[1:] for reader in (read_counts, read_detections)
)
OPTIONS = tuple(dict.fromkeys(_OF_COUNTS + _OF_ANIMALS))
OF_FILES = ("encoding", "sheet", "dayfirst")


def of_animals(options: Mapping[str, Any]) -> bool:
    """Whether the settings describe a table with a row for each animal."""
    return options.get("history") is not None or options.get("distance") is not None


def check(options: Mapping[str, Any], spelled: Callable[[str], str]) -> None:
    """Refuse settings of both readers at once. `spelled` names one as the user would write it."""
    animals, either = of_animals(options), f"{spelled('history')} or {spelled('distance')}"
    for name in options:
        if animals and name not in _OF_ANIMALS:
            raise DataError(
                f"{spelled(name)} is for a table of counts, but {either} reads a row for each "
                "animal. Give one or the other."
            )
        if not animals and name not in _OF_COUNTS:
            raise DataError(f"{spelled(name)} is for a row for each animal, so it needs {either}.")


def read(
    file: Path, options: Mapping[str, Any], spelled: Callable[[str], str]
) -> Counts | Detections:
    """Read a file of counts or of animals."""
    check(options, spelled)
    return (read_detections if of_animals(options) else read_counts)(file, **options)


def part_of(data: Counts | Detections, sites: Any, periods: Any) -> Counts | Detections:
    """The counts at some sites, from a first period to a last. None stands for all."""
    if sites is None and periods is None:
        return data
    if isinstance(data, Detections):
        raise DataError("`sites` and `periods` take part of a table of counts, not of animals.")
    table, names = data.to_frame(), data._names
    if sites is not None:
        table = table[table["site"].isin(data.sites[data._locate(sites)])]
    if periods is not None:
        if data.periods is None or data.periods.dtype.kind not in "iuf":
            raise DataError("`periods` needs a `period` column that holds numbers.")
        table = table[table["period"].between(*periods)]
    if table.empty:
        raise DataError(f"No row of {data._source} is within `sites` and `periods`.")
    keys = {role: name for role, name in vars(names).items() if role in table and name is not None}
    options: dict[str, Any] = dict(keys)
    if (cells := data._cells) is not None:
        keys |= {"cell": cells.names[0]} if len(cells.names) == 1 else {}
        options["cell"] = cells.names[0] if len(cells.names) == 1 else list(cells.names)
    # A covariate that is named like a role gets its own name back.
    freed = {f"{role}_": role for role in keys if role in data.covariates}
    part = read_counts(table.rename(columns=keys | freed), **options)
    return Counts(dataclasses.replace(part._rows, source=f"part of {data._source}"))


def requiring(data: Counts | Detections, name: str) -> Counts | Detections:
    """The data without the counts or the animals that lack a covariate."""
    if isinstance(data, Detections):
        return _animals_with(data, name)
    rows, by_cell = data._rows, data._by_cell(name)
    lacks = np.asarray(pd.isna(data._column(name, "visit") if by_cell is None else by_cell))
    # A visit goes whole, since a pass without its covariate hides what the later ones could find.
    if rows.cells is not None and by_cell is not None:
        lacks = (lacks.reshape(rows.cells.count.shape) & ~np.isnan(rows.cells.count)).any(axis=0)
    lacks = lacks & ~np.isnan(rows.count)
    _tell(data, lacks, counted(int(lacks.sum()), "count" if rows.cells is None else "visit"), name)
    cells = rows.cells
    if cells is not None:
        cells = dataclasses.replace(cells, count=np.where(lacks[None], np.nan, cells.count))
    return Counts(dataclasses.replace(rows, count=np.where(lacks, np.nan, rows.count), cells=cells))


def _animals_with(data: Detections, name: str) -> Detections:
    counts = data._counts
    lacks = np.asarray(pd.isna(counts._column(name, "visit"))) & (counts._count > 0)
    _tell(counts, lacks, counted(int(counts._count[lacks].sum()), "animal"), name)
    return dataclasses.replace(
        data,
        _counts=Counts(dataclasses.replace(counts._rows, count=counts._count * ~lacks)),
        _history=None if data._history is None else data._history & ~lacks[None],
        _distance=None if data._distance is None else np.where(lacks, np.nan, data._distance),
    )


def _tell(counts: Counts, lacks: np.ndarray, what: str, name: str) -> None:
    if len(rows := np.flatnonzero(lacks)):
        where = listing([f"({counts._describe_row(i)})" for i in rows[:4]], total=len(rows))
        warn(f"Left out {what} with no {name!r}: {where}.", DataWarning)
