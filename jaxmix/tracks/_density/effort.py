"""Each count's effort: the crossings expected of it at one animal per km² of reference habitat."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmix._batches import spans
from jaxmix._errors import DataError, DataWarning, counted, listing, warn
from jaxmix.tracks._density.land import Land, shares, tally
from jaxmix.tracks._geo import courses
from jaxmix.tracks._geo.extra import need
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
        if land.habitat is not None and counts[:, 0].sum() > counts.sum() / 2:
            raise apart(surveys._layer, land.habitat._layer)
        if land.habitat is not None and (surveys._shape is not None or surveys._lines is not None):
            habitats = shares(counts)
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


def _left_out(surveys: Surveys, which: np.ndarray, reason: str) -> None:
    if which.any():
        labels = surveys._transect.labels[np.unique(surveys._transect.codes[which])]
        warn(
            f"Left out {counted(int(which.sum()), 'count')} of {counted(len(labels), 'transect')} "
            f"{reason}: {listing([repr(str(x)) for x in labels[:6]], 6, len(labels))}.",
            DataWarning,
        )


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
            edge = ~shapely.contains(land.shape, shapely.box(*reach.T))
            inside[edge] = shapely.intersects_xy(land.shape, *np.moveaxis(points[edge], -1, 0))
        found.append(tally(land.kinds(points), inside, land.weight_draws.shape[1]))
    return np.asarray(np.concatenate(found)[course])


def _along(surveys: Surveys, land: Land) -> Points:
    if surveys._lines is not None:
        shapely, share = need("shapely"), (np.arange(_POINTS) + 0.5) / _POINTS
        lines = shapely.transform(surveys._lines, land.placed)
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
