"""Abundance over time: totals by period, and the trend between two periods."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix._arguments import critical_value
from jaxmix._errors import DataError, ModelError, counted, quoted
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import Quantity, Sums, Weights, group_weights
from jaxmix._results import selection
from jaxmix._results.abundance import ALLOWING
from jaxmix._results.estimate import Estimate, each_above, with_means
from jaxmix._results.solution import Solution


def periods_of(binding: Binding) -> pd.Index:
    """The periods, for whatever needs some."""
    periods = binding.populations.periods
    if periods is None:
        raise DataError("These counts have no periods. Read them with period=<column>.")
    return periods


def totals_table(
    solution: Solution, sums: Sums, sites: np.ndarray, seen: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """The columns that describe totals, each over so many `sites` with so many animals `seen`."""
    se = np.sqrt(np.maximum(sums.variance, 0) + solution.se(sums.gradient) ** 2)
    return with_means(sites, each_above(seen, sums.mean, se, level))


def period_weights(
    binding: Binding, sites: Any, exposed: bool
) -> tuple[Weights, pd.Index, Quantity]:
    """The populations of each period that has an estimate, those periods, and what to sum."""
    periods = periods_of(binding)
    chosen = selection.estimable(binding, selection.of_sites(binding.populations, sites))
    if exposed and binding.model.coverage is not None:
        routed = binding.coefficients.predictors["coverage"].valid
        chosen = selection.estimable(binding, chosen & routed)
    quantity = selection.quantity(binding, exposed, chosen)
    present = np.unique((period := binding.populations.period)[chosen])
    weights = group_weights(np.where(chosen, present.searchsorted(period), -1), len(present))
    return weights, periods[present], quantity


def by_period(solution: Solution, sites: Any, level: float, exposed: bool) -> pd.DataFrame:
    """The total and the mean over sites in each period that has an estimate."""
    critical_value(level)
    weights, periods, quantity = period_weights(solution.binding, sites, exposed)
    sums = solution.engine.sums(solution.theta, weights, quantity)
    sizes, seen = weights.sum(axis=1).astype(int), weights @ solution.binding.seen
    return pd.DataFrame(totals_table(solution, sums, sizes, seen, level), index=periods)


class Ends(NamedTuple):
    """The two totals that a trend compares."""

    weights: np.ndarray
    span: float  # the periods that the change is spread over
    since: str
    note: str


def span_of(periods: pd.Index, first: int, last: int, per_period: bool) -> float:
    """The periods that the change between two positions is spread over."""
    if first >= last:
        raise ModelError(
            f"A trend needs a start before its end, but got {quoted(periods[first])} and "
            f"{quoted(periods[last])}."
        )
    elapsed = periods[last] - periods[first] if periods.dtype.kind in "iuf" else last - first
    return float(elapsed) if per_period else 1.0


def ends_of(binding: Binding, start: Any, end: Any, sites: Any, per_period: bool) -> Ends:
    """Those of the sites that have an estimate in both periods."""
    populations, periods = binding.populations, periods_of(binding)
    first = 0 if start is None else populations.locate_period(start)
    last = len(periods) - 1 if end is None else populations.locate_period(end)
    since, until = (quoted(periods[i]) for i in (first, last))
    span = span_of(periods, first, last, per_period)
    ends = populations.period == np.array([[first], [last]])
    ends &= selection.estimable(binding, selection.of_sites(populations, sites) & ends.any(axis=0))
    common = np.intersect1d(*(populations.site[members] for members in ends))
    if not len(common):
        raise DataError(f"No site has an estimate of abundance in both {since} and {until}.")
    note = (
        f"Percentage change{f' per {periods.name}' if per_period else ''} in the total at "
        f"{counted(len(common), 'site')}, from {since} to {until}."
    )
    weights = 1.0 * (ends & np.isin(populations.site, common))
    return Ends(weights, span, since, note)


def trend(
    solution: Solution, start: Any, end: Any, sites: Any, per_period: bool, level: float
) -> Estimate:
    """The percentage change in the total between two periods."""
    z = critical_value(level)
    weights, span, since, note = ends_of(solution.binding, start, end, sites, per_period)
    sums = solution.engine.sums(solution.theta, weights, "mean")
    if sums.mean[0] < 1e-6:
        raise DataError(f"These sites held no animals in {since}, so there is no trend from then.")
    totals = np.maximum(sums.mean, 1e-100)
    contrast = np.array([-1, 1]) / totals
    variance = contrast**2 @ sums.variance + 2 * contrast.prod() * sums.with_first[1]
    variance += solution.se((contrast @ sums.gradient)[None])[0] ** 2
    rate, se = math.log(totals[1] / totals[0]) / span, math.sqrt(max(variance, 0)) / span
    with np.errstate(over="ignore"):
        estimate, lower, upper = 100 * np.expm1([rate, rate - z * se, rate + z * se])
    se, note = 100 * math.exp(rate) * se, f"{note} {ALLOWING}"
    return Estimate(float(estimate), se, float(lower), float(upper), level, note)
