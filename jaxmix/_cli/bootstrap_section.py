"""The section [bootstrap] of a config: tests, intervals and residuals of the fits before it."""

from typing import Any

from jaxmix._cli import fitting, refits
from jaxmix._cli.config import BootstrapSection
from jaxmix._cli.job import Job, Work
from jaxmix._cli.output import Findings, as_text, write_table
from jaxmix._errors import JaxmixError, ModelError, suggestion
from jaxmix._inference.digest import Digest
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import USABLE


def plan(job: Job) -> Work:
    """Check that the fits will be there, and return the work of bootstrapping each."""
    section = job.config.bootstrap
    assert section is not None
    names = list(job.promised) if section.fits is None else section.fits
    with job.within("[bootstrap]"):
        if not names:
            raise ModelError("It needs a fit, from a [[model]] or from [select].")
        for name in names:
            if name not in job.promised:
                raise ModelError(f"No fit is called {name!r}. {suggestion(name, job.promised)}")
    keys = list(dict.fromkeys(key for name in names for key in job.promised[name]))

    def work() -> dict[str, Any]:
        records, digest = {}, Digest()
        for key in keys:
            with digest.of(repr(key)):
                records[key] = _one(job, section, key)
        digest.report()
        table = refits.overview(job.fits, records)
        job.say(f"== Bootstrap ==\n{as_text(table)}\n")
        if job.output:
            write_table(table, job.output / "bootstrap.csv")
        return records

    return work


def _one(job: Job, section: BootstrapSection, name: str) -> dict[str, Any]:
    fit, settings = job.fits[name], job.config.report
    replicates = job.replicates or section.replicates
    with job.within(f"the bootstrap of {name!r}"):
        found = refits.of_bootstrap(fit, replicates, section.seed, settings.level, section.method)
    for by in section.residuals if fit.status in USABLE else ():
        _residuals(found, fit, by, section.seed)
    if settings.summaries and not job.of_many_species:
        job.say(f"== Bootstrap of {name} ==\n{found.text}\n")
    found.write(job.output, f"{fitting.stem(list(job.fits).index(name) + 1, name)}-bootstrap")
    return found.record


def _residuals(found: Findings, fit: Fit, by: Any, seed: int) -> None:
    try:
        table = fit.residuals(by, seed=seed)
    except JaxmixError as error:
        found.note(f"There are no residuals by {by}. {error}")
        return
    found.rows(f"residuals_by_{by}", None, table)
    values = table["residual"]
    found.note(
        f"Residuals by {by}: mean {values.mean():.2f}, SD {values.std():.2f}, from "
        f"{values.min():.2f} to {values.max():.2f}."
    )
