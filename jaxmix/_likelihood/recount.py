"""A bound model with other counts in the same places. Its coefficients keep their meaning."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxmix._data import Counts, Detections
from jaxmix._errors import DataError, silenced
from jaxmix._likelihood import tally, units
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Coefficients
from jaxmix._likelihood.tally import Tally
from jaxmix._parts.sheet import Layout, Sheet

# What depends on where counts were made, and not on what they were.
_LAID_OUT = ("kinds", "visits", "rows", "known", "first", "last", "reach", "row_index")


def _tally(binding: Binding, layout: Layout, rows: np.ndarray) -> Tally:
    """New counts under the old mask. `rows` are the old rows that they stand in."""
    old, total, cells = binding.tally, layout.total, layout.counts
    if old.has_lost_cells and old.counts is not None and cells is not None:
        cells = np.where(np.isnan(old.counts[:, rows]), np.nan, cells)
        total = np.nansum(cells, axis=0)
    used = old.used[rows] & (total > 0 if binding.model.abundance is None else ~np.isnan(total))
    return Tally(layout, used, total, cells)


def recounted(
    binding: Binding, data: Counts | Detections, parents: Int[np.ndarray, " row"] | None = None
) -> Binding:
    """The binding on new data: the same rows, or rows that each have an old row's covariates."""
    with silenced():
        counts, layout = tally.read(binding.model, data)
    kept = _tally(binding, layout, np.arange(len(layout.total)) if parents is None else parents)
    homes = (
        {} if parents is None else dict.fromkeys(("populations", "origins"), units.surveys(counts))
    )
    new = dataclasses.replace(binding, data=data, counts=counts, tally=kept, **homes)  # type: ignore[arg-type]

    positive = np.flatnonzero(kept.used & (kept.total > 0))
    predictors, effects = {}, binding.coefficients.effects
    if effects and parents is not None:
        # Random effects need a predictor for each animal, so the old ones cannot be shared.
        with silenced():
            return _in_old_coordinates(bind(binding.model, data), binding.coefficients)
    for name, p in binding.coefficients.predictors.items():
        if parents is not None and p.pattern is not None:
            p = dataclasses.replace(p, pattern=p.pattern[parents])
        telling = np.zeros(len(p.used), dtype=bool)
        if p.group.level == "visit":
            telling[p.places(positive)] = True
        elif p.group.level == "step":
            telling.reshape(len(new.origins), -1)[new.origins.of_row[positive]] = True
        else:
            home = new.populations if p.group.level == "survey" else new.origins
            telling[home.of_row[positive]] = True
        predictors[name] = dataclasses.replace(p, telling=telling & p.used)
    lacking = binding.lacking if parents is None else {}
    new = dataclasses.replace(new, coefficients=Coefficients(predictors, effects), lacking=lacking)
    if binding.model.abundance is not None and kept.layout.labels == binding.tally.layout.labels:
        vars(new).update({name: x for name, x in vars(binding).items() if name in _LAID_OUT})
    return new


def _in_old_coordinates(new: Binding, old: Coefficients) -> Binding:
    if new.coefficients.names != old.names:
        raise DataError("No animal was seen at some level of a factor.")
    return dataclasses.replace(new, coefficients=new.coefficients.in_basis(old.transform))


def stacked(binding: Binding, tables: Float[np.ndarray, "replicate *cell row"]) -> Tally:
    """Several tables of counts as one tally, replicate after replicate along its rows."""
    rows = np.tile(np.arange(tables.shape[-1]), len(tables))
    flat = np.moveaxis(tables, 0, -2).reshape(*tables.shape[1:-1], -1)
    sheet: Sheet = tally.sheet_of(binding.counts)
    sheet = sheet._replace(describe=lambda i: binding.counts._describe_row(rows[i]))
    if (cells := binding.counts._cells) is None:
        sheet = sheet._replace(total=flat)
    else:
        total = dataclasses.replace(cells, count=flat).totals()
        sheet = sheet._replace(total=total, counts=flat, listed=cells.listed[:, rows])
    with silenced():
        return _tally(binding, binding.model.detection._layout(sheet), rows)
