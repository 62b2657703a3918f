"""Runs the analysis that a config describes."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmix._cli import parts
from jaxmix._cli.config import Config, ModelSection, read_config
from jaxmix._cli.output import record, write_table
from jaxmix._data import read_counts
from jaxmix._errors import ConfigError, JaxmixError, JaxmixWarning, ModelError, warn
from jaxmix._inference.compare import compare
from jaxmix._inference.fit import fit
from jaxmix._parts import Model
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.summary import wrapped

_WITH_ABUNDANCE = ("converged", "boundary")


def run(
    path: Path, data_file: Path | None, output: Path | None, say: Callable[[str], None]
) -> dict[str, Any]:
    """Fit each model, passing the text to `say` as it comes. Returns what `--json` prints."""
    config = read_config(path)
    # A slip in the last model should not wait for the others to be fitted.
    models = {}
    for name, section in config.models.items():
        with _within(path, name):
            models[name] = _model(section)
    if data_file is None:
        if config.data.file is None:
            raise ConfigError(f"{path.name} names no file under [data]. Give one with --data.")
        data_file = path.parent / config.data.file
    counts = read_counts(data_file, **config.data.model_dump(exclude={"file"}))
    if config.title:
        say(f"{config.title}\n")

    fits, records = {}, {}
    for number, (name, section) in enumerate(config.models.items(), 1):
        options = section.model_dump(include={"max_abundance", "start", "fixed", "restarts"})
        with _within(path, name):
            fits[name] = fit(models[name], counts, **options)
            folder = output and output / f"{number}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:60]}"
            records[name] = _report(name, fits[name], config, path.parent, folder, say)
    if len(fits) > 1:
        _rank(fits, output, say)
    return {"models": records}


@contextlib.contextmanager
def _within(path: Path, name: str) -> Iterator[None]:
    try:
        yield
    except JaxmixError as error:
        raise ConfigError(f"In {path.name}, model {name!r}: {error}") from None


def _model(section: ModelSection) -> Model:
    built = {}
    for role, kinds in parts.KINDS.items():
        options = dict(getattr(section, role))
        built[role] = parts.build(role, str(options.pop("kind", next(iter(kinds)))), options)
    return Model(**built)


def _report(
    name: str, result: Fit, config: Config, base: Path, folder: Path | None, say: Callable
) -> dict[str, Any]:
    report, found = config.report, record(result)
    tables = {"coefficients": result.to_frame(report.level)}
    lines = [f"== {name} ==", result.summary()]
    if report.profile and result.status != "failed":
        tables["profile"] = result.confint(report.level, method="profile")
        found["profile"] = tables["profile"].to_dict("index")
        lines += ["", f"Profile {100 * report.level:g}% intervals:", _text(tables["profile"])]
    if result.status in _WITH_ABUNDANCE:
        for label, estimate in _estimates(result, config, base).items():
            found[label] = dataclasses.asdict(estimate)
            lines += ["", wrapped(f"{label.replace('_', ' ').capitalize()}: {estimate}")]
        if folder:
            tables["sites"] = result.site_abundance(level=report.level)
    if report.summaries:
        say("\n".join(lines) + "\n")
    for label, table in tables.items() if folder else ():
        write_table(table, Path(f"{folder}-{label}.csv"))
    return found


def _estimates(result: Fit, config: Config, base: Path) -> dict[str, Estimate]:
    report, estimates = config.report, {}
    if report.totals:
        estimates["total"] = result.total(level=report.level)
        estimates["occupancy"] = result.occupancy(level=report.level)
        estimates["chance_seen"] = result.chance_seen(level=report.level)
    if report.grid:
        estimates["grid_total"] = result.total(newdata=base / report.grid, level=report.level)
    return estimates


def _rank(fits: dict[str, Fit], output: Path | None, say: Callable[[str], None]) -> None:
    try:
        table = compare(fits)
    except ModelError as error:
        warn(f"There is no AIC table. {error}", JaxmixWarning)
        return
    say(f"== Models by AIC ==\n{_text(table)}")
    if output:
        write_table(table, output / "aic.csv")


def _text(table: pd.DataFrame) -> str:
    return table.rename_axis(index=None).to_string(float_format="{:.3f}".format)
