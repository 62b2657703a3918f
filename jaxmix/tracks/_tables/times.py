"""A column of dates and times."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data import Table
from jaxmix._errors import DataError
from jaxmix.tracks._tables import columns

_ISO = re.compile(r"\d{4}[-/.]?\d")
_NUMBERED = re.compile(r"(\d{1,2})([-/.])(\d{1,2})[-/.](\d{4}|\d{2})\b\.?,?(.*)")
_EXAMPLE = "Write it as 2021-01-31 18:00, or give its spelling with time_format='%d.%m.%Y %H:%M'."


def read_times(table: Table, column: str, clock: str | None, spelling: Any) -> np.ndarray:
    """Times in UTC, or as written if they have no zone. `clock` has the time of day, if apart."""
    cells = table.cells[column]
    if cells.dtype.kind == "M" and clock is None:
        return _naive(pd.to_datetime(cells, utc=True))
    if spelling == "%s":
        return _naive(pd.to_datetime(columns.numbers(table, column), unit="s", errors="coerce"))
    codes, texts = table.labels(column)
    text = pd.Series(np.array([*texts, None], dtype=object)[codes])
    if clock is not None:
        codes, texts = table.labels(clock)
        text = (text + " " + pd.Series(np.array([*texts, None], dtype=object)[codes])).astype(
            object
        )
    known = text.notna().to_numpy()
    if spelling is None:
        reason = f"That is a number, and not a date and time. {_EXAMPLE}"
        columns.refuse(
            table, column, known & ~np.isnan(table.numbers(column)[0]) & (not clock), reason
        )
        text[known] = _year_first(text[known].tolist(), column)
    try:
        times = pd.to_datetime(text, format=spelling or "ISO8601", utc=True, errors="coerce")
    except (ValueError, TypeError, re.error) as error:
        raise DataError(f"time_format={spelling!r} cannot be used: {error}.") from None
    if spelling is None and (rest := known & times.isna()).any():
        # What is left may spell its month, or have a clock of twelve hours.
        rest &= text.str.contains(r"\d{4}|^\d\d?-[A-Za-z]{3}-\d", na=False)
        times[rest] = pd.to_datetime(text[rest], format="mixed", utc=True, errors="coerce")
    columns.refuse(table, column, known & times.isna().to_numpy(), f"That is no time. {_EXAMPLE}")
    return _naive(times)


def _naive(times: Any) -> np.ndarray:
    return pd.DatetimeIndex(times).tz_localize(None).to_numpy("datetime64[ms]")


def _year_first(texts: list[str], column: str) -> list[str]:
    """Dates such as 31.01.2021 in the standard order, if the column shows which part is the day."""
    found = [None if _ISO.match(x) else _NUMBERED.fullmatch(x) for x in texts]
    matches = [x for x in found if x]
    if not matches:
        return texts
    day_first, month_first = (any(int(x[i]) > 12 for x in matches) for i in (1, 3))
    # Many last parts beside few first ones are days after a short year.
    year_first = len({x[4] for x in matches if len(x[4]) == 2}) > len({x[1] for x in matches})
    if day_first == month_first or year_first:
        example = matches[0][2].join(["%d", "%m", "%Y %H:%M"])
        raise DataError(
            f"Column {column!r} has dates such as {matches[0][0]!r}, and does not show which part "
            f"is the day. Give its spelling, as in time_format={example!r}."
        )
    day, month = (1, 3) if day_first else (3, 1)

    def standard(x: re.Match[str]) -> str:
        year = x[4] if len(x[4]) == 4 else ("20" if int(x[4]) < 69 else "19") + x[4]
        return f"{year}-{x[month]:0>2}-{x[day]:0>2}{x[5]}"

    return [standard(x) if x else text for x, text in zip(found, texts, strict=True)]
