"""Posteriors, by the smallest bulk effective sample size that each tool gains in a second."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bench import jags, surveys
from bench.measure import fresh, line, read, shown

_Run = tuple[float, np.ndarray]
_JAGS_DRAWS = 40_000  # on each core


def _timed(
    setting: Callable[[], tuple[Any, Any]], table: pd.DataFrame, seed: int = 1, draws: int = 1000
) -> _Run:
    """A call with otherwise default settings. In a first one, NumPyro's import counts too."""
    import jax

    import jaxmix as jm

    jax.config.update("jax_enable_compilation_cache", False)
    counts, began = read(table), time.perf_counter()
    model, priors = setting()
    posterior = jm.sample(model, counts, seed=seed, draws=draws, priors=priors, progress=False)
    return time.perf_counter() - began, posterior.draws.to_numpy().reshape(4, draws, -1)


def _twice(setting: Callable[[], tuple[Any, Any]], table: pd.DataFrame) -> list[_Run]:
    return [_timed(setting, table, seed) for seed in (1, 2)]


def _report(work: str, ours: _Run, theirs: Any, target: int | None) -> None:
    """Both sets of draws are on the same scales."""
    from jaxmix._bayes.diagnostics import measures

    def described(seconds: float, draws: np.ndarray) -> tuple[float, str, Any]:
        found = measures(draws)
        size, r_hat = found["ess_bulk"].min(), found["r_hat"].max()
        text = f"{size / seconds:.3g} a second ({size:,.0f} in {shown(seconds)}; R-hat {r_hat:.3f})"
        return size / seconds, text, found["mcse"]

    rate, text, error = described(*ours)
    wanted = "-" if target is None else f"{target}x"
    if theirs is None:
        line(work, text, "-", "-", wanted, None, "R cannot load rjags")
        return
    peer, peer_text, peer_error = described(*theirs)
    gaps = np.abs(ours[1].mean(axis=(0, 1)) - theirs[1].mean(axis=(0, 1)))
    agreement = (
        f"means within {(gaps / ours[1].std(axis=(0, 1))).max():.2f} SD, or "
        f"{(gaps / np.hypot(error, peer_error)).max():.1f} Monte Carlo errors"
    )
    ratio = rate / peer
    met = None if target is None else ratio >= target
    line(work, text, f"JAGS {peer_text}", f"{ratio:.0f}x", wanted, met, agreement)


def _coverage() -> tuple[Any, Any]:
    import numpyro.distributions as dist

    import jaxmix as jm

    abundance = jm.Poisson("~ forest + elev + I(elev ** 2)")
    priors = dict.fromkeys(("abundance", "coverage"), dist.Normal(0, 100))
    model = jm.Model(abundance, jm.Binomial(), coverage=jm.Coverage("length"))
    return model, priors | {"detection": jm.Natural(dist.Uniform(0, 1))}


def blackbird() -> None:
    """Royle & Dorazio's model of route coverage."""
    table = surveys.blackbird()
    first, later = fresh(_twice, _coverage, table)
    long = fresh(_timed, _coverage, table, 1, _JAGS_DRAWS // 2)
    for _, draws in (first, later, long):
        draws[..., 4] = expit(draws[..., 4])
    theirs, nested, sites = None, None, table.groupby("site")
    if jags.available():
        data = {name: sites[name].first() for name in ("forest", "elev")}
        data |= {"route": sites["length"].first(), "count": table["count"]}
        data |= {"site": sites.ngroup() + 1, "sites": len(sites), "rows": len(table)}
        inits = {
            "beta": [3, 0, -1, 0],
            "alpha": -3,
            "p": 0.5,
            "exposed": sites["count"].max() * 3 // 2,
        }
        wanted = [*(f"beta[{k}]" for k in range(1, 5)), "p", "alpha"]
        theirs = jags.run("coverage.jags", data, inits, wanted, 2000, _JAGS_DRAWS)
        inits["present"] = 2 * inits["exposed"]
        nested = jags.run("coverage_nested.jags", data, inits, wanted, 2000, _JAGS_DRAWS)
    _report("Blackbird with coverage, first call", first, theirs, 300)
    _report("The same, later call", later, theirs, None)
    _report(f"The same, first call with {2 * _JAGS_DRAWS:,} draws", long, theirs, 300)
    _report("The first row, against JAGS on the paper's two stages", first, nested, 300)


def _ricker() -> tuple[Any, Any]:
    import numpyro.distributions as dist

    import jaxmix as jm

    limits = {"abundance": 200, "detection": 1, "growth": 5, "capacity": 200, "immigration": 15}
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Ricker(immigration="~ 1"))
    return model, {name: jm.Natural(dist.Uniform(0, top)) for name, top in limits.items()}


def ricker() -> None:
    """Hostetler & Chandler's simulated design, with immigration."""
    table = surveys.regulated(0)
    seconds, draws = fresh(_timed, _ricker, table)
    draws = np.where(np.arange(5) == 1, expit(draws), np.exp(draws))
    theirs, counts = None, table["count"].to_numpy().reshape(100, 40)
    if jags.available():
        # JAGS starts from the true values, and from numbers that suit them.
        level = np.maximum(counts, np.round(4 * counts.mean(axis=1, keepdims=True))).clip(1)
        inits = {"initial": 10, "p": 0.25, "r": 0.05, "capacity": 10, "immigration": 0.5}
        data = {"count": counts, "sites": 100, "periods": 40}
        theirs = jags.run("ricker.jags", data, inits | {"N": level}, list(inits), 1000, 12_000)
    _report("100 sites x 40 years, Ricker with immigration", (seconds, draws), theirs, 20)
