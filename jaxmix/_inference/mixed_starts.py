"""What the fit without random effects lends to the search with them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._optimise.geometry import Geometry
from jaxmix._optimise.search import Summit, climb

# A limit is tested where backing off from it costs the plain likelihood this much.
_FELT, _BETTER = 1e-3, 1e-6
_MOST_STRIDES = 20


class Plain(NamedTuple):
    """The end of the search without the effects."""

    engine: Engine
    summit: Summit
    geometry: Geometry

    def start(self, default: Vector) -> Vector:
        """Its estimates, but for any group that has run to a limit and could not come back."""
        start = default.copy()
        for p in self.engine.binding.coefficients.predictors.values():
            if not self.geometry.moves(p).any():
                start[p.span] = self.summit.theta[p.span]
        return start

    def retreats(self, default: Vector) -> Iterator[Vector]:
        """Moves back from the limits that are just long enough to be felt."""
        theta, flat = self.summit.theta, self.geometry.flat
        back, groups = default[: len(theta)] - theta, self.engine.binding.coefficients.predictors
        # With one way back, every group's share of it is the same move.
        spans = [p.span for p in groups.values() if flat.shape[1] > 1]
        for span in (slice(None), *spans):
            move = flat @ (flat[span].T @ back[span])
            if (length := np.linalg.norm(move)) < 1:
                continue
            low, high = 0.0, 2.0
            while (high - low) * length > 0.5:
                middle = (low + high) / 2
                felt = not self.engine.loglik(theta + middle * move) > self.summit.loglik - _FELT
                low, high = (low, middle) if felt else (middle, high)
            yield high * move


def from_same_limits(
    engine: MixedEngine, plain: Plain, default: Vector, free: np.ndarray, watch: Callable
) -> Summit | None:
    """A climb that stays at the plain fit's limits until it is sure to leave, if there are any.

    The way to a limit takes dozens of steps, each of them dear in an open model with effects.
    """
    coefficients, groups = engine.binding.coefficients, plain.engine.binding.coefficients.predictors
    varying = {"abundance", *(x.group.name for x in coefficients.effects)}
    if (
        plain.geometry.kind != "runaway"
        or not plain.summit.settled
        or coefficients.ceilings
        or any(plain.geometry.moves(groups[name]).any() for name in varying)
    ):
        return None
    size = coefficients.n_fixed
    rest = free @ linalg.null_space(plain.geometry.flat.T @ free[:size])
    found = climb(
        engine.objective(rest), np.append(plain.summit.theta, default[size:]), rest, watch
    )
    if not found.settled:
        return None
    found = found._replace(gradient=found.gradient @ rest @ rest.T)
    for move in plain.retreats(default):
        inside = _top_along(engine, found, rest, np.pad(move, (0, len(default) - size)))
        if inside is not None:
            return climb(engine.objective(free), inside, free, watch)
    return found


def _top_along(engine: MixedEngine, limit: Summit, rest: np.ndarray, move: Vector) -> Vector | None:
    """The best point on a way back from a limit, with the rest refitted, unless it is the limit."""
    # Each stride multiplies the quantity that had vanished by about two.
    stride = 0.7 * move / np.abs(engine.binding.coefficients.transform @ move).max()
    covariance = rest @ np.linalg.pinv(rest.T @ limit.information @ rest, 1e-9) @ rest.T
    best, height, theta = None, limit.loglik + _BETTER, limit.theta + move
    for _ in range(_MOST_STRIDES):
        if (found := engine.marginal.at(theta)) is None:
            break
        step = covariance @ found.gradient
        if not (value := found.value + found.gradient @ step / 2) > height:
            break
        best, height = theta + step, value
        theta = best + stride
    return best
