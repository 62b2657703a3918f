"""Abundance given the counts: by site, in total, and as occupancy."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._arguments import critical_value
from jaxmix._errors import DataError, DataWarning, ModelError, counted, listing, warn
from jaxmix._likelihood import visits
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._results import encounters, groups, prediction, selection
from jaxmix._results.estimate import Estimate, above, each_above, share
from jaxmix._results.solution import Solution

ALLOWING = "The interval allows for uncertainty in the coefficients."


def by_population(solution: Solution, level: float) -> pd.DataFrame:
    """The posterior of each population's N, at the estimated coefficients."""
    critical_value(level)
    binding, theta = solution.binding, solution.theta
    if binding.model.abundance is None:
        return _conditional_sites(solution, level)
    columns = {"visits": binding.visits, "seen": binding.seen}
    columns |= solution.engine.posterior(theta, level)
    if "exposed" in columns:
        for name in ("exposed", "exposed_sd"):
            valid = binding.coefficients.predictors["coverage"].valid
            columns[name] = np.where(valid, columns[name], np.nan)
    chance = columns.pop("chance_seen", None)
    chance = visits.chance_seen(binding, theta) if chance is None else chance
    columns["chance_seen"] = np.where(binding.known, chance, np.nan)
    if len(vague := np.flatnonzero(binding.known & np.isnan(columns["mode"]))):
        where = listing([binding.populations.describe(i) for i in vague[:4]], total=len(vague))
        warn(f"N is too uncertain for a mode or an interval at {where}.", DataWarning)
    return pd.DataFrame(columns, index=binding.populations.index, copy=True)


def _totals(
    solution: Solution, grouped: groups.Groups, level: float, exposed: bool
) -> pd.DataFrame:
    quantity = selection.quantity(solution.binding, exposed, grouped.chosen)
    seen, mean, variance, gradient = groups.sums(solution, grouped, quantity)
    se = np.sqrt(np.maximum(variance, 0) + solution.se(gradient) ** 2)
    table = {"seen": seen.astype(np.int64), **each_above(seen, mean, se, level)}
    return pd.DataFrame(table, index=grouped.labels)


def _conditional_sites(solution: Solution, level: float) -> pd.DataFrame:
    """Each population's Horvitz-Thompson estimate, under the names that a posterior has."""
    populations, known = solution.binding.populations, solution.binding.known
    each = groups.Groups(populations.index, populations.of_row, None, known, "")
    table = _totals(solution, each, level, False).rename(columns={"total": "mean", "se": "sd"})
    table["chance_seen"] = table["seen"] / table["mean"].where(table["seen"] > 0)
    table.loc[~known, table.columns[1:]] = np.nan
    return table


def total_by(
    solution: Solution, column: str, sites: Any, period: Any, level: float, exposed: bool
) -> pd.DataFrame:
    """The number of animals at each level of a column."""
    critical_value(level)
    return _totals(solution, groups.groups(solution.binding, column, sites, period), level, exposed)


def total(
    solution: Solution,
    sites: Any,
    period: Any,
    newdata: Any,
    level: float,
    uncertain: bool,
    exposed: bool,
) -> Estimate:
    """The number of animals at surveyed sites, or at the places in `newdata`."""
    if newdata is None:
        chosen, scope = selection.choose(solution.binding, sites, period)
        seen = float(solution.binding.seen[chosen].sum())
        quantity = selection.quantity(solution.binding, exposed, chosen)
        sums = solution.engine.sums(solution.theta, 1.0 * chosen[None], quantity)
        mean, variance, gradient = sums.mean[0], sums.variance[0], sums.gradient[0]
        which = "Animals exposed to the routes" if exposed else "Animals"
        note = f"{which} at {scope}, given the counts; at least {seen:,.0f} were seen."
        if solution.binding.model.abundance is None:
            note = f"Horvitz-Thompson estimate from {counted(int(seen), 'animal')} seen."
            note += encounters.caveats(solution.binding, per_visit=False)
    else:
        rows, note = new_places(solution, sites, period, newdata, exposed)
        seen, (mean, variance, gradient) = 0.0, prediction.expected_total(solution, rows)
    if uncertain:
        variance += solution.se(gradient[None])[0] ** 2
    caveat = ALLOWING if uncertain else ALLOWING.replace("allows", "does not allow")
    return above(seen, float(mean), math.sqrt(max(variance, 0)), level, f"{note} {caveat}")


