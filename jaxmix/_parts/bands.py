"""Distances, exact or in bands, read from the data in units of the farthest one."""

import dataclasses
import itertools
import math
import re

import numpy as np

from jaxmix._errors import DataError, DataWarning, counted, warn
from jaxmix._parts.histories import summed_out
from jaxmix._parts.sheet import Layout, Sheet, totals, visits_listed

Breaks = tuple[float, ...]


def share_of(truncation: object) -> float | None:
    """The share of the detections that a truncation such as "10%" leaves out."""
    found = (
        re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", truncation) if isinstance(truncation, str) else None
    )
    return float(found[1]) / 100 if found and float(found[1]) < 100 else None


def of_bands(part: object, sheet: Sheet, breaks: Breaks, kept: Breaks) -> tuple[Layout, Sheet]:
    """Counts by band, of which only those within the `kept` breaks take part; and their sheet."""
    axis = sheet.axis(part, "band")
    assert sheet.counts is not None
    if len(axis.labels) != len(breaks) - 1:
        raise DataError(
            f"breaks={list(breaks)} gives {counted(len(breaks) - 1, 'band')}, but "
            f"{axis.describe()} has {len(axis.labels)}. Give both ends of every band, and rows for "
            "an empty one too."
        )
    if not axis.ordered:
        warn(
            f"The labels of {axis.describe()} were taken in that order, nearest first. If it is "
            "wrong, number them.",
            DataWarning,
        )
    inside = axis.codes < len(kept) - 1
    beyond = np.nansum(sheet.counts[~inside][:, ~np.isnan(sheet.total)])
    notices = (f"Left out {counted(int(beyond), 'animal')} beyond {kept[-1]:g}.",) if beyond else ()
    sheet = sheet.cut(inside)
    assert sheet.counts is not None
    band, total = sheet.axes[0].codes, totals(sheet, sheet.counts)
    blank = [np.isnan(sheet.counts[band == i]).all(axis=0) for i in range(len(kept) - 1)]
    gaps = np.flatnonzero(np.any(blank, axis=0) & ~np.isnan(total))
    layout = Layout(
        total,
        counts=sheet.counts,
        labels=tuple(axis.labels[code] for code in band),
        marks=_marks(kept, band),
        notices=notices + summed_out(sheet, gaps, axis),
        span=(kept[0], kept[-1]),
    )
    return layout, sheet


def _marks(breaks: Breaks, band: np.ndarray) -> dict[str, np.ndarray]:
    edges = np.array(breaks, dtype=float) / breaks[-1]
    common = {"inner": np.array(edges[0]), "log_outer": np.array(math.log(breaks[-1]))}
    return {"lower": edges[band], "upper": edges[band + 1], **common}


def of_distances(
    part: object, sheet: Sheet, breaks: Breaks | None, truncation: float | str | None, points: bool
) -> Layout:
    """Each animal's own distance, or with `breaks` its band."""
    if (distance := sheet.distance) is None:
        raise DataError(
            f"{type(part).__name__} needs each animal's distance, but {sheet.source} was read "
            "without. Name the column with distance=."
        )
    animal = sheet.total > 0
    measured = animal & ~np.isnan(distance)
    if not measured.any():
        raise DataError(f"There is nothing to fit: no row of {sheet.source} has a distance.")
    inner, outer = (0.0, distance[measured].max()) if breaks is None else (breaks[0], breaks[-1])
    if breaks is None and sheet.truncation is not None:
        outer = sheet.truncation
    if (share := share_of(truncation)) is not None:
        every = np.repeat(distance[measured], sheet.total[measured].astype(int))
        outer = float(np.quantile(every, 1 - share))
    elif truncation is not None:
        outer = float(truncation)
    if sheet.truncation is not None and outer > sheet.truncation:
        raise DataError(
            f"The detections were cut at {sheet.truncation:g}, so the model cannot reach {outer:g}."
        )
    far, near = (np.flatnonzero(animal & x) for x in (distance > outer, distance < inner))
    if len(far) and truncation is None:
        raise DataError(
            f"The distance {distance[far[0]]:g} at {visits_listed(sheet, far)} is beyond the last "
            f"break, {outer:g}. Add a band, or leave such animals out with truncation={outer:g}."
        )
    kept = measured & (distance <= outer) & (distance >= inner)
    if not (kept.any() and outer > 0):
        raise DataError(f"No distance in {sheet.source} lies above {inner:g} and within {outer:g}.")

    blank = np.flatnonzero(animal & ~measured)
    reasons = {f"a distance within {outer:g}": far, f"a distance from {inner:g} on": near}
    dropped = {k: rows for k, rows in (reasons | {"a distance": blank}).items() if len(rows)}
    notices = {
        reason: f"Left out {counted(int(sheet.total[rows].sum()), 'animal')} without {reason}: "
        f"{visits_listed(sheet, rows)}."
        for reason, rows in dropped.items()
    }
    # Only the truncation was asked for.
    if unasked := [text for reason, text in notices.items() if dropped[reason] is not far]:
        warn(" ".join(unasked), DataWarning)
    layout = Layout(
        np.where(kept, sheet.total, 0),
        dropped=dropped,
        notices=tuple(notices.values()),
        span=(inner, outer),
    )
    r = np.where(kept, distance, outer)
    if breaks is not None:
        return dataclasses.replace(
            layout,
            cell_of=np.maximum(np.searchsorted(breaks, r) - 1, 0),
            labels=tuple(f"{a:g}-{b:g}" for a, b in itertools.pairwise(breaks)),
            marks=_marks(breaks, np.arange(len(breaks) - 1)),
        )
    values, cell_of = np.unique(r / outer, return_inverse=True)
    # A point has no area at distance zero. The factor r involves no coefficient, so it is dropped.
    log_density = points * np.log(np.where(r > 0, r, 1) / outer) - math.log(outer)
    marks = {"distance": values, "inner": np.array(0.0), "log_outer": np.array(math.log(outer))}
    return dataclasses.replace(
        layout, cell_of=cell_of, marks=marks, constant=layout.total * log_density
    )
