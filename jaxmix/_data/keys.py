"""The columns that say which row is which: site, period and visit."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix._data import doubts
from jaxmix._data.table import Table
from jaxmix._data.totals import check_sites
from jaxmix._data.values import (
    MISSING,
    Distinct,
    Values,
    as_dates,
    categorical,
    is_numeric,
    merge,
    shown,
)
from jaxmix._errors import DataError, DataWarning, warn
from jaxmix._formulas.dates import in_time_order, read_dates

_DIGITS = re.compile(r"[0-9]+")


class Key(NamedTuple):
    """A key column: its labels in order, under the user's name, and each row's position there."""

    labels: pd.Index
    codes: np.ndarray

    @property
    def name(self) -> str:
        return str(self.labels.name)

    def take(self, rows: np.ndarray | None) -> "Key":
        return self if rows is None else Key(self.labels, self.codes[rows])

    def values(self, *, as_text: bool) -> Values:
        """The column as a formula sees it."""
        if not as_text and self.labels.dtype.kind in "biuf":
            return self.labels.to_numpy(float)[self.codes]
        labels = categorical(self.codes, self.labels)
        if as_text:
            return labels
        return as_dates(labels, None, lambda row: f"Column {self.name!r} has {labels[row]!r}")

    def frame_column(self, role: str) -> Any:
        # As plain text, periods and visits would lose their order when read again.
        if role != "site" and self.labels.dtype.kind == "O":
            return pd.Categorical.from_codes(self.codes, self.labels.rename(None))
        return self.labels[self.codes]


def describe(keys: Mapping[str, Key], row: int) -> str:
    """A row by its keys: "site 'Q001', year 2004, visit 2"."""
    return ", ".join(f"{key.name} {shown(key.labels[key.codes[row]])}" for key in keys.values())


def numbered(name: str, size: int) -> pd.Index:
    return pd.RangeIndex(1, size + 1, name=name)


def single(name: str, rows: int) -> Key:
    """The key of rows that all have the label 1."""
    return Key(numbered(name, 1), np.zeros(rows, dtype=np.intp))


def read_key(table: Table, column: str, role: str, name: str) -> Key:
    """Read the column that plays `role`, and call it `name`."""
    labels, codes = (
        _site_key(table, column) if role == "site" else _ordered_key(table, column, role)
    )
    if codes.min() < 0:
        raise DataError(
            f"Column {column!r} is empty or NA in {table.describe_row(int(codes.argmin()))}. Every "
            f"row needs its {role}: fill it in, or remove the row."
        )
    if role == "period" and not isinstance(table.cells[column], pd.Categorical):
        _check_periods(table, column, labels)
    return Key(labels.rename(name), codes)


def check_spellings(table: Table, column: str, sites: Key, visits: np.ndarray | None) -> None:
    """Point out a file's sites that differ only in case, unless they share one of the `visits`."""
    if table.decimal is not None and sites.labels.dtype.kind == "O":
        labels = list(map(str, sites.labels.tolist()))
        table.point_out(column, doubts.other_case(sites.codes, labels, visits))


def combined(keys: Mapping[str, Key]) -> np.ndarray:
    """One number for each row, which sorts as its keys do."""
    first, *others = keys.values()
    codes = first.codes
    for key in others:
        codes = codes * len(key.labels) + key.codes
    return codes


def sorting(codes: np.ndarray) -> np.ndarray | None:
    """The stable order that sorts rows, or None if they are sorted."""
    return None if (codes[:-1] <= codes[1:]).all() else np.argsort(codes, kind="stable")


