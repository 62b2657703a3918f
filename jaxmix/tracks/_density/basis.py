"""A Matérn field over a study area, on the few functions that hold most of its variance there.

The waves of `spatial()` fill a box, of which a long country is a tenth. Their leading combinations
over the area itself resolve it as finely with far fewer weights in each year. The field's mean over
the area is taken out, as the year effect stands for it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxmix._batches import spans
from jaxmix._kernels.field import Waves, spectrum
from jaxmix.tracks._geo.system import Points

USUAL_SIZE = 47
_WAVES_EACH, _POINTS_EACH, _POINTS_AT_ONCE = 16, 10, 4096
LOG_USUAL_RANGE = -2.0  # less that of the extent


class Basis(NamedTuple):
    """Functions that have a mean of 0 and are orthonormal over the area."""

    waves: Waves
    mixing: Float[np.ndarray, "wave basis"]
    means: Float[np.ndarray, " basis"]
    loadings: Float[np.ndarray, "basis wave"]  # each wave's projection on each

    @classmethod
    def over(cls, places: Points, size: int, smoothness: float) -> "Basis":
        """For an area that these distinct places fill."""
        waves = Waves.around(places, _WAVES_EACH * max(size, USUAL_SIZE))
        values = waves.at(_spread_out(places, _POINTS_EACH * max(size, USUAL_SIZE)))
        count, means = len(values), values.mean(axis=0)
        values, size = values - means, min(size, count - 1)
        log_range = math.log(waves.extent) + LOG_USUAL_RANGE
        scaled = values * spectrum(np, waves.squares, smoothness, log_range)[0] ** 2
        largest = count - size, count - 1
        variances, axes = scipy.linalg.eigh(scaled @ values.T, subset_by_index=largest)
        real = variances > 1e-7 * variances[-1]
        mixing = scaled.T @ axes[:, real] / variances[real] * count**0.5
        return cls(waves, mixing, means @ mixing, axes[:, real].T @ values / count**0.5)

    def at(self, points: Points) -> Float[np.ndarray, "point basis"]:
        pieces = (points[x.start : x.stop] for x in spans(len(points), _POINTS_AT_ONCE))
        return np.concatenate([self.waves.at(x) @ self.mixing - self.means for x in pieces])


def _spread_out(places: Points, count: int) -> Points:
    """So many of the places, each as far as can be from those before it."""
    if len(places) <= count:
        return places
    z, chosen, gaps = places @ np.array([1, 1j]), [0], np.inf
    for _ in range(count - 1):
        gaps = np.minimum(gaps, np.abs(z - z[chosen[-1]]))
        chosen.append(int(np.argmax(gaps)))
    return places[chosen]
