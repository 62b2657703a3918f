"""A column of dates and times."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data import Table
from jaxmix._errors import DataError, DataWarning, warn
from jaxmix._formulas.dates import is_standard, standard, year_first
from jaxmix.tracks._tables import columns

_CLOCK_FIRST = re.compile(r"^(\d\d?:[\d:.]+(?: ?[AaPp][Mm])?),? +(\d+[-/.].*)")
# With a year, and no month above 12 that pandas would take for a day.
_PLAUSIBLE = r"^(?!\d{4}-(?:1[3-9]|[2-9]\d)).*\d{4}"
_AHEAD = re.compile(r" *(?:GMT|UTC) *([+-])(\d\d?)(?::?(\d\d))?(?!\d)", re.IGNORECASE)
_DASHED = re.compile(r"^(\d{4}-\d\d-\d\d[ T]\d\d?)-(\d\d)(?:-(\d\d))?(?!\d)")
_MONTH = r"\d{4}[-/. ]\d\d?$"
_ZONED = r"(?i)\d(?::\d\d|T\d+)(?:[.,]\d+)? *(?:[ap]m)? *(?:z|utc|gmt|[+-]\d)"
_EXAMPLE = "Write it as 2021-01-31 18:00, or give its spelling with time_format='%d.%m.%Y %H:%M'."


def read_times(table: Table, column: str, clock: str | None, spelling: Any) -> np.ndarray:
    """Times in UTC, or as written if they have no zone. `clock` has the time of day, if apart."""
    cells = table.cells[column]
    if cells.dtype.kind == "M" and clock is None:
        return _naive(pd.to_datetime(cells, utc=True))
    if spelling == "%s":
        return _naive(pd.to_datetime(columns.numbers(table, column), unit="s", errors="coerce"))
    text = _texts(table, column)
    if clock is not None:
        text = (text + " " + _texts(table, clock)).astype(object)
    known = text.notna().to_numpy()
    if spelling is None and clock is None:
        reason = f"That is a number, and not a date and time. {_EXAMPLE}"
        columns.refuse(table, column, known & ~np.isnan(table.numbers(column)[0]), reason)
    if spelling is None:
        text = text.map(_plain_clock, na_action="ignore").astype(object)
        _check_zones(table, clock or column, text)
    columns.refuse(table, column, _without_a_day(text), f"That is no time. {_EXAMPLE}")
    times = _parsed(text, spelling or "ISO8601")
    if (known & times.isna()).any():
        if spelling is None:
            times = _in_any_spelling(table, column, text)
        elif times.isna().all() and all(is_standard(x[:10]) for x in text[known]):
            # A workbook's date cells have no spelling, whatever they look like in it.
            times = _parsed(text, "ISO8601")
    columns.refuse(table, column, known & times.isna().to_numpy(), f"That is no time. {_EXAMPLE}")
    return _naive(times)


def _texts(table: Table, column: str) -> pd.Series:
    codes, texts = table.labels(column)
    return pd.Series(np.array([*texts, None], dtype=object)[codes], dtype=object)


def _without_a_day(text: pd.Series) -> np.ndarray:
    """pandas would read "now" as the present, and a time cut short as the first of its month."""
    months = text.str.match(_MONTH, na=False).to_numpy(bool)
    cut_short = months & (months.sum() < text.count())
    return np.asarray(cut_short | text.isin(["now", "today"]).to_numpy())


def _zoned(text: pd.Series) -> np.ndarray:
    return text.astype(object).str.contains(_ZONED, na=False).to_numpy(bool)


def _check_zones(table: Table, column: str, text: pd.Series) -> None:
    """Times in a zone are moved to UTC, so those without one may end up hours apart from them."""
    zoned = _zoned(text)
    if zoned.any() and (bare := text.notna().to_numpy() & ~zoned).any():
        warn(
            f"{table.describe_cell(column, int(bare.argmax()))}, which has no time zone and is "
            f"taken as UTC, but {table.describe_row(int(zoned.argmax()))} has one. If those "
            "without are local times, add their zone, as in 2021-01-31 18:00+02:00.",
            DataWarning,
        )


def _plain_clock(text: str) -> str:
    """pandas would take the minutes of 06-30 for a zone, and GMT+2 for two hours behind GMT."""
    if "gmt" in (small := text.lower()) or "utc" in small:
        text = _AHEAD.sub(lambda x: f"{x[1]}{x[2]:0>2}:{x[3] or '00'}", text)
    if "-" in text[12:14]:
        text = _DASHED.sub(lambda x: ":".join(filter(None, x.groups())), text)
    return text


def _parsed(text: pd.Series, spelling: Any) -> pd.Series:
    ordered = text
    if pd.__version__.startswith("2.") and spelling in ("ISO8601", "mixed"):
        # It gives a time without a zone that of the last one before it, so those go first.
        ordered = text.iloc[np.argsort(_zoned(text), kind="stable")]
    try:
        times = pd.to_datetime(ordered, format=spelling, utc=True, errors="coerce")
    except (ValueError, TypeError, re.error) as error:
        raise DataError(f"time_format={spelling!r} cannot be used: {error}.") from None
    return times.dt.as_unit("us").reindex(text.index)


def _in_any_spelling(table: Table, column: str, text: pd.Series) -> pd.Series:
    rows, text = np.flatnonzero(text.notna()), text.copy()
    dates = year_first([_CLOCK_FIRST.sub(r"\2 \1", x) for x in text.iloc[rows]], table.dayfirst)
    if dates.fault is not None:
        raise DataError(
            f"{table.describe_cell(column, int(rows[dates.fault.position]))}, {dates.fault.reason} "
            "Or give their spelling, as in time_format='%d/%m/%Y %H:%M'."
        )
    text.iloc[rows] = list(map(_plain_clock, dates.texts))
    times = _parsed(text, "ISO8601")
    # What is left may have a clock of twelve hours, or 18.30 for half past six.
    if (rest := text.notna() & times.isna()).any():
        times[rest] = _parsed(text[rest].map(standard), "ISO8601")
    if (rest := times.isna() & text.str.contains(_PLAUSIBLE, na=False)).any():
        times[rest] = _parsed(text[rest], "mixed")
    return times


def _naive(times: Any) -> np.ndarray:
    return pd.DatetimeIndex(times).tz_localize(None).to_numpy("datetime64[ms]")
