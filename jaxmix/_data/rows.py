"""The long form that every layout of counts is brought to."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmix._data.cells import CellTable
from jaxmix._data.keys import Key, describe
from jaxmix._data.table import Table
from jaxmix._data.values import Cells, Values


class Covariate(NamedTuple):
    """A column left in its own table until it is used, since most never are."""

    table: Table
    column: str
    rows: np.ndarray | None
    """The table's row for each record, or None where they are the same."""

    def values(self) -> Values:
        values = self.table.column(self.column)
        return values if self.rows is None else values[self.rows]

    def unchecked(self) -> Cells:
        cells = self.table.unchecked(self.column)
        return cells if self.rows is None else cells[self.rows]


class Columns(Mapping[str, Covariate]):
    """Some of a table's columns as covariates. Beside one species there may be hundreds."""

    def __init__(self, table: Table, names: Iterable[str], rows: np.ndarray | None) -> None:
        self._table, self._names, self._rows = table, dict.fromkeys(names), rows

    def __getitem__(self, name: str) -> Covariate:
        if name not in self._names:
            raise KeyError(name)
        return Covariate(self._table, name, self._rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Records(NamedTuple):
    """Where covariates belong when a visit has several records: one for each cell or animal."""

    row: np.ndarray
    cell: np.ndarray | None
    """None where the records are animals, which may share a cell."""


@dataclass(frozen=True, eq=False)
class Rows:
    """One row for each visit's count, missing ones included, sorted by the keys."""

    keys: dict[str, Key]
    """By role, from the outermost: site, period where there is one, and visit."""
    count: np.ndarray
    count_name: str
    covariates: Mapping[str, Covariate]
    source: str
    cells: CellTable | None = None
    records: Records | None = None
    """None where each row is one record."""
    origin: Callable[[int], str] | None = None
    """Says where a row is, if its keys do not."""
    truth: pd.Series | None = None
    """The numbers of animals that a simulation drew."""

    def describe(self, row: int) -> str:
        return describe(self.keys, row) if self.origin is None else self.origin(row)
