"""The most probable random effects at given coefficients, and the curvature there."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmix._hardware import settings
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.mixed.local import Local, Slope, Slots
from jaxmix._likelihood.mixed.precision import Precision, split

_MOST_STEPS, _MOST_HALVINGS = 200, 30
_LONGEST_MOVE = 2.0
# The curvature enters the likelihood, and moves with the mode to first order. So the search goes on
# until a step would move it by about 1e-10 of its standard deviations.
_GAIN = 1e-20


class Mode(NamedTuple):
    """The standard normal draws at their mode."""

    theta: Vector
    draws: Float[np.ndarray, " draw"]
    reach: Any  # from draws to slots
    slots: Slots
    slope: Slope
    curvature: Float[np.ndarray, "unit slot slot"]
    precision: Precision


def find_mode(local: Local, theta: Vector, near: Mode | None) -> Mode | None:
    """Newton's method, from an earlier mode. None if there is no mode to be found.

    A curvature costs two passes for each slot, so an old one is kept while it converges quickly.
    """
    reach, parts, draws, precision = _outset(local, theta, near)

    def at(draws: np.ndarray) -> tuple[float, Slots, Slope]:
        slots = (reach @ draws).reshape(local.units, -1)
        slope = local(theta, slots)
        value = slope.by_unit.sum() - draws @ draws / 2
        return value if np.isfinite(value + slope.by_slot.sum()) else -np.inf, slots, slope

    value, slots, slope = at(draws)
    if not np.isfinite(value):
        return None if near is None else find_mode(local, theta, None)

    before, fresh = np.inf, False
    # The gain at which it ends, that below which rounding may stall it, and the value's error.
    least, floor, error = _GAIN, 1e-14, 1e-13
    if settings.single():
        least, floor, error = 1e-12 * len(draws), 1e-8 * len(draws), 1e-5
    for _ in range(_MOST_STEPS):
        if precision is None:
            precision, fresh = _stepper(local, parts, local.curvature(theta, slots)), True
            if precision is None:
                return None
        gradient = reach.T @ slope.by_slot.ravel() - draws
        step = precision.solve(gradient)
        gain = gradient @ step
        if gain < least or (gain < floor and gain > before / 2):
            break
        # Steps that an old curvature still needs, against the passes that a new one takes.
        slow = gain > before * min(np.exp(np.log(least / gain) / (2 * local.width + 3)) ** 0.7, 0.5)
        if slow and not fresh and gain > floor:
            precision, before = None, np.inf
            continue
        step *= min(1, _LONGEST_MOVE / max(np.abs(reach @ step).max(), 1e-300))
        for _ in range(_MOST_HALVINGS):
            if (trial := at(draws + step))[0] > value - 1e-9 - error * abs(value):
                break
            step /= 2
        else:
            return None
        draws, (value, slots, slope), before, fresh = draws + step, trial, gain, False
    else:
        return None
    curvature = local.curvature(theta, slots)
    try:
        precision = Precision(local.partition, parts, curvature)
    except np.linalg.LinAlgError:
        return None
    return Mode(theta, draws, reach, slots, slope, curvature, precision)


def _outset(
    local: Local, theta: Vector, near: Mode | None
) -> tuple[Any, tuple[Any, Any], np.ndarray, Precision | None]:
    """The reach, whole and `split`, with the draws and any precision to set out with."""
    spreads = slice(local.coefficients.n_fixed, None)
    if near is not None and np.array_equal(theta[spreads], near.theta[spreads]):
        return near.reach, near.precision.reach, near.draws, near.precision
    parts = split(reach := local.reach(theta), local.partition)
    if near is None or (precision := _stepper(local, parts, near.curvature)) is None:
        return reach, parts, np.zeros(reach.shape[1]), None
    # The mode that the earlier quadratic form would have at the new spreads. Near a limit, the
    # gradient needs the digits that this keeps of draws that are all but zero.
    pull = near.slope.by_slot + (near.curvature @ near.slots[..., None])[..., 0]
    return reach, parts, precision.solve(reach.T @ pull.ravel()), precision


def _stepper(local: Local, parts: tuple[Any, Any], curvature: np.ndarray) -> Precision | None:
    """The precision or, where the likelihood curves upwards, one that still leads uphill."""
    if not np.isfinite(curvature).all():
        return None
    try:
        return Precision(local.partition, parts, curvature)
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(curvature)
    try:
        return Precision(
            local.partition, parts, axes * np.abs(sizes)[:, None] @ axes.swapaxes(1, 2)
        )
    except np.linalg.LinAlgError:
        return None
