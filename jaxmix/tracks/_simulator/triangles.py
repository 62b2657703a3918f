"""Triangle transects: where they lie, and how many steps cross them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmix._errors import ModelError
from jaxmix.tracks._geo import courses
from jaxmix.tracks._geo.system import Points
from jaxmix.tracks._simulator.arena import Arena
from jaxmix.tracks._simulator.scenario import Scenario

_LOCATIONS_PER_TRANSECT = 1610 / 500
_RAREST = 0.002  # the least share of random triangles that must suit
_MOST_SQUARES, _PAIRS_AT_ONCE = 256, 1 << 16
_SLACK = 0.02  # in cells: well above float32's error in a place


class Triangles(NamedTuple):
    centres: Points  # in km
    bearings: Float[np.ndarray, " triangle"]


def place(
    arena: Arena, scenario: Scenario, weights: np.ndarray, random: np.random.Generator
) -> Triangles:
    """All the locations, at random. With preferences, each lies mostly in the best habitat."""
    count = scenario.locations or round(_LOCATIONS_PER_TRANSECT * scenario.transects)
    found, tried, anywhere = np.zeros((0, 3)), 0, np.r_[0, np.ones(len(weights) - 1)]
    while len(found) < count:
        if len(found) + 5 < _RAREST * tried:
            raise ModelError(
                f"Hardly any triangle of {scenario.length:g} km has {scenario.preferred_share:.0%} "
                "of its length in the best habitat. Lower preferred_share."
            )
        size = count if scenario.preferences is None else 2048
        centres = arena.in_km(arena.scatter(random, size, anywhere))
        bearings, good = random.uniform(0, 120, size), np.ones(size, dtype=bool)
        if scenario.preferences is not None:
            points = courses.along(centres, np.full(size, scenario.length), bearings, ~good, 60)
            best = weights[arena.kind(points)] == weights.max()
            good = best.mean(axis=1) >= scenario.preferred_share
        found, tried = np.concatenate([found, np.c_[centres, bearings][good]]), tried + size
    return Triangles(found[:count, :2], found[:count, 2])


def crossings(
    paths: Float[np.ndarray, "2 place walker"],
    sizes: Int[np.ndarray, " walker"],
    corners: Float[np.ndarray, "triangle 3 2"],
    first_days: Int[np.ndarray, " triangle"],
    days: int,
    steps_per_day: int,
) -> Int[np.ndarray, " triangle"]:
    """How many animals cross a side of each triangle in its days.

    Only the steps that are filed near a triangle, and then reach the circle around it, are tested.
    """
    found = np.zeros(len(corners))
    if not len(sizes):
        return found.astype(int)
    centres = corners.mean(axis=1)
    radius = float(np.hypot(*(corners - centres[:, None]).T).max()) + _SLACK
    near, owners, first, last = _filed(paths, centres, radius, first_days, days, steps_per_day)
    starts, ends = (paths.reshape(2, -1)[:, at] for at in (near, near + len(sizes)))
    (x, y), reach = (starts + ends) / 2, (np.hypot(*(ends - starts)) / 2 + radius) ** 2
    centres, pieces = centres.astype(np.float32), np.cumsum(last - first) // _PAIRS_AT_ONCE
    for piece in np.split(np.arange(len(owners)), np.flatnonzero(np.diff(pieces)) + 1):
        counts, own = last[piece] - first[piece], owners[piece]
        step = np.arange(counts.sum()) + np.repeat(last[piece] - np.cumsum(counts), counts)
        dx, dy = (at[step] - np.repeat(centres[own, i], counts) for i, at in enumerate((x, y)))
        close = np.flatnonzero(dx * dx + dy * dy < reach[step])
        step, owner = step[close], np.repeat(own, counts)[close]
        start, end = starts[:, step].astype(float), ends[:, step].astype(float)
        crossed = _sides_crossed(start, end, np.ascontiguousarray(corners[owner].T))
        np.add.at(found, owner, 1.0 * crossed * sizes[near[step] % len(sizes)])
    return found.astype(int)


def _filed(
    paths: np.ndarray, centres: Points, radius: float, first_days: np.ndarray, days: int, each: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Steps in order of their day and the square of their middle; and runs of them by triangle.

    The squares are so large that a triangle can be reached from only four.
    """
    reach = radius + float(np.abs(np.diff(paths, axis=1)).max()) / 2
    highest = paths.max(axis=(1, 2)).astype(float)
    side = max(2 * reach, highest.max() / _MOST_SQUARES)
    columns, rows = (int(x / side) + 2 for x in highest)
    x, y = ((paths[:, :-1] + paths[:, 1:]) * np.float32(0.5 / side)).astype(np.int32)
    day = np.arange(len(x), dtype=np.int32)[:, None] // each
    filed = ((day * rows + y) * columns + x).ravel()

    lowest = np.floor((centres - reach) / side).astype(int)
    x, y = lowest.T[:, :, None, None] + np.indices((2, 2)).reshape(2, 1, 1, 4)
    wanted = ((first_days[:, None] + np.arange(days))[..., None] * rows + y) * columns + x
    real = np.broadcast_to((x >= 0) & (x < columns) & (y >= 0) & (y < rows), wanted.shape)
    owners, wanted = np.flatnonzero(real) // (4 * days), wanted[real]
    marked = np.zeros((int(day[-1, 0]) + 1) * rows * columns, dtype=bool)
    marked[wanted] = True
    near = np.flatnonzero(marked[filed])
    near = near[np.argsort(filed[near])]
    first, last = np.searchsorted(filed[near], np.array([wanted, wanted + 1], np.int32))
    return near, owners, first, last


def _sides_crossed(start: np.ndarray, end: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """All have x and y on their first axis, and a pair of a step and a triangle on their last."""

    def left(a: np.ndarray, b: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.asarray((b[0] - a[0]) * (point[1] - a[1]) > (b[1] - a[1]) * (point[0] - a[0]))

    following, beside = np.roll(corners, -1, axis=1), left(start, end, corners)
    parted = left(corners, following, start) != left(corners, following, end)
    return np.asarray((parted & (beside != np.roll(beside, -1, axis=0))).sum(axis=0))
