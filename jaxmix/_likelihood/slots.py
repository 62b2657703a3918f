"""Formulas that have several values within one visit: by occasion, class or recapture.

Such a formula is evaluated on every combination of those factors, the slots, for each distinct set
of covariates. A million animals that share a few sets cost no more than those few.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmix._data import Counts
from jaxmix._data.levels import collapse
from jaxmix._errors import DataError, FormulaError, suggestion
from jaxmix._formulas import parse_formula
from jaxmix._parts import Group
from jaxmix._parts.sheet import Layout

JOINTS = (".", "_", "")  # between the name of a covariate and the number of its occasion
# The factors that protocols supply, with what a model needs in order to have each.
_SUPPLIED = {
    "occasion": "the detection formula of CaptureHistory or Removal",
    "recapture": "the detection formula of CaptureHistory",
    "latent_class": "the detection formula of CaptureHistory or Removal with classes=2 or more",
}


class Inputs(NamedTuple):
    """The columns that one formula reads."""

    by_row: Mapping[str, Any]
    by_occasion: Mapping[str, Any] = {}  # each flat, occasion after occasion
    slots: Mapping[str, tuple[Any, ...]] = {}  # one value stands for an axis that is not used


class Table(NamedTuple):
    """The rows that a formula is evaluated on, as `Predictor` describes them."""

    values: Mapping[str, Any]
    used: np.ndarray
    telling: np.ndarray
    describe: Callable[[int], str]
    pattern: Int[np.ndarray, " row"] | None = None
    samples: tuple[Mapping[str, Any], ...] = ()


def unknown(group: Group, name: str, counts: Counts) -> FormulaError:
    """The error for a name that is no column."""
    advice = suggestion(name, counts._columns)
    if name in _SUPPLIED:
        advice = f"It is supplied only to {_SUPPLIED[name]}."
    return FormulaError(
        f"The {group.name} formula {group.formula!r} uses {name!r}, which is not a covariate in "
        f"{counts._source}. {advice}"
    )


def inputs_of(group: Group, counts: Counts, layout: Layout) -> Inputs:
    """What a visit's formula reads."""
    offered = layout.slots.get(group.name, {})
    occasions, names = len(offered.get("occasion", ())), parse_formula(group.formula).variables
    cell_names = () if counts._cells is None else counts._cells.names
    by_row, by_occasion = {}, {}
    for name in names:
        if name in offered:
            if name in counts._columns and name not in cell_names and name in _SUPPLIED:
                raise FormulaError(
                    f"In the {group.name} formula, {name!r} is the model's own, but "
                    f"{counts._source} has a column of that name too. Rename the column."
                )
        elif name not in counts._columns:
            if not (each := numbered(name, counts._columns, occasions)):
                raise unknown(group, name, counts)
            by_occasion[name] = joined({x: counts._column(x, "visit") for x in each})
        elif counts._cells is None or (by_cell := counts._by_cell(name)) is None:
            by_row[name] = counts._column(name, "visit")
        elif occasions and layout.occasion_of is not None:
            by_occasion[name] = _by_occasion(name, by_cell, layout.occasion_of, occasions, counts)
        else:
            also = f", or columns {name}.1, {name}.2, ... by occasion" if occasions else ""
            raise DataError(
                f"The {group.name} formula {group.formula!r} needs one value of {name!r} for each "
                f"visit{also}, but it differs between the rows of {cell_names[0]!r}."
            )
    slots = {
        axis: levels if axis in names or (axis == "occasion" and by_occasion) else levels[:1]
        for axis, levels in offered.items()
    }
    return Inputs(by_row, by_occasion, slots)


def numbered(name: str, columns: Collection[str], occasions: int) -> list[str]:
    """The columns that give a covariate for each occasion, if they are all there."""
    for joint in JOINTS if occasions else ():
        names = [f"{name}{joint}{t + 1}" for t in range(occasions)]
        if set(names) <= set(columns):
            return names
    return []


def joined(by_name: Mapping[str, Any]) -> Any:
    """Such columns as one, occasion after occasion."""
    names, columns = list(by_name), list(by_name.values())
    if all(isinstance(column, np.ndarray) for column in columns):
        return np.concatenate(columns)
    if not all(isinstance(column, pd.Categorical) for column in columns):
        raise DataError(f"Some of {names[0]!r} to {names[-1]!r} hold text, and some not.")
    same = all(column.dtype == columns[0].dtype for column in columns)
    unordered = [column.as_unordered() for column in columns]
    return pd.api.types.union_categoricals(unordered, sort_categories=not same)


