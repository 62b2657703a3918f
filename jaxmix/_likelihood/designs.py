"""A formula's standardised columns. The species of one survey can all share them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix._errors import noting
from jaxmix._formulas import Design, parse_formula
from jaxmix._likelihood.coefficients import standardise
from jaxmix._likelihood.slots import Table


class Learnt(NamedTuple):
    """A formula on some rows. The rest is as in `Predictor`."""

    design: Design
    columns: np.ndarray
    offset: np.ndarray
    valid: np.ndarray
    transform: np.ndarray


class Designs:
    """Learns formulas, but not again if their rows are the same as the last time."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[Table, Learnt]] = {}

    def learn(self, group: str, formula: str, rows: Table) -> Learnt:
        """A group's formula on some rows."""
        if (last := self._last.get((group, formula))) and _alike(last[0], rows):
            return last[1]
        with noting() as warnings:
            design, matrix = parse_formula(formula).learn(
                rows.values, len(rows.used), rows.used, rows.describe, rows.samples
            )
        columns, transform = standardise(matrix, rows.used)
        found = Learnt(design, columns, matrix.offset, matrix.valid, transform)
        # Each data set must get its own warnings, in its own labels.
        if not warnings:
            self._last[group, formula] = rows, found
        return found


def _alike(old: Table, new: Table) -> bool:
    if old.samples or new.samples or old.values.keys() != new.values.keys():
        return False
    return _same(old.used, new.used) and all(_same(x, new.values[k]) for k, x in old.values.items())


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, pd.Categorical) and isinstance(new, pd.Categorical):
        levels = old.ordered == new.ordered and old.categories.identical(new.categories)
        return bool(levels) and _same(old.codes, new.codes)
    arrays = isinstance(old, np.ndarray) and isinstance(new, np.ndarray)
    return arrays and old.dtype == new.dtype and old.tobytes() == new.tobytes()
