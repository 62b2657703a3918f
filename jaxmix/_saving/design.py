"""A model on its data: the counts that it used, its coefficients, and a basis for them.

Formulas are read and evaluated afresh on loading. A maximum is kept as coordinates in a basis that
is saved with it, since coefficients of year and year² would lose half their digits on the way back.
"""

import dataclasses
import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxmix._data import Counts, Detections
from jaxmix._errors import DataError, DataWarning, listing, silenced, warn
from jaxmix._likelihood import tally
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Coefficients
from jaxmix._parts import Model
from jaxmix._saving.checks import Record, array, positions, require, texts, value
from jaxmix._saving.fields import fields_record, on_fields

# Rounding moves the ends of a column by far less than this share of its size.
_SAME = 1e-4


def design_record(binding: Binding) -> Record:
    """What a binding has beyond its model and its data."""
    kept, coefficients = binding.tally, binding.coefficients
    whole = kept.counts is None or kept.counts is kept.layout.counts
    return {
        "used": kept.used,
        "cells_used": None if whole else ~np.isnan(kept.counts),  # type: ignore[arg-type]
        "lacking": [{"column": name, "rows": rows} for name, rows in binding.lacking.items()],
        "coefficients": coefficients.names,
        "ranges": _ranges(coefficients),
        "basis": coefficients.transform,
        "fields": fields_record(coefficients),
    }


def read_design(record: Record, model: Model, data: Counts | Detections) -> Binding:
    """The binding that `design_record` describes. The user has had its warnings already."""
    with silenced():
        binding = bind(model, data, like=_held_to(record, model, data))
    names, own = texts(record, "coefficients"), binding.coefficients
    if names != own.names:
        raise DataError(
            f"Its coefficients are {listing(names)}, but its model and data give "
            f"{listing(own.names)}. If the file has been edited, go back to the original."
        )
    ranges = array(record, "ranges", float, own.n_fixed, 2)
    moved = np.abs(_ranges(own) - ranges).max(axis=1) > _SAME * np.abs(ranges).max(axis=1) + 1e-8
    if moved.any():
        warn(
            f"The columns of {listing([names[i] for i in np.flatnonzero(moved)])} are not as they "
            "were when this result was saved, so its predictions will differ. Fit it again.",
            DataWarning,
        )
    if "fields" in record:
        binding = on_fields(binding, record["fields"])
    return _in_basis(binding, array(record, "basis", float, len(names), len(names)))


def by_name(coefficients: Coefficients, values: Mapping[int, Any]) -> Record:
    """Values by position, under their coefficients' names."""
    return {coefficients.names[position]: x for position, x in values.items()}


def places(coefficients: Coefficients, names: Iterable[str]) -> list[int]:
    """The positions of some coefficients."""
    return [coefficients.position(name, "The file") for name in names]


def _held_to(record: Record, model: Model, data: Counts | Detections) -> Any:
    """All that `bind` reads of a binding that it is to be like. A search's may have had fewer."""
    layout = tally.read(model, data)[1]
    total, cells, size = layout.total, layout.counts, len(layout.total)
    if record["cells_used"] is not None and cells is not None:
        cells = np.where(array(record, "cells_used", bool, *cells.shape), cells, np.nan)
        total = np.nansum(cells, axis=0)
    used = array(record, "used", bool, size)
    require(not np.isnan(total[used]).any(), "a count that is used is missing")
    lacking = {
        value(x, "column", str): positions(x, "rows", range(size), None) for x in record["lacking"]
    }
    return types.SimpleNamespace(tally=tally.Tally(layout, used, total, cells), lacking=lacking)


def _ranges(coefficients: Coefficients) -> np.ndarray:
    """The least and the most of each column of the design matrices, on the rows in use."""
    found = [
        coefficients.inverse[p.span, p.span].T @ p.columns[:, p.used]
        for p in coefficients.predictors.values()
    ]
    return np.array([(x.min(), x.max()) for each in found for x in each]).reshape(-1, 2)


def _in_basis(binding: Binding, basis: np.ndarray) -> Binding:
    found = binding.coefficients.in_basis(basis)
    require(np.array_equal(found.transform, basis), "the basis mixes groups of coefficients")
    return dataclasses.replace(binding, coefficients=found)
