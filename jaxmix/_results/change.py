"""Abundance over time: totals by period, and the trend between two periods."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._errors import DataError, ModelError, counted, quoted
from jaxmix._likelihood.engine import Sums
from jaxmix._results import selection
from jaxmix._results.abundance import ALLOWING
from jaxmix._results.estimate import Estimate, above
from jaxmix._results.solution import Solution, critical_value


def _periods(solution: Solution) -> pd.Index:
    periods = solution.binding.populations.periods
    if periods is None:
        raise DataError("These counts have no periods. Read them with period=<column>.")
    return periods


def totals_table(
    solution: Solution, sums: Sums, sites: np.ndarray, seen: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """The columns that describe totals, each over so many `sites` with so many animals `seen`."""
    se = np.sqrt(np.maximum(sums.covariance.diagonal(), 0) + solution.se(sums.gradient) ** 2)
    totals = [above(*values, level, "") for values in zip(seen, sums.mean, se, strict=True)]
    table = {"sites": sites, "total": np.array([total.estimate for total in totals]), "se": se}
    table |= {end: np.array([getattr(x, end) for x in totals]) for end in ("lower", "upper")}
    means = {"mean": "total", "mean_se": "se", "mean_lower": "lower", "mean_upper": "upper"}
    return table | {name: table[column] / sites for name, column in means.items()}


def by_period(solution: Solution, sites: Any, level: float, exposed: bool) -> pd.DataFrame:
    """The total and the mean over sites in each period that has an estimate."""
    critical_value(level)
    binding, periods = solution.binding, _periods(solution)
    chosen = selection.estimable(binding, selection.of_sites(binding.populations, sites))
    if exposed and binding.model.coverage is not None:
        chosen = selection.estimable(
            binding, chosen & binding.coefficients.predictors["coverage"].valid
        )
    quantity = selection.quantity(binding, exposed, chosen)
    present = np.unique(binding.populations.period[chosen])
    weights = 1.0 * (chosen & (binding.populations.period == present[:, None]))
    sums = solution.engine.sums(solution.theta, weights, quantity)
    table = totals_table(
        solution, sums, weights.sum(axis=1).astype(int), weights @ binding.seen, level
    )
    return pd.DataFrame(table, index=periods[present])


def trend(
    solution: Solution, start: Any, end: Any, sites: Any, per_period: bool, level: float
) -> Estimate:
    """The percentage change in the total over the sites that have an estimate in both periods."""
    z, binding, periods = critical_value(level), solution.binding, _periods(solution)
    populations = binding.populations
    first = 0 if start is None else populations.locate_period(start)
    last = len(periods) - 1 if end is None else populations.locate_period(end)
    since, until = (quoted(periods[i]) for i in (first, last))
    if first >= last:
        raise ModelError(f"A trend needs a start before its end, but got {since} and {until}.")
    ends = populations.period == np.array([[first], [last]])
    ends &= selection.estimable(binding, selection.of_sites(populations, sites) & ends.any(axis=0))
    common = np.intersect1d(*(populations.site[members] for members in ends))
    if not len(common):
        raise DataError(f"No site has an estimate of abundance in both {since} and {until}.")

    sums = solution.engine.sums(
        solution.theta, 1.0 * (ends & np.isin(populations.site, common)), "mean"
    )
    if sums.mean[0] < 1e-6:
        raise DataError(f"These sites held no animals in {since}, so there is no trend from then.")
    totals = np.maximum(sums.mean, 1e-100)
    contrast = np.array([-1, 1]) / totals
    variance = (
        contrast @ sums.covariance @ contrast + solution.se((contrast @ sums.gradient)[None]) ** 2
    )
    elapsed = periods[last] - periods[first] if periods.dtype.kind in "iuf" else last - first
    span = float(elapsed) if per_period else 1.0
    rate, se = math.log(totals[1] / totals[0]) / span, math.sqrt(max(variance[0], 0)) / span
    with np.errstate(over="ignore"):
        estimate, lower, upper = 100 * np.expm1([rate, rate - z * se, rate + z * se])
    note = (
        f"Percentage change{f' per {periods.name}' if per_period else ''} in the total at "
        f"{counted(len(common), 'site')}, from {since} to {until}. {ALLOWING}"
    )
    return Estimate(
        float(estimate), 100 * math.exp(rate) * se, float(lower), float(upper), level, note
    )
