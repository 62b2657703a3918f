"""Scenario A in plain NumPy and shapely: the baseline for the simulator.

It is vectorised over the animals, with a prepared border and a tree of the triangles.
"""

from typing import Any

import numpy as np
import shapely

STEPS_PER_DAY, SEASON, LENGTH = 6, 60, 12.0
TURN = (-2 * np.log(0.7)) ** 0.5


def scatter(region: Any, count: int, random: np.random.Generator) -> np.ndarray:
    """Uniform points in the region."""
    found = np.zeros((0, 2))
    while len(found) < count:
        points = random.uniform(region.bounds[:2], region.bounds[2:], (2 * count, 2))
        found = np.concatenate([found, points[shapely.contains_xy(region, *points.T)]])
    return found[:count]


def walk(region: Any, start: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
    """Places by step, x or y, and animal. A step that leaves the region is drawn again."""
    paths = np.empty((steps + 1, 2, len(start)))
    paths[0], heading = start.T, random.uniform(0, 2 * np.pi, len(start))
    for step in range(steps):
        todo = np.arange(len(start))
        while todo.size:
            turned = heading[todo] + random.normal(0, TURN, todo.size)
            length = 2 * random.weibull(2, todo.size)
            x = paths[step, 0, todo] + length * np.cos(turned)
            y = paths[step, 1, todo] + length * np.sin(turned)
            inside = shapely.contains_xy(region, x, y)
            done, todo = todo[inside], todo[~inside]
            paths[step + 1, 0, done], paths[step + 1, 1, done] = x[inside], y[inside]
            heading[done] = turned[inside]
    return paths


def count(paths: np.ndarray, corners: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The crossings of each triangle's sides on its day."""
    season = paths[: SEASON * STEPS_PER_DAY + 1].transpose(0, 2, 1)
    steps = shapely.linestrings(np.stack([season[:-1], season[1:]], axis=2).reshape(-1, 2, 2))
    sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 2)
    step, side = shapely.STRtree(shapely.linestrings(sides)).query(steps, predicate="intersects")
    on_its_day = step // paths.shape[2] // STEPS_PER_DAY == days[side // 3]
    return np.bincount(side[on_its_day] // 3, minlength=len(corners))


def scenario_a(region: Any, seed: int, years: int = 20) -> tuple[list[int], list[int]]:
    """Each year's animals, and its crossings of 500 among 1,610 triangles."""
    shapely.prepare(region)
    random = np.random.default_rng(seed)
    angles = random.uniform(0, 2 * np.pi, (1610, 1)) + np.arange(3) * 2 * np.pi / 3
    corners = LENGTH / 3**1.5 * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    corners += scatter(region, 1610, random)[:, None]
    places, animals, crossings = scatter(region, 200, random), [], []
    for year in range(years):
        paths = walk(region, places, STEPS_PER_DAY * (365 if year < years - 1 else SEASON), random)
        counted = corners[random.choice(1610, 500, replace=False)]
        animals.append(len(places))
        crossings.append(int(count(paths, counted, random.integers(SEASON, size=500)).sum()))
        young = random.poisson(random.lognormal(0, 0.1), len(places))
        places = np.repeat(paths[-1].T, young, axis=0)
    return animals, crossings
