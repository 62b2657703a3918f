"""Where a transect runs, given its centre, shape, length and bearing."""

import numpy as np
from jaxtyping import Float

from jaxmix.tracks._geo.system import Points

_ByTransect = Float[np.ndarray, " transect"]


def _towards(bearing: np.ndarray) -> Points:
    return np.stack([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))], axis=-1)


def corners(centre: Points, length: _ByTransect | float, bearing: _ByTransect) -> Points:
    """Each equilateral triangle's three corners."""
    radius = np.broadcast_to(length, bearing.shape)[:, None, None] / 3**1.5
    return np.asarray(centre[:, None] + radius * _towards(bearing[:, None] + [0, 120, 240]))


def along(
    centre: Points, length: _ByTransect, bearing: _ByTransect, is_line: np.ndarray, count: int
) -> Points:
    """Points at even steps along each. Without a bearing, they are spread over all bearings."""
    share = (np.arange(count) + 0.5) / count
    side, within = np.divmod(3 * share, 1)
    unit = corners(np.zeros((1, 2)), 1.0, np.zeros(1))[0] @ np.array([1, 1j])
    triangle = (1 - within) * unit[side.astype(int)] + within * np.roll(unit, -1)[side.astype(int)]
    offsets = np.where(is_line[:, None], 1j * (share - 0.5), triangle) * length[:, None]
    # Steps of the golden angle cover the circle evenly.
    unknown, turn = np.isnan(bearing), np.exp(-1j * np.radians(np.nan_to_num(bearing)))
    offsets *= np.where(unknown[:, None], np.exp(2.399963j * np.arange(count)), turn[:, None])
    return np.asarray(centre[:, None] + np.stack([offsets.real, offsets.imag], axis=-1))
