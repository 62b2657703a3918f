"""One derived number with its uncertainty."""

import dataclasses
import math
from typing import final

import numpy as np
from scipy.special import expit, logit

from jaxmix._arguments import critical_value
from jaxmix._display import as_html


@final
@dataclasses.dataclass(frozen=True)
class Estimate:
    """A quantity with its standard error and interval.

    Attributes:
        level: The interval's coverage.
        note: What was estimated, and which uncertainty the interval allows for.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    level: float
    note: str

    def __float__(self) -> float:
        return self.estimate

    def __format__(self, spec: str) -> str:
        return format(self.estimate, spec) if spec else str(self)

    def _repr_html_(self) -> str:
        return as_html(self._numbers(), self.note or None)

    def __str__(self) -> str:
        return f"{self._numbers()}. {self.note}"

    def _numbers(self) -> str:
        estimate, se, lower, upper = map(_shown, (self.estimate, self.se, self.lower, self.upper))
        return f"{estimate} (SE {se}; {100 * self.level:g}% interval {lower} to {upper})"


def _shown(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def above(floor: float, value: float, se: float, level: float, note: str) -> Estimate:
    """An estimate with a log-normal interval on its excess over a known minimum."""
    found = each_above(np.array([floor]), np.array([value]), np.array([se]), level)
    total, se, lower, upper = (float(x[0]) for x in found.values())
    return Estimate(total, se, lower, upper, level, note)


def each_above(
    floors: np.ndarray, values: np.ndarray, se: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """`above` for many totals, as the columns `total`, `se`, `lower` and `upper`."""
    z, excess, endless = critical_value(level), np.maximum(values - floors, 0.0), np.isinf(se)
    with np.errstate(all="ignore"):
        spread = np.where(excess > 1e-100, np.exp(z * np.sqrt(np.log1p((se / excess) ** 2))), 1)
        upper = np.where(endless, np.inf, floors + excess * spread)
    lower = np.where(endless, floors, floors + excess / spread)
    return {"total": floors + excess, "se": se.astype(float), "lower": lower, "upper": upper}


def with_means(sites: np.ndarray, totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns of `by_period`, from those of totals that are each over so many sites."""
    means = {"mean": "total", "mean_se": "se", "mean_lower": "lower", "mean_upper": "upper"}
    return {"sites": sites, **totals} | {name: totals[x] / sites for name, x in means.items()}


def share(value: float, se: float, level: float, note: str) -> Estimate:
    """An estimate of a probability, with an interval on the logit scale."""
    z, value = critical_value(level), min(max(value, 0.0), 1.0)
    if math.isinf(se):
        return Estimate(value, se, 0.0, 1.0, level, note)
    reach = z * se / (value * (1 - value)) if 0 < value < 1 else 0.0
    lower, upper = (float(expit(logit(value) + side * reach)) for side in (-1, 1))
    return Estimate(value, se, lower, upper, level, note)
