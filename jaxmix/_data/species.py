"""Several species' counts from one table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from jaxmix._data import layouts
from jaxmix._data.counts import Counts
from jaxmix._data.read import cell_names, counts_in, key_names
from jaxmix._data.rows import Columns, Rows
from jaxmix._data.sources import read_table
from jaxmix._data.table import Table
from jaxmix._errors import DataError, DataWarning, noting, silenced, suggestion, warn


def read_species(
    source: Any,
    species: Sequence[str] | slice,
    *,
    site: str = "site",
    visit: str | None = None,
    period: str | None = None,
    cell: str | Sequence[str] | None = None,
    absent: Literal["missing", "zero"] = "missing",
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> dict[str, Counts]:
    """Read a table that has a column of counts for each species, for `fit_many`.

    Each name gets what `read_counts(source, count=name)` would give it, but the table is read
    once, and no warning is repeated. The other options are those of `read_counts`.

    Args:
        source: The path of a CSV, TSV, Excel or Parquet file, or a pandas or Polars frame.
        species: The columns, or in a wide table their stems. `slice("Robin", "Wren")` takes those
            two columns and all between, and an end of None runs to the table's edge.

    Raises:
        DataError: The table cannot be read as it is. The message says where, and what to do.
    """
    cells, given = cell_names(cell, absent), _given(species)
    table = read_table(
        source,
        text_columns=[str(site), *cells],
        expected=[x for name in given[:2] for x in (name, f"{name}.1")],
        encoding=encoding,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    found: dict[str, Counts] = {}
    told: set[str] = set()
    for name in _between(table, species) if isinstance(species, slice) else given:
        names, first = key_names(site, period, visit, name), next(iter(found.values()), None)
        with silenced(), noting() as notes:
            rows = None if first is None else _recounted(first._rows, table, names)
            found[name] = Counts(rows) if rows else counts_in(table, names, cells, absent)
        for note in notes:
            if note not in told:
                told.add(note)
                warn(note, DataWarning)
    return found


def _given(species: Any) -> list[str]:
    """The names that the user gave: all of a list's, or the ends of a range."""
    if isinstance(species, slice):
        ends = [x for x in (species.start, species.stop) if x is not None]
        if species.step is None and ends and all(isinstance(x, str) for x in ends):
            return ends
    elif pd.api.types.is_list_like(species, allow_sets=False):
        names = list(map(str, species))
        if names and all(names) and len(set(names)) == len(names):
            return names
    raise DataError(
        "species should name one or more columns, each of them once, as in ['Robin', 'Wren'], or "
        "the ends of a range of them, as in slice('Robin', 'Wren')."
    )


def _between(table: Table, ends: slice) -> list[str]:
    table.check_rows()
    places = [0, len(table.columns) - 1]
    for i, name in enumerate((ends.start, ends.stop)):
        if name is None:
            continue
        if (column := table.find(name)) is None:
            advice = suggestion(name, table.columns)
            raise DataError(f"There is no column {name!r} in {table.name}. {advice}")
        places[i] = table.columns.index(column)
    if places[0] > places[1]:
        raise DataError(f"{ends.start!r} comes after {ends.stop!r} in {table.name}. Swap them.")
    return list(table.columns[places[0] : places[1] + 1])


def _recounted(rows: Rows, table: Table, names: dict[str, str]) -> Rows | None:
    """A long table's rows with another column as their counts. None if their keys may differ."""
    name = names["count"]
    if rows.cells is not None or not isinstance(rows.covariates, Columns):
        return None
    column = table.find(name)
    if column is None or column not in rows.covariates:
        return None
    if layouts.find_layout(table, name, names.get("period")):
        return None
    order, counts = rows.covariates[column].rows, table.counts(column)
    others = {*rows.covariates, table.find(rows.count_name)} - {column}
    return replace(
        rows,
        count=counts if order is None else counts[order],
        count_name=name,
        covariates=Columns(table, filter(others.__contains__, table.columns), order),
    )
