"""A trust-region Newton method as an Optax transformation.

Each update takes the loss, gradient and Hessian at a trial point, keeps that point or falls back on
the last good one, and moves to the next trial. It is pure and of fixed shape, so the same
transformation serves a compiled loop and, given NumPy's arrays, a Python one that compiles nothing.
NumPy's may have a first axis of climbs, which then take their steps side by side.
"""

from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Bool, Float

_Scalar = Float[Any, "*climb"]
_Flag = Bool[Any, "*climb"]
_Vector = Float[Any, "*climb coef"]
_Matrix = Float[Any, "*climb coef coef"]

_FIRST_RADIUS = 2.0
# Longer steps would reach predictors so large that rounding error passes for a gain.
_LARGEST_RADIUS = 1000.0
_PATIENCE = 20
# A leap is this long, but from 3 to 10 times the Newton step. It gets two tries to find its feet.
_LEAP, _GRACE = 3.0, 2
_LADDER = np.append(0, 1.5 ** np.arange(-62, 1))
# In float32: a step over which the loss is all but a quartic, and the most error in that loss.
_SHORT, _VALUE_ERROR = 0.1, 1e-3


class Point(NamedTuple):
    """The loss at some parameters."""

    params: _Vector
    value: _Scalar
    gradient: _Vector
    hessian: _Matrix


class NewtonState(NamedTuple):
    """The best point so far, and what is expected of the trial that is out."""

    best: Point
    remaining: _Scalar  # the fall in the loss that is expected of a full Newton step from it
    radius: _Scalar
    promised: _Scalar  # the fall that is expected at the trial
    grace: _Scalar  # how many more steps may set out from a trial that is worse than the best
    quiet: _Scalar  # how many updates in a row have had nothing to gain
    idle: _Scalar  # how many in a row have gained nothing
    done: _Flag


class _Step(NamedTuple):
    move: _Vector
    promised: _Scalar
    remaining: _Scalar
    leaps: _Flag
    sharp: _Flag  # whether the least curvature dwarfs the gradient, as it does at a true minimum


def tolerance(value: Any, single: bool = False) -> Any:
    """The gain in log-likelihood below which a search ends: well above rounding error."""
    return 1e-6 + 1e-10 * abs(value) if single else 1e-9 + 1e-13 * abs(value)


def is_settled(state: NewtonState, single: bool) -> Any:
    """Whether a search is as good as finished. Rounding error can stall it short of `tolerance`."""
    value = state.best.value
    return (abs(value) < np.inf) & (state.remaining < 1000 * tolerance(value, single))


def trust_region_newton() -> optax.GradientTransformationExtraArgs:
    """Minimise by Newton steps. `update` takes `value`, `hessian` and `free` as extra arguments.

    `free` projects onto the directions in which the parameters may move. `single` says that the
    loss and its derivatives were worked out in float32.
    """
    return optax.GradientTransformationExtraArgs(_init, _update)


def _init(params: Any) -> NewtonState:
    zero = (0 * params).sum(axis=-1)
    worst = zero + float("inf")
    best = Point(params, worst, 0 * params, 0 * params[..., None] * params[..., None, :])
    return NewtonState(best, worst, zero + _FIRST_RADIUS, zero, zero, zero, zero, zero > 0)


def _where(flag: Any, first: Any, second: Any) -> Any:
    """A choice for each climb. For one of NumPy's flags, its own `where` is 20 times slower."""
    if isinstance(flag, np.bool):
        return first if flag else second
    flag = flag.reshape(flag.shape + (1,) * (np.ndim(first) - flag.ndim))
    return flag.__array_namespace__().where(flag, first, second)


def _times(matrix: _Matrix, vector: _Vector) -> _Vector:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def _dot(left: _Vector, right: _Vector) -> _Scalar:
    return left @ right if left.ndim == 1 else (left * right).sum(axis=-1)


def _length(vector: _Vector) -> _Scalar:
    """On a few numbers, NumPy's own `norm` spends most of its time on its arguments."""
    return _dot(vector, vector) ** 0.5


def _fall(best: Point, trial: Point) -> _Scalar:
    """In float32, rounding hides what a short step gains. The derivatives at its ends show it."""
    move = trial.params - best.params
    seen, bend = best.value - trial.value, _times(trial.hessian - best.hessian, move)
    worked = _dot(bend / 12 - (best.gradient + trial.gradient) / 2, move)
    short = (_dot(move, move) < _SHORT**2) & (abs(seen - worked) < _VALUE_ERROR * abs(trial.value))
    return _where(short, worked, seen)


