"""R's unmarked, when it is installed."""

import concurrent.futures
import functools
import os
import shutil
import statistics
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
    return None if version() is None else _process([(table, job) for table in tables], {})


def in_parallel(jobs: list[tuple[pd.DataFrame, dict[str, Any]]]) -> list[Timed] | None:
    """Run tasks, each with its table, in one process for every core."""
    if version() is None:
        return None
    cores = min(os.cpu_count() or 1, len(jobs))
    alone = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        found = list(pool.map(lambda i: _process(jobs[i::cores], alone), range(cores)))
    return [found[i % cores][i // cores] for i in range(len(jobs))]


def share(timed: list[Timed]) -> float:
    """What one more such task adds, if the work is split perfectly over the cores."""
    return statistics.mean(x.seconds for x in timed) / (os.cpu_count() or 1)


def _process(
    jobs: list[tuple[pd.DataFrame, dict[str, Any]]], settings: dict[str, str]
) -> list[Timed]:
    with tempfile.TemporaryDirectory() as folder:
        for i, (table, job) in enumerate(jobs):
            given = ", ".join(f"{name} = {_in_r(value)}" for name, value in job.items())
            Path(folder, f"{i}.R").write_text(f"job <- list({given})\n")
            table.to_csv(Path(folder, f"{i}.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peer.R"), folder, str(len(jobs))]
        done = subprocess.run(
            command, capture_output=True, text=True, check=False, env=os.environ | settings
        )
    if done.returncode:
        raise RuntimeError(f"unmarked failed:\n{done.stderr}")
    return [Timed(*map(float, line.split())) for line in done.stdout.splitlines()[-len(jobs) :]]


def _in_r(value: Any) -> str:
    if isinstance(value, list):
        return f"c({', '.join(map(_in_r, value))})"
    return str(value).upper() if isinstance(value, bool) else repr(value)
