"""The loop that climbs a likelihood from one starting point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from jaxmix._compile import compiled
from jaxmix._likelihood.engine import Objective, OutOfRoom
from jaxmix._optimise.newton import NewtonState, tolerance, trust_region_newton

_MOST_STEPS = 500


class Summit(NamedTuple):
    """Where a climb ended."""

    theta: Float[np.ndarray, " coef"]
    loglik: float
    gradient: Float[np.ndarray, " coef"]
    information: Float[np.ndarray, "coef coef"]  # the negative Hessian
    steps: int
    settled: bool  # whether there was nothing left to gain
    cramped: bool = False  # whether it was still rising at the largest bound on N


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
    watch: Callable[[float], None] | None = None,
) -> Summit:
    """Maximise from `start`, moving only along the orthonormal columns of `free`.

    `watch` is told the best log-likelihood after each step.
    """
    theta, state, steps, cramped = start, _NEWTON.init(start), 0, False
    projector = free @ free.T
    while not state.done and steps < _MOST_STEPS:
        try:
            found = objective(theta)
        except OutOfRoom:
            cramped = True
            break
        if start.size == 0:
            return Summit(start, float(found[0]), start, projector, 0, bool(np.isfinite(found[0])))
        theta, state = _advance(theta, state, projector, found)
        steps += 1
        if watch is not None:
            watch(-float(state.best.value))
    best, value, gradient, hessian, remaining = map(np.asarray, (*state.best, state.remaining))
    # Rounding error can stall a search that is as good as finished.
    settled = bool(np.isfinite(value) and remaining < 1000 * tolerance(value) and not cramped)
    return Summit(best, -float(value), -gradient, hessian, steps, settled, cramped)
