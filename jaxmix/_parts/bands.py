"""Distances, exact or in bands, read from the data in units of the farthest one."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy.special import erfc

from jaxmix._errors import DataError, DataWarning, counted, warn
from jaxmix._kernels.breaks import band_of, beyond, cut_at_share, share_of, short_of
from jaxmix._parts.histories import summed_out
from jaxmix._parts.options import Numbers
from jaxmix._parts.sheet import Layout, Sheet, totals, visits_listed

_SCALES = np.geomspace(0.1, 1.5, 100)


def of_bands(part: object, sheet: Sheet, breaks: Numbers, kept: Numbers) -> tuple[Layout, Sheet]:
    """Counts by band, of which only those within the `kept` breaks take part; and their sheet."""
    axis = sheet.axis(part, "band")
    assert sheet.counts is not None
    # Animals that were tallied for this model have no bands beyond its truncation.
    breaks = breaks if sheet.truncation is None else kept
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
    far = int(np.nansum(sheet.counts[~inside][:, ~np.isnan(sheet.total)]))
    notices = (too_far(far, kept[-1]),) if far else ()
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
        span=(float(kept[0]), float(kept[-1])),
    )
    return layout, sheet


def too_far(animals: int, limit: int | float) -> str:
    """The notice of a truncation. It was asked for, so it lists no rows."""
    return f"Left out {counted(animals, 'animal')} beyond {limit:g}."


def half_normal(
    marks: Mapping[str, np.ndarray], animals: np.ndarray, points: bool
) -> tuple[float, float] | None:
    """The scale that best suits so many animals by band, and its chance, unless it is extreme."""
    edges = np.array([marks["lower"], marks["upper"]])[..., None] / (math.sqrt(2) * _SCALES)
    beyond_edge = np.exp(-(edges**2)) if points else erfc(edges)
    within, inner = np.maximum(beyond_edge[0] - beyond_edge[1], 1e-300), marks["inner"]
    whole = beyond_edge[0].max(axis=0) - beyond_edge[1].min(axis=0)
    best = int((animals @ np.log(within / whole)).argmax())
    if best in (0, len(_SCALES) - 1) or np.count_nonzero(animals) < 2:
        return None
    scale = _SCALES[best]
    area = 2 * scale**2 / (1 - inner**2) if points else scale * math.sqrt(math.pi / 2) / (1 - inner)
    return float(scale), float(area * whole[best])


def _labels(breaks: Numbers) -> tuple[str, ...]:
    """Each band's edges, to three digits or as many more as keep the narrowest band's width."""
    decimals = max(2 - math.floor(math.log10(np.diff(breaks).min())), 0)
    edges = [np.format_float_positional(float(x), decimals, trim="-") for x in breaks]
    return tuple(f"{a}-{b}" for a, b in itertools.pairwise(edges))


def _marks(breaks: Numbers, band: np.ndarray) -> dict[str, np.ndarray]:
    edges = np.array(breaks, dtype=float) / breaks[-1]
    common = {"inner": np.array(edges[0]), "log_outer": np.array(math.log(breaks[-1]))}
    return {"lower": edges[band], "upper": edges[band + 1], **common}


def _span(
    sheet: Sheet,
    distance: np.ndarray,
    measured: np.ndarray,
    breaks: Numbers | None,
    truncation: int | float | str | None,
) -> tuple[float, float]:
    """The distances between which animals are counted."""
    if breaks is not None:
        outer = breaks[-1]
    elif (share := share_of(truncation)) is not None:
        outer = cut_at_share(share, distance[measured], sheet.total[measured])
    else:
        outer = float(truncation or sheet.truncation or distance[measured].max())
    if sheet.truncation is not None and beyond(float(outer), sheet.truncation):
        raise DataError(
            f"The detections were cut at {sheet.truncation:g}, so the model cannot reach {outer:g}."
        )
    return float(breaks[0] if breaks else 0), float(outer)


def _first(sheet: Sheet, distance: np.ndarray, wrong: np.ndarray) -> str:
    row, more = int(wrong.argmax()), int(wrong.sum()) - 1
    others = f", like {more:,} more," if more else ""
    return f"The distance {distance[row]:.15g} in {sheet.describe(row)}{others}"


def of_distances(
    part: object,
    sheet: Sheet,
    breaks: Numbers | None,
    truncation: int | float | str | None,
    points: bool,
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
    inner, outer = _span(sheet, distance, measured, breaks, truncation)
    far, near = animal & beyond(distance, outer), animal & short_of(distance, inner)
    if far.any() and truncation is None:
        raise DataError(
            f"{_first(sheet, distance, far)} is beyond the last break, {outer:g}. Add a band, or "
            f"leave such animals out with truncation={outer:g}."
        )
    if near.any():
        raise DataError(
            f"{_first(sheet, distance, near)} is below the first break, {inner:g}. Start the "
            "breaks lower, or empty the distances below it."
        )
    if not ((kept := measured & ~far).any() and outer > 0):
        raise DataError(f"No distance in {sheet.source} lies above {inner:g} and within {outer:g}.")

    dropped, notices = {}, []
    if far.any():
        dropped[f"a distance within {outer:g}"] = np.flatnonzero(far)
        notices.append(too_far(int(sheet.total[far].sum()), outer))
    if len(blank := np.flatnonzero(animal & ~measured)):
        dropped["a distance"] = blank
        notices.append(
            f"Left out {counted(int(sheet.total[blank].sum()), 'animal')} with no distance: "
            f"{visits_listed(sheet, blank)}."
        )
        warn(notices[-1], DataWarning)
    layout = Layout(
        np.where(kept, sheet.total, 0),
        dropped=dropped,
        notices=tuple(notices),
        span=(inner, outer),
    )
    r = np.where(kept, np.minimum(distance, outer), outer)
    if breaks is not None:
        return dataclasses.replace(
            layout,
            cell_of=band_of(r, np.array(breaks, dtype=float)),
            labels=_labels(breaks),
            marks=_marks(breaks, np.arange(len(breaks) - 1)),
        )
    values, cell_of = np.unique(r / outer, return_inverse=True)
    # A point has no area at distance zero. The factor r involves no coefficient, so it is dropped.
    log_density = points * np.log(np.where(r > 0, r, 1) / outer) - math.log(outer)
    marks = {"distance": values, "inner": np.array(0.0), "log_outer": np.array(math.log(outer))}
    return dataclasses.replace(
        layout, cell_of=cell_of, marks=marks, constant=layout.total * log_density
    )
