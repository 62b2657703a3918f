"""R's unmarked, when it is installed."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd


class Timed(NamedTuple):
    """How long something took, and the log-likelihood that it found."""

    seconds: float
    loglik: float


@functools.cache
def version() -> str | None:
    """unmarked's version and R's BLAS, or None if R cannot load it."""
    if shutil.which("Rscript") is None:
        return None
    blas = 'basename(dirname(extSoftVersion()[["BLAS"]]))'
    probe = f'library(unmarked); cat(format(packageVersion("unmarked")), "on", {blas})'
    done = subprocess.run(["Rscript", "-e", probe], capture_output=True, text=True, check=False)
    return done.stdout.strip() if done.returncode == 0 else None


def run(tables: list[pd.DataFrame], **job: Any) -> list[Timed] | None:
    """Run a task of peer.R on each table, or return None if there is no unmarked."""
    if version() is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "job.R"), *(Path(folder, f"{i}.csv") for i in range(len(tables)))]
        settings = ", ".join(f"{name} = {_in_r(value)}" for name, value in job.items())
        files[0].write_text(f"job <- list({settings})\n")
        for table, file in zip(tables, files[1:], strict=True):
            table.to_csv(file, index=False)
        script = Path(__file__).with_name("peer.R")
        done = subprocess.run(
            ["Rscript", script, *files], capture_output=True, text=True, check=False
        )
    if done.returncode:
        raise RuntimeError(f"unmarked failed:\n{done.stderr}")
    return [Timed(*map(float, line.split())) for line in done.stdout.splitlines()[-len(tables) :]]


def _in_r(value: Any) -> str:
    if isinstance(value, list):
        return f"c({', '.join(map(_in_r, value))})"
    return str(value).upper() if isinstance(value, bool) else repr(value)
