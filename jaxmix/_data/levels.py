"""From a value on each row to one for each site, or for each site and period."""

from typing import Literal, TypeAlias

import numpy as np

Level: TypeAlias = Literal["site", "period", "visit"]
Scope: TypeAlias = Literal["site", "period", "visit", "cell"]


def collapse(values: np.ndarray, units: np.ndarray, size: int) -> tuple[np.ndarray, int | None]:
    """The last known value of each unit, and the first row that disagrees with its unit's."""
    collapsed = np.full(size, np.nan)
    collapsed[units] = values
    if (collapsed[units] == values).all():
        return collapsed, None
    known = ~np.isnan(values)
    collapsed[units[known]] = values[known]
    differs = known & (collapsed[units] != values)
    return collapsed, int(differs.argmax()) if differs.any() else None


def fill_unsurveyed(grid: np.ndarray, surveyed: np.ndarray) -> np.ndarray:
    """Carry a column into the (site, period) cells that have no row.

    Only a column that is seen to belong to the site alone, or to the period alone, is carried.
    """
    fills = []
    for axis in (0, 1):
        low = np.fmin.reduce(grid, axis, keepdims=True)
        high = np.fmax.reduce(grid, axis, keepdims=True)
        if not (low < high).any() and ((~np.isnan(grid)).sum(axis) > 1).any():
            fills.append(low)
    if not fills:
        return grid
    # Where the column could belong to either, and that would matter, it stays unknown.
    return np.where(surveyed, grid, np.where(fills[0] == fills[-1], fills[0], np.nan))
