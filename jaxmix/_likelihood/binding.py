"""A model bound to counts: which rows take part, and each formula's matrix on them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmix._data import Counts
from jaxmix._errors import (
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    counted,
    listing,
    quoted,
    suggestion,
    warn,
)
from jaxmix._formulas import parse_formula
from jaxmix._likelihood.coefficients import Coefficients, Predictor, standardise
from jaxmix._parts import Group, Model


class Populations:
    """The things that have an abundance: sites, or each site in each period that it has a row."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts
        self.of_row: Int[np.ndarray, " row"] = counts._site
        self.site = self._cell = np.arange(len(counts.sites))
        self.period = np.zeros_like(self.site)
        if counts.periods is not None:
            cells = counts._site * np.int64(len(counts.periods)) + counts._period
            self._cell, self.of_row = np.unique(cells, return_inverse=True)
            self.site, self.period = np.divmod(self._cell, len(counts.periods))

    def __len__(self) -> int:
        return len(self.site)

    @functools.cached_property
    def index(self) -> pd.Index:
        """The populations under the user's labels."""
        sites, periods = self._counts.sites, self._counts.periods
        if periods is None:
            return sites
        return pd.MultiIndex.from_arrays([sites[self.site], periods[self.period]])

    def column(self, name: str) -> Any:
        """A covariate's value for each population."""
        if self._counts.periods is None:
            return self._counts._column(name, "site")
        return self._counts._column(name, "period")[self._cell]

    def describe(self, i: int) -> str:
        """One population in the user's labels."""
        counts = self._counts
        site = f"{counts._names.site} {quoted(counts.sites[self.site[i]])}"
        if counts.periods is None:
            return site
        return f"{site}, {counts._names.period} {quoted(counts.periods[self.period[i]])}"


@dataclasses.dataclass(frozen=True)
class Binding:
    """Everything that a model's likelihood and results need to know about the data."""

    model: Model
    counts: Counts
    populations: Populations
    coefficients: Coefficients
    used: Bool[np.ndarray, " row"]  # the one mask that every method goes by
    lacking: Mapping[str, Int[np.ndarray, " _"]]  # the counts left out for want of each column

    @functools.cached_property
    def visits(self) -> Int[np.ndarray, " population"]:
        """How many of each population's counts are used."""
        return np.bincount(self.populations.of_row[self.used], minlength=len(self.populations))

    @functools.cached_property
    def rows(self) -> Int[np.ndarray, "visit population"]:
        """The rows of each population's used counts, packed to the front and padded with -1."""
        rows = np.flatnonzero(self.used)
        owner = self.populations.of_row[rows]
        slot = np.arange(len(rows)) - (np.cumsum(self.visits) - self.visits)[owner]
        packed = np.full((self.visits.max(), len(self.populations)), -1)
        packed[slot, owner] = rows
        return packed

    @functools.cached_property
    def totals(self) -> Int[np.ndarray, "visit population"]:
        """The counts at `rows`, with zeros for padding."""
        return np.where(self.rows >= 0, self.counts._count[self.rows], 0).astype(np.int64)

    @functools.cached_property
    def seen(self) -> Int[np.ndarray, " population"]:
        """The fewest animals that each population can hold."""
        return self.totals.max(axis=0)

    @functools.cached_property
    def known(self) -> Bool[np.ndarray, " population"]:
        """The populations whose abundance covariates all have values."""
        predictors = self.coefficients.predictors
        return np.all([predictors[g.name].valid for g in self.model.abundance._groups()], axis=0)

    @functools.cached_property
    def row_index(self) -> pd.MultiIndex:
        """The rows of the counts under the user's labels."""
        keys = self.counts._rows.keys.values()
        levels: list[Any] = [key.labels for key in keys]
        codes: list[Any] = [key.codes for key in keys]
        return pd.MultiIndex(levels, codes, names=[key.name for key in keys])

    @property
    def periods(self) -> pd.Index:
        """The periods that populations belong to."""
        if self.counts.periods is None:
            raise DataError("These counts have no periods. Read them with period=<column>.")
        return self.counts.periods

    def locate_period(self, label: Any) -> int:
        """The position of a period, whether it is given as a number or as text."""
        for position, period in enumerate(self.periods):
            if str(period) == str(label) or (np.isscalar(label) and period == label):
                return position
        raise DataError(
            f"There is no {self.periods.name} {quoted(label)}. The counts run from "
            f"{quoted(self.periods[0])} to {quoted(self.periods[-1])}."
        )

    def notices(self) -> list[str]:
        """Which counts were left out, and why."""
        return [
            f"Left out {counted(len(rows), 'count')} with no value of {column!r}: "
            + listing([f"({self.counts._describe_row(i)})" for i in rows[:4]], total=len(rows))
            + "."
            for column, rows in self.lacking.items()
        ]


