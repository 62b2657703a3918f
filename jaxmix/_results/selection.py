"""Which populations a user means."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmix._errors import DataError, DataWarning, ModelError, counted, listing, quoted, warn
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import Quantity
from jaxmix._likelihood.units import Units


def of_sites(populations: Units, sites: Any) -> np.ndarray:
    """The populations at sites given by label or by a mask; all of them for None."""
    counts = populations.counts
    if sites is None:
        return np.ones(len(populations), dtype=bool)
    if hasattr(sites, "columns"):
        raise DataError(
            "`sites` takes labels or a mask. To sum over a table of places, use newdata=."
        )
    if isinstance(sites, list | tuple) or hasattr(sites, "dtype"):
        values = np.asarray(sites)
        flags = values.dtype == bool or (
            values.dtype == object and any(isinstance(x, bool | np.bool_) for x in values.flat)
        )
        if flags:
            return _masked(populations, sites, values)
    return np.isin(populations.site, counts._locate(sites))


def _masked(populations: Units, mask: Any, values: np.ndarray) -> np.ndarray:
    counts = populations.counts
    if values.ndim != 1 or not all(isinstance(x, bool | np.bool_) for x in set(values.tolist())):
        raise DataError("A mask of sites must be one column of True and False, with none missing.")
    values = values.astype(bool)
    if isinstance(mask, pd.Series):
        index = mask.index
        if index.nlevels == populations.index.nlevels > 1:
            return populations.index.isin(index[values])
        if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
            # A filtered frame keeps its row numbers, which are easily taken for site numbers.
            numbered = index.name is None and index.dtype.kind in "iu"
            if numbered and set(map(str, index)) != set(map(str, counts.sites)):
                raise DataError(
                    "The mask's index holds row numbers, not sites. Index it by site, or give the "
                    "sites' labels."
                )
            return np.isin(populations.site, counts._locate(index.get_level_values(0)[values]))
    if len(values) != len(counts.sites):
        raise DataError(f"The mask has {len(values)} values for {len(counts.sites)} sites.")
    return values[populations.site]


def estimable(binding: Binding, chosen: np.ndarray) -> np.ndarray:
    """The chosen populations that have an estimate. Any that lack a covariate get a warning."""
    populations = binding.populations
    unknown = chosen & ~binding.known
    if binding.model.abundance is None:
        unknown[:] = False  # these were not surveyed
    if binding.steps is not None:
        unknown &= populations.period >= binding.first[populations.site]
    if len(rows := np.flatnonzero(unknown)):
        where = listing([populations.describe(i) for i in rows[:4]], total=len(rows))
        warn(f"Left out for want of a usable covariate: {where}.", DataWarning)
    if not (chosen & binding.known).any():
        raise DataError("None of the sites asked for has an estimate of abundance.")
    return chosen & binding.known


def quantity(binding: Binding, exposed: bool, chosen: np.ndarray) -> Quantity:
    """What to sum over some populations: all their animals, or those that coverage exposes."""
    if not exposed:
        return "mean"
    if (coverage := binding.coefficients.predictors.get("coverage")) is None:
        raise ModelError("exposed=True needs a model with coverage=jaxmix.Coverage(...).")
    if len(bad := np.flatnonzero(chosen & ~coverage.valid)):
        raise DataError(
            f"There is no usable {coverage.group.positive!r} at "
            f"{binding.populations.describe(bad[0])}, so no number of animals was exposed there. "
            "Choose other sites or another period."
        )
    return "exposed"


def choose(binding: Binding, sites: Any, period: Any) -> tuple[np.ndarray, str]:
    """The populations asked for that have an estimate, and how to speak of them."""
    populations, when = binding.populations, ""
    chosen = of_sites(populations, sites)
    if period is None and binding.steps is not None and populations.periods is not None:
        # The same animals live on from period to period, so a sum over all would mean nothing.
        period = populations.periods[populations.period[chosen].max(initial=0)]
    if period is not None:
        position = populations.locate_period(period)
        chosen &= populations.period == position
        when = f" in {binding.counts._names.period} {quoted(period)}"
    chosen = estimable(binding, chosen)
    if len(periods := np.unique(populations.period[chosen])) > 1:
        when = f", taking each of {len(periods)} periods as a population of its own"
    return chosen, counted(len(np.unique(populations.site[chosen])), "site") + when