def _update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
    trial, free = Point(params, extra["value"], updates, extra["hessian"]), extra["free"]
    xp, single = params.__array_namespace__(), extra.get("single", False)
    fall = _fall(state.best, trial) if single else state.best.value - trial.value
    slack = tolerance(trial.value, single)
    finite = xp.isfinite(trial.value + updates.sum(axis=-1) + trial.hessian.sum(axis=(-2, -1)))
    # Once the loss no longer tells points apart, the gradient does.
    flatter = _length(_times(free, updates)) < _length(_times(free, state.best.gradient))
    keep = finite & ((fall > slack) | ((fall > -slack) & (flatter | (state.quiet == 0))))
    best = Point(*(_where(keep, *pair) for pair in zip(trial, state.best, strict=True)))
    # A leap along a curved valley lands on its side, and a step from there reaches its floor.
    retry = finite & ~keep & (state.grace > 0)

    length, zero = _length(params - state.best.params), 0 * state.idle
    radius = _where(fall > 0.7 * state.promised, 2.5 * length, zero)
    radius = xp.minimum(xp.maximum(radius, state.radius), _LARGEST_RADIUS)
    fair = retry | (keep & (fall + slack > 0.2 * state.promised))
    radius = _where(fair, radius, xp.minimum(length, state.radius) / 3)

    # A slope without end gives more than its quadratic model can, step after short step.
    endless = keep & (fall > 1.15 * state.remaining) & (state.remaining < 0.1)
    base = Point(*(_where(retry, *pair) for pair in zip(trial, best, strict=True)))
    step = _step(base, free, radius, endless & (state.quiet == 0))
    remaining = _where(retry, state.remaining, step.remaining)
    promised = _where(retry, zero, step.promised)
    grace = _where(retry, state.grace - 1, _where(step.leaps, zero + _GRACE, zero))

    quiet = _where(remaining < tolerance(best.value, single), state.quiet + 1, zero)
    idle = _where(keep & (fall > slack), zero, state.idle + 1)
    # Just off a curved ridge the Hessian is not yet singular, so a flat end gets more steps.
    done = (quiet >= _where(step.sharp, 1, 3)) | (idle > _PATIENCE) | ~xp.isfinite(best.value)
    target = _where(done, best.params, base.params + step.move)
    return target - params, NewtonState(best, remaining, radius, promised, grace, quiet, idle, done)


def _step(point: Point, free: _Matrix, radius: _Scalar, may_leap: _Flag) -> _Step:
    """The damped step within `radius`, or a leap along the directions that hold the gain."""
    xp = point.params.__array_namespace__()
    held = xp.eye(free.shape[-1], dtype=free.dtype) - free
    curvature, axes = xp.linalg.eigh(free @ point.hessian @ free + held)
    slope = _times(axes.mT, _times(free, point.gradient))
    sharp = curvature[..., 0] > 300 * _length(slope)
    # The size of the curvature, not its sign, sets the step: that runs downhill from a saddle, and
    # does not wander along a flat ridge. Exactly on a saddle there is no slope, so lend it one.
    size = xp.abs(curvature)
    floor = 4 * xp.finfo(size.dtype).eps * size.max(axis=-1, keepdims=True)
    push = xp.where(curvature < -1e-4 - 1e6 * floor, 0.01 * size, 0)
    slope = xp.copysign(xp.maximum(xp.abs(slope), push), slope)
    size = size + floor + 1e-30

    # A ladder of dampings, the last of which always fits, replaces a search for the best one.
    top, rungs = (_length(slope) / radius)[..., None], xp.asarray(_LADDER, dtype=size.dtype)
    moves = slope[..., None, :] / (size[..., None, :] + (top * rungs)[..., None])
    fits = (moves**2).sum(axis=-1) <= (1.001 * radius**2)[..., None]
    move = -slope / (size + top * rungs[fits.argmax(axis=-1)][..., None])
    promised = -(slope * move + size * move**2 / 2).sum(axis=-1)

    gains = slope**2 / size / 2
    gain = gains.sum(axis=-1)
    leaps = may_leap & (promised > 0.99 * gain)
    # Directions that are merely settling gain as much, but are far stiffer.
    along = (gains > 0.05 * gain[..., None]) & (size < 1)
    stretch = xp.minimum(xp.maximum(_LEAP / _length(xp.where(along, move, 0)), 3), 10)
    move = xp.where(leaps[..., None] & along, stretch[..., None] * move, move)
    leaps = leaps & along.any(axis=-1)
    return _Step(_times(free, _times(axes, move)), promised, gain, leaps, sharp)
