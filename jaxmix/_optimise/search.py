"""The loop that climbs a likelihood from one starting point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxmix._compile import compiled
from jaxmix._optimise.newton import NewtonState, tolerance, trust_region_newton

# From `theta` to the log-likelihood, its gradient and its Hessian.
Objective = Callable[[Any], tuple[Any, Any, Any]]

MOST_STEPS = 500


class Summit(NamedTuple):
    """Where a climb ended."""

    theta: Float[np.ndarray, " coef"]
    loglik: float
    gradient: Float[np.ndarray, " coef"]
    information: Float[np.ndarray, "coef coef"]  # the negative Hessian
    steps: int
    settled: bool  # whether there was nothing left to gain


_NEWTON = trust_region_newton()


@compiled
def _advance(theta: Any, state: NewtonState, free: Any, found: tuple) -> tuple[Any, Any]:
    value, gradient, hessian = (-x for x in found)
    step, state = _NEWTON.update(gradient, state, theta, value=value, hessian=hessian, free=free)
    return optax.apply_updates(theta, step), state


def climb(
    objective: Objective,
    start: Float[np.ndarray, " coef"],
    free: Float[np.ndarray, "coef free"],
    most_steps: int = MOST_STEPS,
) -> Summit:
    """Maximise from `start`, moving only along the orthonormal columns of `free`."""
    if free.size == 0:
        value, gradient, hessian = jax.device_get(objective(start))
        return Summit(start, float(value), gradient, -hessian, 0, bool(np.isfinite(value)))
    advance = functools.partial(_advance, free=free @ free.T)
    theta, state, steps = start, _NEWTON.init(start), 0
    while steps < most_steps:
        theta, state = advance(theta, state, found=objective(theta))
        steps += 1
        if state.done:
            break
    best, value, gradient, hessian, _, _, remaining = map(np.asarray, state[:7])
    # Rounding error can stall a search that is as good as finished.
    settled = bool(np.isfinite(value) and remaining < 1000 * tolerance(value))
    return Summit(best, -float(value), -gradient, hessian, steps, settled)
