"""Predictions from a fit's formulas, on the surveyed data or on new data."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmix._compile import compiled, on_rows
from jaxmix._data import read_table
from jaxmix._data.table import Table
from jaxmix._errors import DataError, DataWarning, counted, listing, suggestion, warn
from jaxmix._likelihood.coefficients import Predictor
from jaxmix._likelihood.slots import JOINTS, joined, numbered, slot_values
from jaxmix._parts import Abundance, Link, Predictors
from jaxmix._results.solution import Solution

_LARGEST_LOG_MEAN = 50.0


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some groups' linear predictors on the rows of a table."""

    index: pd.Index
    eta: Mapping[str, Float[np.ndarray, " row"]]
    columns: Mapping[str, Float[np.ndarray, "column row"]]  # each predictor's gradient in its span
    valid: Bool[np.ndarray, " row"]

    def frame(self, table: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Results by row under the rows' labels, with NaN where a covariate was missing."""
        known = {name: np.where(self.valid, values, np.nan) for name, values in table.items()}
        return pd.DataFrame(known, index=self.index)


def rows_of(solution: Solution, groups: Iterable[str], newdata: Any) -> Rows:
    """The groups' predictors on `newdata`, or on the data that were fitted if that is None."""
    predictors = {name: solution.coefficients.predictors[name] for name in groups}
    if newdata is None:
        return _fitted_rows(solution, predictors)
    table = new_table(newdata, predictors.values())
    # Without a column for the occasion or the class, there is a row for each.
    slots = {
        k: x for p in predictors.values() for k, x in _varying(p).items() if k not in table.columns
    }
    for p in predictors.values():
        if any(_by_occasion(name, table.columns, p.slots) for name in p.design.formula.variables):
            slots |= {} if "occasion" in table.columns else {"occasion": p.slots["occasion"]}
    return new_rows(solution, predictors, table, slots)


def _by_occasion(name: str, columns: Any, slots: Mapping[str, tuple[Any, ...]]) -> list[str]:
    """The columns x.1, x.2, ... that stand in for a covariate x."""
    occasions = len(slots.get("occasion", ()))
    return numbered(name, columns, occasions) if occasions > 1 and name not in columns else []


def _varying(predictor: Predictor) -> dict[str, tuple[Any, ...]]:
    """The slots that a predictor's formula names."""
    named = predictor.design.formula.variables
    return {axis: levels for axis, levels in predictor.slots.items() if axis in named}


def _crossed(index: pd.Index, slots: Mapping[str, tuple[Any, ...]]) -> pd.Index:
    """Each row with every slot, row after row."""
    if not slots:
        return index
    row, *codes = np.indices((len(index), *map(len, slots.values()))).reshape(len(slots) + 1, -1)
    own = [index.get_level_values(i)[row] for i in range(index.nlevels)]
    added = [
        pd.Index(x, name=k).astype(int)[at] for (k, x), at in zip(slots.items(), codes, strict=True)
    ]
    return pd.MultiIndex.from_arrays([*own, *added])


def _fitted_rows(solution: Solution, predictors: Mapping[str, Predictor]) -> Rows:
    binding = solution.binding
    levels = {p.group.level for p in predictors.values()}
    at: dict[str, Any]
    if "visit" in levels:
        ((name, p),) = predictors.items()
        at = {name: np.moveaxis(p.places(np.arange(len(binding.used))), -1, 0).ravel()}
        index = _crossed(binding.row_index, {k: x for k, x in p.slots.items() if len(x) > 1})
    else:
        home = binding.populations if "survey" in levels else binding.origins
        home = binding.steps if "step" in levels and binding.steps else home
        # A site's own predictors are repeated for each of its steps.
        at = {
            name: home.site if home is binding.steps and p.group.level != "step" else slice(None)
            for name, p in predictors.items()
        }
        index = home.index
    return Rows(
        index,
        {name: p(solution.theta)[at[name]] for name, p in predictors.items()},
        {name: p.columns[:, at[name]] for name, p in predictors.items()},
        np.all([p.valid[at[name]] for name, p in predictors.items()], axis=0),
    )


def _needed(predictors: Iterable[Predictor]) -> dict[str, Any]:
    return {name: p.values[name] for p in predictors for name in p.design.formula.variables}


def new_table(newdata: Any, predictors: Iterable[Predictor]) -> Table:
    """A user's table, with the columns that were fitted as labels read as text."""
    labels = []
    for p in predictors:
        occasions = range(1, len(p.slots.get("occasion", ())) + 1)
        ends = ["", *(f"{joint}{t}" for joint in JOINTS for t in occasions if len(occasions) > 1)]
        for name, x in _needed([p]).items():
            labels += [name + end for end in ends] if isinstance(x, pd.Categorical) else []
    return read_table(newdata, text_columns=labels)


def new_rows(
    solution: Solution,
    predictors: Mapping[str, Predictor],
    table: Table,
    slots: Mapping[str, tuple[Any, ...]],
    defaults: Mapping[str, float] | None = None,
) -> Rows:
    """The predictors on each row of a table crossed with some slots, row after row."""
    needed, defaults = [x for x in _needed(predictors.values()) if x not in slots], defaults or {}
    split = {name: each for name in needed if (each := _by_occasion(name, table.columns, slots))}
    if absent := [name for name in needed if name not in (*table.columns, *defaults, *split)]:
        raise DataError(
            f"The prediction needs {listing([repr(name) for name in absent])}, which "
            f"{table.name} does not have. {suggestion(absent[0], table.columns)}"
        )
    row, *codes = np.indices((len(table), *map(len, slots.values()))).reshape(len(slots) + 1, -1)
    values = {
        name: table.column(name)[row]
        if name in table.columns
        else np.full(len(row), defaults[name])
        for name in needed
        if name not in split
    }
    for name, each in split.items():
        places = codes[list(slots).index("occasion")] * len(table) + row
        values[name] = joined({x: table.column(x) for x in each})[places]
    values |= {k: slot_values(x, at) for (k, x), at in zip(slots.items(), codes, strict=True)}
    eta, columns, valid = {}, {}, np.ones(len(row), dtype=bool)
    for name, p in predictors.items():
        matrix = p.design.apply(values, len(row), lambda i: table.describe_row(row[i]))
        columns[name] = p.transform.T @ matrix.values.T
        eta[name] = solution.theta[p.span] @ columns[name] + matrix.offset
        valid &= matrix.valid
    if len(bad := np.unique(row[~valid])):
        where = listing([table.describe_row(i) for i in bad[:4]], total=len(bad))
        warn(
            f"No prediction for {counted(len(bad), 'row')} with a missing or unusable value of "
            f"{' or '.join(map(repr, needed))}: {where}.",
            DataWarning,
        )
    return Rows(_crossed(table.index, slots), eta, columns, valid)


def _derived_slopes(abundance: Abundance, eta: Predictors, name: str) -> tuple[Any, Any]:
    # Rows are independent, so one pull-back gives every row's own derivatives.
    value, pull_back = jax.vjp(lambda at: abundance._derived(at)[name][1], eta)
    return value, pull_back(jnp.ones_like(value))[0]


_derived = compiled(_derived_slopes, static_argnames="name")
_variance = compiled(lambda abundance, eta: abundance._variance(eta))


def _on_rows(program: Any, solution: Solution, rows: Rows, **options: Any) -> Any:
    abundance = solution.binding.abundance._without_formulas()
    return on_rows(program, abundance, dict(rows.eta), **options)


def gradients_of(solution: Solution, rows: Rows, slopes: Mapping[str, Any]) -> np.ndarray:
    gradients = np.zeros((len(solution.theta), len(rows.valid)))
    for name, slope in slopes.items():
        gradients[solution.coefficients.predictors[name].span] = slope * rows.columns[name]
    return gradients.T


def abundance_groups(solution: Solution) -> list[str]:
    """The groups on which the distribution of N depends."""
    return [group.name for group in solution.binding.abundance._groups()]


def derived_links(solution: Solution) -> dict[str, Link]:
    """The quantities that the abundance part derives from its groups, each with its link."""
    links: dict[str, Link] = {}
    if solution.binding.model.abundance is None:
        return links

    def note_links(eta: Predictors) -> None:
        derived = solution.binding.abundance._derived(eta)
        links.update({name: link for name, (link, _) in derived.items()})

    jax.eval_shape(note_links, dict.fromkeys(abundance_groups(solution), np.zeros(1)))
    return links


def derived(solution: Solution, rows: Rows, name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of `derived_links` on its link scale, with its gradient on each row."""
    value, slopes = _on_rows(_derived, solution, rows, name=name)
    return value, gradients_of(solution, rows, slopes)


def expected_total(solution: Solution, rows: Rows) -> tuple[float, float, np.ndarray]:
    """The mean, variance and gradient of the sum of N over the valid rows, none of them counted."""
    log_mean, gradients = derived(solution, rows, "expected_abundance")
    if (absurd := rows.valid & (log_mean > _LARGEST_LOG_MEAN)).any():
        row = int(absurd.argmax())
        raise DataError(
            f"Row {row + 1} of the new data would hold exp({log_mean[row]:.0f}) animals. Are its "
            "covariates in the units that were fitted?"
        )
    mean = Link.LOG.inverse(log_mean[rows.valid])
    variance = _on_rows(_variance, solution, rows)[rows.valid].sum()
    return float(mean.sum()), float(variance), mean @ gradients[rows.valid]
