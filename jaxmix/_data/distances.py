"""Where distances are cut: a truncation, and the breaks between bands."""

import numbers
import re
from typing import Any

import numpy as np

from jaxmix._errors import DataError

_PERCENT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*")
# A break that was computed, such as 0.1 * 7, can be an ulp or two from the distance typed on it.
_SLACK = 1e-12


def truncation_distance(limit: Any, distance: np.ndarray, count: np.ndarray) -> float:
    """The distance that 50 or "10%" stands for, where `count` animals are at each `distance`."""
    if isinstance(limit, numbers.Real) and not isinstance(limit, bool) and float(limit) > 0:
        return float(limit)
    match = _PERCENT.fullmatch(limit) if isinstance(limit, str) else None
    if match is None or float(match[1]) >= 100:
        raise DataError(
            f"Cannot truncate at {limit!r}. Give a distance above 0, such as 50, or the share of "
            "the animals to drop, such as '10%'."
        )
    known = np.flatnonzero(~np.isnan(distance))
    if not known.size:
        raise DataError(f"No animal has a distance, so there is no farthest {limit} to drop.")
    known = known[np.argsort(distance[known])]
    # NumPy's default quantile, without repeating each distance for its animals.
    ends = np.cumsum(count[known])
    rank, fraction = divmod((ends[-1] - 1) * (1 - float(match[1]) / 100), 1)
    pair = np.searchsorted(ends, [rank, min(rank + 1, ends[-1] - 1)], side="right")
    return float(np.quantile(distance[known[pair]], fraction))


def read_breaks(breaks: Any) -> np.ndarray:
    try:
        edges = np.array(breaks, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or not (edges[1:] > edges[:-1]).all():
        raise DataError(
            f"breaks={breaks!r} does not mark out bands. Give two or more rising distances from 0 "
            "up, as in [0, 25, 50, 100]."
        )
    return edges


def beyond(distance: np.ndarray, limit: float) -> np.ndarray:
    return distance > limit * (1 + _SLACK)


def short_of(distance: np.ndarray, limit: float) -> np.ndarray:
    return distance < limit * (1 - _SLACK)


def band_of(distance: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each distance's band, from 0. One that is on a break goes in the nearer band."""
    return np.searchsorted(edges[1:-1] * (1 + _SLACK), distance)
