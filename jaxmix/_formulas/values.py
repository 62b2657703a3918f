"""The values that an expression can have, and the conversions between them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmix._errors import FormulaError, listing

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
State: TypeAlias = dict[str, Any]
"""What was learnt from the training data. It holds nothing that JSON cannot."""


class Contrast(NamedTuple):
    """How a factor is coded: the name after `contr.`, and any reference level."""

    name: str = "treatment"
    base: str | float | None = None
    by_position: bool = False


@dataclass(frozen=True)
class Labels:
    """A factor: each row's position in `levels`, or -1 where it is missing."""

    codes: NDArray[np.integer]
    levels: tuple[str, ...]
    numbers: Floats | None = None
    """Each level's value, when the levels are numbers."""
    declared: bool = False
    """Whether the formula made this a factor, as opposed to the data."""
    contrast: Contrast | None = None

    def spread(self, by_level: Any, missing: float) -> NDArray[Any]:
        """Give each row its level's entry."""
        return np.append(by_level, missing)[self.codes]

    def recode(self, levels: tuple[str, ...]) -> NDArray[np.intp]:
        """Each row's position in other levels, or -1 where it has none."""
        position = {level: index for index, level in enumerate(levels)}
        return self.spread(np.array([position.get(own, -1) for own in self.levels], np.intp), -1)

    def present(self, rows: Mask | slice = slice(None)) -> tuple[str, ...]:
        """The levels that occur in some rows, in order."""
        seen = np.zeros(len(self.levels) + 1, bool)
        seen[self.codes[rows]] = True
        return tuple(dict.fromkeys(self.levels[index] for index in np.flatnonzero(seen[:-1])))


class Basis(NamedTuple):
    """Several columns made from one variable, numbered from `first`."""

    columns: Floats  # (column, row)
    first: int = 1
    spans_intercept: bool = False


Value: TypeAlias = Floats | np.float64 | str | Labels


def level_name(value: Any) -> str:
    """A level as text, the same for 2 and 2.0."""
    # Adding zero turns -0.0 into 0.0.
    return str(value + 0).removesuffix(".0") if isinstance(value, float) else str(value)


def read_number(text: str) -> float:
    """The number that some text spells, or NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def from_categorical(column: pd.Categorical) -> Labels:
    categories = column.categories.tolist()
    numeric = all(isinstance(category, int | float | np.number) for category in categories)
    numbers = np.array(categories, np.float64) if numeric else None
    return Labels(column.codes, tuple(map(level_name, categories)), numbers)


def as_labels(value: Value) -> Labels:
    if isinstance(value, Labels):
        return value
    if isinstance(value, str):
        return Labels(np.zeros(1, np.intp), (value,))
    codes, numbers = pd.factorize(np.where(np.isfinite(value), value, np.nan).ravel(), sort=True)
    return Labels(codes, tuple(map(level_name, numbers.tolist())), np.asarray(numbers))


def is_text(value: Value) -> bool:
    return isinstance(value, str) or (isinstance(value, Labels) and value.numbers is None)


def as_numbers(value: Value) -> Any:
    if not isinstance(value, str | Labels):
        return value
    labels = as_labels(value)
    if labels.numbers is None:
        found = listing([repr(level) for level in labels.levels[:3]], total=len(labels.levels))
        raise FormulaError(f"needs numbers, but was given text ({found}).")
    return labels.spread(labels.numbers, np.nan)
