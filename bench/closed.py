"""Closed models."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any

from bench import peer, surveys
from bench.measure import fits, fresh, line, median_seconds, shown, versus

ABUNDANCE, DETECTION = "~ length + elev + forest", "~ ivel + date + I(date^2)"
JOB = {
    "task": "closed_fit",
    "abundance": ABUNDANCE,
    "detection": DETECTION,
    "site_covariates": ["length", "elev", "forest"],
    "visit_covariates": ["ivel", "date"],
}


def model() -> Any:
    """The mallard's model of 8 coefficients."""
    import jaxmix as jm

    return jm.Model(jm.Poisson(ABUNDANCE), jm.Binomial(DETECTION))


def mallard() -> None:
    """Later calls on resamples of the mallard survey."""
    tables = [functools.partial(surveys.mallard, seed) for seed in range(16)]
    ours, theirs = fresh(fits, model, tables), peer.run([make() for make in tables], **JOB)
    line(
        "Mallard, first call",
        shown(ours[0].seconds),
        "-",
        "-",
        "-",
        None,
        f"log-likelihood {ours[0].loglik:.3f}",
    )
    versus("Mallard, later call", ours[1:], theirs and theirs[1:], 15)


def large() -> None:
    """10,000 simulated sites."""
    tables = [functools.partial(surveys.closed, 10_000, seed) for seed in range(4)]
    ours, theirs = fresh(fits, model, tables), peer.run([make() for make in tables], **JOB)
    versus("10,000 sites x 3 visits, first call", ours[:1], theirs and theirs[:1], 8)
    versus("10,000 sites x 3 visits, later call", ours[1:], theirs and theirs[1:], 300)


def million() -> None:
    """How time and memory grow with the number of sites."""
    small, big = (
        fresh(fits, model, [functools.partial(surveys.closed, sites, seed) for seed in range(3)])
        for sites in (100_000, 1_000_000)
    )
    before, after = (statistics.mean(fit.seconds for fit in run[1:]) for run in (small, big))
    intercept = f"{big[0].status}; intercept {big[0].coef['abundance[Intercept]']:.4f}, truly 1"
    growth = after / before
    line(
        "1,000,000 sites, later call",
        shown(after),
        f"100,000 sites {shown(before)}",
        f"{growth:.1f}x the time",
        "linear",
        growth <= 12,
        intercept,
    )
    memory = big[0].gigabytes
    line(
        "1,000,000 sites, first call",
        shown(big[0].seconds),
        "-",
        f"{memory:.2f} GB",
        "2 GB",
        memory < 2,
        intercept,
    )


def single() -> None:
    """A million sites in float32, beside float64."""
    tables = [functools.partial(surveys.closed, 1_000_000, seed) for seed in range(2)]
    low, high = (fresh(fits, model, tables, x)[1] for x in ("float32", "float64"))
    shift = max(abs(low.coef[k] - high.coef[k]) / se for k, se in high.se.items())
    stretch = max(abs(low.se[k] / se - 1) for k, se in high.se.items())
    line(
        "1,000,000 sites in float32, later call",
        shown(low.seconds),
        f"float64 {shown(high.seconds)}",
        f"{high.seconds / low.seconds:.1f}x the speed",
        "0.05 SE and 2%",
        shift < 0.05 and stretch < 0.02,
        f"coefficients within {shift:.0e} SE; standard errors within {stretch:.0e}",
    )


def command() -> None:
    """The whole `jaxmix fit` process on the mallard, against importing its libraries."""
    fit = [sys.executable, "-m", "jaxmix", "fit", surveys.REAL / "mallard.csv", "--json"]
    fit += ["--abundance", ABUNDANCE, "--detection", DETECTION]
    imports = [sys.executable, "-c", "import jax, equinox, optax, formulaic, pandas"]
    printed = []

    def timed(arguments: list[Any], cache: str) -> float:
        settings = os.environ | {"JAXMIX_CACHE_DIR": cache}
        run = functools.partial(subprocess.check_output, arguments, env=settings)
        return median_seconds(lambda: printed.append(run()), 1)

    rounds = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([timed(arguments, cache) for arguments in (imports, fit, fit)])
    base, cold, warm = map(statistics.median, zip(*rounds, strict=True))
    agreement = f"log-likelihood {json.loads(printed[-1])['loglik']:.3f}"
    for name, seconds, target in (("empty", cold, 3), ("warm", warm, 2)):
        ratio = seconds / base
        line(
            f"`jaxmix fit` on the mallard, {name} cache",
            shown(seconds),
            f"imports {shown(base)}",
            f"{ratio:.2f}x the time",
            f"{target}x",
            ratio <= target,
            agreement,
        )
