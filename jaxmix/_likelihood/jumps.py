"""Finds the change in an open population's counts that may be too unlikely for floating point."""

import numpy as np
from scipy.special import kl_div

from jaxmix._errors import quoted
from jaxmix._likelihood.binding import Binding

# Minus the log of a count's Poisson chance, given the one before. float64 ends at 708, and the
# animals that were missed make a change less likely than the counts alone do.
_SUSPECT = 250


def explained(failure: str, binding: Binding) -> str:
    """A failure's message, with the wildest change between a site's surveys if it is so wild."""
    if binding.steps is None:
        return failure
    units, counted = binding.populations, np.flatnonzero(binding.visits)
    follows = np.diff(units.site[counted]) == 0
    before, after = counted[:-1][follows], counted[1:][follows]
    surprise = kl_div(binding.seen[after], binding.seen[before] + 1)
    if surprise.max(initial=0) < _SUSPECT:
        return failure
    old, new = before[surprise.argmax()], after[surprise.argmax()]
    assert units.periods is not None
    return (
        f"{failure} The count at {units.describe(new)} is {binding.seen[new]:,}, after "
        f"{binding.seen[old]:,} in {quoted(units.periods[units.period[old]])}. These dynamics can "
        "make such a change too unlikely to compute. Check those counts, and if they are right, "
        "as for a flock or a roost, leave that survey out."
    )
