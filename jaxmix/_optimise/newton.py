"""A trust-region Newton method as an Optax transformation.

Each update takes the loss, gradient and Hessian at a trial point, keeps that point or falls back on
the last good one, and moves to the next trial. It is pure and of fixed shape, so the same
transformation serves a Python loop and a compiled one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

_Scalar = Float[Array, ""]
_Flag = Bool[Array, ""]
_Vector = Float[Array, " coef"]
_Matrix = Float[Array, "coef coef"]

_FIRST_RADIUS = 2.0
# Longer steps would reach predictors so large that rounding error passes for a gain.
_LARGEST_RADIUS = 1000.0
_PATIENCE = 20
# A leap is this long, but from 3 to 10 times the Newton step. It gets two tries to find its feet.
_LEAP, _GRACE = 3.0, 2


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


def tolerance(value: Any) -> Any:
    """The gain in log-likelihood below which a search ends: well above rounding error."""
    return 1e-9 + 1e-13 * abs(value)


def trust_region_newton() -> optax.GradientTransformationExtraArgs:
    """Minimise by Newton steps. `update` takes `value`, `hessian` and `free` as extra arguments.

    `free` projects onto the directions in which the parameters may move.
    """
    return optax.GradientTransformationExtraArgs(_init, _update)


def _init(params: Any) -> NewtonState:
    # Array methods only, so that a NumPy start compiles nothing.
    zero = (0 * params).sum()
    worst = zero + float("inf")
    best = Point(params, worst, 0 * params, 0 * params[:, None] * params[None, :])
    return NewtonState(best, worst, zero + _FIRST_RADIUS, zero, zero, zero, zero, zero > 0)


def _either(flag: _Flag, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
    trial, free = Point(params, extra["value"], updates, extra["hessian"]), extra["free"]
    fall, slack = state.best.value - trial.value, tolerance(trial.value)
    finite = jnp.isfinite(trial.value + trial.gradient.sum() + trial.hessian.sum())
    # Once the loss no longer tells points apart, the gradient does.
    flatter = jnp.linalg.norm(free @ trial.gradient) < jnp.linalg.norm(free @ state.best.gradient)
    keep = finite & ((fall > slack) | ((fall > -slack) & (flatter | (state.quiet == 0))))
    best = _either(keep, trial, state.best)
    # A leap along a curved valley lands on its side, and a step from there reaches its floor.
    retry = finite & ~keep & (state.grace > 0)

    length = jnp.linalg.norm(params - state.best.params)
    radius = jnp.where(fall > 0.7 * state.promised, 2.5 * length, 0)
    radius = radius.clip(state.radius, _LARGEST_RADIUS)
    fair = retry | (keep & (fall + slack > 0.2 * state.promised))
    radius = jnp.where(fair, radius, jnp.minimum(length, state.radius) / 3)

    # A slope without end gives more than its quadratic model can, step after short step.
    endless = keep & (fall > 1.15 * state.remaining) & (state.remaining < 0.1)
    base = _either(retry, trial, best)
    step = _step(base, free, radius, endless & (state.quiet == 0))
    remaining = jnp.where(retry, state.remaining, step.remaining)
    promised = jnp.where(retry, 0, step.promised)
    grace = jnp.where(retry, state.grace - 1, jnp.where(step.leaps, _GRACE, 0))

    quiet = jnp.where(remaining < tolerance(best.value), state.quiet + 1, 0)
    idle = jnp.where(keep & (fall > slack), 0, state.idle + 1)
    # Just off a curved ridge the Hessian is not yet singular, so a flat end gets more steps.
    done = (quiet >= jnp.where(step.sharp, 1, 3)) | (idle > _PATIENCE) | ~jnp.isfinite(best.value)
    target = jnp.where(done, best.params, base.params + step.move)
    return target - params, NewtonState(best, remaining, radius, promised, grace, quiet, idle, done)


def _step(point: Point, free: _Matrix, radius: _Scalar, may_leap: _Flag) -> _Step:
    """The damped step within `radius`, or a leap along the directions that hold the gain."""
    held = jnp.eye(len(free), dtype=free.dtype) - free
    curvature, axes = jnp.linalg.eigh(free @ point.hessian @ free + held)
    slope = (free @ point.gradient) @ axes
    sharp = curvature[0] > 300 * jnp.linalg.norm(slope)
    # The size of the curvature, not its sign, sets the step: that runs downhill from a saddle, and
    # does not wander along a flat ridge. Exactly on a saddle there is no slope, so lend it one.
    size = jnp.abs(curvature)
    floor = 4 * jnp.finfo(size.dtype).eps * size.max()
    push = jnp.where(curvature < -1e-4 - 1e6 * floor, 0.01 * size, 0)
    slope = jnp.copysign(jnp.maximum(jnp.abs(slope), push), slope)
    size = size + floor + 1e-30

    # A ladder of dampings, the last of which always fits, replaces a search for the best one.
    ladder = jnp.linalg.norm(slope) / radius * 1.5 ** jnp.arange(-63, 1, dtype=size.dtype)
    moves = -slope[None] / (size[None] + ladder.at[0].set(0)[:, None])
    move = moves[jnp.argmax((moves**2).sum(axis=1) <= 1.001 * radius**2)]
    promised = -(slope * move + size * move**2 / 2).sum()

    gains = slope**2 / size / 2
    leaps = may_leap & (promised > 0.99 * gains.sum())
    # Directions that are merely settling gain as much, but are far stiffer.
    along = (gains > 0.05 * gains.sum()) & (size < 1)
    stretch = jnp.clip(_LEAP / jnp.linalg.norm(jnp.where(along, move, 0)), 3, 10)
    move = jnp.where(leaps & along, stretch * move, move)
    return _Step(free @ (axes @ move), promised, gains.sum(), leaps & along.any(), sharp)
