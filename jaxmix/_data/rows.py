"""The long form that every layout of counts is brought to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmix._data.keys import Key
from jaxmix._data.table import Table
from jaxmix._data.values import Cells, Values


class Covariate(NamedTuple):
    """A column left in its own table until it is used, since most never are."""

    table: Table
    column: str
    rows: np.ndarray | None
    """The table's row for each long row, or None where they are the same."""

    def values(self) -> Values:
        values = self.table.column(self.column)
        return values if self.rows is None else values[self.rows]

    def unchecked(self) -> Cells:
        cells = self.table.unchecked(self.column)
        return cells if self.rows is None else cells[self.rows]


@dataclass(frozen=True, eq=False)
class Rows:
    """One row for each count, missing ones included, sorted by the keys."""

    keys: dict[str, Key]
    """By role, from the outermost: site, period where there is one, and visit."""
    count: np.ndarray
    count_name: str
    covariates: dict[str, Covariate]
    source: str
