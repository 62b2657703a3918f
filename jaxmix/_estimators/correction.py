"""From the birds that sang to all the birds."""

import math

from jaxmix._errors import ModelError
from jaxmix._results.estimate import Estimate


def correct_for_availability(abundance: Estimate, availability: Estimate) -> Estimate:
    """Divide an abundance or a density by an availability that was estimated from other data.

    The standard error is the delta method's. The interval joins the two intervals on the log
    scale, side by side, so it keeps their skew and never reaches below the abundance's own.

    Args:
        abundance: Of the birds that were available, as distance sampling or several observers
            give it. Time-of-detection and repeated counts already allow for availability.
        availability: The chance of being available during one count.
    """
    for name, given in (("abundance", abundance), ("availability", availability)):
        if not isinstance(given, Estimate):
            raise ModelError(
                f"{name} must be an Estimate, which carries its uncertainty, but it is a "
                f"{type(given).__name__}. Pass fit.total() or fit.density(), and then the result "
                "of .availability(minutes)."
            )
    size, chance = abundance.estimate, availability.estimate
    if not 0 < chance <= 1:
        remedy = "The abundance comes first." if chance > 1 else "See the singing model's status."
        raise ModelError(
            f"availability must be above 0 and at most 1, but it is {chance:.4g}. {remedy}"
        )
    if not size >= 0:
        raise ModelError(f"abundance must be 0 or more, but it is {size:.4g}.")
    if not math.isclose(abundance.level, availability.level):
        raise ModelError(
            f"The abundance has an interval of level {abundance.level:g}, and the availability "
            f"one of {availability.level:g}. Ask for both with the same level."
        )
    note = (
        f"{abundance.note} Divided by an availability of {chance:.3g} (SE {availability.se:.2g}), "
        "with the uncertainty of both."
    ).strip()
    value = size / chance
    if size == 0 or math.isinf(size):
        se, lower, upper = (x / chance for x in (abundance.se, abundance.lower, abundance.upper))
        return Estimate(value, se, lower, upper, abundance.level, note)
    se = math.hypot(abundance.se, value * availability.se) / chance
    down = math.hypot(_reach(abundance.lower, size), _reach(chance, min(availability.upper, 1)))
    up = math.hypot(_reach(size, abundance.upper), _reach(availability.lower, chance))
    upper = value * math.exp(up) if up < 700 else math.inf
    return Estimate(value, se, value * math.exp(-down), upper, abundance.level, note)


def _reach(low: float, high: float) -> float:
    return math.log(high / low) if low > 0 else math.inf
