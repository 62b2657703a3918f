"""Binds a model to data: reads each formula's columns, and leaves out what lacks one."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmix._data import Counts, Detections
from jaxmix._errors import DataError, DataWarning, FormulaError, ModelError, listing, warn
from jaxmix._formulas import backticks, parse_formula
from jaxmix._likelihood import sameness, slots, tally, units
from jaxmix._likelihood.binding import Binding, series_span
from jaxmix._likelihood.coefficients import Coefficients, Predictor
from jaxmix._likelihood.designs import Designs
from jaxmix._likelihood.mixed import terms
from jaxmix._likelihood.tally import Tally
from jaxmix._likelihood.units import Units
from jaxmix._parts import Group, Link, Model
from jaxmix._parts.sheet import Layout


def bind(
    model: Model,
    data: Counts | Detections,
    like: Binding | None = None,
    merged: bool = True,
    designs: Designs | None = None,
) -> Binding:
    """Bind a model to data, with a warning for any count that has to be left out.

    It is held to the counts that `like` uses, which must have all of its covariates. Visits
    with the same covariates share their predictors if they may be `merged`. Data sets that are
    bound with the same `designs` share whatever columns they have in common.
    """
    check_arguments(model, data)
    counts, layout = tally.read(model, data)
    if model.dynamics is None:
        populations = origins = units.surveys(counts)
        steps = None
    else:
        periods = units.timeline(counts)
        _check_length(periods, model.dynamics.generations)
        origins, steps = units.sites(counts), units.crossed(counts, periods[:-1])
        populations = units.crossed(counts, periods)
    groups = model._groups()
    homes = {"population": origins, "survey": populations, "step": steps}
    inputs = {x.name: _read(x, counts, layout, homes.get(x.level)) for x in groups}
    kept, lacking = _without_gaps(model, layout, inputs, homes)
    if like is not None:
        kept, lacking = dataclasses.replace(like.tally, layout=layout), dict(like.lacking)
        if not like.tally.has_lost_cells:
            kept = dataclasses.replace(kept, counts=layout.counts)
    used = kept.used
    if not used.any():
        cause = "is missing" if np.isnan(layout.total).all() else "is zero"
        cause = f"lacks {listing([repr(name) for name in lacking])}" if lacking else cause
        raise DataError(f"There is nothing to fit: every count in {counts._source} {cause}.")

    def holding(rows: np.ndarray, home: Units = origins) -> np.ndarray:
        return np.bincount(home.of_row[rows], minlength=len(home)) > 0

    positive = used & (kept.total > 0)
    masks: dict[str, tuple[Any, Any, Any]] = {"visit": (used, positive, counts._describe_row)}
    for level, home in (("population", origins), ("survey", populations)):
        if any(group.level == level for group in groups):
            masks[level] = (holding(used, home), holding(positive, home), home.describe)
    if steps is not None:
        since, until = series_span(model, holding(used, populations).reshape(len(origins), -1))
        taken = (steps.period >= since[steps.site]) & (steps.period < until[steps.site])
        masks["step"] = (taken, taken & holding(positive)[steps.site], steps.describe)
        _check_steps([inputs[g.name].by_row for g in groups if g.level == "step"], steps, taken)
    predictors: dict[str, Predictor] = {}
    first, effects = 0, list[terms.Effect]()
    keys = {x.name: x for x in (counts.sites, counts.periods) if x is not None}
    merged = merged and not any(parse_formula(group.formula).random for group in groups)
    for group in groups:
        own = inputs[group.name]
        if group.level == "visit" and layout.marks:
            rows = slots.table_of(own, _needed(kept), positive, counts, merged)
        else:
            rows = slots.Table(own.by_row, *masks[group.level])
        predictor = _predictor(group, rows, own.slots, layout, first, designs or Designs())
        for term in predictor.design.formula.random:
            effects.append(terms.learn(group, term, rows, predictor.valid, keys))
            predictor = dataclasses.replace(predictor, valid=effects[-1].valid)
        predictors[group.name], first = predictor, predictor.span.stop

    coefficients = Coefficients(predictors, effects)
    binding = Binding(model, data, counts, populations, origins, steps, coefficients, kept, lacking)
    binding = sameness.in_common(binding)
    if lacking:
        warn(" ".join(binding._lacks()), DataWarning)
    return binding


def _without_gaps(
    model: Model, layout: Layout, inputs: Mapping[str, slots.Inputs], homes: Mapping[str, Any]
) -> tuple[Tally, dict[str, np.ndarray]]:
    """The counts that have every covariate that they need, and the rows that lack each column."""
    # Given the animals seen, a visit without any says nothing.
    counted_rows = layout.total > 0 if model.abundance is None else ~np.isnan(layout.total)
    used, cells, lacking = counted_rows.copy(), layout.counts, {}
    for group in (group for group in model._groups() if group.level != "step"):
        gaps = {name: np.asarray(pd.isna(x)) for name, x in inputs[group.name].by_row.items()}
        for name, column in inputs[group.name].by_occasion.items():
            assert layout.needs is not None
            hit = layout.needs.T @ np.asarray(pd.isna(column)).reshape(len(layout.needs), -1)
            if cells is None or len(hit) == 1:
                gaps[name] = hit[0]
            elif (hit := hit & ~np.isnan(layout.counts) & counted_rows).any():  # type: ignore[arg-type]
                cells, lacking[name] = np.where(hit, np.nan, cells), np.flatnonzero(hit.any(axis=0))
        for name, missing in gaps.items():
            if missing.any():
                missing = missing if group.level == "visit" else missing[homes[group.level].of_row]
                if len(rows := np.flatnonzero(missing & counted_rows)):
                    used[rows], lacking[name] = False, rows
    if cells is None or cells is layout.counts:
        return Tally(layout, used, layout.total, cells), lacking
    total = np.nansum(cells, axis=0)
    used &= total > 0 if model.abundance is None else ~np.isnan(cells).all(axis=0)
    return Tally(layout, used, total, cells), lacking


def _needed(kept: Tally) -> Bool[np.ndarray, "#occasion row"]:
    """The occasions on which each row's counts depend."""
    needs = kept.layout.needs
    if needs is None or kept.counts is None or needs.shape[1] == 1:
        return kept.used[None]
    return (needs @ ~np.isnan(kept.counts)) & kept.used


