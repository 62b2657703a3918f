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
_Vector = Float[Array, " coef"]
_Matrix = Float[Array, "coef coef"]

_FIRST_RADIUS = 2.0
# Longer steps would reach predictors so large that rounding error passes for a gain.
_LARGEST_RADIUS = 1000.0
_PATIENCE = 20


class NewtonState(NamedTuple):
    """The best point so far, and what is expected of the trial that is out."""

    params: _Vector
    value: _Scalar
    gradient: _Vector
    hessian: _Matrix
    radius: _Scalar
    promised: _Scalar  # the fall in the loss that the quadratic model expects at the trial
    remaining: _Scalar  # the fall that it expects of a full Newton step
    quiet: _Scalar  # how many updates in a row have had nothing to gain
    idle: _Scalar  # how many in a row have gained nothing
    done: Bool[Array, ""]


def tolerance(value: Any) -> Any:
    """The gain in log-likelihood below which a search ends: well above rounding error."""
    return 1e-9 + 1e-13 * abs(value)


def trust_region_newton() -> optax.GradientTransformationExtraArgs:
    """Minimise by Newton steps. `update` takes `value`, `hessian` and `free` as extra arguments.

    `free` projects onto the directions in which the parameters may move.
    """

    def init(params: Any) -> NewtonState:
        # Array methods only, so that a NumPy start compiles nothing.
        zero = (0 * params).sum()
        square = 0 * params[:, None] * params[None, :]
        worst, radius = zero + float("inf"), zero + _FIRST_RADIUS
        return NewtonState(
            params, worst, 0 * params, square, radius, zero, worst, zero, zero, zero > 0
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        value, hessian, free = extra["value"], extra["hessian"], extra["free"]
        fall = state.value - value
        slack = tolerance(value)
        finite = jnp.isfinite(value + updates.sum() + hessian.sum())
        # Once the loss no longer tells points apart, the gradient does.
        flatter = jnp.linalg.norm(free @ updates) < jnp.linalg.norm(free @ state.gradient)
        keep = finite & ((fall > slack) | ((fall > -slack) & (flatter | (state.quiet == 0))))
        length = jnp.linalg.norm(params - state.params)
        radius = jnp.where(fall > 0.7 * state.promised, 2.5 * length, 0)
        radius = radius.clip(state.radius, _LARGEST_RADIUS)
        radius = jnp.where(keep & (fall + slack > 0.2 * state.promised), radius, length / 3)
        best, value, gradient, hessian = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (params, value, updates, hessian),
            state[:4],
        )
        step, promised, remaining, sharp = _step(gradient, hessian, free, radius)
        quiet = jnp.where(remaining < tolerance(value), state.quiet + 1, 0)
        idle = jnp.where(keep & (fall > slack), 0, state.idle + 1)
        # Just off a curved ridge the Hessian is not yet singular, so a flat end gets more steps.
        # At a sharp minimum the last step is so short that it needs no checking.
        arrived = sharp & (remaining < 100 * tolerance(value)) & (promised > 0.99 * remaining)
        done = arrived | (quiet >= 3) | (idle > _PATIENCE) | ~jnp.isfinite(value)
        best, value = jnp.where(arrived, best + step, best), value - jnp.where(arrived, promised, 0)
        step = jnp.where(done, 0, step)
        state = NewtonState(
            best, value, gradient, hessian, radius, promised, remaining, quiet, idle, done
        )
        return best + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _step(
    gradient: _Vector, hessian: _Matrix, free: _Matrix, radius: _Scalar
) -> tuple[_Vector, _Scalar, _Scalar, Bool[Array, ""]]:
    """The damped step within `radius`, and the falls expected of it and of an undamped step.

    Last comes whether the least curvature dwarfs the gradient, as it does at a true minimum.
    """
    held = jnp.eye(len(gradient), dtype=free.dtype) - free
    curvature, axes = jnp.linalg.eigh(free @ hessian @ free + held)
    slope = (free @ gradient) @ axes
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
    steps = -slope[None] / (size[None] + ladder.at[0].set(0)[:, None])
    step = steps[jnp.argmax((steps**2).sum(axis=1) <= 1.001 * radius**2)]
    promised = -(slope * step + size * step**2 / 2).sum()
    return free @ (axes @ step), promised, (slope**2 / size).sum() / 2, sharp
