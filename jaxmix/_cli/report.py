"""What `jaxmix run` derives from one fit."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmix._cli.config import ReportSection
from jaxmix._cli.output import as_text, record
from jaxmix._data import read_table
from jaxmix._errors import JaxmixError
from jaxmix._formulas import parse_formula
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.summary import wrapped

_WITH_ABUNDANCE = ("converged", "boundary")


class Report:
    """A fit's results as `lines` of text, as a `record` for JSON, and as `tables` for files."""

    def __init__(self, fit: Fit, settings: ReportSection, base: Path, by_site: bool) -> None:
        self.lines, self.record = [fit.summary()], record(fit)
        self.tables = {"coefficients": fit.to_frame(settings.level)}
        level = settings.level
        if settings.profile and fit.status != "failed":
            self._table(
                "profile",
                f"Profile {100 * level:g}% intervals",
                fit.confint(level, method="profile"),
            )
        if fit.status not in _WITH_ABUNDANCE:
            return
        if settings.totals:
            self._totals(fit, level)
        if settings.grid:
            self._estimate("grid_total", fit.total(newdata=base / settings.grid, level=level))
        if settings.forecast and fit.model.dynamics:
            future = base / settings.future if settings.future else None
            # One table of the future serves every model, including those that read none of it.
            read = {
                x for g in fit.model.dynamics._groups() for x in parse_formula(g.formula).variables
            }
            names = fit._solution.binding.counts._names
            keys = {names.site, names.period}
            if future and not (read - keys) & set(read_table(future).columns):
                future = None
            self._table(
                "forecast", "Forecast", fit.forecast(settings.forecast, future, level=level).totals
            )
        if by_site:
            self.tables["sites"] = fit.site_abundance(level=level)

    def _totals(self, fit: Fit, level: float) -> None:
        if fit.data.periods is None:
            self._estimate("total", fit.total(level=level))
            self._estimate("occupancy", fit.occupancy(level=level))
        else:
            table = fit.by_period(level=level)
            self._table("periods", "Abundance by period", table)
            try:
                self._estimate("trend", fit.trend(table.index[0], table.index[-1], level=level))
            except JaxmixError as error:
                self.lines += ["", wrapped(f"There is no trend. {error}")]
        self._estimate("chance_seen", fit.chance_seen(level=level))

    def _estimate(self, name: str, estimate: Estimate) -> None:
        self.record[name] = dataclasses.asdict(estimate)
        self.lines += ["", wrapped(f"{name.replace('_', ' ').capitalize()}: {estimate}")]

    def _table(self, name: str, title: str, table: pd.DataFrame) -> None:
        rows: dict[Any, Any] = table.to_dict("index")
        self.tables[name], self.record[name] = table, {str(key): row for key, row in rows.items()}
        self.lines += ["", f"{title}:", as_text(table)]
