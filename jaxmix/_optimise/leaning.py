"""Peaks that a bound on N has made.

Towards endless animals that are never seen, a likelihood can rise so slowly that a lost mass of
1e-7 is enough to turn it down. That loss grows steeply, so the top then has a curvature, and finite
errors. A loss L adds about L g g' to the information, where g is the gradient of log L.
"""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from jaxmix._compile import doubled
from jaxmix._likelihood.coefficients import Coefficients
from jaxmix._likelihood.engine import FELT, Engine, Room
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.search import Summit, ascend

_SHARE = 0.1  # of the curvature in some direction, from which a peak is the bound's
# z SDs into a Poisson's tail, the square of the slope of log L in the log mean is z**2 times N.
_Z_SQUARED = 40
_STEP = 5e-4
_ROUNDING = 1e-13  # what a sum that stops of itself leaves out


def suspects(
    summit: Summit,
    free: np.ndarray,
    coefficients: Coefficients,
    lost: np.ndarray,
    bounds: np.ndarray,
) -> Float[np.ndarray, "coef move"]:
    """The moves of one standard error along which each site's lost mass might shape a summit."""
    if not lost.sum() > FELT:
        return free[:, :0]
    moves = survey(summit, free, coefficients).root
    return moves[:, _Z_SQUARED * (lost @ bounds) * coefficients.reach(moves) ** 2 > _SHARE]


def leans(summit: Summit, free: np.ndarray, coefficients: Coefficients, room: Room) -> bool:
    """Whether what the bounds cut off gives a summit much of its curvature."""
    leaky = room.lost > _ROUNDING
    moves = suspects(summit, free, coefficients, room.lost * leaky, room.bounds)
    if not moves.size:
        return False
    lengths = np.linalg.norm(moves, axis=0)
    points = summit.theta, *(summit.theta + _STEP * (moves / lengths).T)
    with doubled():
        here, *there = (room.lost_at(x)[leaky].sum() + _ROUNDING for x in points)
    slopes = np.log(np.array(there) / here) / _STEP * lengths
    return bool(here * slopes @ slopes > _SHARE)


def unhindered(
    engine: Engine,
    summit: Summit,
    held: Mapping[int, float],
    watch: Callable[[float], None] | None = None,
) -> Summit:
    """The summit, if no chosen bound holds it. Otherwise climb on, as far as there is room."""
    coefficients = engine.binding.coefficients
    while engine.bound is None and np.isfinite(summit.loglik) and not summit.cramped:
        room = engine.room(summit.theta)
        if room is None or not leans(summit, coefficients.free(held), coefficients, room):
            break
        narrow = (room.lost > _ROUNDING) & (room.bounds < engine.ceiling)
        if not room.lost[narrow].sum() > _SHARE * room.lost.sum():
            return summit._replace(settled=False, cramped=True)
        room.widen(2 * room.bounds * narrow)
        summit = ascend(engine, summit.theta, held, watch)
    return summit
