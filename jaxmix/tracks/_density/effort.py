"""Each count's effort: the crossings expected of it at one animal per km² of reference habitat."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmix._batches import spans
from jaxmix._errors import DataError, DataWarning, ModelError, counted, listing, warn
from jaxmix.tracks._density.land import Land, shares, tally
from jaxmix.tracks._geo import courses
from jaxmix.tracks._geo.extra import SHAPES_LOCK, need
from jaxmix.tracks._geo.habitat import Habitat
from jaxmix.tracks._geo.system import Points, apart
from jaxmix.tracks._tables.surveys import SHAPES, Surveys

_POINTS, _COURSES_AT_ONCE = 120, 2048


class Effort(NamedTuple):
    """The counts that can be used, and what is expected of them."""

    surveys: Surveys
    expected: Float[np.ndarray, " row"]
    inside: Float[np.ndarray, " row"]  # the share of the transect that is in the region
    habitats: Float[np.ndarray, "row habitat"] | None  # their shares of that, if they are known


def effort_of(surveys: Surveys, land: Land, daily_distance: float) -> Effort:
    inside, habitats = np.ones(len(surveys)), None
    if land.is_placed and (land.region is not None or land.habitat is not None):
        counts = _sampled(surveys, land)
        inside = counts.sum(axis=1) / _POINTS
        if land.region is not None and (inside == 0).mean() > 0.5:
            error = apart(surveys._layer, land.region._layer)
            hint = " For a part of the study area, use total(polygon=) on the result."
            raise DataError(f"{error}{hint * bool(inside.any())}")
        if land.habitat is not None:
            habitats = _habitats(surveys, land, land.habitat, counts)
    elif land.habitat is not None:
        _without_courses(land, None)
    weight = np.ones(len(surveys)) if habitats is None else habitats @ land.weight_draws[0]
    _left_out(surveys, inside == 0, "outside the region")
    _left_out(surveys, (inside > 0) & (weight < 1e-6), "in habitat with a weight of 0")
    keep = np.flatnonzero((inside > 0) & (weight >= 1e-6))
    if not keep.size:
        raise DataError("Every transect lies in habitat with a weight of 0.")
    # Equation 1 of Jousimo and Ovaskainen (2016).
    expected = 2 / math.pi * daily_distance * surveys._length * surveys._days * inside * weight
    habitats = None if habitats is None else habitats[keep]
    return Effort(surveys._take(keep), expected[keep], inside[keep], habitats)


def _habitats(
    surveys: Surveys, land: Land, habitat: Habitat, counts: np.ndarray
) -> np.ndarray | None:
    """Each transect's shares, or None if their courses are not known."""
    if counts[:, 0].sum() > counts.sum() / 2:
        raise apart(surveys._layer, habitat._layer)
    if surveys._shape is not None or surveys._lines is not None:
        if (off := counts[:, 0] > counts.sum(axis=1) / 2).any():
            warn(
                f"{habitat._name} has no value along most of {_named(surveys, off)}. The rest of "
                "each, or else the other transects, stand in for it.",
                DataWarning,
            )
        return shares(counts)
    _without_courses(land, counts.sum(axis=0)[1:])
    return None


def _without_courses(land: Land, centres: np.ndarray | None) -> None:
    is_reference, advice = land.weight_draws[0] == 1, "or give read_surveys a shape= or geometry="
    if not is_reference.any():
        raise ModelError(
            f"No habitat has a weight of 1. Give that to the transects' own, {advice}."
        )
    if centres is not None and (share := centres[is_reference].sum() / centres.sum()) < 0.5:
        warn(
            f"The transects are taken to lie in habitat of weight 1, but only {share:.0%} of their "
            f"centres do. Make their own habitat the reference, {advice}.",
            DataWarning,
        )


def _named(surveys: Surveys, which: np.ndarray) -> str:
    labels = surveys._transect.labels[np.unique(surveys._transect.codes[which])]
    names = listing([repr(str(x)) for x in labels[:6]], 6, len(labels))
    return f"{counted(len(labels), 'transect')} ({names})"


def _left_out(surveys: Surveys, which: np.ndarray, reason: str) -> None:
    if which.any():
        count = counted(int(which.sum()), "count")
        warn(f"Left out {count} of {_named(surveys, which)} {reason}.", DataWarning)


def _sampled(surveys: Surveys, land: Land) -> Float[np.ndarray, "row kind"]:
    """How many of the points along each transect are in the region, by kind of habitat."""
    shape = np.full(len(surveys), -1) if surveys._shape is None else surveys._shape
    table = pd.DataFrame(np.c_[surveys._coordinates(), surveys._length, surveys._bearing, shape])
    if surveys._lines is not None:
        table["line"] = need("shapely").to_wkb(surveys._lines)
    course = table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()
    first, found = np.unique(course, return_index=True)[1], []
    for span in spans(len(first), _COURSES_AT_ONCE):
        points = _along(surveys._take(first[span.start : span.stop]), land)
        inside = np.ones(points.shape[:2], dtype=bool)
        if land.region is not None:
            shapely = need("shapely")
            reach = np.concatenate([points.min(axis=1) - 1e-6, points.max(axis=1) + 1e-6], axis=1)
            with SHAPES_LOCK:
                edge = ~shapely.contains(land.shape, shapely.box(*reach.T))
                inside[edge] = shapely.intersects_xy(land.shape, *np.moveaxis(points[edge], -1, 0))
        found.append(tally(land.kinds(points), inside, land.weight_draws.shape[1]))
    return np.asarray(np.concatenate(found)[course])


def _along(surveys: Surveys, land: Land) -> Points:
    if surveys._lines is not None:
        shapely, share = need("shapely"), (np.arange(_POINTS) + 0.5) / _POINTS
        lines = shapely.transform(surveys._lines, land.placed)
        if not 0.2 < (ratio := np.median(shapely.length(lines) / surveys._length)) < 5:
            raise DataError(
                f"The transects' geometry is {ratio:.3g} times as long as their length says. Check "
                "length_unit=, and the crs= or unit= of the coordinates."
            )
        points = shapely.line_interpolate_point(lines[:, None], share, normalized=True)
        return np.asarray(shapely.get_coordinates(points).reshape(len(lines), _POINTS, 2))
    own, centres = surveys._coordinates(), land.places(surveys)
    if surveys._shape is None:
        return np.repeat(centres[:, None], _POINTS, axis=1)
    # North on the plane is not quite the north of the user's coordinates.
    east, north = (land.placed(own + np.array([0, 1e-4])) - centres).T
    bearing = surveys._bearing + np.degrees(np.arctan2(east, north))
    is_line = surveys._shape == SHAPES.index("line")
    return courses.along(centres, surveys._length, bearing, is_line, _POINTS)
