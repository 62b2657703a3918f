"""The surveys, the region and the habitats on one plane; and areas as points to sum over."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmix._batches import spans
from jaxmix._errors import DataError, DataWarning, ModelError, listing, warn
from jaxmix.tracks._geo.extra import SHAPES_LOCK, need
from jaxmix.tracks._geo.habitat import Habitat, HabitatWeights
from jaxmix.tracks._geo.region import Region, read_region
from jaxmix.tracks._geo.system import (
    Points,
    System,
    apart,
    convert,
    looks_like_degrees,
    settle,
    span,
)
from jaxmix.tracks._tables.surveys import Surveys

# An area is summed over about so many squares, and each square's habitats over so many points.
_SQUARES, _MOST_SQUARES, _HABITAT_POINTS = 1200, 200_000, 1 << 20
_POINTS_AT_ONCE = 1 << 18


class Nodes(NamedTuple):
    """Points that stand for an area. Without a map, there is one habitat."""

    points: Points
    areas: Float[np.ndarray, "node habitat"]
    transects: np.ndarray | None = None  # if that is what they are


class Land:
    """Where the surveys lie. Nothing is projected until it is needed."""

    def __init__(self, surveys: Surveys, region: Any, habitat: Any) -> None:
        if not isinstance(habitat, HabitatWeights | None):
            raise ModelError(
                "habitat takes a map with its weights: habitat_weights(gps, map), or "
                "read_habitat(path).weighted({...})."
            )
        self._surveys, self.region = surveys, None if region is None else read_region(region)
        self.weights, self.habitat = habitat, None if habitat is None else habitat.habitat

    @property
    def is_placed(self) -> bool:
        """Whether the surveys have coordinates."""
        return self._surveys._points is not None

    @functools.cached_property
    def _settled(self) -> tuple[System, dict[Any, System]]:
        region = [] if self.region is None else [self.region]
        # The area of a region is all that surveys without coordinates need of it.
        surveys = [self._surveys] if self.is_placed or not region else []
        parts: list[Any] = [*surveys, *region, *([] if self.habitat is None else [self.habitat])]
        first = parts[0]._layer
        if first.system == System() and looks_like_degrees(first.corners):
            raise DataError(
                f"The coordinates of {first.what}, {span(first.corners)}, have no unit. Read it "
                "with crs='EPSG:4326' if they are degrees, or else with unit='km' or 'm'."
            )
        plane, systems = settle(*(x._layer for x in parts))
        return plane, dict(zip(parts, systems, strict=True))

    @property
    def plane(self) -> System:
        return self._settled[0]

    @property
    def system(self) -> System:
        """The one that the user's coordinates are in."""
        return next(iter(self._settled[1].values()))

    def placed(self, points: Points) -> Points:
        """Points in the surveys' coordinates, on the plane."""
        return convert(points, self.system, self.plane)

    def places(self, surveys: Surveys) -> Points:
        """Each count's place. Without coordinates it is a point that only tells transects apart."""
        if not self.is_placed:
            return np.c_[surveys._transect.codes, np.zeros(len(surveys))]
        return self.placed(surveys._coordinates())

    @functools.cached_property
    def shape(self) -> Any:
        """The region on the plane."""
        return self.region and self.region._on(self._settled[1][self.region], self.plane)

    def bounds(self, surveys: Surveys) -> Points:
        """The corners of the region, or else of the transects with a margin."""
        if self.region is not None:
            return np.reshape(self.shape.bounds, (2, 2))
        own = surveys._coordinates()
        points, margin = self.placed(own), surveys._length.max() / 2
        return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])

    def kinds(self, points: Points) -> np.ndarray:
        """Each point's habitat, from 1; or 0 if the map has none."""
        if self.habitat is None:
            return np.ones(points.shape[:-1], np.uint8)
        return self.habitat._at(points, self.plane, self._settled[1][self.habitat])

    def part(self, polygon: Any, bounds: Points, is_flat: bool) -> Any:
        """A user's polygon on the plane, cut to the region. Without one it must meet `bounds`."""
        other, shapely = read_region(polygon), need("shapely")
        if other._name == "the region":
            other = dataclasses.replace(other, _name="the polygon")
        first = next(iter(self._settled[1]))._layer
        first = dataclasses.replace(first, system=self.system)
        shape = other._on(settle(first, other._layer)[1][1], self.plane)
        with SHAPES_LOCK:
            inside = shapely.intersection(shape, self.shape or shapely.box(*bounds.ravel()))
        if not inside.area > 0:
            raise apart(other._layer, first if self.region is None else self.region._layer)
        if self.region is None and not is_flat and inside.area < shape.area / 2:
            raise DataError(
                f"Most of {other._name} lies beyond the transects. To carry density there, "
                "estimate with a region= that holds it."
            )
        return shape if self.region is None else inside

    @functools.cached_property
    def whole(self) -> Nodes:
        """The region."""
        return self.nodes(self.shape)

    def nodes(self, shape: Any, within: float | None = None) -> Nodes:
        """Small squares of a shape, which fit `within` larger ones that start at its corner."""
        with SHAPES_LOCK:
            points, areas = _squares(shape, within)
            if self.habitat is None:
                return Nodes(points, areas[:, None])
            counts = _tallied(
                shape, within, self.habitat, self.plane, self._settled[1][self.habitat]
            )
        if counts[:, 0].sum() > counts.sum() / 2:
            own = self.region if shape is self.shape else None
            raise apart((own or Region(shape, self.plane, "the area"))._layer, self.habitat._layer)
        if (gaps := counts[:, 0].sum() / counts.sum()) > 0.01:
            warn(
                f"{gaps:.0%} of the area has no value in {self.habitat._name}, and is taken to be "
                "like the rest. If it is sea, cut it out of the region.",
                DataWarning,
            )
        return Nodes(points, areas[:, None] * shares(counts))

    @functools.cached_property
    def weight_draws(self) -> Float[np.ndarray, "draw habitat"]:
        """The habitats' weights, and then draws of them."""
        if self.weights is None:
            return np.ones((1, 1))
        table = self.weights.table
        found = np.concatenate([table["weight"].to_numpy()[None], self.weights._draws])
        if (unknown := np.isnan(found[0])).any():
            share = self.weights.habitat.shares.to_numpy()
            warn(
                f"No collared animal came near {listing([repr(x) for x in table.index[unknown]])} "
                f"({share[unknown].sum():.1%} of the map), so it has the others' mean weight.",
                DataWarning,
            )
            mean = found[:, ~unknown] @ share[~unknown] / share[~unknown].sum()
            found[:, unknown] = mean[:, None]
        return found


