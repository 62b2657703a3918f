"""A grid of N that thins out as N grows, for open models in which no animal outlives a step.

Such a model's terms are smooth in N, and about sqrt(N) wide. A sum of them over the integers equals
their integral to many digits, and so does the trapezoid rule on points that are nearly sqrt(N)
apart. A lattice starts on the integers and opens smoothly into that spacing, so its length grows
as the root of its reach. The rule's error swings in sign as the points slide along N,
so it shows in the difference from a staggered lattice, whose points lie about halfway between.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln, ndtr

from jaxmix._kernels.special import short_sum

_Data = Array | np.ndarray

# At a fineness of 1: the points that are integers, and how much each later gap adds to the last.
_WHOLE, _OPENING = 12.0, 0.36
_BEND = 1.5  # the points over which the opening sets in
_ORDERS = 3  # a step and its two derivatives
_MOST_POINTS = 1024


class Lattice(NamedTuple):
    """The points, with all that depends on them alone."""

    n: Float[_Data, " n"]
    log_gaps: Float[_Data, " n"]  # each point's weight in a sum
    log_factorials: Float[_Data, "order n"]  # of N, N - 1 and N - 2
    ways: Float[_Data, "count n"]  # log C(N, count); a larger count reads the last row

    def log_ways(self, counts: Float[Array, " visit *site"]) -> Float[Array, "*site n"]:
        """As `grid.log_ways`."""
        return short_sum(jnp.take(self.ways, counts.astype(jnp.int32), axis=0, mode="clip"))


@functools.cache
def _points(fineness: float, staggered: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The points and their gaps. A gap grows as the second integral of a normal density."""
    place = np.arange(_MOST_POINTS, dtype=float)
    z = (place + staggered / 2 - _WHOLE * fineness) / _BEND
    below, density = ndtr(z), np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    # The derivatives of a step have poles at 0 and 1, so the first points must be those exactly.
    opening = np.where(place < _ORDERS, 0, _OPENING / fineness * _BEND)
    n = place + opening * _BEND * ((z**2 + 1) * below + z * density) / 2
    return n, 1 + opening * (z * below + density)


def place_of(n: Any, fineness: float) -> Any:
    """The place of the first point that reaches each N."""
    return np.searchsorted(_points(fineness)[0], np.asarray(n) - 1e-6)


def n_at(place: Any, fineness: float) -> Any:
    """The whole N that the point at each place reaches."""
    return _points(fineness)[0].take(place, mode="clip").astype(int)


@functools.lru_cache(maxsize=32)
def lattice(width: int, fineness: float, largest_count: int, staggered: bool = False) -> Lattice:
    """The first `width` points. Their gaps shrink with the root of the `fineness`, from 1 up."""
    n, gaps = (x[:width] for x in _points(fineness, staggered))
    # The table's shape is that of the coarsest lattice, so that one program serves them all.
    counts = np.arange(max(min(largest_count, n_at(width + 1, 1.0)), _ORDERS) + 1)[:, None]
    unseen = np.where(n - counts > -1 + 1e-9, gammaln(np.maximum(n - counts + 1, 1e-9)), np.inf)
    ways = unseen[0] - unseen - gammaln(counts + 1)
    return Lattice(n, np.log(gaps), unseen[:_ORDERS], ways)
