"""Collar data: one row for each fix."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmix._data import Table, read_table
from jaxmix._data.keys import Key, read_key, single
from jaxmix._errors import DataError, DataWarning, counted, warn
from jaxmix.tracks._geo.system import Layer, Points, System
from jaxmix.tracks._tables import columns
from jaxmix.tracks._tables.times import read_times

_USUAL = {
    "animal": (
        *("animal", "animal_id", "individual", "individual_id", "individual_local_identifier"),
        *("collar", "collar_id", "collarid", "id"),
    ),
    "time": ("timestamp", "datetime", "date_time", "time_utc", "acquisition_time", "time", "t"),
    "date": ("date", "date_utc", "utc_date"),
    **columns.COORDINATES,
    "burst": ("burst",),
}


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fixes:
    """The places of collared animals, in order of animal and time. `read_gps` makes them."""

    _animal: Key
    _burst: Int[np.ndarray, " fix"] | None
    _time: np.ndarray
    _points: Points
    _system: System
    _stated: bool = True  # whether the user gave the unit

    def __len__(self) -> int:
        return len(self._time)

    def to_frame(self) -> pd.DataFrame:
        """A row for each fix, with `animal`, `time`, `x`, `y`, and any `burst` as a number."""
        found = {"animal": self._animal.labels[self._animal.codes], "time": self._time}
        found |= {"x": self._points[:, 0], "y": self._points[:, 1]}
        return pd.DataFrame(found | ({} if self._burst is None else {"burst": self._burst + 1}))

    @property
    def _layer(self) -> Layer:
        return Layer.of("the fixes", self._system, self._points)

    def __repr__(self) -> str:
        first, last = np.datetime_as_string([self._time.min(), self._time.max()], "D")
        animals = counted(len(np.unique(self._animal.codes)), "animal")
        return f"<Fixes: {len(self):,} of {animals} from {first} to {last}>"


def read_gps(
    source: Any,
    *,
    animal: str | None = None,
    time: str | None = None,
    date: str | None = None,
    x: str | None = None,
    y: str | None = None,
    burst: str | None = None,
    crs: Any = None,
    unit: str | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
) -> Fixes:
    """Read collar data: a row for each fix, in any order. Movebank's column names are known.

    Args:
        source: A path, a pandas or Polars frame, or a mapping of columns.
        animal, time, x, y: Their columns, if they go by other names. One animal needs no column.
        date: The column of dates, if `time` has only the time of day.
        burst: A column that marks separate runs of fixes. No step joins two of them.
        crs, unit: The projection and the unit of x and y, as in `read_surveys`.
        time_format: The spelling of the times, such as `"%d.%m.%Y %H:%M"`, where it is in doubt.
        encoding: The file's code page, if it is not recognised.
    """
    given = {"animal": animal, "time": time, "date": date, "x": x, "y": y, "burst": burst}
    labels = [animal] if isinstance(animal, str) else _USUAL["animal"]
    expected = columns.headers(given, _USUAL)
    table = read_table(source, text_columns=labels, expected=expected, encoding=encoding)
    found = columns.find(table, given, _USUAL, ("x", "y"))
    if not len(table):
        raise DataError(f"There are no fixes in {table.name}.")
    times = _times(table, found, time_format)
    points, system = columns.coordinates(table, found["x"], found["y"], crs, unit)
    key = single("animal", len(table))
    if "animal" in found:
        key = read_key(table, found["animal"], "site", "animal")
        if animal is None and len(key.labels) == len(table) > 1:
            # A column called id may just number the rows.
            key = single("animal", len(table))
    # Collars write a fix that failed as empty, or as 0, 0.
    failed = np.isnan(points).any(axis=1) | np.isnat(times)
    at_origin = (points == 0).all(axis=1)
    if (rest := points[~failed & ~at_origin]).size:
        failed |= at_origin & (np.abs(rest).min(axis=0).max() > np.ptp(rest, axis=0).max())
    _left_out(table, np.flatnonzero(failed), "without a time or a place")
    rows = np.flatnonzero(~failed)
    rows = rows[np.lexsort((times[rows], key.codes[rows]))]
    rows = _without_repeats(table, rows, key.codes, times, points)
    if len(rows) < 2:
        raise DataError(f"There are fewer than two fixes in {table.name}, and so no steps.")
    bursts = table.labels(found["burst"])[0][rows] if "burst" in found else None
    stated = crs is not None or unit is not None or columns.unit_of(found["x"]) is not None
    return Fixes(key.take(rows), bursts, times[rows], points[rows], system, stated)


def _times(table: Table, found: dict[str, str], spelling: Any) -> np.ndarray:
    if not found.keys() & {"time", "date"}:
        raise DataError(f"There is no column 'time' in {table.name}. Name it with time=.")
    if found.keys() >= {"time", "date"}:
        texts = table.labels(found["time"])[1]
        if all(":" in x[:3] for x in texts):
            return read_times(table, found["date"], found["time"], spelling)
    return read_times(table, found.get("time") or found["date"], None, spelling)


def _left_out(table: Table, rows: np.ndarray, reason: str) -> None:
    if rows.size:
        first = table.describe_row(int(rows.min()))
        warn(f"Left out {counted(rows.size, 'row')} {reason}, first {first}.", DataWarning)


def _without_repeats(
    table: Table, rows: np.ndarray, animals: np.ndarray, times: np.ndarray, points: Points
) -> np.ndarray:
    before, after = rows[:-1], rows[1:]
    again = (animals[before] == animals[after]) & (times[before] == times[after])
    if (moved := again & (points[before] != points[after]).any(axis=1)).any():
        first, second = (table.describe_row(int(x[moved.argmax()])) for x in (before, after))
        raise DataError(
            f"One animal is in two places at once, in {first} and {second}. For several animals, "
            "name their column with animal=. If the time of day has its own column, name both "
            "date= and time=. Otherwise remove one row."
        )
    _left_out(table, after[again], "that repeat a fix")
    return np.r_[rows[:1], after[~again]]
