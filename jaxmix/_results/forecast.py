"""Abundance in the periods after a study, under covariates that the user supplies."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd

from jaxmix._data import Table, read_table
from jaxmix._data.values import text_of
from jaxmix._errors import DataError, ModelError
from jaxmix._likelihood import units
from jaxmix._likelihood.open_engine import OpenEngine
from jaxmix._likelihood.series import StepTable, step_tables
from jaxmix._results import selection
from jaxmix._results.change import totals_table
from jaxmix._results.solution import Solution, critical_value

_FURTHEST = 500
_MOST_CELLS = 100_000_000


@final
@dataclasses.dataclass(frozen=True)
class Forecast:
    """Abundance in future periods, given all the counts.

    Attributes:
        totals: By period, the columns of `Fit.by_period`, whose intervals allow for uncertainty in
            the coefficients; and `extinction`, the chance that every site is empty.
        sites: By site and period, the `mean`, `sd`, `mode`, `lower` and `upper` of N, and
            `extinction`, the chance that it is 0. These, and both chances of extinction, are at
            the estimated coefficients.
    """

    totals: pd.DataFrame
    sites: pd.DataFrame

    def __repr__(self) -> str:
        return f"Forecast; see .totals and .sites\n{self.totals}"


def forecast(solution: Solution, ahead: Any, newdata: Any, sites: Any, level: float) -> Forecast:
    """Carry each site's distribution of N on through `ahead` more periods."""
    critical_value(level)
    binding, engine, past = solution.binding, solution.engine, solution.binding.populations.periods
    dynamics = binding.model.dynamics
    if not isinstance(engine, OpenEngine) or past is None or dynamics is None:
        raise ModelError("Only a model with dynamics can forecast.")
    if (
        isinstance(ahead, bool)
        or not isinstance(ahead, int | np.integer)
        or not 0 < ahead <= _FURTHEST
    ):
        raise ModelError(
            f"forecast takes the number of periods ahead, from 1 to {_FURTHEST}, but got {ahead!r}."
        )
    length = len(past) + ahead
    if (
        length * dynamics.generations > units.MOST_STEPS
        or ahead * length * len(binding.origins) > _MOST_CELLS
    ):
        raise ModelError(
            f"A forecast of {ahead} periods is too large for this study: it may span "
            f"{units.MOST_STEPS:,} steps, and periods ahead x all periods x sites may be "
            f"{_MOST_CELLS:,}. Look fewer periods ahead."
        )
    steps = range(1, ahead + 1)
    later = [past[-1] + k if past.dtype.kind in "iu" else f"{past[-1]}+{k}" for k in steps]
    periods = past.append(pd.Index(later, name=past.name))
    everywhere = units.crossed(binding.counts, periods)
    wanted = selection.of_sites(binding.origins, sites)
    site, period = binding.populations.site, binding.populations.period
    starting = wanted[site] & (period == binding.first[site])
    wanted = np.isin(binding.origins.site, site[selection.estimable(binding, starting)])

    outlook = engine.ahead(_future_steps(solution, periods, newdata, wanted), wanted)
    chosen = wanted[everywhere.site] & (everywhere.period >= len(past))
    table = {name: x[chosen] for name, x in outlook.posterior(solution.theta, level).items()}
    # No route has been walked in these periods, so nothing says how many animals it would expose.
    table = {name: x for name, x in table.items() if not name.startswith("exposed")}
    table["extinction"] = 1 - table.pop("occurrence")

    weights = 1.0 * (chosen & (everywhere.period == np.arange(len(past), len(periods))[:, None]))
    sums = outlook.sums(solution.theta, weights, "mean")
    totals = totals_table(solution, sums, np.full(ahead, wanted.sum()), np.zeros(ahead), level)
    totals["extinction"] = table["extinction"].reshape(-1, ahead).prod(axis=0)
    by_site = pd.DataFrame(table, index=everywhere.index[chosen].remove_unused_levels())
    return Forecast(pd.DataFrame(totals, index=periods[len(past) :]), by_site)


def _future_steps(
    solution: Solution, periods: pd.Index, newdata: Any, wanted: np.ndarray
) -> dict[str, StepTable]:
    """The dynamics' columns over all periods: as fitted up to each site's reach, and new after."""
    binding = solution.binding
    steps = units.crossed(binding.counts, periods[:-1])
    new = wanted[steps.site] & (steps.period >= binding.reach[steps.site])
    steps = dataclasses.replace(steps, site=steps.site[new], period=steps.period[new])
    tables = step_tables(binding)
    predictors = {name: solution.coefficients.predictors[name] for name in tables}
    fitted = {name: x for p in predictors.values() for name, x in p.values.items()}

    values = {name: steps.column(name) for name in fitted}
    if newdata is not None:
        labels = [name for name, x in fitted.items() if isinstance(x, pd.Categorical)]
        table = read_table(newdata, text_columns=[binding.counts._names.site, *labels])
        keys = (binding.counts._names.site, binding.counts._names.period)
        if not (given := [name for name in table.columns if name in fitted and name not in keys]):
            raise DataError(f"{table.name} has no column that the dynamics use, so leave it out.")
        source = _rows_for(table, steps)
        values |= {name: _overlaid(values[name], table.column(name), source) for name in given}
    for name, column in values.items():
        if len(missing := np.flatnonzero(pd.isna(column))):
            raise DataError(
                f"The forecast needs {name!r} at {steps.describe(missing[0])}, which drives the "
                f"step to the next period. Give it in newdata, with a column {periods.name!r}."
            )

    for name, predictor in predictors.items():
        matrix = predictor.design.apply(values, len(steps), steps.describe)
        if not matrix.valid.all():
            where = steps.describe(int(matrix.valid.argmin()))
            raise DataError(f"The {name} formula has no finite value at {where}.")
        spare = len(periods) - 1 - tables[name].shape[2]
        tables[name] = np.pad(tables[name], [(0, 0), (0, 0), (0, spare)])
        columns = np.vstack([predictor.transform.T @ matrix.values.T, matrix.offset])
        tables[name][:, steps.site, steps.period] = columns
    return tables


def _rows_for(table: Table, steps: units.Units) -> np.ndarray:
    """The table's row for each step, or -1. A key that the table lacks matches every row."""
    counts, periods = steps.counts, steps.periods
    assert periods is not None
    of_rows, of_steps = np.zeros(len(table), dtype=np.int64), np.zeros(len(steps), dtype=np.int64)
    if column := table.find(counts._names.site):
        of_rows, of_steps = counts._locate(table.column(column)), steps.site
    if column := table.find(str(periods.name)):
        known = {text_of(period): i for i, period in enumerate(periods)}
        period = np.array([known.get(text_of(label), -1) for label in table.column(column)])
        size = len(periods)
        of_rows = np.where(period < 0, -1 - np.arange(len(table)), of_rows * size + period)
        of_steps = of_steps * size + steps.period
    index = pd.Index(of_rows)
    if index.has_duplicates:
        raise DataError(
            f"{table.describe_row(int(index.duplicated().argmax()))} repeats an earlier row's "
            f"{counts._names.site} and {periods.name}. Give one row for each, and name both."
        )
    return index.get_indexer(pd.Index(of_steps))


def _overlaid(old: Any, new: Any, source: np.ndarray) -> Any:
    """The new table's values where it has a row, and the old ones elsewhere."""
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return np.where(source >= 0, new[source], old)
    both = np.where(
        source >= 0, np.asarray(new, dtype=object)[source], np.asarray(old, dtype=object)
    )
    return pd.Categorical([None if pd.isna(value) else text_of(value) for value in both])
