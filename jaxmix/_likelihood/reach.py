"""What a user's bound on N cuts off, and what to do about it."""

from collections.abc import Callable

import numpy as np

from jaxmix._errors import TruncationWarning, warn
from jaxmix._likelihood import bounds, packing
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import REAL_MASS, Truncation


def reach(binding: Binding) -> float:
    """How far the sum over N can go without a user's bound; 0 if it cannot do without."""
    if binding.steps is not None:
        return bounds.largest_bound(int(binding.seen.max()))
    if not binding.model.detection._binomial:
        return packing.ceiling(binding)
    return 0 if packing.needs_bound(binding) else np.inf


def remedy(binding: Binding, bound: int) -> str:
    """The cure for a bound that is too low. Leaving it out is none if that gives less room."""
    if bound < (own := reach(binding)):
        return "leave max_abundance out"
    return "raise max_abundance" + ", or leave it out to see whether an estimate exists" * (own > 0)


def report_loss(
    binding: Binding, bound: int, lost: np.ndarray, describe: Callable[[int], str]
) -> Truncation:
    """Warn if a user's bound cuts off real probability. `lost` is NaN for sites without counts."""
    if np.nansum(lost) > REAL_MASS:
        warn(
            f"max_abundance={bound} cuts off real probability: {np.nanmax(lost):.2%} of the "
            f"probability mass of N at {describe(int(np.nanargmax(lost)))}, and "
            f"{100 * np.nanmean(lost):.2g}% on average. The results depend on the bound, so "
            f"{remedy(binding, bound)}.",
            TruncationWarning,
        )
    return Truncation(bound, float(np.fmax.reduce(lost, initial=0)))
