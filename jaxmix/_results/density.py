"""Animals for each unit of area, and the distance within which they are in effect all counted."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jaxmix._data import Detections
from jaxmix._data.levels import collapse
from jaxmix._errors import DataError, ModelError, counted
from jaxmix._likelihood import units, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Distance, Records
from jaxmix._results import groups, selection
from jaxmix._results.estimate import Estimate, above, share
from jaxmix._results.solution import Solution, critical_value


def plot_of(binding: Binding) -> Distance:
    """The distance part, for whatever needs an area."""
    if (plot := binding.model.detection._plot()) is None:
        raise ModelError(
            f"Only distances give a site an area, and {type(binding.model.detection).__name__} has "
            "none. Divide `total()` by the area that was searched."
        )
    return plot


def area(binding: Binding, per: str | None) -> tuple[float, str]:
    """The area around a point, or beside one unit of a line's length; and the unit's name."""
    plot, span = plot_of(binding), binding.tally.layout.span
    assert span is not None
    return plot._area(span, per)


def by_group(
    solution: Solution, column: str | None, sites: Any, period: Any, per: str | None, level: float
) -> tuple[pd.DataFrame, str]:
    """The density in each group, with a note on what it is."""
    critical_value(level)
    binding = solution.binding
    size, unit = area(binding, per)
    grouped = groups.groups(binding, column, sites, period)
    if binding.model.abundance is None:
        table, basis = _from_encounters(solution, grouped, size, level)
    else:
        table, basis = _from_totals(solution, grouped, size, level)
    return pd.DataFrame(
        table, index=grouped.labels
    ), f"Animals per {unit} at {grouped.scope}. {basis}"


def overall(solution: Solution, sites: Any, period: Any, per: str | None, level: float) -> Estimate:
    """The density over all the sites asked for."""
    table, note = by_group(solution, None, sites, period, per, level)
    estimate, se, lower, upper = (
        float(table[x].iloc[0]) for x in ("density", "se", "lower", "upper")
    )
    return Estimate(estimate, se, lower, upper, level, note)


def _from_totals(
    solution: Solution, grouped: groups.Groups, size: float, level: float
) -> tuple[dict[str, Any], str]:
    binding, member = solution.binding, grouped.of_population
    assert member is not None
    length, inside = plot_of(binding).length, member >= 0
    lengths = np.ones(len(member))
    if length is not None:
        lengths = (binding.populations if binding.steps is None else binding.origins).column(length)
        lengths = lengths if binding.steps is None else lengths[binding.populations.site]
    areas = size * np.bincount(member[inside], lengths[inside], len(grouped.labels))
    quantity = selection.quantity(binding, binding.model.coverage is not None, grouped.chosen)
    seen, total, variance, gradient = groups.sums(solution, grouped, quantity)
    se = np.sqrt(np.maximum(variance, 0) + solution.se(gradient) ** 2)
    totals = [above(*values, level, "") for values in zip(seen, total, se, strict=True)]
    table = {"seen": seen.astype(int), "area": areas, "density": total / areas, "se": se / areas}
    table |= {
        end: np.array([getattr(x, end) for x in totals]) / areas for end in ("lower", "upper")
    }
    return table, "The interval is for these sites, and allows for uncertainty in the coefficients."


def _surveys(binding: Binding) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's survey; and for each survey, a row and the times or the length that was walked."""
    data, counts, length = binding.data, binding.counts, plot_of(binding).length
    if isinstance(data, Detections):
        of_row, population = data._visit, binding.populations.of_row
        first = np.unique(of_row, return_index=True)[1]
        # The stated effort may count visits that found nothing and have no row.
        effort = data._effort[first] / np.bincount(population[first])[population[first]]
    else:
        of_row = first = np.arange(len(binding.used))
        effort = 1.0 * ~np.isnan(binding.tally.layout.total)
        for rows in binding.lacking.values():
            effort[rows[~binding.used[rows]]] = 0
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
    return of_row, first, effort


def _from_encounters(
    solution: Solution, grouped: groups.Groups, size: float, level: float
) -> tuple[dict[str, Any], str]:
    """Horvitz-Thompson density, with the variance of Innes et al. (2002).

    That is the spread between sites (Fewster et al. 2009, R2) plus the detection function's.
    """
    binding, count = solution.binding, len(grouped.labels)
    survey, first, effort = _surveys(binding)
    effort = effort * grouped.chosen[binding.populations.of_row[first]]
    site, sites = binding.counts._site, len(binding.counts.sites)
    # A stratum has the effort of its own surveys, and a species that of them all.
    stratum, mixed = collapse(
        np.where(grouped.of_row < 0, np.nan, grouped.of_row), survey, len(first)
    )
    of_places = mixed is None and not np.isnan(stratum[effort > 0]).any()

    seen, total, _, gradient = groups.sums(solution, grouped, "mean")
    stands_for = np.exp(-visits.log_seen(binding, solution.theta).value)[binding.kinds.of_row]
    animals = np.where(binding.used, binding.tally.total * stands_for, 0)
    walked, spread, replicates = np.zeros((3, count))
    for g in range(count):
        own = np.bincount(site[first], effort * (stratum == g if of_places else 1), sites)
        rows = grouped.of_row == g
        gaps = np.bincount(site[rows], animals[rows], sites) - own * total[g] / max(
            own.sum(), 1e-300
        )
        walked[g], replicates[g] = own.sum(), (k := np.count_nonzero(own))
        poisson = (animals * np.where(binding.used, stands_for, 0))[rows].sum()
        spread[g] = gaps @ gaps * k / (k - 1) if k > 1 else poisson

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
    return table, f"The interval allows for the detection function and for {basis}."


def effective_distance(solution: Solution, level: float) -> Estimate:
    """The radius, or the strip's half-width, that would hold as many animals as were found."""
    binding = solution.binding
    plot, span = plot_of(binding), binding.tally.layout.span
    assert span is not None
    rows = binding.kinds.example
    own = [solution.coefficients.predictors[g.name] for g in plot._own_groups()]
    eta = {p.group.name: p(solution.theta)[p.places(rows)] for p in own}
    columns = {p.group.name: p.columns[:, p.places(rows)] for p in own}
    seen = visits.seen_at(binding, eta, columns, Records(np.zeros(len(rows))), plot)
    # Over the animals that were seen, the mean of 1 / p is the inverse of the mean p of them all.
    animals = np.bincount(binding.kinds.of_row, np.asarray(binding.tally.whole.total), len(rows))
    if not (found := animals > 0).any():
        raise DataError("No animal was seen, so there is no effective distance.")
    weights = animals[found] * np.exp(-seen.value[found])
    value = animals.sum() / weights.sum()
    se = value * solution.se((seen.gradient[:, found] @ weights)[None] / weights.sum())[0]
    chance = share(value, float(se), level, "")

    power = 2 if plot.transect == "point" else 1
    estimate, lower, upper = (
        math.pow(x * (span[1] ** power - span[0] ** power), 1 / power)
        for x in (chance.estimate, chance.lower, chance.upper)
    )
    what = "radius" if power == 2 else "half-width of the strip"
    note = f"The effective {what}{f', in {plot.unit}' if plot.unit else ''}."
    return Estimate(estimate, float(estimate * se / value / power), lower, upper, level, note)
