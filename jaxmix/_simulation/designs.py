"""A design made ready for a model: bound, with a cell for everything that could be counted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmix._data import Counts, Detections, simulated
from jaxmix._errors import DataError, ModelError, suggestion
from jaxmix._formulas import parse_formula
from jaxmix._likelihood.bind import bind, check_arguments
from jaxmix._likelihood.binding import Binding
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
        design = simulated.filled(design, 1 + 0 * simulated.table_of(design))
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
    elif isinstance(animals, pd.Series) and (
        animals.index.name is not None or not animals.index.equals(pd.RangeIndex(len(animals)))
    ):
        values = np.full(len(counts.sites), np.nan)
        values[counts._locate(animals.index)] = pd.to_numeric(animals, errors="coerce")
        values = values[counts._site]
    elif not (shape := np.asarray(animals, dtype=object).shape):
        values = np.full(len(counts._site), animals)
    elif shape == (len(counts.sites),):
        values = pd.Series(list(animals)).to_numpy()[counts._site]
    else:
        raise DataError(f"animals has {np.prod(shape):,} values for {len(counts.sites):,} sites.")
    is_numeric = getattr(values.dtype, "kind", "O") in "iuf"
    numbers = values if is_numeric else np.full(len(values), np.nan)
    sound = (numbers >= 0) & (numbers < 1e8) & (numbers == np.floor(numbers))
    if len(bad := np.flatnonzero(binding.used & ~sound)):
        raise DataError(
            f"animals must be whole numbers from 0 up, but is {values[bad[0]]} at "
            f"{counts._describe_row(bad[0])}."
        )
    return np.where(binding.used, numbers, 0.0)


def truncated(model: Model, distance: float) -> Model:
    """A model of distances with another truncation."""
    plot = dataclasses.replace(model.detection._plot(), truncation=distance)
    return dataclasses.replace(model, detection=model.detection._with_plot(plot))


def at_fitted_reach(binding: Binding) -> Binding:
    """The binding with its truncation as the distance that it came to, for replicates to share."""
    span = binding.tally.layout.span
    if span is None or binding.model.detection._plot().breaks is not None:
        return binding
    return dataclasses.replace(binding, model=truncated(binding.model, float(span[1])))


def within_plot(binding: Binding) -> Detections:
    """A design of single animals, marked as cut where the model stops drawing distances."""
    data, span = binding.data, binding.tally.layout.span
    assert isinstance(data, Detections)
    return data if span is None else dataclasses.replace(data, _truncation=float(span[1]))


def on_animals(model: Model, source: Binding) -> Binding:
    """A model, bound so that it can be fitted to the single animals that another one draws."""
    if model.abundance is not None:
        raise ModelError("This study simulates single animals, so fit models without abundance.")
    data, span, plot = within_plot(source), source.tally.layout.span, model.detection._plot()
    if span is None:
        return bind(model, data)
    if any(data._distance_name in parse_formula(x.formula).variables for x in model._groups()):
        raise ModelError(
            f"This study draws {data._distance_name!r} afresh, so no formula in `fits` can use it. "
            "Fit the model to the replicates of `simulate` one by one."
        )
    reach = span[1]
    if plot is not None:
        if isinstance(plot.truncation, str):
            raise ModelError(
                f"truncation={plot.truncation!r} would give each replicate a plot of its own. In "
                f"`fits`, give it as a distance; the animals are drawn within {reach:g}."
            )
        reach = min(reach, plot.truncation or (plot.breaks or span)[-1])
    # New animals have their own distances, so none may be left out for the old one's.
    return bind(model, dataclasses.replace(data, _distance=np.where(source.used, reach, np.nan)))
