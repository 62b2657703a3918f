"""Abundance in the periods after a study."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd

from jaxmix._arguments import critical_value
from jaxmix._display import as_html
from jaxmix._errors import counted
from jaxmix._likelihood.engine import group_weights
from jaxmix._likelihood.open_engine import OpenEngine
from jaxmix._likelihood.series import step_tables
from jaxmix._output import Tabular, tidy
from jaxmix._results import projection
from jaxmix._results.change import totals_table
from jaxmix._results.future import future
from jaxmix._results.solution import Solution


@final
@dataclasses.dataclass(frozen=True)
class Forecast(Tabular):
    """Abundance in future periods, given all the counts.

    Attributes:
        totals: By period, the columns of `Fit.by_period`, whose intervals allow for uncertainty in
            the coefficients; and `extinction`, the chance that every site is empty.
        sites: By site and period, the `mean`, `sd`, `mode`, `lower` and `upper` of N, and
            `extinction`, the chance that it is 0. These, and both chances of extinction, are at
            the estimated coefficients, unless the forecast is by simulation: that of a posterior,
            or of a fit with random effects.
    """

    totals: pd.DataFrame
    sites: pd.DataFrame

    def tables(self) -> dict[str, pd.DataFrame]:
        """Both "totals" and "sites" as tidy frames, which `export` writes."""
        return {"totals": tidy(self.totals), "sites": tidy(self.sites)}

    def _repr_html_(self) -> str:
        note = "`extinction` is the chance that every site is empty. See .sites for each site."
        return as_html(f"Forecast of {counted(len(self.totals), 'period')}", self.totals, note)

    def __repr__(self) -> str:
        return f"Forecast; see .totals and .sites\n{self.totals}"


def forecast(solution: Solution, ahead: Any, newdata: Any, sites: Any, level: float) -> Forecast:
    """Carry each site's distribution of N on through `ahead` more periods."""
    critical_value(level)
    later, engine = future(solution.binding, ahead, newdata, sites), solution.engine
    if not isinstance(engine, OpenEngine):
        return Forecast(*projection.project(projection.around(solution), later, level))
    tables = step_tables(solution.binding)
    for name, columns in later.columns.items():
        tables[name] = np.pad(tables[name], [(0, 0), (0, 0), (0, ahead)])
        tables[name][:, later.steps.site, later.steps.period] = columns
    outlook, (every, chosen) = engine.ahead(tables, later.wanted), later.populations
    beyond = every.period - (len(later.periods) - ahead)
    weights = group_weights(np.where(chosen, beyond, -1), ahead)
    sums, posterior = outlook.sums(solution.theta, weights, "mean", level)
    table = {name: x[chosen] for name, x in posterior.items()}
    table["extinction"] = 1 - table.pop("occurrence")
    totals = totals_table(
        solution, sums, np.full(ahead, later.wanted.sum()), np.zeros(ahead), level
    )
    totals["extinction"] = table["extinction"].reshape(-1, ahead).prod(axis=0)
    return Forecast(*later.frames(totals, table))
