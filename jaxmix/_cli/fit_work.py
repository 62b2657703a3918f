"""What `jaxmix fit` does with its model: one fit, a search, or a fit to each species."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxmix
from jaxmix._cli import flags, reading, refits, species
from jaxmix._cli.output import Findings, as_text
from jaxmix._cli.report import Report
from jaxmix._cli.wanted import Wanted
from jaxmix._errors import ModelError
from jaxmix._inference.digest import Digest
from jaxmix._parts import Model
from jaxmix._results.fit import Fit

_Given = Mapping[str, Any]
_OPTIONS = ("max_abundance", "fixed", "start", "restarts", "nodes")


def run(file: Path, model: Model, wanted: Wanted, given: _Given) -> Findings:
    """Read the file, and do what the flags ask."""
    _check(given)
    columns, options = flags.take(given, reading.OPTIONS), flags.take(given, _OPTIONS)
    if (many := species.from_flag(file, columns)) is not None:
        if given["select"]:
            raise ModelError("--select takes one species, so give --count one column.")
        datasets = species.read(file, columns | {"count": many}, flags.spelled)
        wanted.check_columns(next(iter(datasets.values())))
        return _of_species(jaxmix.fit_many(model, datasets, **options), wanted, given)

    data = reading.read(file, columns, flags.spelled)
    wanted.check_columns(data)
    if given["select"]:
        options = flags.take(given, ("max_abundance", "fixed", "keep"))
        selection = jaxmix.select(model, data, **options)
        search, report = refits.of_search(selection), Report(fit := selection.best, wanted)
        report.lines[:0] = [search.text, ""]
        report.record["select"] = search.record
    else:
        report = Report(fit := jaxmix.fit(model, data, **options), wanted)
    if given["bootstrap"]:
        report.include("bootstrap", _bootstrap(fit, wanted, given))
    return report


def _check(given: _Given) -> None:
    if given["seed"] is not None and not given["bootstrap"]:
        raise ModelError("--seed needs --bootstrap.")
    if given["keep"] and not given["select"]:
        raise ModelError("--keep needs --select.")
    if given["nodes"] is not None and given["select"]:
        raise ModelError("--select chooses its own nodes, so leave --nodes out.")
    for name in ("start", "restarts"):
        if given[name] and given["select"]:
            raise ModelError(f"--select chooses its own starts, so leave --{name} out.")


def _bootstrap(fit: Fit, wanted: Wanted, given: _Given) -> Findings:
    return refits.of_bootstrap(fit, given["bootstrap"], given["seed"] or 0, wanted.level)


def _of_species(fits: jaxmix.Fits, wanted: Wanted, given: _Given) -> Findings:
    found = species.findings(fits, wanted)
    if given["bootstrap"]:
        records, digest = {}, Digest()
        for name, fit in fits.items():
            with digest.of(repr(name)):
                records[name] = _bootstrap(fit, wanted, given).record
            found.record["species"][name]["bootstrap"] = records[name]
        digest.report()
        found.lines += ["", "Bootstrap:", as_text(refits.overview(fits, records))]
    return found