def _by_occasion(
    name: str, by_cell: Any, occasion_of: np.ndarray, size: int, counts: Counts
) -> Any:
    rows = len(counts._count)
    own = np.repeat(occasion_of >= 0, rows)
    units = (occasion_of[:, None] * rows + np.arange(rows)[None]).ravel()[own]
    labelled = isinstance(by_cell, pd.Categorical)
    numbers = np.where(by_cell.codes < 0, np.nan, by_cell.codes) if labelled else by_cell
    values, clash = collapse(numbers[own], units, size * rows)
    if clash is not None:
        raise DataError(
            f"Column {name!r} must have one value for each interval, but it differs between the "
            f"bands at {counts._describe_row(units[clash] % rows)}."
        )
    if labelled:
        return pd.Categorical.from_codes(
            np.nan_to_num(values, nan=-1).astype(int), dtype=by_cell.dtype
        )
    return values


def patterns(
    columns: Iterable[Any], preferred: Bool[np.ndarray, " row"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's distinct set of values, and a row that has each set: a preferred one if any."""
    pattern, count = np.zeros(len(preferred), dtype=np.intp), 1
    for column in columns:
        values = getattr(column, "codes", column)
        if values.dtype.kind == "i" and len(values) and not values.any():
            continue
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        if count == 1:
            pattern, count = codes, len(levels)
        elif len(levels) > 1:
            pattern, levels = pd.factorize(pattern * len(levels) + codes)
            count = len(levels)
    example = np.empty(count, dtype=np.intp)
    for rows in (np.flatnonzero(~preferred)[::-1], np.flatnonzero(preferred)[::-1]):
        example[pattern[rows]] = rows
    return pattern, example


def slot_values(levels: tuple[Any, ...], codes: np.ndarray) -> Any:
    """One axis of slots as a formula's column."""
    if isinstance(levels[0], str):
        return pd.Categorical.from_codes(codes, pd.Index(levels))
    return np.array(levels)[codes]


def _describe(
    counts: Counts, example: Any, patterns: int, named: Mapping[str, tuple[Any, ...]], i: int
) -> str:
    """A row of `table_of`. A fit keeps this function, so it must be one that can be pickled."""
    *at, own = np.unravel_index(i, (*map(len, named.values()), patterns))
    row = [] if example is None else [counts._describe_row(example[own])]
    slot = (f"{axis} {int(levels[j])}" for (axis, levels), j in zip(named.items(), at, strict=True))
    return ", ".join([*row, *slot])


def table_of(
    inputs: Inputs,
    needed: Bool[np.ndarray, "#occasion row"],
    telling: np.ndarray,
    counts: Counts,
    merged: bool,
) -> Table:
    """Every slot of every distinct set of covariates, or else of every row, slot after slot."""
    rows, axes = needed.shape[1], list(inputs.slots)
    shape = tuple(len(levels) for levels in inputs.slots.values())
    split = [x[t : t + rows] for x in inputs.by_occasion.values() for t in range(0, len(x), rows)]
    columns = [*inputs.by_row.values(), *split] if merged else [np.arange(rows)]
    pattern, example = patterns(columns, needed.max(axis=0))
    *where, own = np.indices((*shape, len(example))).reshape(len(shape) + 1, -1)
    at = dict(zip(axes, where, strict=True))
    occasion = at.get("occasion", 0 * own)

    values = {name: column[example[own]] for name, column in inputs.by_row.items()}
    values |= {name: x[occasion * rows + example[own]] for name, x in inputs.by_occasion.items()}
    for axis, levels in inputs.slots.items():
        if len(levels) > 1:
            values[axis] = slot_values(levels, at[axis])

    def anywhere(mask: np.ndarray) -> np.ndarray:
        mask = mask if "occasion" in values else mask.max(axis=0, keepdims=True)
        found = np.array([np.bincount(pattern[each], minlength=len(example)) for each in mask]) > 0
        found = found[occasion % len(found), own]
        # No animal is recaptured on the first occasion.
        return found & ((occasion > 0) | (at["recapture"] == 0)) if "occasion" in values else found

    named = {axis: levels for axis, levels in inputs.slots.items() if axis in values}
    # Without covariates, one row is as good an example as another.
    examples = example if inputs.by_row or inputs.by_occasion or not named else None
    describe = functools.partial(_describe, counts, examples, len(example), named)
    assert len(own) == math.prod(shape) * len(example)
    samples = (inputs.by_row, inputs.by_occasion)
    return Table(values, anywhere(needed), anywhere(needed & telling), describe, pattern, samples)
