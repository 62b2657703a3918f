"""Which side of a break a distance is on. Tables and model parts go by these same rules."""

import re

import numpy as np

_PERCENT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*")
# A break that was computed, such as 0.1 * 7, can be an ulp or two from the distance typed on it.
_SLACK = 1e-12


def share_of(truncation: object) -> float | None:
    """The share of the animals that a truncation such as "10%" leaves out."""
    match = _PERCENT.fullmatch(truncation) if isinstance(truncation, str) else None
    return float(match[1]) / 100 if match and float(match[1]) < 100 else None


def cut_at_share(share: float, distance: np.ndarray, count: np.ndarray) -> float:
    """The distance beyond which a share of the animals lies, with `count` at each `distance`."""
    order = np.argsort(distance)
    # NumPy's default quantile, without repeating each distance for its animals.
    ends = np.cumsum(count[order])
    rank, fraction = divmod((ends[-1] - 1) * (1 - share), 1)
    pair = np.searchsorted(ends, [rank, min(rank + 1, ends[-1] - 1)], side="right")
    return float(np.quantile(distance[order[pair]], fraction))


def beyond(distance: np.ndarray | float, limit: float) -> np.ndarray:
    return np.asarray(distance > limit * (1 + _SLACK))


def short_of(distance: np.ndarray | float, limit: float) -> np.ndarray:
    return np.asarray(distance < limit * (1 - _SLACK))


def on(distance: np.ndarray | float, limit: float) -> np.ndarray:
    return np.asarray(~(beyond(distance, limit) | short_of(distance, limit)))


def band_of(distance: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each distance's band, from 0. One that is on a break goes in the nearer band."""
    return np.searchsorted(edges[1:-1] * (1 + _SLACK), distance)
