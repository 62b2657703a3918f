"""An objective for Newton's method, from a function that gives a gradient but no Hessian."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmix._hardware import settings
from jaxmix._likelihood.coefficients import Vector

_Matrix = Float[np.ndarray, "coef coef"]
Sloped = Callable[[Vector], tuple[float, Vector]]

_STEP, _STEP_IN_SINGLE = 1e-4, 2e-2
_NEAR_GAIN = 1e-4
# A measured Hessian serves this far away: further where differences are one-sided for being dear.
_NEAR_MOVE, _DEAR_MOVE = 2e-3, 2e-2
_MOST_UPDATES = 12
_SKETCH_MOVE, _SKETCH_UPDATES = 0.3, 6
# Where the likelihood stays this level, only the coefficients that have moved are measured again.
_LEVEL = 1e-7
# Differences cannot tell less than this share of its coefficients' own curvature from none.
_RESOLUTION = 3e-8
# A curvature above the first, but under this share of the greatest, is checked over a stride.
_NONE, _SLIGHT, _STRIDE = 1e-8, 1e-6, 0.3


class Secant:
    """Far from the top, a Hessian is the last one, corrected by how the gradient has changed.

    Near it, the Hessian comes from differences of the gradient, so a climb ends on a true one.
    Differences are one-sided unless `central`. Only moves along `free` are made. A climb is to
    set out from where one with the `scout` has ended.
    """

    def __init__(
        self,
        function: Sloped,
        free: Float[np.ndarray, "coef free"],
        central: bool = True,
        scout: "Scout | None" = None,
    ) -> None:
        self._function, self._free, self._central = function, free, central or settings.single()
        self.scout = scout
        self._last: tuple[Vector, Vector] | None = None
        self._measured: Vector | None = None
        self._hessian = self._columns = np.zeros((free.shape[1],) * 2)
        self._updates, self._best, self._height = 0, -np.inf, np.nan

    def __call__(self, theta: Any) -> tuple[float, Vector, _Matrix]:
        theta, free = np.asarray(theta), self._free
        value, whole = self._function(theta)
        gradient = whole @ free
        if np.isfinite(value + gradient.sum()) and len(gradient):
            self._revise(theta, value, gradient)
        hessian, level = _resolved(self._hessian, gradient)
        return value, whole + free @ (level - gradient), free @ hessian @ free.T

    def _moved(self, theta: Vector) -> Vector:
        """How far each free coordinate is from where the Hessian was measured."""
        if self._measured is None:
            return np.full(len(self._hessian), np.inf)
        return np.abs((theta - self._measured) @ self._free)

    def _stale(self, theta: Vector) -> np.ndarray:
        return self._moved(theta) >= (_NEAR_MOVE if self._central else _DEAR_MOVE)

    def _is_due(self, theta: Vector, gain: float) -> bool:
        return gain < _NEAR_GAIN or self._updates > _MOST_UPDATES

    def _revise(self, theta: Vector, value: float, gradient: Vector) -> None:
        if not self._stale(theta).any() or value < self._best - 10:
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
            due = value >= self._best - 1e-6 and self._is_due(theta, gain)
        if due:
            self._hessian = self._differences(theta, value, gradient)
            self._measured, self._updates = theta, 0
        self._last = theta, gradient

    def _differences(self, theta: Vector, value: float, gradient: Vector) -> _Matrix:
        sizes, stale = np.full(len(gradient), _STEP), self._stale(theta)
        if settings.single():
            # Only a fair share of a standard error rises above rounding, once that is known.
            known = self.scout if self.scout and self._measured is None else self
            curvature = np.abs(known._hessian.diagonal())
            sizes = np.minimum(0.25 / np.sqrt(np.where(curvature > 0, curvature, 1e4)), 0.05)
        found = self._columns.copy()
        if not abs(value - self._height) < _LEVEL:
            stale, self._height = np.ones_like(stale), value
        for i in np.flatnonzero(stale).tolist():
            found[:, i] = self._along(theta, gradient, sizes[i] * self._free[:, i]) / sizes[i]
        found[np.ix_(stale, ~stale)] = found[np.ix_(~stale, stale)].T
        self._columns, found = found, _symmetric(found)
        return found if settings.single() else self._checked(theta, gradient, found)

    def _checked(self, theta: Vector, gradient: Vector, hessian: _Matrix) -> _Matrix:
        """Without any slight curvature that a long step shows to be rounding error."""
        sizes, axes = np.linalg.eigh(hessian)
        for size, axis in zip(sizes, axes.T, strict=True):
            if _NONE < abs(size) < _SLIGHT * np.abs(sizes).max():
                again = axis @ self._along(theta, gradient, _STRIDE * self._free @ axis) / _STRIDE
                # A long step leaves a curved ridge, so only far less curvature is believed.
                if 0 < abs(again) < abs(size) / 5:
                    hessian = hessian + (again - size) * np.outer(axis, axis)
        return hessian

    def _along(self, theta: Vector, gradient: Vector, step: Vector) -> Vector:
        """What a step adds to the gradient."""

        def at(point: Vector) -> Vector:
            value, found = self._function(point)
            return found @ self._free if np.isfinite(value) else np.nan * gradient

        ahead = at(theta + step) - gradient
        sides = [ahead] if np.isfinite(ahead).all() else []
        if self._central or not sides:
            behind = gradient - at(theta - step)
            sides += [behind] if np.isfinite(behind).all() else []
        return np.mean(sides, axis=0) if sides else 0 * gradient


class Scout(Secant):
    """One whose Hessians are only good enough to find the top by.

    `sketch` gives that of the first so many coefficients, for less than one gradient.
    """

    def __init__(
        self, function: Sloped, free: np.ndarray, sketch: Callable[[Vector], np.ndarray]
    ) -> None:
        super().__init__(function, free, central=False)
        self._sketch = sketch

    def _stale(self, theta: Vector) -> np.ndarray:
        return np.ones(len(self._hessian), bool)

    def _is_due(self, theta: Vector, gain: float) -> bool:
        far = self._moved(theta).max() > _SKETCH_MOVE
        return bool(far and (gain < _NEAR_GAIN or self._updates > _SKETCH_UPDATES))

    def _differences(self, theta: Vector, value: float, gradient: Vector) -> _Matrix:
        free, sketch = self._free, self._sketch(theta)
        if not np.isfinite(sketch).all():
            return super()._differences(theta, value, gradient)
        first, rest = free[: len(sketch)], free[len(sketch) :]
        # These directions move the other coefficients, and those at right angles to them do not.
        _, shares, axes = np.linalg.svd(rest, full_matrices=False)
        axes, size = axes[shares > 1e-8].T, _STEP_IN_SINGLE if settings.single() else _STEP
        found = first.T @ sketch @ first
        measured = [self._along(theta, gradient, size * free @ x) / size for x in axes.T]
        missed = np.reshape(measured, axes.T.shape).T - found @ axes
        found += missed @ axes.T + axes @ missed.T - axes @ (missed.T @ axes) @ axes.T
        return _symmetric(found)


def _symmetric(found: _Matrix) -> _Matrix:
    """Each entry is measured twice. The flatter coefficient's own slope has the less noise."""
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
