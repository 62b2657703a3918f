"""A Matérn field in the plane, as a sum of sine waves (Solin & Särkkä 2020).

The waves are the lowest of a box around the places. They do not depend on the range, which only
sets their weights, so the cost is linear in the places. The variance of all higher frequencies is
known in closed form. It is given to each place as an effect of its own, so that a rough field
keeps its whole variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# The field is 0 on the box's edge, which lies this share of the places' extent beyond them.
_MARGIN = 0.4


class Waves(NamedTuple):
    """The basis for some places."""

    corner: Float[np.ndarray, " 2"]
    sides: Float[np.ndarray, " 2"]
    orders: Int[np.ndarray, "wave 2"]
    extent: float  # the longer side of the places' own bounding box

    @classmethod
    def around(cls, places: Float[np.ndarray, "place 2"], count: int) -> "Waves":
        """The `count` longest waves of a box that holds these places."""
        low, high = places.min(axis=0), places.max(axis=0)
        extent = float((high - low).max())
        sides = high - low + 2 * _MARGIN * extent
        orders = 1 + np.indices((2 * int(count**0.5) + 2,) * 2).reshape(2, -1).T
        lowest = np.argsort(((orders / sides) ** 2).sum(axis=1), kind="stable")[:count]
        return cls(low - _MARGIN * extent, sides, orders[lowest], extent)

    @property
    def squares(self) -> Float[np.ndarray, " wave"]:
        """Each wave's squared angular frequency, in rising order."""
        return ((np.pi * self.orders / self.sides) ** 2).sum(axis=1)

    def at(self, places: Float[np.ndarray, "place 2"]) -> Float[np.ndarray, "place wave"]:
        """The waves, orthonormal over the box and zero outside it."""
        share = np.clip((places - self.corner) / self.sides, 0, 1)
        across, along = (np.sin(np.pi * share[:, i, None] * self.orders[:, i]) for i in (0, 1))
        return across * along * 2 / np.sqrt(self.sides.prod())

    def on_grid(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> Float[np.ndarray, "y x"]:
        """`at` times the weights, at every pair of an x and a y, one direction at a time."""
        across, along = (
            np.sin(np.pi * (at[:, None] - self.corner[i]) / self.sides[i] * self.orders[:, i])
            for i, at in enumerate((x, y))
        )
        return np.asarray((along * weights) @ across.T * 2 / np.sqrt(self.sides.prod()))

    def beyond(self, places: Float[np.ndarray, "place 2"]) -> Float[np.ndarray, " place"] | None:
        """How far across the margin each place is, from 0 to 1. None if all are within it."""
        inside = np.minimum(places - self.corner, self.corner + self.sides - places).min(axis=1)
        share = np.clip(1 - inside / (_MARGIN * self.extent), 0, 1)
        return share if (share > 1e-6).any() else None


def spectrum(xp: Any, squares: Any, smoothness: Any, log_range: Any) -> tuple[Any, Any]:
    """The SD of each wave's weight, and of what the waves leave out, for a field of variance 1.

    Correlation is the Matérn function of sqrt(2 smoothness) d / range, so exp(-d / range) at a
    smoothness of 1/2. `xp` is NumPy or JAX's.
    """
    log_fall = xp.logaddexp(0, xp.log(squares / (2 * smoothness)) + 2 * log_range)
    weights = (2 * np.pi) ** 0.5 * xp.exp(log_range - (smoothness + 1) / 2 * log_fall)
    return weights, xp.exp(-smoothness / 2 * log_fall[-1])
