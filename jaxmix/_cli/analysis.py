"""Runs the analysis that a config describes."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmix import _parts
from jaxmix._cli import parts
from jaxmix._cli.config import DataSection, ModelSection, read_config
from jaxmix._cli.output import as_text, write_table
from jaxmix._cli.report import Report
from jaxmix._data import Counts, read_bbs, read_counts
from jaxmix._errors import (
    ConfigError,
    DataWarning,
    JaxmixError,
    JaxmixWarning,
    ModelError,
    counted,
    listing,
    warn,
)
from jaxmix._inference.compare import compare
from jaxmix._inference.fit import fit
from jaxmix._results.fit import Fit

_DEFAULT = _parts.Model(_parts.Poisson(), _parts.Binomial())


def run(
    path: Path,
    output: Path | None,
    say: Callable[[str], None],
    *,
    data: Path | None,
    species: str | None,
    max_abundance: int | None,
) -> dict[str, Any]:
    """Fit each model, passing the text to `say` as it comes. Returns what `--json` prints."""
    config = read_config(path)
    sections = config.models
    # A slip in the last model should not wait for the others to be fitted.
    chosen = {}
    for name, section in sections.items():
        with _within(path, name):
            chosen[name] = _parts_of(section)
    if data is None:
        if config.data.file is None:
            raise ConfigError(f"{path.name} names no file under [data]. Give one with --data.")
        data = path.parent / config.data.file
    counts = _read(data, config.data, species or config.data.species)
    if config.title:
        say(f"{config.title}\n")

    fits: dict[str, Fit] = {}
    records, base = {}, _DEFAULT
    for _, names in itertools.groupby(sections, lambda name: sections[name].stage):
        for name in names:
            options = sections[name].model_dump(
                include={"max_abundance", "start", "fixed", "restarts"}
            )
            options |= {} if max_abundance is None else {"max_abundance": max_abundance}
            with _within(path, name):
                fits[name] = fit(dataclasses.replace(base, **chosen[name]), counts, **options)
                report = Report(fits[name], config.report, path.parent, output is not None)
            records[name] = report.record
            brief = f"{name}: {fits[name].status}, AIC {fits[name].aic:.2f}"
            say(
                "\n".join([f"== {name} ==", *report.lines, ""])
                if config.report.summaries
                else brief
            )
            stem = f"{len(fits)}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:60]}"
            for label, table in report.tables.items() if output else ():
                write_table(table, Path(output or "", f"{stem}-{label}.csv"))
        if len(fits) < len(sections):
            best = _best(fits)
            base = fits[best].model
            say(f"The next stage builds on {best!r}.\n")
    if len(fits) > 1:
        _rank(fits, output, say)
    return {"models": records}


@contextlib.contextmanager
def _within(path: Path, name: str) -> Iterator[None]:
    try:
        yield
    except JaxmixError as error:
        raise ConfigError(f"In {path.name}, model {name!r}: {error}") from None


def _parts_of(section: ModelSection) -> dict[str, Any]:
    """The parts that a model names. It takes the others from the stage before."""
    built = {}
    for role, kinds in parts.KINDS.items():
        if (given := getattr(section, role)) is not None:
            options = dict(given)
            built[role] = parts.build(role, str(options.pop("kind", next(iter(kinds)))), options)
    return built


def _read(file: Path, data: DataSection, species: str | int | None) -> Counts:
    if species is not None:
        years = None if data.years is None else tuple(data.years)
        counts = read_bbs(file, species=species, regions=data.regions, years=years)
    elif data.regions or data.years:
        raise ConfigError("regions and years select from a BBS release, so they need a species.")
    else:
        counts = read_counts(
            file, **data.model_dump(include={"count", "site", "visit", "period", "encoding"})
        )
    for name in data.require:
        lacking = np.flatnonzero(pd.isna(counts._column(name, "visit")) & ~np.isnan(counts._count))
        if len(lacking):
            rows = listing(
                [f"({counts._describe_row(i)})" for i in lacking[:4]], total=len(lacking)
            )
            warn(
                f"Left out {counted(len(lacking), 'count')} with no {name!r}: {rows}.",
                DataWarning,
            )
            kept = counts._count.copy()
            kept[lacking] = np.nan
            counts = Counts(dataclasses.replace(counts._rows, count=kept))
    return counts


def _best(fits: dict[str, Fit]) -> str:
    """The model with the lowest AIC, among those that estimate abundance if any do."""
    try:
        table = compare(fits)
    except ModelError as error:
        raise ConfigError(
            f"{error} In a config, list the covariate under [data] as `require`."
        ) from None
    sound = table[table["status"].isin(["converged", "boundary"])]
    return str((sound if len(sound) else table).index[0])


def _rank(fits: dict[str, Fit], output: Path | None, say: Callable[[str], None]) -> None:
    try:
        table = compare(fits)
    except ModelError as error:
        warn(f"There is no AIC table. {error}", JaxmixWarning)
        return
    say(f"== Models by AIC ==\n{as_text(table)}")
    if output:
        write_table(table, output / "aic.csv")
