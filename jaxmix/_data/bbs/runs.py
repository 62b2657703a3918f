"""The runs of each route and their covariates, from the weather and routes files."""

import numpy as np
import pandas as pd

from jaxmix._data.bbs.chunks import read_chunks
from jaxmix._data.bbs.columns import (
    RESTORE,
    ROUTE,
    RUN,
    check_unique,
    integers,
    key,
    numbers,
    unpack,
)
from jaxmix._data.bbs.release import File
from jaxmix._data.delimited import parse
from jaxmix._data.table import Table
from jaxmix._errors import DataError

_STANDARD_PROTOCOL = 101
_NO_WIND_RECORD = 9
_STRONG_WIND = 3
_WEATHER = (*RUN, "Month", "Day", "ObsN", "TotalSpp", "StartWind", "EndWind", "RunType")


def read_runs(file: File) -> pd.DataFrame:
    """Every run, acceptable or not, indexed by its key."""
    tables = [table for table in read_chunks(file, _WEATHER) if len(table)]
    if not tables:
        raise DataError(f"{file} has a header but no runs below it. {RESTORE}")
    runs = pd.concat(map(_runs_of, tables))
    starts = np.cumsum([0, *map(len, tables)])

    def describe_row(row: int) -> str:
        chunk = np.searchsorted(starts, row, side="right") - 1
        return tables[chunk].describe_row(row - starts[chunk])

    check_unique(runs.index.to_numpy(), "run", describe_row)
    # An observer gets to know a route on any run, whether or not its counts are acceptable.
    runs = runs.sort_values(["route", "year", "day_of_year", "protocol"])
    first = ~runs.duplicated(["route", "observer"])
    return runs.assign(first_run=first.astype(float).where(runs["observer"].notna()))


def read_routes(file: File) -> pd.DataFrame:
    """Where each route is, indexed by its key."""
    table = parse(file.read(), str(file), ["RouteName"])
    keys = key(table, ROUTE)
    check_unique(keys, "route", table.describe_row)
    columns = {
        "latitude": numbers(table, "Latitude", "Lati"),
        "longitude": numbers(table, "Longitude", "Longi"),
        "bcr": numbers(table, "BCR"),
        "stratum": numbers(table, "Stratum"),
    }
    return pd.DataFrame(columns, index=keys)


def _runs_of(table: Table) -> pd.DataFrame:
    keys = key(table, RUN)
    runs = pd.DataFrame(unpack(keys), index=keys)
    wind = np.array([numbers(table, "StartWind"), numbers(table, "EndWind")])
    wind[(wind < 0) | (wind >= _NO_WIND_RECORD)] = np.nan
    dates = runs[["year"]].copy()
    for name, last in (("Month", 12), ("Day", 31)):
        # pandas would carry day 101 over into the next month.
        values = numbers(table, name)
        dates[name.lower()] = np.where((values >= 1) & (values <= last), values, np.nan)
    return runs.assign(
        acceptable=(integers(table, "RunType") == 1) & (runs["protocol"] == _STANDARD_PROTOCOL),
        wind=np.minimum(np.floor(wind.mean(axis=0)), _STRONG_WIND),
        observer=numbers(table, "ObsN"),
        day_of_year=pd.to_datetime(dates, errors="coerce").dt.day_of_year.astype(float),
        species_seen=numbers(table, "TotalSpp") if table.find("TotalSpp") else np.nan,
    )