def runs(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run of equal values, and each row's run."""
    new = np.append(True, units[1:] != units[:-1])
    return np.flatnonzero(new), np.cumsum(new) - 1


def count_off(name: str, units: np.ndarray) -> Key:
    """Number the rows of each unit from 1. The rows are sorted by unit."""
    starts = np.flatnonzero(np.diff(units, prepend=-1))
    sizes = np.diff(starts, append=len(units))
    return Key(numbered(name, sizes.max()), np.arange(len(units)) - np.repeat(starts, sizes))


def natural_order(texts: list[str]) -> np.ndarray:
    """The order in which 2 comes before 10, and Q2 before Q10."""
    # Most ids are one prefix and a number, and those sort several times faster as integers.
    prefix = texts[0].rstrip("0123456789")
    tails = [text[len(prefix) :] for text in texts if text.startswith(prefix)]
    if len(tails) == len(texts) and all(map(str.isdecimal, tails)) and max(map(len, tails)) < 19:
        numbers = np.fromiter(map(int, tails), dtype=np.int64)
        order = np.argsort(numbers)
        if np.diff(numbers[order]).all():
            return order
    padded = [(_DIGITS.sub(lambda run: run[0].zfill(24), text), text) for text in texts]
    return np.array(sorted(range(len(texts)), key=padded.__getitem__))


def _site_key(table: Table, column: str) -> Key:
    """Sites keep their type, since 007 and 7 may be different places."""
    cells = table.cells[column]
    if is_numeric(cells) or cells.dtype.kind == "M":
        return _sorted_key(np.asarray(cells))
    codes, given, texts = table.given_labels(column)
    labels = texts
    if not any(isinstance(label, str) for label in given):
        labels = given
    elif texts != given or not MISSING.isdisjoint(texts):
        codes, texts = merge(codes, texts)
        labels = texts
    check_sites(table, column, codes, texts)
    return _reordered(Key(pd.Index(labels, tupleize_cols=False), codes), texts)


def _ordered_key(table: Table, column: str, role: str) -> Key:
    """Periods and visits are numbers where they can be, since the gaps between them matter."""
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        return _sorted_key(np.asarray(cells))
    if is_numeric(cells):
        key = _sorted_key(np.asarray(cells))
    else:
        found = table.distinct(column)
        if found.first_word() is None:
            key = _sorted_key(found.as_numbers())
        elif isinstance(cells, pd.Categorical):
            used = categorical(cells.codes, cells.categories).remove_unused_categories()
            return Key(used.categories, used.codes.astype(np.intp))
        else:
            return _text_key(found, table.dayfirst, role)
    labels = key.labels.to_numpy(float)
    if np.isinf(labels).any():
        row = int(np.append(np.isinf(labels), False)[key.codes].argmax())
        raise DataError(f"{table.describe_cell(column, row)}. Give a finite number or a label.")
    whole = (labels == np.floor(labels)).all() and (np.abs(labels) < 2.0**63).all()
    return Key(key.labels.astype(np.int64), key.codes) if whole else key


def _text_key(found: Distinct, dayfirst: bool | None, role: str) -> Key:
    """Dates keep their spelling if that is enough to read them. Periods go in the order of time."""
    dates = read_dates(found.texts, dayfirst)
    if dates is None or dates.fault is not None:
        return _reordered(Key(pd.Index(found.texts), found.codes), found.texts)
    codes, texts = merge(found.codes, dates.texts)
    labels = found.texts if dayfirst is None and len(texts) == len(found.texts) else texts
    return _reordered(Key(pd.Index(labels), codes), texts if role == "period" else labels)


def _sorted_key(cells: np.ndarray) -> Key:
    # Comparing neighbours is several times faster than hashing, and NaN never passes for sorted.
    if cells.dtype.kind in "iuf" and cells[0] == cells[0] and (cells[:-1] <= cells[1:]).all():
        new = np.append(True, cells[1:] != cells[:-1])
        return Key(pd.Index(cells[new]), np.cumsum(new) - 1)
    codes, labels = pd.factorize(cells, sort=True)
    return Key(pd.Index(labels), codes)


def _reordered(key: Key, texts: list[str]) -> Key:
    if not texts or sorting(order := natural_order(texts)) is None:
        return key
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return Key(key.labels[order], rank[key.codes])


def _check_periods(table: Table, column: str, labels: pd.Index) -> None:
    if labels.dtype.kind in "iuf" and doubts.missing_code(labels.to_numpy(float)):
        table.point_out(column, doubts.missing_code(table.numbers(column)[0]))
    if labels.dtype.kind != "O":
        return
    found = table.distinct(column)
    dates = read_dates(found.texts, table.dayfirst)
    if dates and dates.fault and (table.dayfirst is not None or not in_time_order(labels.tolist())):
        first = int((found.codes == dates.fault.position).argmax())
        advice = "Meanwhile the periods are in the order of their spelling, and not of time."
        table.point_out(column, (first, f"{dates.fault.reason} {advice}"))
    if (row := found.first_word()) is not None and found.mostly_numbers():
        warn(
            f"{table.describe_cell(column, row)}, so the periods were read as labels and not as "
            "numbers. If that is a slip, correct it.",
            DataWarning,
        )