def _check_length(periods: pd.Index, generations: int) -> None:
    if (len(periods) - 1) * generations > units.MOST_STEPS:
        raise ModelError(
            f"{len(periods):,} periods of {generations} generations are more than the "
            f"{units.MOST_STEPS:,} steps that a model may have."
        )


def _check_steps(values: list[Mapping[str, Any]], steps: Units, taken: np.ndarray) -> None:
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


def check_arguments(model: Any, data: Any) -> None:
    """Refuse anything but a model and data."""
    if not isinstance(model, Model):
        raise ModelError(
            "The first argument must be a jaxmix.Model(abundance=..., detection=...), "
            f"but it is a {type(model).__name__}."
        )
    if not isinstance(data, Counts | Detections):
        raise DataError(
            "The data must come from jaxmix.read_counts(...) or jaxmix.read_detections(...), but "
            f"is a {type(data).__name__}."
        )


def _read(group: Group, counts: Counts, layout: Layout, home: Units | None) -> slots.Inputs:
    """What a group's formula reads, for its units or else for each visit."""
    try:
        return (
            slots.inputs_of(group, counts, layout) if home is None else _inputs(group, counts, home)
        )
    except FormulaError as error:
        names = parse_formula(group.formula).variables
        unknown = (x for x in names if str(slots.unknown(group, x, counts)) == str(error))
        advice = next((backticks.for_name(x, counts._columns) for x in unknown), "")
        raise FormulaError(f"{error}{advice}") from None


def _inputs(group: Group, counts: Counts, home: Units) -> slots.Inputs:
    """The data columns that a group's formula reads, for each of some units."""
    names = parse_formula(group.formula).variables
    for name in names:
        if name not in counts._columns:
            raise slots.unknown(group, name, counts)
    try:
        return slots.Inputs({name: home.column(name) for name in names})
    except DataError as error:
        raise DataError(f"In the {group.name} formula {group.formula!r}: {error}") from None


def _predictor(
    group: Group,
    rows: slots.Table,
    factors: Mapping[str, Any],
    layout: Layout,
    first: int,
    designs: Designs,
) -> Predictor:
    used = rows.used
    if group.positive is not None:
        units.check_lengths(group.positive, rows.values[group.positive], used, rows.describe)
    learnt = designs.learn(group.name, group.formula, rows)
    # Counts in the tens of thousands are real, so a log link has further to go.
    limits = (-9.0, 14.0 if group.link is Link.LOG else 9.0)
    return Predictor(
        group=group,
        **learnt._asdict(),
        used=used,
        telling=rows.telling,
        span=slice(first, first + len(learnt.design.names)),
        values=rows.values,
        describe=rows.describe,
        slots=factors,
        pattern=rows.pattern,
        limits=layout.limits.get(group.name, limits),
    )
