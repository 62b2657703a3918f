"""Counts from a table, long or wide."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from jaxmix._data import layouts, misreads, wide
from jaxmix._data.counts import Counts
from jaxmix._data.gather import check_labels, gather
from jaxmix._data.headers import are_years, unused_name
from jaxmix._data.keys import (
    Key,
    check_spellings,
    combined,
    count_off,
    numbered,
    read_key,
    runs,
    single,
    sorting,
)
from jaxmix._data.labels import CellColumn, Everywhere, read_cell_column
from jaxmix._data.repeats import check_repeats
from jaxmix._data.rows import Columns, Rows
from jaxmix._data.sources import read_table
from jaxmix._data.table import Table
from jaxmix._errors import DataError, suggestion


def read_counts(
    source: Any,
    *,
    count: str | Sequence[str] = "count",
    site: str = "site",
    visit: str | None = None,
    period: str | None = None,
    cell: str | Sequence[str] | None = None,
    absent: Literal["missing", "zero"] = "missing",
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> Counts:
    """Read repeated counts and their covariates.

    A long table has one row for each visit. A wide one, as R's unmarked writes it, has one row for
    each site (and period), with counts in `y.1, y.2, ...` and visit covariates in
    `date.1, date.2, ...`. Every column that is not named here is a covariate.

    Args:
        source: The path of a CSV, TSV, Excel or Parquet file, or a pandas or Polars frame. An
            array or a nested list is passed to `Counts.from_arrays`.
        count: The column of counts; or for a wide table the stem of its count columns, or a list
            of them in the order of the visits. `read_species` reads a column for each species.
        site: The column of site labels. A wide table can do without.
        visit: The column of visit labels. By default it is the column `visit`; without one, the
            rows of a site (and period) are its visits, in order.
        period: The column of years or seasons, if abundance can change between them. For a table
            with a column for each year, such as `2004` or `y.2004.1`, it is any new name.
        cell: The column that splits a visit's count by removal interval, detection history or
            distance band, or a pair such as ("band", "interval"). Without a visit column, each
            site (and period) then has one visit. For a wide table it is any name, and says that
            the numbered columns are the cells of one visit.
        absent: Whether a cell that a visit has no row for is "missing", or a count of "zero".
        encoding: A file's code page, such as "cp1250". UTF-8 and UTF-16 are recognised.
        sheet: A workbook's sheet, by name or by number from 1, if several hold tables.
        dayfirst: Whether 01/02/2014 is the first of February, where the dates do not show it.

    Raises:
        DataError: The table cannot be read as it is. The message says where, and what to do.
    """
    cells, listed = cell_names(cell, absent), _count_names(count)
    # A frame would look for the attribute among its columns, which is slow.
    if isinstance(source, list | tuple) or hasattr(type(source), "__array_namespace__"):
        if cells:
            raise DataError(
                "An array has no column for cell= to name. Make the cells its last axis, and label "
                "them with Counts.from_arrays(counts, cells=labels)."
            )
        if listed or (count, site, visit, period) != ("count", "site", None, None):
            raise DataError(
                "An array has no columns for count=, site=, visit= or period= to name. Shape it "
                "(site, visit) or (site, period, visit), and label it with Counts.from_arrays."
            )
        return Counts.from_arrays(source)
    count = listed[0] if listed else count
    table = read_table(
        source,
        text_columns=[str(site), *cells],
        expected=[str(count), f"{count}.1", "y.1"],
        encoding=encoding,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    return counts_in(table, key_names(site, period, visit, count), cells, absent, listed)


def key_names(site: Any, period: Any, visit: Any, count: Any) -> dict[str, str]:
    """The user's name for each role that has one."""
    given = {"site": site, "period": period, "visit": visit, "count": count}
    return {role: str(name) for role, name in given.items() if name is not None}


def counts_in(
    table: Table, names: dict[str, str], cells: list[str], absent: str, listed: Sequence[str] = ()
) -> Counts:
    """`read_counts` on a table that is in hand, with any count columns that were `listed`."""
    table.check_rows()
    if len(listed) > 1:
        layout = layouts.listed_layout(table, listed, names.get("period"))
        return Counts(_read_wide(table, names, layout, cells, listed=True))
    if found := layouts.find_layout(table, names["count"], names.get("period")):
        return Counts(_read_wide(table, names, found, cells))
    if table.find(names["count"]) is None:
        layouts.check_unread(table, names["count"], names.get("period"))
    return Counts(
        _read_long(table, names, cells, zero_absent=absent == "zero", listed=bool(listed))
    )


def _count_names(count: Any) -> list[str]:
    """The columns that `count` lists; none if it is one name."""
    if not pd.api.types.is_list_like(count):
        return []
    names = list(map(str, count))
    if not names or isinstance(count, set | frozenset | Mapping):
        raise DataError(f"count={count!r} must name a column, or list one for each visit in order.")
    return names


def cell_names(cell: Any, absent: Any) -> list[str]:
    """The columns that `cell` names, if it goes with `absent`."""
    if not isinstance(absent, str) or absent not in ("missing", "zero"):
        raise DataError(f"absent={absent!r} is not known. Give 'missing' or 'zero'.")
    if cell is None:
        if absent == "zero":
            raise DataError(
                "absent='zero' fills in the cells that a visit does not list, so it needs cell=. "
                "Without cells, give each visit that found nothing a row with a count of 0."
            )
        return []
    names = list(map(str, cell)) if pd.api.types.is_list_like(cell) else [str(cell)]
    if len(names) not in (1, 2) or not all(names) or isinstance(cell, set | frozenset):
        raise DataError(
            f"cell={cell!r} must name one column, or a pair such as ('band', 'interval')."
        )
    return names


