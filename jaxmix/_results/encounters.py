"""Density without an abundance part: the animals met, over the effort that it took to meet them."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import stdtrit

from jaxmix._data import Detections
from jaxmix._data.levels import collapse
from jaxmix._errors import DataError, DataWarning, counted, listing, warn
from jaxmix._likelihood import units, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._results import groups
from jaxmix._results.solution import Solution

# A column describes surveys if their animals would all agree on it less often than this by luck.
_LUCK = 1e-3


class Surveys(NamedTuple):
    """The visits that were made, with or without an animal."""

    of_row: Int[np.ndarray, " row"]
    first: Int[np.ndarray, " survey"]  # a row of each
    effort: Float[np.ndarray, " survey"]  # how often it was made, or the length that was walked


def surveys(binding: Binding, length: str | None = None) -> Surveys:
    """The surveys, with their effort in visits or else in the units of a column of lengths."""
    data, counts = binding.data, binding.counts
    if isinstance(data, Detections):
        of_row, population = data._visit, binding.populations.of_row
        first = np.unique(of_row, return_index=True)[1]
        # The stated effort may count visits that found nothing and have no row.
        effort = data._effort[first] / np.bincount(population[first])[population[first]]
    else:
        of_row = first = np.arange(len(binding.used))
        effort = 1.0 * (binding.used | (binding.tally.layout.total == 0))
        # Visits that lack a covariate lose their animals, so the empty ones must go with them.
        for p in binding.visit_predictors:
            places = p.places(first).reshape(-1, len(first))
            for values in p.values.values():
                effort[np.asarray(pd.isna(values))[places].all(axis=0)] = 0
    if length is not None:
        lengths = counts._column(length, "visit")
        if isinstance(lengths, np.ndarray):
            lengths, clash = collapse(lengths, of_row, len(first))
            if clash is not None:
                raise DataError(
                    f"Column {length!r} has two values at {counts._describe_row(clash)}."
                )
        units.check_lengths(length, lengths, effort > 0, lambda i: counts._describe_row(first[i]))
        effort = np.where(effort > 0, effort * lengths, 0)
    return Surveys(of_row, first, effort)


def _by_population(binding: Binding, made: Surveys) -> Float[np.ndarray, " population"]:
    populations = binding.populations
    return np.bincount(populations.of_row[made.first], made.effort, len(populations))


def caveats(binding: Binding, *, per_visit: bool) -> str:
    """What a Horvitz-Thompson estimate does not do."""
    text = ""
    if not per_visit and _by_population(binding, surveys(binding)).max() > 1 + 1e-9:
        text += " Visits are added up, so an animal that was there for two counts twice."
    lost = binding.lacking or "a distance" in binding.tally.layout.dropped
    # A visit's count that is left out takes its effort with it, but a single animal does not.
    if lost and (isinstance(binding.data, Detections) or not per_visit):
        text += " Detections that were left out add nothing, so this is too low."
    return text


def check_even_effort(binding: Binding) -> None:
    """Warn where Horvitz-Thompson totals would change between periods with the effort alone."""
    if binding.model.abundance is not None or binding.populations.periods is None:
        return
    plot, populations = binding.model.detection._plot(), binding.populations
    effort = _by_population(binding, surveys(binding, plot and plot.length))
    most = pd.Series(effort).groupby(populations.site).transform("max").to_numpy()
    if len(less := np.flatnonzero((effort > 0) & (effort < most * (1 - 1e-9)))):
        remedy = "Use `density_by`" if plot else "Keep the same visits in every period"
        warn(
            "Without an abundance part a total adds up the visits, and there was less effort at "
            f"{populations.describe(less[0])} than in another period. {remedy}, or add that part.",
            DataWarning,
        )


def _describes_surveys(binding: Binding, made: Surveys, column: str) -> bool:
    """Whether a column sorts surveys, as a stratum does, and not animals, as a species does."""
    counts = binding.counts
    codes = pd.factorize(counts._column(column, "visit"))[0]
    own, mixed = collapse(np.where(codes < 0, np.nan, codes), made.of_row, len(made.first))
    if mixed is not None:
        return False
    if not len(blank := made.first[np.isnan(own) & (made.effort > 0)]):
        return True
    verdict = True
    if isinstance(binding.data, Detections):
        if codes.max() == 0:
            return False
        shares = np.bincount(codes[codes >= 0]) / np.count_nonzero(codes >= 0)
        sizes, times = np.unique(np.bincount(made.of_row[codes >= 0]), return_counts=True)
        agree = (shares[None] ** sizes[sizes > 1, None]).sum(axis=1)
        verdict = times[sizes > 1] @ np.log(np.maximum(agree, 1e-300)) < math.log(_LUCK)
    where = listing([f"({counts._describe_row(i)})" for i in blank[:4]], total=len(blank))
    taken = (
        "It was taken to describe surveys, so their effort counts for no level."
        if verdict
        else "It was taken to describe animals, so every level has the effort of all surveys. If "
        "it describes sites, fill it in."
    )
    warn(
        f"Column {column!r} is empty for {counted(len(blank), 'survey')}: {where}. {taken}",
        DataWarning,
    )
    return bool(verdict)


def densities(
    solution: Solution, grouped: groups.Groups, column: str | None, size: float, level: float
) -> tuple[dict[str, Any], str]:
    """Horvitz-Thompson density where one unit of effort covers an area of this `size`.

    The variance is that of Innes et al. (2002): the spread between sites (Fewster et al. 2009, R2)
    plus the detection function's.
    """
    binding, count = solution.binding, len(grouped.labels)
    made = surveys(binding, binding.model.detection._plot().length)
    effort = made.effort * grouped.chosen[binding.populations.of_row[made.first]]
    site, sites = binding.counts._site, len(binding.counts.sites)
    # A stratum has the effort of its own surveys, and a species that of them all.
    stratum = None
    if column is not None and _describes_surveys(binding, made, column):
        stratum = np.full(len(effort), -1)
        np.maximum.at(stratum, made.of_row, grouped.of_row)

    seen, total, _, gradient = groups.sums(solution, grouped, "mean")
    used = np.flatnonzero(binding.used)
    log_seen = visits.log_seen(solution.given, solution.theta).value
    stands_for = np.exp(-log_seen[binding.kinds.of_row[used]])
    animals = binding.tally.total[used] * stands_for
    walked, spread, replicates = np.zeros((3, count))
    for g in range(count):
        own = np.bincount(site[made.first], effort * (stratum is None or stratum == g), sites)
        rows = grouped.of_row[used] == g
        walked[g], replicates[g] = own.sum(), (k := np.count_nonzero(own))
        if k > 1:
            gaps = np.bincount(site[used[rows]], animals[rows], sites) - own * total[g] / walked[g]
            spread[g] = gaps @ gaps * k / (k - 1)
        else:
            spread[g] = animals[rows] @ stands_for[rows]

    fitted = solution.se(gradient) ** 2
    left = max(binding.seen.sum() - len(solution.theta) + len(solution.fixed), 1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        # Satterthwaite's degrees of freedom widen the interval where the sites are few.
        freedom = (spread + fitted) ** 2 / (
            spread**2 / np.where(replicates > 1, replicates - 1, np.inf) + fitted**2 / left
        )
        t = stdtrit(np.where(np.isfinite(freedom), freedom, 1e9), 0.5 + level / 2)
        factor = np.exp(t * np.sqrt(np.log1p((spread + fitted) / np.maximum(total, 1e-100) ** 2)))
        areas = size * walked
        value, se = total / areas, np.sqrt(spread + fitted) / areas
        table = {"seen": seen.astype(int), "area": areas, "density": value, "se": se}
        table |= {"lower": value / factor, "upper": value * factor}
    basis = f"the spread of the encounter rate between {counted(int(replicates.max()), 'site')}"
    if replicates.min() < 2:
        basis = "a Poisson number of detections where there is only one site"
    note = f"The interval allows for the detection function and for {basis}."
    return table, note + caveats(binding, per_visit=True)
