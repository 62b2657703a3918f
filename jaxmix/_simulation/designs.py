"""A design made ready for a model: bound, with a cell for everything that could be counted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmix._data import Counts, Detections, simulated
from jaxmix._errors import DataError, ModelError, suggestion
from jaxmix._likelihood.binding import Binding, bind, check_arguments
from jaxmix._likelihood.recount import recounted
from jaxmix._parts import Model


def _axes(counts: Counts) -> dict[str, tuple[str, ...]]:
    cells = counts._cells
    return {} if cells is None else dict(zip(cells.names, cells.labels, strict=True))


def _with_every_cell(model: Model, counts: Counts) -> Counts:
    had = _axes(counts)
    wanted = model.detection._cells_for(had)
    return counts if wanted == had else simulated.with_cells(counts, wanted)


def completed(binding: Binding) -> Binding:
    """The binding, on a table that has room for any replicate."""
    if binding.tally.layout.cell_of is not None:
        return binding
    counts = _with_every_cell(binding.model, binding.counts)
    return binding if counts is binding.data else recounted(binding, counts)


def bound(model: Model, design: Counts | Detections, animals: Any) -> Binding:
    """A model on a design. With `animals`, the design's own counts do not matter."""
    check_arguments(model, design)
    if animals is not None and model.abundance is not None:
        raise ModelError("animals= is for a model without an abundance part, and this has one.")
    if isinstance(design, Detections):
        if animals is not None:
            raise ModelError(
                "animals= gives the number at each site, so it needs a design of sites, such as "
                "survey_design(...), and not one row an animal."
            )
        return completed(bind(model, design))
    if model.abundance is None and animals is None and not np.nansum(design._count):
        raise ModelError(
            "A model without abundance does not say how many animals there are. Give the true "
            "number at each site with animals=."
        )
    plot = model.detection._plot()
    if animals is not None and plot is not None and plot.breaks is None:
        if not isinstance(plot.truncation, int | float):
            raise ModelError(
                "Exact distances need a plot to lie in: give Distance its truncation=."
            )
        timed = plot is not model.detection
        occasions = len(model.detection._cells_for(_axes(design))["interval"]) if timed else 0
        return bind(model, simulated.one_at_each_visit(design, plot.truncation / 2, occasions))
    design = _with_every_cell(model, design)
    if animals is not None:
        design = simulated.with_counts(design, 1 + 0 * simulated.table_of(design))
    return bind(model, design)


def animals_by_row(binding: Binding, animals: Any) -> Float[np.ndarray, " row"]:
    """The user's true numbers: one for all, one for each site, or a column's name."""
    counts = binding.counts
    values: Any
    if isinstance(animals, str):
        if animals not in counts._columns:
            raise DataError(
                f"The design has no column {animals!r}. {suggestion(animals, counts._columns)}"
            )
        values = counts._column(animals, "visit")
    elif isinstance(animals, pd.Series) and not isinstance(animals.index, pd.RangeIndex):
        values = np.full(len(counts.sites), np.nan)
        values[counts._locate(animals.index)] = pd.to_numeric(animals, errors="coerce")
        values = values[counts._site]
    elif np.ndim(animals) == 1 and len(animals) == len(counts.sites):
        values = np.asarray(animals)[counts._site]
    elif np.ndim(animals) == 0:
        values = np.full(len(counts._site), animals)
    else:
        raise DataError(f"animals has {np.size(animals):,} values for {len(counts.sites):,} sites.")
    numbers = (
        values if getattr(values.dtype, "kind", "O") in "iuf" else np.full(len(values), np.nan)
    )
    if len(
        bad := np.flatnonzero(
            binding.used & ~((numbers >= 0) & (numbers < 1e8) & (numbers % 1 == 0))
        )
    ):
        raise DataError(
            f"animals must be whole numbers from 0 up, but is {values[bad[0]]} at "
            f"{counts._describe_row(bad[0])}."
        )
    return np.where(binding.used, numbers, 0.0)


def at_fitted_reach(binding: Binding) -> Binding:
    """The binding with its truncation as the distance that it came to, for replicates to share."""
    detection, span = binding.model.detection, binding.tally.layout.span
    if span is None or (plot := detection._plot()).breaks is not None:
        return binding
    detection = detection._with_plot(dataclasses.replace(plot, truncation=float(span[1])))
    return dataclasses.replace(
        binding, model=dataclasses.replace(binding.model, detection=detection)
    )
