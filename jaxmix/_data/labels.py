"""The labels of a cell column, and the order that they spell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix._data.keys import natural_order
from jaxmix._data.table import Table
from jaxmix._data.values import NUMBER
from jaxmix._errors import quoted

_SEQUENCES = (
    ("primary", "secondary"),
    ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"),
    ("1st", "2nd", "3rd", "4th", "5th", "6th", "7th", "8th", "9th", "10th"),
    ("near", "mid", "far"),
    ("near", "middle", "far"),
    ("near", "medium", "far"),
)
_BOUND = r"(\d+(?:[.,]\d+)?|\.\d+|inf)\s*([a-z]*)\.?"
_BETWEEN = re.compile(rf"{_BOUND}\s*(?:[-\u2010-\u2015\u2212_]|to)\s*<?{_BOUND}")
# As R's cut and pandas' write them.
_BRACKETED = re.compile(r"[(\[]\s*([-+.\de]+)\s*,\s*([-+.\de]+|inf)\s*[)\]]")
_BELOW = re.compile(rf"(?:<=?|\u2264|under|up to|within)\s*{_BOUND}")
_ABOVE = re.compile(rf"(?:>=?|\u2265|over|beyond)\s*{_BOUND}|{_BOUND}\s*\+\s*([a-z]*)")
_PADDED = re.compile(r"0\d")


class CellColumn(NamedTuple):
    """A column that names cells: its labels in order, and each record's position there."""

    name: str
    labels: tuple[str, ...]
    ordered: bool
    codes: np.ndarray
    """-1 where the column is empty."""
    origin: Callable[[int], str]
    """Where a label is first met, from its position."""

    def take(self, rows: np.ndarray | None) -> "CellColumn":
        return self if rows is None else self._replace(codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class FirstRow:
    """Says where a label is first met in a table. It is sought only when a message needs it."""

    describe_row: Callable[[int], str]
    codes: np.ndarray

    def __call__(self, label: int) -> str:
        return self.describe_row(int((self.codes == label).argmax()))


@dataclass(frozen=True)
class Everywhere:
    """The origin of labels that come from no one row."""

    source: str

    def __call__(self, label: int) -> str:
        return self.source


def read_cell_column(table: Table, column: str, name: str) -> CellColumn:
    """Read `column` as labels, and call it `name`."""
    codes, texts = table.labels(column)
    order, ordered = spelled_order(texts)
    cells = table.cells[column]
    if isinstance(cells, pd.Categorical) and texts:
        position = np.empty(len(texts), dtype=np.intp)
        position[codes[codes >= 0]] = cells.codes[codes >= 0]
        own = np.argsort(position)
        # astype("category") sorts by alphabet, which puts 100-150 before 50-100 on no one's word.
        alphabetical = not cells.ordered and [texts[i] for i in own] == sorted(texts)
        order, ordered = order if ordered and alphabetical else own, True
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    codes = rank[codes]
    labels = tuple(texts[i] for i in order)
    return CellColumn(name, labels, ordered, codes, FirstRow(table.describe_row, codes))


def spelled_order(texts: Sequence[str]) -> tuple[np.ndarray, bool]:
    """The order of distinct labels, and whether their spelling makes it certain."""
    if len(texts) < 2:
        return np.arange(len(texts)), True
    for read in (_values, _ranges, _words):
        keys: Sequence[Any] | None = read(texts)
        if keys is not None:
            order = sorted(range(len(texts)), key=list(zip(keys, texts, strict=True)).__getitem__)
            return np.array(order), len(set(keys)) == len(keys)
    return natural_order(list(texts)), False


def as_numbers(labels: Sequence[str]) -> np.ndarray | None:
    """The numbers that labels spell, if all do. With a leading zero, as in 001, one is a code."""
    values = None if any(map(_PADDED.match, labels)) else _values(labels)
    return None if values is None else np.array(values, dtype=float)


def describe_label(name: str, labels: Sequence[str], code: int) -> str:
    """A label with its column: "band 2", "history '010'"."""
    return f"{name} {quoted(labels[code]) if as_numbers(labels) is None else labels[code]}"


def _values(texts: Sequence[str]) -> list[float] | None:
    # Long histories are distinct as integers, but not as floats.
    if all(text.isdecimal() and len(text) < 300 for text in texts):
        return list(map(int, texts))
    pointed = [text.replace(",", ".") for text in texts]
    return list(map(float, pointed)) if all(map(NUMBER["."].fullmatch, pointed)) else None


def _ranges(texts: Sequence[str]) -> list[tuple[float, float]] | None:
    bounds, units = [], set()
    for text in map(str.lower, texts):
        if match := _BETWEEN.fullmatch(text):
            low, high = match[1], match[3]
            units |= {match[2], match[4]}
        elif match := _BRACKETED.fullmatch(text):
            low, high = match[1], match[2]
        elif match := _BELOW.fullmatch(text):
            low, high = "-inf", match[1]
            units.add(match[2])
        elif match := _ABOVE.fullmatch(text):
            low, high = match[1] or match[3], "inf"
            units.add(match[2] or match[4] or match[5])
        elif match := re.fullmatch(_BOUND, text):
            low = high = match[1]
            units.add(match[2])
        else:
            return None
        try:
            bounds.append((float(low.replace(",", ".")), float(high.replace(",", "."))))
        except ValueError:
            return None
    # Numbers in different units, such as 30 s and 1 min, say nothing of their order.
    return bounds if len({unit.removesuffix("s") or unit for unit in units if unit}) < 2 else None


def _words(texts: Sequence[str]) -> list[int] | None:
    words = [re.split(r"[\s_]+", text.lower(), maxsplit=1) for text in texts]
    if len({tuple(parts[1:]) for parts in words}) == 1:
        for sequence in _SEQUENCES:
            if all(parts[0] in sequence for parts in words):
                return [sequence.index(parts[0]) for parts in words]
    return None
