"""The one way in for tables: paths, pandas and Polars frames, and mappings of columns."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data.delimited import parse
from jaxmix._data.files import read_text
from jaxmix._data.table import Table, check_names, matching
from jaxmix._data.values import Cells, is_numeric
from jaxmix._errors import DataError, counted

_NAME, _FEW_COLUMNS = "the table", 8
# What Polars and pandas call the unnamed first column of R's write.csv.
_ROW_NAME_HEADERS = ("", "Unnamed: 0")


def read_table(
    source: Any,
    *,
    text_columns: Collection[str] = (),
    expected: Collection[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read a delimited file, or copy a frame or a mapping of columns.

    Columns named in `text_columns`, in any case, are labels even where they look like numbers.
    Those and the names in `expected` help to tell a file's header from a title above it.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111 - Path's raises on "~$book.csv"
        return parse(read_text(path, encoding), path.name, text_columns, expected)
    columns, index = _columns_of(source)
    columns = [(str(name).strip(), cells) for name, cells in columns]
    row_names = None
    if columns and columns[0][0] in _ROW_NAME_HEADERS:
        row_names = columns.pop(0)[1]
    elif index.nlevels == 1 and pd.api.types.is_string_dtype(index):
        row_names = index.to_numpy()
    names = [name for name, _ in columns]
    check_names(names, _NAME)
    as_text = frozenset(column for name in text_columns for column in matching(name, names))
    return Table(_NAME, dict(columns), index, _describe_row, row_names, text_columns=as_text)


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
        columns: list[tuple[Any, Cells]] = list(
            zip(source.columns, _frame_cells(source), strict=True)
        )
        columns += [(name, copy_cells(source.index.to_frame()[name])) for name in keys]
        return columns, source.index.copy()
    if is_polars(source) and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        return [(series.name, copy_cells(series)) for series in frame], pd.RangeIndex(len(frame))
    if isinstance(source, Mapping):
        return _mapping_columns(source)
    raise DataError(
        f"Cannot read a table from {type(source).__name__!r}. Give the path of a CSV file, a "
        "pandas or Polars frame, or a dict of columns."
    )


def _frame_cells(frame: pd.DataFrame) -> list[Cells]:
    """Copies of the columns. A table of species has hundreds of one type, which go together."""
    by_type: dict[Any, list[int]] = {}
    for i, dtype in enumerate(frame.dtypes):
        plain = isinstance(dtype, np.dtype) and dtype.kind in "iuf"
        by_type.setdefault(dtype.str if plain else i, []).append(i)  # type: ignore[union-attr]
    found: dict[int, Cells] = {}
    for places in by_type.values():
        if len(places) > _FEW_COLUMNS:
            found.update(
                zip(places, np.array(frame.iloc[:, places].to_numpy().T, order="C"), strict=True)
            )
        else:
            found.update((i, copy_cells(frame.iloc[:, i])) for i in places)
    return [found[i] for i in range(len(found))]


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
    # Polars' own to_pandas needs pyarrow.
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_numpy(), series.dtype.categories.to_list())
    if kind == "Categorical":
        return pd.Categorical(series.to_numpy(), series.drop_nulls().unique().sort().to_list())
    if kind in ("Struct", "Array", "Int128", "UInt128") or getattr(series.dtype, "time_zone", None):
        return np.fromiter(series.to_list(), dtype=object)
    return np.array(series.to_numpy())
