"""Whether a peak that was found in float32 can be believed."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Objective

_Free = Float[np.ndarray, "coef free"]

# Rounding moves every curvature by about 1e-7 of the largest, and a standard error may miss by 1%.
_WORST_CONDITION = 1e5
# Below this a standard error moves a predictor by 10, and an endless slope could pass for a peak.
_LEAST_CURVATURE = 1e-2
_LONGEST_MOVE = 2e-3
# A nudge that is far below any standard error, and yet changes how every number is rounded.
_NUDGE = 3e-6
# How far rounding may move an estimate, in standard errors, and a variance, as a share of itself.
_MOST_SHIFT, _MOST_STRETCH = 0.01, 0.01


def clear_peaks(
    gradient: Float[np.ndarray, "*job coef"],
    information: Float[np.ndarray, "*job coef coef"],
    free: _Free,
) -> tuple[Bool[np.ndarray, "*job"], Float[np.ndarray, "*job coef"]]:
    """Which ends of climbs are close to a peak with no faint direction, and the move to its top."""
    sound = np.isfinite(information).all(axis=(-1, -2)) & np.isfinite(gradient).all(axis=-1)
    curvature, axes = np.linalg.eigh(
        free.T @ np.where(sound[..., None, None], information, 0) @ free
    )
    least = curvature.min(axis=-1, initial=np.inf)
    sound &= least > np.maximum(
        curvature.max(axis=-1, initial=0) / _WORST_CONDITION, _LEAST_CURVATURE
    )
    axes, curvature = free @ axes, np.where(sound[..., None], curvature, np.inf)
    slope = (np.where(sound[..., None], gradient, 0)[..., None] * axes).sum(axis=-2)
    move = (axes * (slope / curvature)[..., None, :]).sum(axis=-1)
    # On a slope without end, a Newton step stays long however little it gains.
    return sound & (np.linalg.norm(move, axis=-1) < _LONGEST_MOVE), move


def is_steady(
    objective: Objective, top: Vector, information: Float[np.ndarray, "coef coef"], free: _Free
) -> bool:
    """Measure the rounding error: work the derivatives out again, a hair's breadth away."""
    nudge = free @ (_NUDGE * np.cos(np.arange(free.shape[1]))) * max(np.abs(top).max(), 1)
    _, gradient, hessian = map(np.asarray, objective(top + nudge))
    curvature, axes = np.linalg.eigh(free.T @ information @ free)
    root = free @ axes / np.sqrt(curvature)
    shift, stretch = (
        (gradient + information @ nudge) @ root,
        root.T @ (hessian + information) @ root,
    )
    return bool(np.linalg.norm(shift) < _MOST_SHIFT and np.abs(stretch).max() < _MOST_STRETCH)
