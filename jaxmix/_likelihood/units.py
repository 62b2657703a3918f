"""The things that formulas are evaluated on: sites, and sites in periods."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmix._data import Counts
from jaxmix._errors import DataError, DataWarning, listing, quoted, warn

MOST_STEPS = 5000


@dataclasses.dataclass(frozen=True)
class Units:
    """Some sites, or some pairs of a site and a period, sorted by site and then by period."""

    counts: Counts
    site: Int[np.ndarray, " unit"]  # positions in the counts' sites
    period: Int[np.ndarray, " unit"]  # positions in `periods`; zeros if there are none
    periods: pd.Index | None

    def __len__(self) -> int:
        return len(self.site)

    @functools.cached_property
    def index(self) -> pd.Index:
        """The units under the user's labels."""
        if self.periods is None:
            return self.counts.sites
        return pd.MultiIndex.from_arrays([self.counts.sites[self.site], self.periods[self.period]])

    @functools.cached_property
    def of_row(self) -> Int[np.ndarray, " row"]:
        """The unit that each row of the counts belongs to."""
        counts = self.counts
        if self.periods is None or counts.periods is None:
            return counts._site
        period = self.periods.get_indexer(counts.periods)[counts._period]
        width = np.int64(len(self.periods))
        return np.searchsorted(self.site * width + self.period, counts._site * width + period)

    def column(self, name: str) -> Any:
        """A covariate's value for each unit."""
        counts = self.counts
        if self.periods is None or counts.periods is None:
            return counts._column(name, "site")
        observed = counts.periods.get_indexer(self.periods)[self.period]
        values = counts._column(name, "period")[self.site * len(counts.periods) + observed]
        # In a period without a single row, only the period itself and site covariates are known.
        if (gaps := observed < 0).any():
            if name == counts._names.period and self.periods.dtype.kind in "iu":
                return self.periods.to_numpy(float)[self.period]
            try:
                values[gaps] = counts._column(name, "site")[self.site[gaps]]
            except DataError:
                values[gaps] = np.nan
        return values

    def describe(self, i: int) -> str:
        """One unit in the user's labels."""
        names = self.counts._names
        site = f"{names.site} {quoted(self.counts.sites[self.site[i]])}"
        if self.periods is None:
            return site
        return f"{site}, {names.period} {quoted(self.periods[self.period[i]])}"

    def locate_period(self, label: Any) -> int:
        """The position of a period, whether it is given as a number or as text."""
        if self.periods is None:
            raise DataError("These counts have no periods. Read them with period=<column>.")
        for position, period in enumerate(self.periods):
            if str(period) == str(label) or (np.isscalar(label) and period == label):
                return position
        raise DataError(
            f"There is no {self.periods.name} {quoted(label)}. The counts run from "
            f"{quoted(self.periods[0])} to {quoted(self.periods[-1])}."
        )


def check_lengths(name: str, values: Any, used: np.ndarray, describe: Callable[[int], str]) -> None:
    """Refuse a column of lengths unless every one that is used is a number above zero."""
    if not isinstance(values, np.ndarray):
        raise DataError(f"Column {name!r} must hold lengths, but it holds text.")
    if len(bad := np.flatnonzero(used & ~((values > 0) & np.isfinite(values)))):
        found = "missing" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
        raise DataError(
            f"Column {name!r} must be above zero, but is {found} at {describe(bad[0])}."
        )


def sites(counts: Counts) -> Units:
    """Each site once."""
    site = np.arange(len(counts.sites))
    return Units(counts, site, np.zeros_like(site), None)


def surveys(counts: Counts) -> Units:
    """Each site in each period in which it has a row."""
    if counts.periods is None:
        return sites(counts)
    cells = np.unique(counts._site * np.int64(len(counts.periods)) + counts._period)
    return Units(counts, *np.divmod(cells, len(counts.periods)), counts.periods)


def crossed(counts: Counts, periods: pd.Index) -> Units:
    """Every site in every one of these periods."""
    cells = np.arange(len(counts.sites) * len(periods))
    return Units(counts, *np.divmod(cells, len(periods)), periods)


def timeline(counts: Counts) -> pd.Index:
    """The periods that a population passes through: whole numbers with their gaps filled in."""
    periods = counts.periods
    if periods is None:
        raise DataError(
            f"A model with dynamics needs counts with periods, and {counts._source} was read "
            "without. Name the column of years or seasons as the period."
        )
    if len(periods) < 2:
        raise DataError(
            f"A model with dynamics needs at least two periods, but {counts._source} has only "
            f"{periods.name} {quoted(periods[0])}. Leave the dynamics out."
        )
    if periods.dtype.kind == "M" or periods.dtype.kind == "f":
        odd = next((x for x in periods if periods.dtype.kind == "M" or x % 1), periods[0])
        raise DataError(
            f"Dynamics take whole steps, but {periods.name} has the value {odd}. Number the "
            "periods so that one step is a difference of 1."
        )
    if periods.dtype.kind not in "iu":
        _check_order(periods)
        return periods
    if int(periods[-1]) - int(periods[0]) > MOST_STEPS:
        raise DataError(
            f"{periods.name} runs from {periods[0]} to {periods[-1]}, which is more than "
            f"{MOST_STEPS:,} steps. Correct any slip, or number the periods so that one step is a "
            "difference of 1."
        )
    return pd.Index(np.arange(periods[0], periods[-1] + 1), name=periods.name)


def _check_order(periods: pd.Index) -> None:
    """Warn of text periods, unless the user gave their order or they are plainly consecutive."""
    labels = [str(label) for label in periods]
    numbers = [int(found[0]) for label in labels if (found := re.search(r"\d{1,9}", label))]
    if len(numbers) == len(labels):
        doubtful = bool((np.diff(numbers) != 1).any())
    else:
        doubtful = labels in (sorted(labels), sorted(labels, key=str.casefold))
    if doubtful:
        warn(
            f"The values of {periods.name!r} are text, so they were taken as one step apart, in "
            f"the order {listing([repr(label) for label in labels], 12)}. If that is wrong, "
            "number the periods.",
            DataWarning,
        )