def shares(counts: Float[np.ndarray, "item kind"]) -> Float[np.ndarray, "item habitat"]:
    """Points by kind, as shares of the mapped ones. An item with none is like the others."""
    mapped = counts[:, 1:] + 1e-9 * counts[:, 1:].sum(axis=0) / max(counts[:, 1:].sum(), 1)
    return np.asarray(mapped / mapped.sum(axis=1, keepdims=True))


def tally(kinds: np.ndarray, counted: np.ndarray, size: int) -> Float[np.ndarray, "item kind"]:
    """How many of each item's points are of each kind."""
    at = np.arange(len(kinds))[:, None] * (size + 1) + kinds
    return np.bincount(at.ravel(), counted.ravel(), len(kinds) * (size + 1)).reshape(len(kinds), -1)


@functools.lru_cache(maxsize=8)
def _cut(shape: Any, within: float | None) -> tuple[Points, np.ndarray, float]:
    """The corner of each square that meets a shape, the part that is in it, and their side."""
    shapely, (low, high) = need("shapely"), np.reshape(shape.bounds, (2, 2))
    if not shape.area > 0:
        raise DataError("The polygon has no area.")
    side = max(shape.area / _SQUARES, (high - low).prod() / _MOST_SQUARES) ** 0.5
    side = side if within is None else within / np.ceil(within / side)
    corners = low + side * np.indices(np.ceil((high - low) / side).astype(int)).reshape(2, -1).T
    boxes = shapely.box(*corners.T, *(corners + side).T)
    shapely.prepare(shape)
    meets = shapely.intersects(shape, boxes)
    corners, boxes = corners[meets], boxes[meets]
    edge = ~shapely.contains(shape, boxes)
    boxes[edge] = shapely.intersection(boxes[edge], shape)
    real = shapely.area(boxes) > 0
    return corners[real], boxes[real], side


def _squares(shape: Any, within: float | None) -> tuple[Points, np.ndarray]:
    shapely, parts = need("shapely"), _cut(shape, within)[1]
    return shapely.get_coordinates(shapely.centroid(parts)), shapely.area(parts)


@functools.lru_cache(maxsize=8)
def _tallied(
    shape: Any, within: float | None, habitat: Habitat, plane: System, own: System
) -> np.ndarray:
    (corners, _, side), found = _cut(shape, within), []
    count = max(_HABITAT_POINTS // len(corners), 16)
    # A golden lattice cannot fall in step with the map's own cells.
    lattice = side * np.c_[(np.arange(count) + 0.5) / count, np.arange(count) * 0.618034 % 1]
    for piece in spans(len(corners), max(_POINTS_AT_ONCE // count, 1)):
        points = corners[piece.start : piece.stop, None] + lattice
        inside = need("shapely").contains_xy(shape, points[..., 0], points[..., 1])
        found.append(tally(habitat._at(points, plane, own), inside, len(habitat.names)))
    return np.concatenate(found)