def _read_long(
    table: Table, names: dict[str, str], cells: list[str], *, zero_absent: bool, listed: bool
) -> Rows:
    columns, cell_columns = _find_columns(table, names, cells)
    names, columns = _with_visit(table, names, columns, cell_columns)
    count = table.counts(columns["count"])
    keys = _read_keys(table, names, columns, row_a_visit="visit" in columns and not cells)
    labels = [read_cell_column(table, *pair) for pair in zip(cell_columns, cells, strict=True)]
    if labels:
        check_labels(labels, table.describe_row)
    others = table.without([*columns.values(), *cell_columns])
    order = sorting(combined(keys))
    keys = {role: key.take(order) for role, key in keys.items()}
    labels = [column.take(order) for column in labels]
    if "visit" in keys or labels:
        check_repeats(table, keys, order, others, labels, could_split=not labels)
    elif len(runs(combined(keys))[0]) < len(table):
        misreads.check_rows(table, keys, order, others)
    elif not listed:
        misreads.check_lone_column(table, columns["count"])
    if "visit" not in keys:
        name = unused_name("visit", [*names.values(), *cells])
        keys["visit"] = single(name, len(table)) if labels else count_off(name, combined(keys))
    rows = Rows(
        keys=keys,
        count=count if order is None else count[order],
        count_name=names["count"],
        covariates=Columns(table, others, order),
        source=table.name,
    )
    return gather(rows, labels, zero_absent=zero_absent) if labels else rows


def _read_wide(
    table: Table,
    names: dict[str, str],
    layout: layouts.Layout,
    cells: list[str],
    *,
    listed: bool = False,
) -> Rows:
    names = {role: name for role, name in names.items() if role != "count"}
    axes = _axes(table, names, layout, cells)
    unsaid = not cells and names.keys() == {"site"}
    names = {role: name for role, name in names.items() if role not in axes}
    if names == {"site": "site"} and table.find("site") is None:
        labels = numbered("site", len(table)).to_numpy()
        sites = {"site": labels if table.row_names is None else table.row_names}
        table = replace(table, cells=sites | table.cells)
    columns, _ = _find_columns(table, names, [])
    if "visit" not in axes:
        names, columns = _with_visit(table, names, columns, [])
    keys = _read_keys(table, names, columns, row_a_visit=True)
    others = table.without([*columns.values(), *layout.columns])
    order = sorting(combined(keys))
    try:
        check_repeats(table, {role: key.take(order) for role, key in keys.items()}, order, others)
    except DataError as error:
        if not listed:
            raise
        raise DataError(
            f"{error} A list for count= gives the visits of one species: for several species, "
            "use read_species."
        ) from None
    if unsaid:
        misreads.check_years(table, layout)
    if "visit" not in keys and "visit" not in axes:
        taken = [*names.values(), *axes.values()]
        keys["visit"] = single(unused_name("visit", taken), len(table))
    rows = wide.lengthen(table, layout, keys, order, others, axes)
    if not cells:
        return rows
    cell = rows.keys.pop("cell")
    numbers = tuple(map(str, cell.labels))
    return gather(rows, [CellColumn(cell.name, numbers, True, cell.codes, Everywhere(table.name))])


def _axes(
    table: Table, names: dict[str, str], layout: layouts.Layout, cells: list[str]
) -> dict[str, str]:
    """The role and the name of each key that a wide table has in its headers."""
    axes = {} if layout.periods is None else {"period": names["period"]}
    if layout.periods is not None and cells:
        raise DataError(
            f"The periods of {table.name} are its columns {layout.counts[0]!r} and so on, which "
            "cannot be cells too. Reshape the table to have a row for each site, period and cell."
        )
    if layout.visits is None:
        return axes
    if (
        "visit" in names
        and not cells
        and (table.find(names["visit"]) or not are_years(layout.visits))
    ):
        raise DataError(
            f"The visits of {table.name} are its columns {layout.counts[0]!r} and so on, so there "
            f"is no use for visit={names['visit']!r}. Leave it out."
        )
    if len(cells) > 1 or (cells and table.find(cells[0])):
        raise DataError(
            f"The counts of {table.name} are in its columns {layout.counts[0]!r} and so on. To "
            "read those as cells, give cell= one name that is not a column, such as 'interval'. "
            "Otherwise reshape the table to have a row for each cell."
        )
    return axes | ({"cell": cells[0]} if cells else {"visit": names.get("visit", "visit")})


def _find_columns(
    table: Table, names: dict[str, str], cells: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The column for each role in `names`, and those of the cells."""
    if names.get("count") == "count" and table.find(names["site"]) and not table.find("count"):
        raise DataError(
            f"There is no column 'count' (or y.1, y.2, ... for a wide table) in {table.name}. Name "
            f"the count column with count=. {suggestion('count', table.columns)}"
        )
    found = table.find_all([*names.items(), *(("cell", name) for name in cells)])
    return dict(zip(names, found, strict=False)), found[len(names) :]


def _with_visit(
    table: Table, names: dict[str, str], columns: dict[str, str], cells: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Take the column `visit` for the visits, unless it has another use."""
    found = None if "visit" in names else table.find("visit")
    if found and found not in [*columns.values(), *cells]:
        return names | {"visit": "visit"}, columns | {"visit": found}
    return names, columns


def _read_keys(
    table: Table, names: dict[str, str], columns: dict[str, str], *, row_a_visit: bool
) -> dict[str, Key]:
    """`row_a_visit` says that no two rows can have the same keys."""
    keys = {
        role: read_key(table, column, role, names[role])
        for role, column in columns.items()
        if role != "count"
    }
    if table.decimal is not None:
        visits = combined(keys | {"site": single("site", len(table))}) if row_a_visit else None
        check_spellings(table, columns["site"], keys["site"], visits)
    return keys
