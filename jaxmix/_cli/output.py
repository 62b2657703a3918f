"""Results as text, as JSON and as CSV files."""

import dataclasses
import json
import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmix._errors import DataError
from jaxmix._hardware import cluster
from jaxmix._results.chi_square import ChiSquare
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.summary import wrapped


class Findings:
    """Results as `lines` of text, as a `record` for JSON, and as `tables` for files."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.record: dict[str, Any] = {}
        self.tables: dict[str, pd.DataFrame] = {}

    @property
    def text(self) -> str:
        return "\n".join(self.lines).strip("\n")

    def note(self, text: str) -> None:
        """Add a paragraph that only the text has."""
        self.lines += ["", wrapped(text)]

    def estimate(self, name: str, estimate: Estimate, title: str | None = None) -> None:
        self.record[name] = dataclasses.asdict(estimate)
        self.note(f"{title or name.replace('_', ' ').capitalize()}: {estimate}")

    def table(self, name: str, title: str, table: pd.DataFrame) -> None:
        self.tables[name], self.record[name] = table, _by_label(table)
        self.lines += ["", f"{title}:", as_text(table)]

    def rows(self, name: str, title: str | None, table: pd.DataFrame) -> None:
        """Add a table that JSON has as a list of rows. Without a title, the text leaves it out."""
        labelled = any(level is not None for level in table.index.names)
        self.tables[name] = table
        self.record[name] = table.reset_index(drop=not labelled).to_dict("records")
        if title:
            self.lines += ["", f"{title}:", as_text(table)]

    def test(self, name: str, test: ChiSquare) -> None:
        self.tables[name] = test.table
        self.record[name] = {x: getattr(test, x) for x in ("statistic", "df", "p_value", "note")}
        self.record[name]["cells"] = _by_label(test.table)
        head, _, rest = repr(test).partition("\n")
        self.lines += ["", wrapped(head), rest]

    def include(self, name: str, other: "Findings") -> None:
        """Add other findings, which JSON has under one key."""
        self.record[name] = other.record
        self.lines += ["", other.text]

    def write(self, folder: Path | None, stem: str) -> None:
        """Write each table as a CSV file, if there is a folder for them."""
        for name, table in self.tables.items() if folder else ():
            label = re.sub(r"\W+", "-", name)
            write_table(table, Path(folder or "", f"{stem}-{label}.csv"))


def as_stem(name: str) -> str:
    """A name as the start of a file's."""
    return re.sub(r"[^\w-]+", "-", name)[:60]


def _by_label(table: pd.DataFrame) -> dict[str, Any]:
    rows: dict[Any, Any] = table.to_dict("index")
    return {
        ", ".join(map(str, key)) if isinstance(key, tuple) else str(key): row
        for key, row in rows.items()
    }


def record(fit: Fit) -> dict[str, Any]:
    """What `--json` prints of a fit."""
    return {
        "status": fit.status,
        "message": fit.message,
        "loglik": fit.loglik,
        "aic": fit.aic,
        "aicc": fit.aicc,
        "coef": fit.coef.to_dict(),
        "se": fit.se.to_dict(),
    }


def as_json(value: Any) -> str:
    """Strict JSON, which has no infinity: a number that is not finite becomes null."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(inner) for key, inner in item.items()}
        if isinstance(item, list):
            return [strict(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value), indent=2, allow_nan=False)


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that cannot be written, before the work whose results it is for."""
    try:
        if folder is not None and cluster.is_first():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write in {folder}: {os.strerror(error.errno or 0)}.") from None


def effects_table(effects: pd.DataFrame) -> pd.DataFrame:
    """Random effects, indexed for a file."""
    return effects.set_index(["group", "grouping", "term"])


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file whole or not at all. A cluster leaves that to its first process."""
    if not cluster.is_first():
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            table.to_csv(draft)
            draft.replace(path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {os.strerror(error.errno or 0)}.") from None


def as_text(table: pd.DataFrame) -> str:
    """A table for the terminal."""
    shown = table.rename_axis(index=None) if table.index.nlevels == 1 else table
    # Three decimals would show a density per square metre as 0.
    small = [x for x in table.select_dtypes(float) if 0 < table[x].abs().max() < 0.01]
    formats: Any = dict.fromkeys(small, "{:.3e}".format)
    return shown.to_string(float_format="{:.3f}".format, formatters=formats)
