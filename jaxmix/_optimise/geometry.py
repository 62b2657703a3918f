"""The shape of a likelihood around the end of a climb: a peak, a ridge, or a slope without end."""

import dataclasses
import functools
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxmix._likelihood.coefficients import Coefficients, Predictor
from jaxmix._optimise.newton import tolerance
from jaxmix._optimise.search import Summit

# A quantity depends on a flat direction when more than this share of its gradient lies along it.
_LEAK = 1e-5
# A climb that stalls with a linear predictor this large has met the end of floating point.
_ABSURD = 100.0
# A move of length one that shifts no predictor by this much leaves them where they were.
_STILL = 1e-3


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The curvature at an estimate, split into what the data determine and what they do not."""

    kind: Literal["peak", "ridge", "runaway", "lost"]
    root: Float[np.ndarray, "coef sharp"]  # the covariance of theta is root @ root.T
    flat: Float[np.ndarray, "coef flat"]  # orthonormal directions without curvature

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

    def moves(self, predictor: Predictor) -> Bool[np.ndarray, " row"]:
        """The rows on which a predictor changes along the flat directions."""
        return np.linalg.norm(self.flat[predictor.span].T @ predictor.columns, axis=0) > _STILL


def survey(
    summit: Summit, free: Float[np.ndarray, "coef free"], coefficients: Coefficients
) -> Geometry:
    """Classify the end of a climb.

    On a slope without end, Newton steps go on until the curvature left is as small as the gain
    left, so both a slope and a ridge end in flat directions. On a slope, one of those directions
    moves some predictor only where it has already saturated.
    """
    if not np.isfinite(summit.loglik):
        return Geometry("lost", free[:, :0], free)
    if summit.pinned:
        return _at_ceiling(summit, free, coefficients)
    predictors = coefficients.everything
    if summit.cramped:
        return Geometry("runaway", free[:, :0], free)
    if not summit.settled and any(
        (np.abs(p(summit.theta)[p.used]) > _ABSURD).any() for p in predictors
    ):
        return Geometry("runaway", free[:, :0], free)
    curvature, axes = np.linalg.eigh(free.T @ summit.information @ free)
    axes = free @ axes
    residual = np.linalg.norm(summit.gradient @ free) if summit.settled else 0.0
    noise = functools.partial(_noise, summit.loglik, residual)

    # Measuring a reach takes a pass over the data, which most fits can do without.
    level = np.full(len(curvature), noise(coefficients.longest_reach))
    if (doubtful := curvature < level).any():
        level[doubtful] = noise(np.maximum(coefficients.reach(axes[:, doubtful]), 1))
    sharp = curvature >= level
    root, flat = axes[:, sharp] / np.sqrt(curvature[sharp]), axes[:, ~sharp]

    if not summit.settled or (curvature < -100 * level).any():
        return Geometry("lost", root, flat)
    if not flat.size:
        return Geometry("peak", root, flat)
    away = any(_runs_away(p, summit.theta, flat) for p in predictors)
    return Geometry("runaway" if away else "ridge", root, flat)


def plain_peaks(
    summits: Any, free: Float[np.ndarray, "coef free"], coefficients: Coefficients
) -> tuple[Bool[np.ndarray, " job"], Float[np.ndarray, "job coef"]]:
    """Which of many summits `survey` would surely call a peak, and their coefficients' errors."""
    sound = summits.settled & np.isfinite(summits.information).all(axis=(1, 2))
    information = np.where(sound[:, None, None], free.T @ summits.information @ free, 0)
    curvature, axes = np.linalg.eigh(information)
    residual = np.linalg.norm(summits.gradient @ free, axis=1)
    plain = sound & (
        curvature[:, 0] >= _noise(summits.loglik, residual, coefficients.longest_reach)
    )
    curvature = np.where(plain[:, None], curvature, 1)[:, None]
    return plain, np.sqrt(((coefficients.transform @ free @ axes) ** 2 / curvature).sum(axis=2))


def _noise(loglik: Any, residual: Any, reach: Any) -> Any:
    """The curvature that a slope without end may have left, along a move of this reach."""
    return 50 * tolerance(loglik) * reach**2 + 10 * residual * reach


def _at_ceiling(summit: Summit, free: np.ndarray, coefficients: Coefficients) -> Geometry:
    """The curvature where a coefficient stops at its ceiling, so that the gradient is not zero."""
    pushed = np.linalg.qr(free @ free.T @ coefficients.transform[list(summit.pinned)].T)[0]
    level = summit._replace(
        pinned=(), gradient=summit.gradient - summit.gradient @ pushed @ pushed.T
    )
    # The coefficient may well lie below its ceiling, and the other estimates share that doubt.
    if (whole := survey(level, free, coefficients)).kind != "lost":
        return whole
    along = free @ np.linalg.qr(free.T @ pushed, mode="complete")[0][:, pushed.shape[1] :]
    rest = survey(level, along, coefficients)
    return dataclasses.replace(rest, flat=np.hstack([rest.flat, pushed]))


def _runs_away(predictor: Predictor, theta: np.ndarray, flat: np.ndarray) -> bool:
    """Whether some flat direction moves the predictor on saturated rows, and on no others.

    Rows without animals do not count as others: there, one predictor that has saturated leaves the
    rest free to move.
    """
    changes = flat[predictor.span].T @ predictor.columns
    saturated = predictor.saturated(theta)
    others = changes[:, predictor.telling & ~saturated]
    size, directions = np.linalg.eigh(others @ others.T)
    harmless = directions[:, size < _STILL**2 * max(others.shape[1], 1)]
    return bool((np.abs(harmless.T @ changes[:, saturated]) > 100 * _STILL).any())
