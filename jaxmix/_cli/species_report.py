"""What the command gives of the fits of several species: one table, and a record of each."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxmix import _batches
from jaxmix._cli.output import Findings, as_text, record
from jaxmix._cli.report import Report
from jaxmix._cli.wanted import Wanted
from jaxmix._compile import verb
from jaxmix._errors import JaxmixError
from jaxmix._hardware import cluster, memory
from jaxmix._hardware.settings import changed
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.fits import Fits
from jaxmix._results.replicates import tallied


def statuses(fits: Fits) -> str:
    """How the fits ended, in a few words."""
    counts = tallied(fit.status for fit in fits.values())
    return ", ".join(f"{number:,} {status}" for status, number in counts.items() if number)


@verb
def _reports(
    fits: Fits, wanted: Wanted, base: Path, by_site: bool, availability: Estimate | None
) -> dict[str, Any]:
    """Each fit's record and tables, or else an error. They are shared out as the fits were."""
    names = [name for name, fit in fits.items() if fit._found is not None]
    cluster.require_same(species=names, report=(wanted, by_site, availability))

    def of(name: str) -> Any:
        try:
            report = Report(fits[name], wanted, base, by_site, availability)
        except JaxmixError as error:
            memory.pass_on(error)
            return error
        return report.record, report.tables

    # Threads do not warn, so the first speaks for all.
    with changed(together=False):
        found = {name: of(name) for name in names[:1]}
    rest = _batches.everywhere("reports", of, names[1:], apart=True)
    return found | {names[i + 1]: x for i, x in rest}


def _trend_columns(fit: Fit, own: dict[str, Any]) -> dict[str, float]:
    """The limits of a trend and, for simulated counts, what it really was."""
    if "trend" not in own:
        return {}
    found = {f"trend_{x}": own["trend"][x] for x in ("lower", "upper")}
    if (truth := getattr(fit.data, "true_abundance", None)) is not None and truth.notna().all():
        totals = truth.groupby(level=-1).sum()
        if totals.index.dtype.kind in "iu" and totals.iloc[0] > 0:
            span = totals.index[-1] - totals.index[0]
            own["true_trend"] = 100 * ((totals.iloc[-1] / totals.iloc[0]) ** (1 / span) - 1)
            found["true_trend"] = own["true_trend"]
    return found


def findings(
    fits: Fits,
    wanted: Wanted,
    base: Path = Path(),
    by_site: bool = False,
    availability: Estimate | None = None,
) -> Findings:
    """A row of text for each species. JSON and the files have all that `Report` gives."""
    found, records, faults = Findings(fits), {}, {}
    tables: dict[str, dict[str, pd.DataFrame]] = {}
    reports = _reports(fits, wanted, base, by_site, availability)
    for name, fit in fits.items():
        records[name], report = record(fit), reports.get(name)
        if isinstance(report, JaxmixError):
            faults[name] = report
        elif report is not None:
            records[name] = report[0]
            for title, table in report[1].items():
                tables.setdefault(title, {})[name] = table
    if faults and not tables:
        raise next(iter(faults.values()))

    table = fits.to_frame().rename_axis("species")
    messages = table.pop("message")
    estimates = {
        name: {
            k: x["estimate"]
            for k, x in own.items()
            if isinstance(x, dict) and "note" in x and "se" in x
        }
        | _trend_columns(fits[name], own)
        for name, own in records.items()
    }
    table = table.join(pd.DataFrame.from_dict(estimates, orient="index"))
    found.lines = [as_text(table), "", f"{statuses(fits)}."]
    for name, fault in faults.items():
        records[name]["error"] = str(fault)
        found.note(f"There is no report on {name!r}. {fault}")
    found.record["species"] = records
    found.tables["species"] = table.assign(message=messages)
    found.tables |= {title: pd.concat(x, names=["species"]) for title, x in tables.items()}
    return found
