"""Counts from a table, long or wide."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data import wide
from jaxmix._data.counts import Counts
from jaxmix._data.keys import Key, combined, count_off, describe, numbered, read_key, sorting
from jaxmix._data.rows import Covariate, Rows
from jaxmix._data.sources import read_table
from jaxmix._data.table import Table, unused_name
from jaxmix._errors import DataError, suggestion

_PERIOD_WORDS = ("year", "yr", "season", "period", "session")


def read_counts(
    source: Any,
    *,
    count: str = "count",
    site: str = "site",
    visit: str | None = None,
    period: str | None = None,
    encoding: str | None = None,
) -> Counts:
    """Read repeated counts and their covariates.

    A long table has one row for each visit. A wide one, as R's unmarked writes it, has one row for
    each site (and period), with counts in `y.1, y.2, ...` and visit covariates in
    `date.1, date.2, ...`. Every column that is not named here is a covariate.

    Args:
        source: The path of a delimited text file, or a pandas or Polars frame. An array or a
            nested list is passed to `Counts.from_arrays`.
        count: The column of counts, or the stem of a wide table's count columns.
        site: The column of site labels. A wide table can do without.
        visit: The column of visit labels. By default it is the column `visit`; without one, the
            rows of a site (and period) are its visits, in order.
        period: The column of years or seasons, if abundance can change between them.
        encoding: A file's code page, such as "cp1250". UTF-8 and UTF-16 are recognised.

    Raises:
        DataError: The table cannot be read as it is. The message says where, and what to do.
    """
    if isinstance(source, np.ndarray | list | tuple) or hasattr(source, "__array_namespace__"):
        if (count, site, visit, period) != ("count", "site", None, None):
            raise DataError(
                "An array has no columns for count=, site=, visit= or period= to name. Shape it "
                "(site, visit) or (site, period, visit), and label it with Counts.from_arrays."
            )
        return Counts.from_arrays(source)
    given = {"site": site, "period": period, "visit": visit, "count": count}
    names = {role: str(name) for role, name in given.items() if name is not None}
    table = read_table(source, text_columns=[str(site)], encoding=encoding)
    if not len(table):
        raise DataError("The table has no rows. Check any filter that was applied to it.")
    layout = wide.find_layout(table, names["count"])
    return Counts(_read_long(table, names) if layout is None else _read_wide(table, names, layout))


def _read_long(table: Table, names: dict[str, str]) -> Rows:
    columns = _find_columns(table, names)
    if "visit" not in names and (found := table.find("visit")) and found not in columns.values():
        names, columns = names | {"visit": "visit"}, columns | {"visit": found}
    count = table.counts(columns["count"])
    keys = _read_keys(table, names, columns)
    others = [column for column in table.columns if column not in columns.values()]
    order = sorting(combined(keys))
    keys = {role: key.take(order) for role, key in keys.items()}
    if "visit" in keys:
        _check_repeats(table, keys, order, others)
    else:
        keys["visit"] = count_off(unused_name("visit", names.values()), combined(keys))
    return Rows(
        keys=keys,
        count=count if order is None else count[order],
        count_name=names["count"],
        covariates={column: Covariate(table, column, order) for column in others},
        source=table.name,
    )


def _read_wide(table: Table, names: dict[str, str], layout: wide.Layout) -> Rows:
    if "visit" in names:
        raise DataError(
            f"The visits of {table.name} are its columns {layout.counts[0]!r} and so on, so there "
            f"is no use for visit={names['visit']!r}. Leave it out."
        )
    names = {role: name for role, name in names.items() if role != "count"}
    if names == {"site": "site"} and table.find("site") is None:
        labels = numbered("site", len(table)).to_numpy()
        cells = {"site": labels if table.row_names is None else table.row_names}
        table = replace(table, cells=cells | table.cells)
    columns = _find_columns(table, names)
    keys = _read_keys(table, names, columns)
    others = [c for c in table.columns if c not in {*columns.values(), *layout.columns}]
    order = sorting(combined(keys))
    _check_repeats(table, {role: key.take(order) for role, key in keys.items()}, order, others)
    return wide.lengthen(table, layout, keys, order, others)


def _find_columns(table: Table, names: dict[str, str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role, name in names.items():
        column = table.find(name)
        if column is None:
            layouts = " (or y.1, y.2, ... for a wide table)" if role == name == "count" else ""
            raise DataError(
                f"There is no column {name!r}{layouts} in {table.name}. Name the {role} column "
                f"with {role}=. {suggestion(name, table.columns)}"
            )
        if column in roles:
            raise DataError(
                f"Column {column!r} cannot be both the {roles[column]} and the {role}. "
                "Name a different column for each."
            )
        roles[column] = role
    return {role: column for column, role in roles.items()}


def _read_keys(table: Table, names: dict[str, str], columns: dict[str, str]) -> dict[str, Key]:
    return {
        role: read_key(table, column, role, names[role])
        for role, column in columns.items()
        if role != "count"
    }


def _check_repeats(
    table: Table, keys: dict[str, Key], order: np.ndarray | None, others: list[str]
) -> None:
    """Refuse two rows with the same keys. `keys` are already sorted by `order`."""
    codes = combined(keys)
    repeats = codes[1:] == codes[:-1]
    if not repeats.any():
        return
    order = np.arange(len(table)) if order is None else order
    row = int(repeats.argmax())
    remedy = "Remove one of them, or correct its labels."
    if "period" not in keys and (column := _likely_period(table, codes, order, others)):
        remedy = (
            f"They differ in {column!r}: if that is the year or season, pass period={column!r}. "
            "Otherwise remove one of them, or correct its labels."
        )
    raise DataError(
        f"There are two rows for {describe(keys, row)}: {table.describe_row(order[row])} and "
        f"{table.describe_row(order[row + 1])}. {remedy}"
    )


def _likely_period(
    table: Table, codes: np.ndarray, order: np.ndarray, others: list[str]
) -> str | None:
    """A column that tells all repeated rows apart, and is named or repeats as a period would."""
    repeated = pd.Index(codes).duplicated(keep=False)
    candidates = []
    for column in others:
        try:
            found = table.distinct(column)
        except DataError:
            continue
        periods = found.codes[order][repeated]
        pairs = pd.Index(codes[repeated] * len(found.texts) + periods)
        named = any(word in column.lower() for word in _PERIOD_WORDS)
        # With one stray duplicate, any column that happens to differ would pass.
        if periods.min() >= 0 and pairs.is_unique and (named or repeated.mean() > 0.5):
            candidates.append((not named, len(found.texts), column))
    return min(candidates)[-1] if candidates else None
