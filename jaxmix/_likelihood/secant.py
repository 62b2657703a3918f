"""An objective for Newton's method, from a function that gives a gradient but no Hessian."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmix._hardware import settings
from jaxmix._likelihood.coefficients import Vector

_Matrix = Float[np.ndarray, "coef coef"]
Sloped = Callable[[Vector], tuple[float, Vector]]

_STEP = 1e-4
_NEAR_GAIN = 1e-4
# A measured Hessian serves this far away: further where differences are one-sided for being dear.
_NEAR_MOVE, _DEAR_MOVE = 2e-3, 2e-2
_MOST_UPDATES = 12
# Differences cannot tell less than this share of its coefficients' own curvature from none.
_RESOLUTION = 3e-8


class Secant:
    """Far from the top, a Hessian is the last one, corrected by how the gradient has changed.

    Near it, the Hessian comes from differences of the gradient, so a climb ends on a true one.
    Differences are one-sided unless `central`. Only moves along `free` are made.
    """

    def __init__(
        self, function: Sloped, free: Float[np.ndarray, "coef free"], central: bool = True
    ) -> None:
        self._function, self._free, self._central = function, free, central or settings.single()
        self._last: tuple[Vector, Vector] | None = None
        self._measured: Vector | None = None
        self._hessian = np.zeros((free.shape[1],) * 2)
        self._updates, self._best = 0, -np.inf

    def __call__(self, theta: Any) -> tuple[float, Vector, _Matrix]:
        theta, free = np.asarray(theta), self._free
        value, whole = self._function(theta)
        gradient = whole @ free
        if np.isfinite(value + gradient.sum()) and len(gradient):
            self._revise(theta, value, gradient)
        hessian, level = _resolved(self._hessian, gradient)
        return value, whole + free @ (level - gradient), free @ hessian @ free.T

    def _revise(self, theta: Vector, value: float, gradient: Vector) -> None:
        near = _NEAR_MOVE if self._central else _DEAR_MOVE
        if self._measured is not None and np.abs(theta - self._measured).max() < near:
            return
        if value < self._best - 10:
            return
        self._best, due = max(self._best, value), self._last is None
        if self._last is not None:
            move, change = (theta - self._last[0]) @ self._free, gradient - self._last[1]
            sizes, axes = np.linalg.eigh(self._hessian)
            downward = -axes * (np.abs(sizes) + 1e-12 * np.abs(sizes).max() + 1e-300) @ axes.T
            if change @ move < 0:
                # The update of Broyden, Fletcher, Goldfarb and Shanno.
                pushed = downward @ move
                downward += np.outer(change, change) / (change @ move)
                downward -= np.outer(pushed, pushed) / (pushed @ move)
            self._hessian, self._updates = downward, self._updates + 1
            gain = -gradient @ np.linalg.lstsq(downward, gradient, rcond=None)[0] / 2
            due = value >= self._best - 1e-6 and (
                gain < _NEAR_GAIN or self._updates > _MOST_UPDATES
            )
        if due:
            self._hessian = self._differences(theta, gradient)
            self._measured, self._updates = theta, 0
        self._last = theta, gradient

    def _differences(self, theta: Vector, gradient: Vector) -> _Matrix:
        def at(point: Vector) -> Vector:
            value, found = self._function(point)
            return found @ self._free if np.isfinite(value) else np.nan * gradient

        columns, sizes = [], np.full(len(gradient), _STEP)
        if settings.single():
            # Only a fair share of a standard error rises above rounding, once that is known.
            curvature = np.abs(self._hessian.diagonal())
            sizes = np.minimum(0.25 / np.sqrt(np.where(curvature > 0, curvature, 1e4)), 0.05)
        for size, step in zip(sizes, sizes[:, None] * self._free.T, strict=True):
            ahead = at(theta + step) - gradient
            sides = [ahead] if np.isfinite(ahead).all() else []
            if self._central or not sides:
                behind = gradient - at(theta - step)
                sides += [behind] if np.isfinite(behind).all() else []
            columns.append(np.mean(sides, axis=0) / size if sides else 0 * gradient)
        found = np.array(columns).T
        # Each entry is measured twice. The flatter coefficient's own slope has the less noise.
        weights = np.abs(found.diagonal()) + 1e-300
        share = weights[None] / (weights[None] + weights[:, None])
        return np.asarray(share * found + (share * found).T)


def _resolved(hessian: _Matrix, gradient: Vector) -> tuple[_Matrix, Vector]:
    """The Hessian and gradient with the noise taken off any ridge, so that it shows as one."""
    scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
    if not np.isfinite(gradient).all():
        return hessian, gradient
    sizes, axes = np.linalg.eigh(hessian / scale[:, None] / scale[None])
    flat = (np.abs(sizes) < _RESOLUTION) & (np.abs(gradient / scale @ axes) < 1e-7)
    if not flat.any():
        return hessian, gradient
    kept = axes[:, ~flat] * scale[:, None]
    return kept * sizes[~flat] @ kept.T, kept @ (gradient / scale @ axes[:, ~flat])
