"""The shape of a likelihood around the end of a climb: a peak, a ridge, or a slope without end."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxmix._likelihood.coefficients import Coefficients, Vector
from jaxmix._optimise.newton import tolerance
from jaxmix._optimise.search import Objective, Summit, climb

# A quantity depends on a flat direction when more than this share of its gradient lies along it.
_LEAK = 1e-5
# A climb that has moved no linear predictor this far along a flat direction was not running away.
_FAR = 3.0


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The curvature at an estimate, split into what the data determine and what they do not."""

    kind: Literal["peak", "ridge", "runaway", "lost"]
    root: Float[np.ndarray, "coef sharp"]  # the covariance of theta is root @ root.T
    flat: Float[np.ndarray, "coef flat"]  # orthonormal directions without curvature
    drift: Vector  # how far the climb went along them

    def loose(
        self, gradients: Float[np.ndarray, "quantity coef"], negligible: float = 0.0
    ) -> Bool[np.ndarray, " quantity"]:
        """Which quantities change along a flat direction, by more than a negligible amount."""
        along = np.linalg.norm(gradients @ self.flat, axis=1)
        return along > _LEAK * np.linalg.norm(gradients, axis=1) + negligible

    def se(
        self, gradients: Float[np.ndarray, "quantity coef"], negligible: float = 0.0
    ) -> Float[np.ndarray, " quantity"]:
        """Delta-method standard errors; infinite for quantities that the data do not determine."""
        se = np.linalg.norm(gradients @ self.root, axis=1)
        return np.where(self.loose(gradients, negligible), np.inf, se) if self.flat.size else se


def survey(
    objective: Objective,
    summit: Summit,
    origin: Vector,
    free: Float[np.ndarray, "coef free"],
    coefficients: Coefficients,
) -> Geometry:
    """Classify the end of a climb. `origin` is a point at which no predictor is extreme.

    On a slope without end, Newton steps go on until the curvature left is as small as the gain
    left, so both a slope and a ridge end in flat directions. Walking back along them tells which.
    """
    if not np.isfinite(summit.loglik):
        return Geometry("lost", free[:, :0], free, np.zeros_like(origin))
    curvature, axes = np.linalg.eigh(free.T @ summit.information @ free)
    axes = free @ axes
    residual = np.linalg.norm(summit.gradient @ free) if summit.settled else 0.0

    def noise(reach: np.ndarray | float) -> np.ndarray | float:
        return 50 * tolerance(summit.loglik) * reach**2 + 10 * residual * reach

    # Measuring a reach takes a pass over the data, which most fits can do without.
    level = np.full(len(curvature), noise(coefficients.longest_reach))
    if (doubtful := curvature < level).any():
        level[doubtful] = noise(np.maximum(coefficients.reach(axes[:, doubtful]), 1))
    sharp = curvature >= level
    flat = axes[:, ~sharp]
    drift = flat @ (flat.T @ (summit.theta - origin))

    kind: Literal["peak", "ridge", "runaway", "lost"]
    if not summit.settled or (curvature < -100 * level).any():
        kind = "lost"
    elif sharp.all():
        kind = "peak"
    elif coefficients.reach(drift[:, None])[0] < _FAR:
        kind = "ridge"
    else:
        back = climb(objective, summit.theta - drift, axes[:, sharp], most_steps=15)
        as_high = back.loglik > summit.loglik - 1000 * tolerance(summit.loglik)
        kind = "ridge" if as_high else "runaway"
    return Geometry(kind, axes[:, sharp] / np.sqrt(curvature[sharp]), flat, drift)