def new_places(
    solution: prediction.Point, sites: Any, period: Any, newdata: Any, exposed: bool
) -> tuple[prediction.Rows, str]:
    """The places in `newdata` to total over, and a note on what that total is."""
    if exposed:
        raise ModelError("Only surveyed sites have exposed animals, so leave newdata out.")
    if sites is not None or period is not None:
        raise ModelError("Give sites and period to sum surveyed sites, or newdata, but not both.")
    rows = prediction.rows_of(solution, prediction.abundance_groups(solution), newdata)
    if not rows.valid.any():
        raise DataError("No row of the new data has the covariates that abundance needs.")
    when = "" if solution.binding.steps is None else " in the first period"
    places = counted(int(rows.valid.sum()), "place")
    return rows, f"Animals expected at {places}{when}, from covariates."


def occupancy(solution: Solution, sites: Any, period: Any, level: float) -> Estimate:
    """The share of sites that hold at least one animal, given the counts."""
    chosen, scope = selection.choose(solution.binding, sites, period)
    sums = solution.engine.sums(solution.theta, 1.0 * chosen[None], "occurrence")
    se = math.sqrt(max(sums.variance[0], 0) + solution.se(sums.gradient)[0] ** 2)
    note = f"The share occupied of {scope}, given the counts. {ALLOWING}"
    # Sites with a sighting are occupied for certain, so only the share of the others is in doubt.
    size, sure = int(chosen.sum()), int(np.count_nonzero(solution.binding.seen[chosen]))
    doubtful = max(size - sure, 1)
    rest = share(float(sums.mean[0] - sure) / doubtful, se / doubtful, level, note)
    value, lower, upper = (
        (sure + x * (size - sure)) / size for x in (rest.estimate, rest.lower, rest.upper)
    )
    return Estimate(value, se / size, lower, upper, level, note)


def chance_seen(solution: Solution, sites: Any, period: Any, level: float) -> Estimate:
    """The chance that an animal is counted on at least one visit, averaged over surveys."""
    binding, theta = solution.binding, solution.theta
    populations = binding.populations
    chosen = selection.of_sites(populations, sites) & (binding.visits > 0)
    if period is not None:
        chosen &= populations.period == populations.locate_period(period)
    if not (size := int(chosen.sum())):
        conditional = binding.model.abundance is None
        fault = "has an animal to take the mean over" if conditional else "was visited"
        raise DataError(f"None of the sites asked for {fault}.")
    if binding.model.abundance is None:
        sums, seen = solution.engine.sums(theta, 1.0 * chosen[None], "mean"), binding.seen @ chosen
        value = float(seen / sums.mean[0])
        note = "The mean chance that an animal is seen: those seen over their estimated number."
        return share(
            value, float(value * solution.se(sums.gradient)[0] / sums.mean[0]), level, note
        )
    if isinstance(solution.engine, MixedEngine):
        sums = solution.engine.chance_seen(theta, chosen[None] / size)
        value = float(sums.mean[0])
        se = math.sqrt(sums.variance[0] + solution.se(sums.gradient)[0] ** 2)
    else:
        value = float(visits.chance_seen(binding, theta)[chosen].mean())
        se = solution.se(visits.chance_seen_gradient(binding, theta, 1.0 * chosen)[None])[0] / size
    surveys = counted(size, "surveyed site" if populations.periods is None else "survey")
    note = f"The chance that an animal is counted on at least one visit, averaged over {surveys}."
    return share(value, float(se), level, note)
