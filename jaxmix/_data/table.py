"""A table of named columns that can say where each of its cells came from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data import doubts
from jaxmix._data.headers import matching
from jaxmix._data.values import (
    GROUPED,
    MISSING,
    SHEET_ERRORS,
    UNCALCULATED,
    Cells,
    Distinct,
    Values,
    as_dates,
    categorical,
    distinct,
    factorize,
    is_numeric,
    merge,
    noted,
    text_of,
)
from jaxmix._errors import DataError, DataWarning, listing, suggestion, warn
from jaxmix._formulas.dates import ORDER_NOTES
from jaxmix._formulas.text import unified

_MOST_COMPARED = 100


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns as they were given. Each is interpreted on first use, so unused ones never fail."""

    name: str
    cells: dict[str, Cells]
    index: pd.Index
    describe_row: Callable[[int], str]
    """Where a row is, for messages: 'line 12 of grid.csv' or 'row 3 of the table'."""
    row_names: Cells | None = None
    """R's row names, when the table has them."""
    decimal: str | None = None
    """The decimal mark of a file's text; None for a frame, whose types are the user's own."""
    text_columns: frozenset[str] = frozenset()
    dayfirst: bool | None = None
    """Whether 01/02/2014 is in February, if the user has said."""
    merged: tuple[tuple[str, int], ...] = ()
    """The columns that have a workbook's merged cells, each with the first such row."""
    _cache: dict[str, Values] = field(default_factory=dict, init=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells)

    def __len__(self) -> int:
        return len(self.index)

    def without(self, columns: Iterable[str]) -> list[str]:
        """The other columns."""
        taken = set(columns)
        return [name for name in self.cells if name not in taken]

    def check_rows(self) -> None:
        if not len(self):
            raise DataError("The table has no rows. Check any filter that was applied to it.")

    def find(self, name: str) -> str | None:
        """The column that a name means, in whatever case its header was typed."""
        found = matching(name, self.cells)
        if len(found) > 1:
            raise DataError(
                f"{name!r} could mean {listing([repr(column) for column in found])} in "
                f"{self.name}. Spell it exactly as the one that you mean."
            )
        return found[0] if found else None

    def find_all(self, names: Iterable[tuple[str, str]]) -> list[str]:
        """The column for each pair of an argument and the name that it was given."""
        roles: dict[str, str] = {}
        for role, name in names:
            column = self.find(name)
            if column is None:
                raise DataError(
                    f"There is no column {name!r} in {self.name}. Name the {role} column with "
                    f"{role}=. {suggestion(name, self.columns)}"
                )
            if roles.get(column) == role:
                raise DataError(f"{role}= names the column {column!r} twice. Name each once.")
            if column in roles:
                raise DataError(
                    f"Column {column!r} cannot be both the {roles[column]} and the {role}. "
                    "Name a different column for each."
                )
            roles[column] = role
        return list(roles)

    def column(self, name: str) -> Values:
        """A column as float64, with NaN for missing, or as a Categorical of text."""
        if name not in self._cache:
            if name not in self.cells:
                raise DataError(
                    f"There is no column {name!r} in {self.name}. {suggestion(name, self.cells)}"
                )
            values = self._interpret(name)
            if isinstance(values, np.ndarray):
                self._check_range(name, values)
                values.flags.writeable = False
            elif not isinstance(self.cells[name], pd.Categorical):
                levels = values.categories.tolist()
                # Among very many names, as of routes, a few are nearly alike by chance.
                if len(levels) <= _MOST_COMPARED:
                    self.point_out(name, doubts.other_case(values.codes, levels))
                self.point_out(name, doubts.measurements(values.codes, levels))
            self._cache[name] = values
        return self._cache[name]

    def unchecked(self, name: str) -> Cells:
        """A column for display: as `column` gives it, or as it was given if that would fail."""
        try:
            values = self._interpret(name)
        except DataError:
            return self.cells[name]
        return noted(values, None) if isinstance(values, pd.Categorical) else values

    def numbers(self, name: str) -> tuple[np.ndarray, int | None]:
        """A column as float64 with NaN for missing, and the first row that holds no number."""
        cells = self.cells[name]
        if is_numeric(cells):
            return np.asarray(cells, dtype=float), None
        found = self.distinct(name)
        return found.as_numbers(), found.first_word()

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's position among a column's labels, or -1 if it is missing; and those labels."""
        codes, found, texts = self.given_labels(name)
        if texts == found and MISSING.isdisjoint(texts):
            return codes, texts
        return merge(codes, texts)

    def given_labels(self, name: str) -> tuple[np.ndarray, list[Any], list[str]]:
        """Each row's position among a column's distinct cells; those cells; and their spellings."""
        try:
            codes, found = factorize(self.cells[name])
        except (TypeError, ValueError, NotImplementedError):
            raise self._compound(name) from None
        texts = unified(list(map(text_of, found)))
        self._check_errors(name, codes, texts)
        return codes, found, texts

    def counts(self, name: str) -> np.ndarray:
        """A column of whole numbers from 0 up, as float64 with NaN for missing."""
        values, row = self.numbers(name)
        # Beyond 2**53 every float is whole, infinity included. NaN fails each comparison.
        wrong = (values < 0) | (values > np.floor(values)) | (values > 2.0**53)
        if row is None and not wrong.any():
            if (merged := dict(self.merged).get(name)) is not None:
                raise DataError(
                    f"{self.describe_cell(name, merged)}, in a merged cell, so it may be one count "
                    "or several. Unmerge the cells, and give each its own count."
                )
            if self.decimal is not None:
                self.point_out(name, doubts.missing_code(values))
            return values
        raise DataError(
            f"{self.describe_cell(name, int(wrong.argmax()) if row is None else row)}, which is "
            "not a count. Counts are whole numbers from 0 up, written in digits alone; leave the "
            "cell empty, or write NA, where no count was made."
        )

    def distinct(self, name: str) -> Distinct:
        try:
            found = distinct(self.cells[name], self.decimal or ".")
        except (TypeError, ValueError, NotImplementedError):
            raise self._compound(name) from None
        self._check_errors(name, found.codes, found.texts)
        return found

    def point_out(self, name: str, doubt: doubts.Doubt) -> None:
        if doubt is not None:
            warn(f"{self.describe_cell(name, doubt[0])}, {doubt[1]}", DataWarning)

    def _check_errors(self, name: str, codes: np.ndarray, texts: list[str]) -> None:
        if SHEET_ERRORS.isdisjoint(texts):
            return
        row = int(np.array([*(text in SHEET_ERRORS for text in texts), False])[codes].argmax())
        if texts[codes[row]] == UNCALCULATED:
            raise DataError(
                f"Column {name!r} has a formula with no stored result in {self.describe_row(row)}. "
                "Open the workbook in a spreadsheet, recalculate it and save it."
            )
        raise DataError(
            f"{self.describe_cell(name, row)}, which is the error of a spreadsheet's formula. "
            "Correct the cell, or leave it empty if the value is missing."
        )

    def _compound(self, name: str) -> DataError:
        return DataError(
            f"Column {name!r} of {self.name} holds lists or other compound values. "
            "Give it one number or label in each cell."
        )

    def describe_cell(self, name: str, row: int) -> str:
        """The opening of a message: "Column 'elev' has 'n.d.' in line 12 of grid.csv"."""
        cell = self.cells[name][row]
        shown = repr(text_of(cell)[:60]) if isinstance(cell, str) else text_of(cell)
        return f"Column {name!r} has {shown} in {self.describe_row(row)}"

    def _interpret(self, name: str) -> Values:
        cells = self.cells[name]
        if isinstance(cells, pd.Categorical):
            note = None if self.dayfirst is None else ORDER_NOTES[self.dayfirst]
            return noted(categorical(cells.codes, cells.categories), note)
        if name in self.text_columns:
            return self._factor(name, self.distinct(name))
        if is_numeric(cells):
            return np.asarray(cells, dtype=float)
        found = self.distinct(name)
        row = found.first_word()
        if row is None:
            return found.as_text() if self._holds_labels(cells, found) else found.as_numbers()
        if not found.mostly_numbers():
            return self._factor(name, found)
        remedy = (
            "which has, or may have, a thousands separator. Write numbers without one, and with "
            "the same decimal mark throughout."
            if GROUPED.fullmatch(found.texts[found.codes[row]])
            else "but is otherwise mostly numbers. Correct the cell, or leave it empty if the "
            "value is missing. If the column holds categories, start each with a letter, or pass "
            "a frame in which it is categorical."
        )
        raise DataError(f"{self.describe_cell(name, row)}, {remedy}")

    def _factor(self, name: str, found: Distinct) -> pd.Categorical:
        return as_dates(found.as_text(), self.dayfirst, lambda row: self.describe_cell(name, row))

    def _holds_labels(self, cells: Cells, found: Distinct) -> bool:
        """Whether a frame holds digits as text on purpose, and not because of an 'NA' or '0,5'."""
        return (
            self.decimal is None
            and bool(found.texts)
            and all(text.isdigit() for text in found.texts)
            and all(isinstance(cell, str) for cell in factorize(cells)[1])
            and np.array_equal(pd.isna(cells), found.codes < 0)
        )

    def _check_range(self, name: str, values: np.ndarray) -> None:
        if (infinite := np.isinf(values)).any():
            raise DataError(
                f"{self.describe_cell(name, int(infinite.argmax()))}. Give a finite number, or "
                "leave the cell empty if the value is missing."
            )
        self.point_out(name, doubts.missing_code(values))
