"""Whether a peak that was found in float32 can be believed."""

import numpy as np
from jaxtyping import Bool, Float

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


def nudge(top: Float[np.ndarray, "*job coef"], free: _Free) -> Float[np.ndarray, "*job coef"]:
    """A move by a hair's breadth."""
    scale = np.maximum(np.abs(top).max(axis=-1, keepdims=True), 1)
    return np.asarray(free @ (_NUDGE * np.cos(np.arange(free.shape[1]))) * scale)


def are_steady(
    moved: Float[np.ndarray, "*job coef"],
    gradient: Float[np.ndarray, "*job coef"],
    information: Float[np.ndarray, "*job coef coef"],
    before: Float[np.ndarray, "*job coef coef"],
    free: _Free,
) -> Bool[np.ndarray, "*job"]:
    """Measure the rounding error at `clear_peaks`, from their derivatives a `nudge` away."""
    curvature, axes = np.linalg.eigh(free.T @ before @ free)
    root = free @ axes / np.sqrt(curvature)[..., None, :]
    shift = (gradient[..., None, :] + moved[..., None, :] @ before) @ root
    stretch = root.swapaxes(-1, -2) @ (information - before) @ root
    sizes = (np.linalg.norm(x, axis=(-1, -2)) for x in (shift, stretch))
    return np.asarray((next(sizes) < _MOST_SHIFT) & (next(sizes) < _MOST_STRETCH))
