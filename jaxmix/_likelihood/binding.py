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
    suggestion,
    warn,
)
from jaxmix._formulas import parse_formula
from jaxmix._likelihood import units
from jaxmix._likelihood.coefficients import Coefficients, Predictor, standardise
from jaxmix._likelihood.units import Units
from jaxmix._parts import Group, Model


@dataclasses.dataclass(frozen=True)
class Binding:
    """Everything that a model's likelihood and results need to know about the data."""

    model: Model
    counts: Counts
    populations: Units  # the things that have an abundance
    origins: Units  # those of them, or the sites, that the abundance part describes
    steps: Units | None  # each site in each period but the last, if there are dynamics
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
        """The populations for which the model has every covariate that it needs."""
        if self.steps is None:
            return self._valid("population")
        site, period = self.populations.site, self.populations.period
        return (period >= self.first[site]) & (period <= self.reach[site])

    def _valid(self, level: str) -> np.ndarray:
        predictors = self.coefficients.predictors.values()
        return np.all([p.valid for p in predictors if p.group.level == level], axis=0)

    # The next three are for open models, and count periods from the start of the study.

    @functools.cached_property
    def first(self) -> Int[np.ndarray, " site"]:
        """The period in which each site has its initial abundance."""
        return _span(self.model, self.visits.reshape(len(self.origins), -1) > 0)[0]

    @functools.cached_property
    def last(self) -> Int[np.ndarray, " site"]:
        """The period of each site's last count, or -1 if it has none."""
        return _span(self.model, self.visits.reshape(len(self.origins), -1) > 0)[1]

    @functools.cached_property
    def reach(self) -> Int[np.ndarray, " site"]:
        """The last period to which each site's covariates carry it, or -1 if they give no start."""
        valid = self._valid("step").reshape(len(self.origins), -1)
        valid = valid | (np.arange(valid.shape[1]) < self.first[:, None])
        return np.where(self._valid("population"), np.cumprod(valid, axis=1).sum(axis=1), -1)

    @functools.cached_property
    def row_index(self) -> pd.MultiIndex:
        """The rows of the counts under the user's labels."""
        keys = self.counts._rows.keys.values()
        levels: list[Any] = [key.labels for key in keys]
        codes: list[Any] = [key.codes for key in keys]
        return pd.MultiIndex(levels, codes, names=[key.name for key in keys])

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
    populations = origins = units.surveys(counts)
    steps = None
    if model.dynamics is not None:
        periods = units.timeline(counts)
        _check_length(periods, model.dynamics.generations)
        origins, steps = units.sites(counts), units.crossed(counts, periods[:-1])
        populations = units.crossed(counts, periods)
    groups = model._groups()
    homes = {"visit": None, "population": origins, "step": steps}
    values = {group.name: _values(group, counts, homes[group.level]) for group in groups}

    counted_rows = ~np.isnan(counts._count)
    used, lacking = counted_rows.copy(), {}
    for group in (group for group in groups if group.level != "step"):
        for name, column in values[group.name].items():
            missing = np.asarray(pd.isna(column))
            if missing.any():
                missing = missing if group.level == "visit" else missing[origins.of_row]
                if len(rows := np.flatnonzero(missing & counted_rows)):
                    used[rows], lacking[name] = False, rows
    if not used.any():
        cause = f"lacks {listing([repr(name) for name in lacking])}" if lacking else "is missing"
        raise DataError(f"There is nothing to fit: every count in {counts._source} {cause}.")

    def holding(rows: np.ndarray, home: Units = origins) -> np.ndarray:
        return np.bincount(home.of_row[rows], minlength=len(home)) > 0

    positive = used & (counts._count > 0)
    levels = {
        "visit": _Level(used, positive, counts._describe_row),
        "population": _Level(holding(used), holding(positive), origins.describe),
    }
    if steps is not None:
        since, until = _span(model, holding(used, populations).reshape(len(origins), -1))
        taken = (steps.period >= since[steps.site]) & (steps.period < until[steps.site])
        levels["step"] = _Level(taken, taken & holding(positive)[steps.site], steps.describe)
        _check_steps([values[g.name] for g in groups if g.level == "step"], steps, taken)
    predictors: dict[str, Predictor] = {}
    first = 0
    for group in groups:
        predictors[group.name] = _predictor(group, values[group.name], levels[group.level], first)
        first = predictors[group.name].span.stop

    binding = Binding(
        model, counts, populations, origins, steps, Coefficients(predictors), used, lacking
    )
    if lacking:
        warn(" ".join(binding.notices()), DataWarning)
    return binding


def _span(model: Model, surveyed: Bool[np.ndarray, "site period"]) -> tuple[np.ndarray, np.ndarray]:
    """The period in which each site's series starts, and that of its last count or else -1."""
    late = model.dynamics is not None and model.dynamics.start == "first_visit"
    last = np.where(surveyed, np.arange(surveyed.shape[1]), -1).max(axis=1)
    return surveyed.argmax(axis=1) * late, last


def _check_length(periods: pd.Index, generations: int) -> None:
    if (len(periods) - 1) * generations > units.MOST_STEPS:
        raise ModelError(
            f"{len(periods):,} periods of {generations} generations are more than the "
            f"{units.MOST_STEPS:,} steps that a model may have."
        )


def _check_steps(values: list[dict[str, Any]], steps: Units, taken: np.ndarray) -> None:
    if not taken.any():
        raise DataError(
            "No site has a count after its first period, so the counts say nothing about dynamics."
        )
    for name, column in (pair for columns in values for pair in columns.items()):
        if len(missing := np.flatnonzero(taken & np.asarray(pd.isna(column)))):
            others = f" (and {len(missing) - 1:,} more)" if len(missing) > 1 else ""
            raise DataError(
                f"The dynamics need {name!r} at {steps.describe(missing[0])}{others}, because a "
                "later count depends on the step from there, but it is missing. Fill it in, with "
                "a row whose count is empty if there was no survey."
            )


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


def _values(group: Group, counts: Counts, home: Units | None) -> dict[str, Any]:
    """The data columns that a group's formula reads, at the group's level."""
    names = parse_formula(group.formula).variables
    for name in names:
        if name not in counts._columns:
            raise FormulaError(
                f"The {group.name} formula {group.formula!r} uses {name!r}, which is not a "
                f"covariate in {counts._source}. {suggestion(name, counts._columns)}"
            )
    if home is None:
        return {name: counts._column(name, "visit") for name in names}
    try:
        return {name: home.column(name) for name in names}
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
