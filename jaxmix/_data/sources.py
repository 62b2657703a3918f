"""The one way in for tables: paths, pandas and Polars frames, and mappings of columns."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data.delimited import parse
from jaxmix._data.encodings import decode
from jaxmix._data.files import kind_of, read_bytes
from jaxmix._data.headers import check_names, label_columns
from jaxmix._data.margins import Place
from jaxmix._data.parquet import read_parquet
from jaxmix._data.sharing import held, shared
from jaxmix._data.table import Table
from jaxmix._data.values import Cells, factorize, is_numeric, text_of
from jaxmix._data.workbooks import read_workbook
from jaxmix._errors import DataError, counted
from jaxmix._paths import expanded

_NAME = "the table"
# What Polars and pandas call the unnamed first column of R's write.csv.
_ROW_NAME_HEADERS = ("", "Unnamed: 0")


def read_table(
    source: Any,
    *,
    text_columns: Collection[str] = (),
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Read a file of text, a workbook or Parquet, or copy a frame or a mapping of columns.

    Columns named in `text_columns`, in any case, are labels even where they look like numbers.
    Those and the names in `expected` help to tell a file's header from a title above it.
    """
    if not isinstance(dayfirst, bool | np.bool_ | None):
        raise DataError(f"dayfirst takes True or False, not {dayfirst!r}.")
    data, name, kind = b"", _NAME, "frame"
    if isinstance(source, str | os.PathLike):
        path = expanded(source)
        data, name = read_bytes(path), path.name
        kind = kind_of(data)
    if kind == "workbook":
        table = read_workbook(data, name, sheet, text_columns, expected)
    elif sheet is not None:
        raise DataError(f"sheet={sheet!r} is for a workbook, and {name} is not one. Leave it out.")
    elif kind == "text":
        text = decode(data, name, encoding)
        del data
        table = parse(text, name, text_columns, expected)
    elif kind == "parquet":
        table = _as_file(_copied(read_parquet(data, name), name, text_columns))
    else:
        table = _copied(source, name, text_columns)
    table = shared(table)
    return table if dayfirst is None else replace(table, dayfirst=bool(dayfirst))


def _copied(source: Any, name: str, text_columns: Collection[str]) -> Table:
    columns, index = _columns_of(source)
    columns = [(str(header).strip(), cells) for header, cells in columns]
    row_names = None
    if columns and columns[0][0] in _ROW_NAME_HEADERS:
        row_names = columns.pop(0)[1]
    elif index.nlevels == 1 and pd.api.types.is_string_dtype(index):
        row_names = index.to_numpy()
    names = [header for header, _ in columns]
    check_names(names, name)
    as_text = label_columns(text_columns, names)
    return Table(name, dict(columns), index, _describe_row, row_names, text_columns=as_text)


def _as_file(table: Table) -> Table:
    """A frame that came from a file. Its labels and dates are text, as they would be in a CSV."""

    def as_text(cells: Cells) -> Cells:
        codes, found = factorize(cells)
        return np.array([*map(text_of, found), np.nan], dtype=object)[codes]

    def holds_dates(cells: Any) -> bool:
        timed = isinstance(cells, np.ndarray) and cells.dtype.kind == "M"
        return timed and bool(((cells == cells.astype("M8[D]")) | np.isnat(cells)).all())

    spelled = {
        name: as_text(cells)
        for name, cells in table.cells.items()
        if holds_dates(cells) or (name in table.text_columns and is_numeric(cells))
    }
    return replace(
        table,
        cells=table.cells | spelled,
        index=pd.RangeIndex(len(table)),
        describe_row=Place(table.name, "row").rows(np.arange(1, len(table) + 1, dtype=np.int32)),
        decimal=".",
    )


def is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def copy_cells(column: Any) -> Cells:
    """A private copy of a pandas or Polars column, an array or a list, of any shape."""
    if is_polars(column):
        return _polars_cells(column)
    if isinstance(column, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(column.dtype, np.dtype):
            return np.array(column)
        array: Any = getattr(column, "array", column)
        if array.dtype.kind not in "biuf":
            return array.copy()
        return np.array(array.to_numpy(float, na_value=np.nan) if array.isna().any() else array)
    if isinstance(column, np.ma.MaskedArray):
        cells = column.data.astype(float if is_numeric(column) else object)
        cells[np.ma.getmaskarray(column)] = np.nan
        return cells
    try:
        cells = np.array(column)
    except ValueError:
        return np.fromiter(column, dtype=object)
    # NumPy would otherwise spell out the numbers and NaNs in a list that also has text.
    return np.array(column, dtype=object) if cells.dtype.kind in "US" else cells


def _describe_row(row: int) -> str:
    return f"row {row + 1} of {_NAME}"


def _columns_of(source: Any) -> tuple[list[tuple[Any, Cells]], pd.Index]:
    if isinstance(source, pd.DataFrame):
        # After set_index or groupby, the keys are in the index.
        keys = [name for name in source.index.names if name is not None and name not in source]
        columns = _frame_columns(source)
        columns += [(name, copy_cells(source.index.to_frame()[name])) for name in keys]
        return columns, source.index.copy()
    if is_polars(source) and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        return [(series.name, copy_cells(series)) for series in frame], pd.RangeIndex(len(frame))
    if isinstance(source, Mapping):
        return _mapping_columns(source)
    raise DataError(
        f"Cannot read a table from {type(source).__name__!r}. Give the path of a file, a "
        "pandas or Polars frame, or a dict of columns."
    )


def _frame_columns(frame: pd.DataFrame) -> list[tuple[Any, Cells]]:
    """Each header with a copy of its column, which may be one that was made before."""
    # A Series for each of hundreds of species takes longer than all the rest of reading. The way
    # round that is private to pandas, so it may go.
    bare = getattr(type(frame), "_iter_column_arrays", None)
    columns = bare(frame) if bare else (x for _, x in frame.items())
    return [
        (name, copy_cells(cells) if (old := held(name, cells)) is None else old)
        for name, cells in zip(frame.columns.tolist(), columns, strict=True)
    ]


def _mapping_columns(source: Mapping[Any, Any]) -> tuple[list[tuple[Any, Cells]], pd.Index]:
    columns = {name: copy_cells(column) for name, column in source.items()}
    sizes = {name: len(cells) for name, cells in columns.items() if cells.ndim}
    first, size = next(iter(sizes.items()), (None, 1))
    for name, cells in columns.items():
        if cells.ndim > 1:
            raise DataError(f"Column {name!r} has shape {cells.shape}. Give it one value a row.")
        if cells.ndim == 0:
            columns[name] = np.repeat(np.asarray(cells), size)
        elif len(cells) != size:
            raise DataError(
                f"Column {name!r} has {counted(len(cells), 'value')}, but {first!r} has {size:,}. "
                "Make them the same length, or give a single value for all rows."
            )
    return list(columns.items()), pd.RangeIndex(size)


def _polars_cells(series: Any) -> Cells:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_numpy(), series.dtype.categories.to_list())
    if kind == "Categorical":
        return pd.Categorical(series.to_numpy(), series.drop_nulls().unique().sort().to_list())
    if kind in ("Struct", "Array", "Int128", "UInt128") or getattr(series.dtype, "time_zone", None):
        return np.fromiter(series.to_list(), dtype=object)
    return np.array(series.to_numpy())
