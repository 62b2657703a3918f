"""Profile intervals, with a warning wherever their search casts doubt on them or on the fit."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmix._errors import FitWarning, TruncationWarning, listing, silenced, warn
from jaxmix._likelihood.engine import REAL_MASS
from jaxmix._likelihood.reach import remedy
from jaxmix._optimise.profile import Limit, Profile
from jaxmix._results.solution import Solution

_RIVAL = 0.01  # the least gain in log-likelihood that is neither rounding nor the rest of a slope
_SIDES = {"lower": -1, "upper": 1}


def profile_limits(
    solution: Solution, positions: Sequence[int], z: float
) -> Float[np.ndarray, "coef 2"]:
    """The lower and upper limits of some free coefficients."""
    profile = Profile(
        solution.engine, solution.summit, solution.geometry, solution.origin, solution.fixed
    )
    names = solution.coefficients.names
    limits = {
        f"the {end} limit of {names[position]}": profile.limit(position, side, z)
        for position in positions
        for end, side in _SIDES.items()
    }
    _check_found(solution, limits)
    _check_bound(solution, limits)
    _check_height(solution, limits)
    return np.array([x.value for x in limits.values()]).reshape(-1, 2)


def _check_found(solution: Solution, limits: dict[str, Limit]) -> None:
    if not (missing := {name: x for name, x in limits.items() if math.isnan(x.value)}):
        return
    cause = "The search did not settle."
    if any(refit.cramped for x in missing.values() for refit in x.refits):
        cause = (
            f"Further out, the model needs more than {solution.engine.ceiling:,} animals at a "
            "site, and the counts may set no limit at all."
        )
    ends = [f"{name} (beyond {x.inside:.3g})" for name, x in missing.items()]
    warn(f"The profile gives NaN for {listing(ends)}. {cause}", FitWarning)


def _check_bound(solution: Solution, limits: dict[str, Limit]) -> None:
    """A user's bound that is ample at the estimate can be what ends an interval."""
    if (bound := solution.engine.bound) is None:
        return
    with silenced():
        cut = [
            name
            for name, x in limits.items()
            if math.isfinite(x.value)
            and solution.engine.truncation(x.refits[-1].theta).lost_mass > REAL_MASS
        ]
    if cut:
        warn(
            f"max_abundance={bound} cuts off real probability at {listing(cut)}. The interval "
            f"depends on the bound, so {remedy(solution.binding, bound)}.",
            TruncationWarning,
        )


def _check_height(solution: Solution, limits: dict[str, Limit]) -> None:
    """A profile goes further afield than a fit, and so can meet a maximum that the fit missed."""
    gains = (refit.loglik - solution.summit.loglik for x in limits.values() for refit in x.refits)
    gain = max(filter(math.isfinite, gains), default=0)
    if gain > _RIVAL and not solution.summit.cramped:
        warn(
            f"The profile met a log-likelihood {gain:.2g} above the fit's, so the fit is not at "
            "the highest maximum. Fit again with restarts=10.",
            FitWarning,
        )
