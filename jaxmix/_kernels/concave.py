"""The convolution of log-concave sequences, which span far more than floating point can hold."""

import numpy as np
from jaxtyping import Float

# In logs: how far below its top a stretch of the result may fall, and the terms that count in it.
# The product of two such terms is still a normal number.
_DEPTH, _NEGLIGIBLE = 300.0, 345.0


def log_convolve(
    left: Float[np.ndarray, " left"], right: Float[np.ndarray, " right"]
) -> Float[np.ndarray, " left+right-1"]:
    """The log of the convolution of their exponentials, each entry to rounding error.

    Tilting both by one slope tilts the result by it too. So each stretch of the result is tilted
    to be level, and then comes from an ordinary convolution of the terms about the two tops.
    """
    # The largest term of each entry rises by the slopes of both sequences, the steepest first.
    slopes = np.sort(np.concatenate([np.diff(left), np.diff(right)]))[::-1]
    largest, slopes = np.append(0, slopes.cumsum()), np.append(slopes, slopes[-1:])
    places, found, first = np.arange(len(largest)), np.empty(len(largest)), 0
    while first < len(found):
        rise, ahead = largest[first:] - largest[first], places[: len(found) - first]
        top = np.count_nonzero(rise - slopes[first:] * ahead <= _DEPTH) - 1
        slope = slopes[first + top]
        tilted = rise - slope * ahead
        stop = first + np.flatnonzero(tilted >= tilted[top] - _DEPTH)[-1] + 1
        (i, own, height), (j, other, more) = _about_top(left, slope), _about_top(right, slope)
        sums = np.convolve(own, other)[first - i - j : stop - i - j]
        found[first:stop] = np.log(sums) + (height + more + slope * places[first:stop])
        first = stop
    return found


def _about_top(logs: np.ndarray, slope: float) -> tuple[int, np.ndarray, float]:
    """Where a tilted sequence's terms that count begin, those over the top one, and its log."""
    tilted = logs - slope * np.arange(len(logs))
    height = tilted.max()
    first, last = np.flatnonzero(tilted > height - _NEGLIGIBLE)[[0, -1]]
    return int(first), np.exp(tilted[first : last + 1] - height), height
