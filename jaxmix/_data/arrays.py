"""Counts from arrays whose axes are site, period, visit and cell."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data.gather import gather
from jaxmix._data.keys import Key, describe, numbered
from jaxmix._data.labels import CellColumn, Everywhere
from jaxmix._data.rows import Covariate, Rows
from jaxmix._data.sources import copy_cells, is_polars, read_table
from jaxmix._data.table import Table
from jaxmix._data.values import Cells, text_of
from jaxmix._errors import DataError, counted, quoted

_SOURCE = "the arrays"


def read_arrays(
    counts: Any, covariates: Mapping[str, Any], sites: Any, periods: Any, cell_labels: Any
) -> Rows:
    """Lay arrays out long. `covariates` holds the user's mapping, or None, for each level."""
    cells = _rectangular(counts, "counts")
    split = cell_labels is not None
    if covariates["cell"] is not None and not split:
        raise DataError("cell_covariates needs cells=, with a label for each cell.")
    # The axes of the visits, which are all of them unless the last is for cells.
    outer = cells.shape[: cells.ndim - split]
    last = ", cell" if split else ""
    if not 1 <= len(outer) <= 3 or 0 in cells.shape:
        raise DataError(
            f"counts has shape {cells.shape}. It must be (site{last or ','}), (site, visit{last}) "
            f"or (site, period, visit{last}), with at least one of each."
        )
    if len(outer) < 3 and (periods is not None or covariates["period"] is not None):
        raise DataError(
            f"counts has shape {cells.shape}, which has no axis for periods. Shape it (site, "
            f"period, visit{last}); with one visit in each period, that is counts[:, :, None]."
        )
    given = {level: _named_arrays(arrays, level) for level, arrays in covariates.items()}
    listed = given["site"].pop("site", None)
    axes = {"site": _labels(listed if sites is None else sites, "site", len(cells))}
    if (
        sites is not None
        and listed is not None
        and list(map(text_of, listed)) != list(map(text_of, axes["site"]))
    ):
        raise DataError(
            "The column 'site' of site_covariates does not match sites. Put its rows in the order "
            "of the counts."
        )
    if len(outer) == 3:
        axes["period"] = _labels(periods, "period", cells.shape[1])
    axes["visit"] = numbered("visit", outer[-1] if len(outer) > 1 else 1)
    if split:
        axes["cell"] = _cell_labels(cell_labels, cells.shape[-1])
    _check_alignment(covariates["site"], axes["site"])

    shape = [len(labels) for labels in axes.values()]
    positions = dict(zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    keys = {role: Key(labels, positions[role]) for role, labels in axes.items()}
    order = None
    if "period" in axes and axes["period"].dtype.kind != "O":
        # Text has no order but the one given; numbers and dates are put in theirs.
        ranks = axes["period"].argsort()
        keys["period"] = Key(axes["period"][ranks], positions["period"])
        positions["period"] = ranks[positions["period"]]
        order = np.ravel_multi_index(tuple(positions.values()), shape)

    found: dict[str, Covariate] = {}
    for level, arrays in given.items():
        for name, array in arrays.items():
            if name in found or name in axes:
                raise DataError(
                    f"The name {name!r} in {level}_covariates is already that of a "
                    f"{'covariate' if name in found else 'key column'}. Rename it."
                )
            values = _rectangular(array, f"{level}_covariates[{name!r}]")
            own = _axes_of(name, values.shape, level, axes, cells.shape)
            if len(own) == len(axes):
                rows = order
            elif len(own) == 1:
                rows = positions[next(iter(own))]
            else:
                rows = np.ravel_multi_index([positions[role] for role in own], shape[: len(own)])
            found[name] = Covariate(_table(name, values, own), name, rows)
    count = _table("count", cells, axes).counts("count")
    cell = keys.pop("cell", None)
    records = Rows(keys, count if order is None else count[order], "count", found, _SOURCE)
    if cell is None:
        return records
    column = CellColumn("cell", tuple(cell.labels), True, cell.codes, Everywhere(_SOURCE))
    return gather(records, [column])


def _named_arrays(arrays: Any, level: str) -> dict[str, Any]:
    if arrays is None:
        return {}
    if isinstance(arrays, Mapping):
        return {str(name): array for name, array in arrays.items()}
    if isinstance(arrays, pd.DataFrame) or is_polars(arrays):
        return dict(read_table(arrays).cells)
    raise DataError(f"{level}_covariates must map names to arrays, as in {{'elev': elev}}.")


def _rectangular(array: Any, name: str) -> Cells:
    """Copy an array, padding the short rows of a ragged one with missing values."""
    if isinstance(array, pd.DataFrame) or (is_polars(array) and hasattr(array, "columns")):
        array = array.to_numpy()
    cells = copy_cells(array)
    if isinstance(array, list | tuple) and any(map(np.ma.isMaskedArray, array)):
        cells = np.fromiter(array, dtype=object)
    if cells.dtype != object or cells.ndim == 0:
        return cells
    flat = np.asarray(cells).ravel()
    nested = np.fromiter(map(pd.api.types.is_list_like, flat), dtype=bool)
    if not nested.any():
        return cells
    parts = {
        i: np.asarray(_rectangular(flat[i], name), dtype=object) for i in np.flatnonzero(nested)
    }
    parts = {i: part for i, part in parts.items() if part.size}
    if len({part.ndim for part in parts.values()}) > 1 or pd.notna(flat[~nested]).any():
        raise DataError(
            f"{name} mixes single values with lists. Nest every site equally deep, as in "
            "[[3, 1], [2]]."
        )
    inner = np.max([part.shape for part in parts.values()] or [(0,)], axis=0)
    padded = np.full((len(flat), *inner), None)
    for i, part in parts.items():
        padded[i][tuple(map(slice, part.shape))] = part
    return padded.reshape(*cells.shape, *inner)


def _labels(given: Any, role: str, size: int) -> pd.Index:
    if given is None:
        return numbered(role, size)
    cells = copy_cells(given)
    if cells.ndim != 1:
        raise DataError(f"{role}s must be a flat list of labels, one for each {role}.")
    labels = pd.Index(np.asarray(cells), name=role).infer_objects()
    if len(labels) != size:
        raise DataError(
            f"{role}s has {counted(len(labels), 'label')}, but counts has {counted(size, role)}. "
            "Give one label for each."
        )
    if labels.hasnans:
        raise DataError(f"Label {labels.isna().argmax() + 1} of {role}s is missing. Fill it in.")
    if (
        role == "period"
        and labels.dtype.kind == "O"
        and all(text_of(x).isdecimal() for x in labels)
    ):
        labels = labels.astype(np.int64)
    if not labels.is_unique:
        label = quoted(labels[labels.duplicated()][0])
        raise DataError(f"{role}s has the label {label} twice. Give each {role} its own.")
    return labels


def _cell_labels(given: Any, size: int) -> pd.Index:
    texts = list(map(text_of, _labels(np.array(given, dtype=object), "cell", size)))
    return _labels(texts, "cell", size)


def _check_alignment(covariates: Any, sites: pd.Index) -> None:
    """Covariates are matched to sites by position, which an index in another order contradicts."""
    for item in covariates.values() if isinstance(covariates, Mapping) else [covariates]:
        if isinstance(item, pd.DataFrame | pd.Series) and not isinstance(item.index, pd.RangeIndex):
            index = item.index
            if len(index) == len(sites) and sites.isin(index).all() and (index != sites).any():
                raise DataError(
                    "site_covariates is indexed by the sites, but in another order than the "
                    "counts. Reorder it with .loc[sites], or drop the index to match by position."
                )


def _axes_of(
    name: str, shape: tuple[int, ...], level: str, axes: dict[str, pd.Index], full: tuple[int, ...]
) -> dict[str, pd.Index]:
    """The axes that a covariate of this shape runs along."""
    by_level: dict[str, list[tuple[str, ...]]] = {
        "site": [("site",)],
        "period": [("site", "period"), ("period",)],
        "visit": [tuple(role for role in axes if role != "cell")],
        "cell": [tuple(axes), ("cell",)],
    }
    # Counts may lack the axis of visits, and then so may their covariates.
    as_counts = {"visit": full[:-1] if "cell" in axes else full, "cell": full}
    choices = by_level[level]
    shapes = [tuple(len(axes[role]) for role in roles) for roles in choices]
    for roles, wanted in zip(choices, shapes, strict=True):
        if shape == wanted or shape == as_counts.get(level):
            return {role: axes[role] for role in roles}
    allowed = " or ".join(
        f"{wanted}, one value for each {' and '.join(roles)}"
        for roles, wanted in zip(choices, shapes, strict=True)
    )
    raise DataError(
        f"{level}_covariates[{name!r}] has shape {shape}, but counts has shape {full}. "
        f"It must be {allowed}."
    )


def _table(name: str, cells: Cells, axes: dict[str, pd.Index]) -> Table:
    flat = cells.ravel() if isinstance(cells, np.ndarray) else cells
    size = math.prod(map(len, axes.values()))
    return Table(_SOURCE, {name: flat}, pd.RangeIndex(size), partial(_describe_row, axes))


def _describe_row(axes: dict[str, pd.Index], row: int) -> str:
    position = np.unravel_index([row], [len(labels) for labels in axes.values()])
    keys = {role: Key(axes[role], codes) for role, codes in zip(axes, position, strict=True)}
    return f"{_SOURCE} at {describe(keys, 0)}"
