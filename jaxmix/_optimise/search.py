"""The loop that climbs a likelihood from one starting point."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmix._compile import doubled
from jaxmix._hardware import settings
from jaxmix._likelihood.engine import Engine, Objective, OutOfRoom
from jaxmix._likelihood.secant import Secant
from jaxmix._optimise import rounding
from jaxmix._optimise.newton import NewtonState, is_settled, trust_region_newton

MOST_STEPS = 500
# The curvature at which a standard error moves a typical linear predictor by about 0.3.
_SHARP = 10.0
# A step within both is a tenth of a standard error long at most, and misses by a hundredth of that.
_TRUSTED_GAIN, _TRUSTED_LENGTH = 0.005, 0.01
_BESIDE = 1.0  # on the link scale
# A later start must gain this much to displace an earlier one.
BETTER = 1e-6


class Summit(NamedTuple):
    """Where a climb ended."""

    theta: Float[np.ndarray, " coef"]
    loglik: float
    gradient: Float[np.ndarray, " coef"]
    information: Float[np.ndarray, "coef coef"]  # the negative Hessian
    steps: int
    settled: bool  # whether there was nothing left to gain
    cramped: bool = False  # whether it was still rising at the largest bound on N
    pinned: tuple[int, ...] = ()  # the coefficients that would rise further than they may
    single: bool = False  # whether it was found in float32


_NEWTON = trust_region_newton()
# It yields each point, and is sent the derivatives there, or None if there is no room for them.
_Steps = Generator[np.ndarray, tuple | None, Summit]


def highest(summits: Sequence[Summit]) -> Summit:
    """The first that is as high as any."""
    top = max(summit.loglik for summit in summits)
    return next(summit for summit in summits if summit.loglik >= top - BETTER)


def step_from(
    theta: Any, state: NewtonState, free: Any, found: tuple, single: bool
) -> tuple[Any, Any]:
    """The next point and state, given the log-likelihood and its derivatives at this one."""
    value, gradient, hessian = (-x for x in found)
    extra = {"value": value, "hessian": hessian, "free": free, "single": single}
    step, state = _NEWTON.update(gradient, state, theta, **extra)
    return theta + step, state


def climb(
    objective: Objective,
    start: Float[np.ndarray, " coef"],
    free: Float[np.ndarray, "coef free"],
    watch: Callable[[float], None] | None = None,
    known: Sequence[Summit] = (),
    trusting: bool = False,
) -> Summit:
    """Maximise from `start`, moving only along the orthonormal columns of `free`.

    `watch` is told the best log-likelihood after each step. A climb that is plainly on its way to
    a `known` summit ends there. A `trusting` one takes its last, short step without
    looking, and keeps the curvature from where that step began: it could take a ridge for a peak.
    """
    if isinstance(objective, Secant) and objective.scout is not None and free.size:
        scouted = climb(objective.scout, start, free, watch, known)
        if scouted.cramped or not np.isfinite(scouted.loglik):
            return scouted
        if scouted.settled and known and (best := highest(known)).loglik > scouted.loglik - BETTER:
            return best
        # Between measurements a secant's curvature is a guess, and would give wrong errors.
        start, trusting = scouted.theta, False
    own = Climb(start, free, watch, known, trusting)
    while own.summit is None:
        try:
            found = objective(own.point)
        except OutOfRoom:
            found = None
        own.tell(found)
    return own.summit


class Climb:
    """`climb`, for a caller that works out the derivatives at each `point` itself."""

    def __init__(self, *arguments: Any) -> None:
        self._steps = _steps(*arguments)
        self.point = next(self._steps)
        self.summit: Summit | None = None

    def tell(self, found: tuple | None) -> None:
        """Take the log-likelihood and its derivatives, or None if there is no room for them."""
        try:
            self.point = self._steps.send(found and tuple(np.asarray(x, float) for x in found))
        except StopIteration as end:
            self.summit = end.value


def _steps(
    start: np.ndarray,
    free: np.ndarray,
    watch: Callable[[float], None] | None,
    known: Sequence[Summit],
    trusting: bool,
) -> _Steps:
    theta, state, steps, cramped = start, _NEWTON.init(start), 0, False
    projector, single = free @ free.T, settings.single()
    while not state.done and steps < MOST_STEPS:
        if (found := (yield theta)) is None:
            cramped = True
            break
        if start.size == 0:
            sound = bool(np.isfinite(found[0]))
            return Summit(start, float(found[0]), start, projector, 0, sound, single=single)
        with np.errstate(all="ignore"):
            theta, state = step_from(theta, state, projector, found, single)
        steps += 1
        if trusting and steps > 1 and (peak := _foreseen(state, theta, steps)):
            return (yield from _confirmed(peak, free, False)) if single else peak
        for summit in known:
            if bound_for(summit, state, theta, free):
                return summit
        if watch is not None:
            watch(-float(state.best.value))
    summit = reached(state, steps, cramped)
    return (yield from _confirmed(summit, free, True)) if single and summit.settled else summit


def reached(state: NewtonState, steps: int, cramped: bool = False) -> Summit:
    """The best point of a climb that has ended."""
    best, value, gradient, hessian = map(np.asarray, state.best)
    settled = bool(is_settled(state, settings.single())) and not cramped
    return Summit(best, -float(value), -gradient, hessian, steps, settled, cramped)


def _confirmed(summit: Summit, free: np.ndarray, looking: bool) -> _Steps:
    """The top of a peak in float32. It is not settled unless it stands clear of rounding error."""
    plain, move = rounding.clear_peaks(summit.gradient, summit.information, free)
    clear = bool(plain)
    theta, loglik = summit.theta + move, summit.loglik + float(summit.gradient @ move) / 2
    if clear and looking and free.size:
        found = yield theta + (nudge := rounding.nudge(theta, free))
        clear = found is not None and bool(
            rounding.are_steady(nudge, found[1], -found[2], summit.information, free)
        )
    gradient = summit.gradient - summit.information @ move
    return Summit(theta, loglik, gradient, summit.information, summit.steps, clear, single=True)


def bound_for(summit: Summit, state: NewtonState, target: np.ndarray, free: np.ndarray) -> bool:
    """Whether a climb aims within a standard error of a sharp peak, and expects no more than it."""
    hoped = float(state.remaining) - float(state.best.value)
    if not (summit.settled and not summit.pinned and abs(hoped - summit.loglik) < 0.5):
        return False
    move = target - summit.theta
    return bool(_sharp(summit.information, free) and move @ summit.information @ move < 1)


def _sharp(information: np.ndarray, free: np.ndarray, least: float = _SHARP) -> bool:
    """On a flat top a standard error is a long way, over which the curvature may change."""
    return bool(np.linalg.eigvalsh(free.T @ information @ free).min(initial=np.inf) > least)


def all_but_there(state: NewtonState, target: Any) -> Any:
    """Whether the next step is a whole Newton step, so short that it needs no checking."""
    short = ((target - state.best.params) ** 2).sum() < _TRUSTED_LENGTH**2
    whole = (state.promised > 0.999 * state.remaining) & (state.grace == 0)
    return short & whole & (state.remaining < _TRUSTED_GAIN)


def _foreseen(state: NewtonState, target: np.ndarray, steps: int) -> Summit | None:
    if not all_but_there(state, target):
        return None
    loglik = float(state.remaining - state.best.value)
    return Summit(target, loglik, 0 * target, state.best.hessian, steps, True)


def from_sample(engine: Engine, start: np.ndarray, held: Mapping[int, float]) -> np.ndarray:
    """A better start for a large survey: the peak of a sample of its sites, if that has one."""
    coefficients = engine.binding.coefficients
    free = coefficients.free(held)
    if not free.size or coefficients.ceilings or (objective := engine.sampled()) is None:
        return start
    found = climb(objective, start, free, trusting=True)
    return found.theta if found.settled and _sharp(found.information, free, 1.0) else start


def peak_beside(
    engine: Engine, estimate: np.ndarray, watch: Callable[[float], None], trusting: bool
) -> Summit | None:
    """The sharp peak beside an estimate of every coefficient, or None once that looks unlikely."""
    free = np.eye(len(estimate))
    own, objective = Climb(estimate, free, watch, (), trusting), engine.objective(free)
    while own.summit is None:
        if np.abs(own.point - estimate).max() > _BESIDE:
            return None
        try:
            found = objective(own.point)
        except OutOfRoom:
            return None
        if own.point is estimate and not (
            np.isfinite(found[2]).all() and _sharp(-found[2], free, _SHARP / 2)
        ):
            return None
        own.tell(found)
    return own.summit if own.summit.settled and _sharp(own.summit.information, free) else None


def ascend(
    engine: Engine,
    start: Float[np.ndarray, " coef"],
    held: Mapping[int, float],
    watch: Callable[[float], None] | None = None,
    known: Sequence[Summit] = (),
    trusting: bool = False,
) -> Summit:
    """Maximise over the coefficients that are not held, keeping each within its ceiling.

    Only float64 can tell a ridge from a slope without end. So a climb in float32 that ends at
    anything but a clear peak is made again in float64, and has the status that it would have had.
    """
    coefficients = engine.binding.coefficients
    free = coefficients.free(held)
    walls = {at: top for at, top in coefficients.ceilings.items() if at not in held}
    start = coefficients.moved(start, held)
    beyond = {at: top for at, top in walls.items() if coefficients.transform[at] @ start > top}
    start = coefficients.moved(start, {**held, **beyond})
    trusting = trusting and not walls
    summit = climb(engine.objective(free), start, free, watch, known, trusting)
    if settings.single() and not summit.settled:
        with doubled():
            return ascend(engine, start, held, watch, known, trusting)
    if not walls or summit.settled or summit.cramped or not np.isfinite(summit.loglik):
        return summit
    # There is no likelihood beyond a ceiling, so a climb stalls against it. Go on along it.
    both = {**held, **walls}
    start = coefficients.moved(summit.theta, both)
    along = climb(engine.objective(coefficients.free(both)), start, coefficients.free(both), watch)
    if along.loglik < summit.loglik - 1e-6:
        return summit
    if ((along.gradient @ coefficients.inverse)[list(walls)] < 0).any():
        inside = climb(engine.objective(free), along.theta, free, watch)
        if inside.settled:
            return inside
    return along._replace(pinned=tuple(walls))
