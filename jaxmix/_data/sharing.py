"""One copy of the columns that a table of many species has, however often it is read.

Each species keeps all the other columns as covariates, so the memory would otherwise grow with the
square of their number.
"""

import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmix._data.table import Table
from jaxmix._data.values import Cells, is_numeric

_FEW_COLUMNS = 16
_IN_USE: weakref.WeakValueDictionary[str, np.ndarray] = weakref.WeakValueDictionary()


def shared(table: Table) -> Table:
    """The table, with any column of numbers that an earlier one still holds, bit for bit."""
    if len(table.cells) <= _FEW_COLUMNS:
        return table
    return replace(table, cells={name: _one(name, x) for name, x in table.cells.items()})


def held(name: Any, cells: Any) -> np.ndarray | None:
    """An earlier table's column of this name, if it has these very numbers."""
    if (old := _IN_USE.get(name)) is None or old is cells:
        return old
    alike = type(cells) is np.ndarray and (old.dtype, old.shape) == (cells.dtype, cells.shape)
    return old if alike and old.tobytes() == cells.tobytes() else None


def _one(name: str, cells: Cells) -> Cells:
    if (old := held(name, cells)) is not None:
        return old
    if not (isinstance(cells, np.ndarray) and is_numeric(cells)):
        return cells
    # A view would keep alive the whole block that it was cut from.
    own = _IN_USE[name] = cells if cells.base is None else cells.copy()
    own.flags.writeable = False
    return own
