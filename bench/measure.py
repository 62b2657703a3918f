"""Timing in fresh processes, and the lines of the report."""

import concurrent.futures
import math
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from bench.peer import Timed


class Fitted(NamedTuple):
    """One whole call of `jaxmix.fit`, standard errors included."""

    seconds: float
    loglik: float
    status: str
    coef: dict[str, float]
    se: dict[str, float]
    gigabytes: float  # the most memory that the process has held so far


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process, so that nothing is compiled beforehand."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *arguments).result()


def fits(
    model: Callable[[], Any],
    tables: list[Callable[[], pd.DataFrame]],
    precision: Any = None,
    nodes: int | None = None,
) -> list[Fitted]:
    """Fit one model to each table in turn. The first call compiles; later ones have new data."""
    import jax

    import jaxmix as jm

    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jm.DataWarning)
    found = []
    for make in tables:
        counts = read(make())
        began = time.perf_counter()
        fit = jm.fit(model(), counts, progress=False, precision=precision, nodes=nodes)
        coef, se = fit.coef, fit.se
        seconds = time.perf_counter() - began
        found.append(
            Fitted(seconds, fit.loglik, fit.status, coef.to_dict(), se.to_dict(), gigabytes())
        )
        del fit, counts
    return found


def hardware() -> str:
    """What jaxmix runs on. Ask in a `fresh` process, as JAX keeps hold of an accelerator."""
    import jaxmix as jm

    return repr(jm.devices())


def read(table: pd.DataFrame) -> Any:
    """A table of `surveys` as counts or detections."""
    import jaxmix as jm

    if "count" not in table:
        return jm.read_detections(table)
    return jm.read_counts(table, **{role: role for role in ("period", "cell") if role in table})


def gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def shown(seconds: float) -> str:
    """A time in the unit that suits it."""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def line(
    work: str, ours: str, theirs: str, result: str, target: str, met: bool | None, agreement: str
) -> None:
    """Print one row of the report."""
    verdict = "" if met is None else " (met)" if met else " (MISSED)"
    print(
        f"| {work} | {ours} | {theirs} | {result} | {target}{verdict} | {agreement} |", flush=True
    )


def versus(work: str, ours: list[Fitted], theirs: list[Timed] | None, target: int | None) -> None:
    """Print the ratio of median times on the data that both fit, and how far the maxima differ."""
    wanted = "-" if target is None else f"{target}x"
    tried = [] if theirs is None else list(zip(ours, theirs, strict=True))
    pairs = [(a, b) for a, b in tried if not math.isnan(b.loglik)]
    failed = f"; unmarked failed on {n}" if (n := len(tried) - len(pairs)) else ""
    if not pairs:
        agreement = f"log-likelihood {ours[0].loglik:.3f}{failed}"
        mine = statistics.median(fit.seconds for fit in ours)
        line(work, shown(mine), "-", "-", wanted, None, agreement)
        return
    mine, peer = (statistics.median(x.seconds for x in each) for each in zip(*pairs, strict=True))
    gaps = [a.loglik - b.loglik for a, b in pairs]
    agreement = f"log-likelihood {max(gaps, key=abs):+.1e}{failed}"
    ratio = peer / mine
    line(
        work,
        shown(mine),
        f"unmarked {shown(peer)}",
        f"{ratio:.{0 if ratio > 10 else 1}f}x the speed",
        wanted,
        None if target is None else ratio >= target,
        agreement,
    )