class _Level(NamedTuple):
    """The rows that formulas of one level are evaluated on, as `Predictor` describes them."""

    used: np.ndarray
    telling: np.ndarray
    describe: Callable[[int], str]


def bind(model: Model, counts: Counts) -> Binding:
    """Bind a model to counts, with a warning for any count that has to be left out."""
    _check_arguments(model, counts)
    populations = Populations(counts)
    groups = model._groups()
    values = {group.name: _values(group, counts, populations) for group in groups}

    counted_rows = ~np.isnan(counts._count)
    used, lacking = counted_rows.copy(), {}
    for group in groups:
        for name, column in values[group.name].items():
            missing = np.asarray(pd.isna(column))
            if missing.any():
                missing = missing if group.level == "visit" else missing[populations.of_row]
                if len(rows := np.flatnonzero(missing & counted_rows)):
                    used[rows], lacking[name] = False, rows
    if not used.any():
        cause = f"lacks {listing([repr(name) for name in lacking])}" if lacking else "is missing"
        raise DataError(f"There is nothing to fit: every count in {counts._source} {cause}.")

    def holding(rows: np.ndarray) -> np.ndarray:
        return np.bincount(populations.of_row[rows], minlength=len(populations)) > 0

    positive = used & (counts._count > 0)
    levels = {
        "visit": _Level(used, positive, counts._describe_row),
        "population": _Level(holding(used), holding(positive), populations.describe),
    }
    predictors: dict[str, Predictor] = {}
    first = 0
    for group in groups:
        predictors[group.name] = _predictor(group, values[group.name], levels[group.level], first)
        first = predictors[group.name].span.stop

    binding = Binding(model, counts, populations, Coefficients(predictors), used, lacking)
    if lacking:
        warn(" ".join(binding.notices()), DataWarning)
    return binding


def _check_arguments(model: Any, counts: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(
            "The first argument must be a jaxmix.Model(abundance=..., detection=...), "
            f"but it is a {type(model).__name__}."
        )
    if not isinstance(counts, Counts):
        raise DataError(
            f"The data must come from jaxmix.read_counts(...), but is a {type(counts).__name__}."
        )


def _values(group: Group, counts: Counts, populations: Populations) -> dict[str, Any]:
    """The data columns that a group's formula reads, at the group's level."""
    names = parse_formula(group.formula).variables
    for name in names:
        if name not in counts._columns:
            raise FormulaError(
                f"The {group.name} formula {group.formula!r} uses {name!r}, which is not a "
                f"covariate in {counts._source}. {suggestion(name, counts._columns)}"
            )
    if group.level == "visit":
        return {name: counts._column(name, "visit") for name in names}
    try:
        return {name: populations.column(name) for name in names}
    except DataError as error:
        raise DataError(f"In the {group.name} formula {group.formula!r}: {error}") from None


def _predictor(group: Group, values: Mapping[str, Any], level: _Level, first: int) -> Predictor:
    used, telling, describe = level
    design, matrix = parse_formula(group.formula).learn(values, len(used), used, describe)
    columns, transform = standardise(matrix, used)
    return Predictor(
        group=group,
        design=design,
        columns=columns,
        offset=matrix.offset,
        valid=matrix.valid,
        used=used,
        telling=telling,
        transform=transform,
        span=slice(first, first + len(design.names)),
        values=values,
        describe=describe,
    )
