"""Where distances are cut: a truncation, and the breaks between bands."""

import math
import numbers
from typing import Any

import numpy as np

from jaxmix._errors import DataError
from jaxmix._kernels.breaks import cut_at_share, share_of


def truncation_distance(limit: Any, distance: np.ndarray, count: np.ndarray) -> float:
    """The distance that 50 or "10%" stands for, where `count` animals are at each `distance`."""
    number = isinstance(limit, numbers.Real) and not isinstance(limit, bool)
    if number and 0 < float(limit) < math.inf:
        return float(limit)
    if (share := share_of(limit)) is None:
        raise DataError(
            f"Cannot truncate at {limit!r}. Give a distance above 0, such as 50, or the share of "
            "the animals to drop, such as '10%'."
        )
    known = np.flatnonzero(~np.isnan(distance))
    if not known.size:
        raise DataError(f"No animal has a distance, so there is no farthest {limit} to drop.")
    return cut_at_share(share, distance[known], count[known])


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
