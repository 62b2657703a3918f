"""Abundance given the counts: by site, in total, and as occupancy."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._errors import DataError, DataWarning, ModelError, counted, listing, quoted, warn
from jaxmix._results import prediction
from jaxmix._results.estimate import Estimate, above, share
from jaxmix._results.solution import Solution, critical_value


def _se(solution: Solution, gradient: np.ndarray) -> float:
    # A sum that all but stands still along a flat direction has reached its limit there.
    return float(solution.geometry.se(gradient[None], negligible=1e-5)[0])


def by_population(solution: Solution, level: float) -> pd.DataFrame:
    """The posterior of each population's N, at the estimated coefficients."""
    critical_value(level)
    binding = solution.binding
    columns = {"visits": binding.visits, "seen": binding.seen}
    columns |= solution.engine.posterior(solution.theta, level)
    if len(vague := np.flatnonzero(binding.known & np.isnan(columns["mode"]))):
        where = listing([binding.populations.describe(i) for i in vague[:4]], total=len(vague))
        warn(f"N is too uncertain for a mode or an interval at {where}.", DataWarning)
    return pd.DataFrame(columns, index=binding.populations.index, copy=True)


def _chosen(solution: Solution, sites: Any, period: Any) -> tuple[np.ndarray, str]:
    """The populations asked for that have a prediction, and how to speak of them."""
    binding = solution.binding
    counts, populations = binding.counts, binding.populations
    chosen = np.ones(len(populations), dtype=bool)
    if sites is not None:
        chosen &= np.isin(populations.site, _site_positions(solution, sites))
    when = ""
    if period is not None:
        position = binding.locate_period(period)
        chosen &= populations.period == position
        when = f" in {counts._names.period} {quoted(binding.periods[position])}"
    if len(unknown := np.flatnonzero(chosen & ~binding.known)):
        where = listing([populations.describe(i) for i in unknown[:4]], total=len(unknown))
        warn(f"Left out for want of a usable abundance covariate: {where}.", DataWarning)
    chosen &= binding.known
    if not chosen.any():
        raise DataError("None of the sites asked for has an estimate of abundance.")
    if period is None and len(periods := np.unique(populations.period[chosen])) > 1:
        when = f", taking each of {len(periods)} periods as a population of its own"
    return chosen, counted(len(np.unique(populations.site[chosen])), "site") + when


def _site_positions(solution: Solution, sites: Any) -> np.ndarray:
    """The positions of sites given by label, or as a mask."""
    counts = solution.binding.counts
    if getattr(getattr(sites, "dtype", None), "kind", "") != "b":
        return counts._locate(sites)
    if isinstance(sites, pd.Series) and not isinstance(sites.index, pd.RangeIndex):
        return counts._locate(sites.index.get_level_values(0)[sites.to_numpy(bool)])
    if len(sites) != len(counts.sites):
        raise DataError(f"The mask has {len(sites)} values for {len(counts.sites)} sites.")
    return np.flatnonzero(sites)


def total(
    solution: Solution, sites: Any, period: Any, newdata: Any, level: float, uncertain: bool
) -> Estimate:
    """The number of animals at surveyed sites, or at the places in `newdata`."""
    if newdata is None:
        chosen, scope = _chosen(solution, sites, period)
        seen = float(solution.binding.seen[chosen].sum())
        mean, variance = (float(solution.moments[x][chosen].sum()) for x in ("mean", "variance"))
        gradient = solution.engine.gradient(solution.theta, 1.0 * chosen, "mean")
        note = f"Animals at {scope}, given the counts; at least {seen:,.0f} were seen."
    elif sites is not None or period is not None:
        raise ModelError("Give sites and period to sum surveyed sites, or newdata, but not both.")
    else:
        rows = prediction.rows_of(solution, prediction.abundance_groups(solution), newdata)
        if not rows.valid.any():
            raise DataError("No row of the new data has the covariates that abundance needs.")
        seen, (mean, variance, gradient) = 0.0, prediction.expected_total(solution, rows)
        note = f"Animals expected at {counted(int(rows.valid.sum()), 'place')}, from covariates."
    if uncertain:
        variance += _se(solution, gradient) ** 2
        note += " The interval allows for uncertainty in the coefficients."
    else:
        note += " The interval does not allow for uncertainty in the coefficients."
    return above(seen, mean, math.sqrt(variance), level, note)


def occupancy(solution: Solution, sites: Any, period: Any, level: float) -> Estimate:
    """The share of sites that hold at least one animal, given the counts."""
    chosen, scope = _chosen(solution, sites, period)
    size, chance = int(chosen.sum()), solution.moments["occurrence"][chosen]
    gradient = solution.engine.gradient(solution.theta, 1.0 * chosen, "occurrence")
    se = math.sqrt(chance @ (1 - chance) + _se(solution, gradient) ** 2)
    note = (
        f"The share occupied of {scope}, given the counts. "
        "The interval allows for uncertainty in the coefficients."
    )
    # Sites with a sighting are occupied for certain, so only the share of the others is in doubt.
    sure = int(np.count_nonzero(solution.binding.seen[chosen]))
    doubtful = max(size - sure, 1)
    rest = share(float(chance.sum() - sure) / doubtful, se / doubtful, level, note)
    value, lower, upper = (
        (sure + x * (size - sure)) / size for x in (rest.estimate, rest.lower, rest.upper)
    )
    return Estimate(value, rest.se * doubtful / size, lower, upper, level, note)


def chance_seen(solution: Solution, sites: Any, period: Any, level: float) -> Estimate:
    """The chance that an animal is counted on at least one visit, averaged over surveyed sites."""
    chosen, _ = _chosen(solution, sites, period)
    chosen &= solution.binding.visits > 0
    if not (size := int(chosen.sum())):
        raise DataError("None of the sites asked for was visited.")
    value = float(solution.moments["chance_seen"][chosen].mean())
    gradient = solution.engine.gradient(solution.theta, 1.0 * chosen, "chance_seen")
    note = (
        "The chance that an animal is counted on at least one visit, averaged over "
        f"{counted(size, 'surveyed site')}."
    )
    return share(value, _se(solution, gradient) / size, level, note)
