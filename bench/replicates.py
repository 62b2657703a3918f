"""Jobs of many fits. unmarked works through a sample of each on every core, and is scaled up."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bench import closed, peer, surveys
from bench.measure import fresh, line, read, shown

FULL = (
    "~ elev + I(elev ** 2) + forest + length",
    "~ ivel + date + I(date ** 2) + date:elev + I(date ** 2):elev",
)
COLUMNS = {"site_covariates": ["length", "elev", "forest"], "visit_covariates": ["ivel", "date"]}
SWISS = ("~ scale(elev) + scale(forest)", "~ scale(date)")
_MIXTURES = {"Poisson": "P", "NegativeBinomial": "NB"}
_OPEN_JOB: dict[str, Any] = {"task": "open_fit", "mixture": "P", "immigration": False}
_OPEN_JOB |= dict.fromkeys(("abundance", "detection", "growth"), "~ 1")


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    import jax

    import jaxmix as jm

    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jm.JaxmixWarning)
    began = time.perf_counter()
    found = work(jm, *arguments)
    return time.perf_counter() - began, found


def _report(
    work: str, ours: float, theirs: float | None, target: int | None, agreement: str
) -> None:
    wanted = "-" if target is None else f"{target}x"
    if theirs is None:
        line(work, shown(ours), "-", "-", wanted, None, agreement)
        return
    ratio, against = theirs / ours, f"unmarked {shown(theirs)}"
    met = None if target is None else ratio >= target
    line(work, shown(ours), against, f"{ratio:.0f}x faster", wanted, met, agreement)


def _spread(gaps: np.ndarray) -> str:
    least, median, most = np.nanquantile(gaps, [0, 0.5, 1])
    return f"; log-likelihood {median:+.1e} in the median, from {least:+.1e} to {most:+.1e}"


def _job(row: Any) -> dict[str, Any]:
    formulas = {name: row[name].replace(" ** ", "^") for name in ("abundance", "detection")}
    return formulas | {"mixture": _MIXTURES[row["distribution"]], **COLUMNS}


def _analysis(jm: Any) -> tuple[pd.DataFrame, list[Any]]:
    model = jm.Model(jm.Poisson(FULL[0]), jm.Binomial(FULL[1]))
    found = jm.select(
        model, read(surveys.mallard(0)), distributions=[jm.Poisson, jm.NegativeBinomial]
    )
    tested = []
    for _, table in found.table.groupby("distribution"):
        for number in (table["n_parameters"].idxmin(), table.index[0]):
            result = jm.bootstrap(found.fit(number), replicates=500, seed=1, progress=False)
            tested.append((number, result.p_value["sse"], result.total()))
    return found.table, tested


def analysis() -> None:
    """The mallard's 288 fits and four bootstraps. unmarked does 32 fits and 4 x 12 replicates."""
    ours, (table, tested) = fresh(_timed, _analysis)
    sample, theirs = table.sort_index().iloc[::9], None
    mallard, agreement = surveys.mallard(0), f"best AIC {table['aic'].min():.2f}"
    jobs = [(mallard, {"task": "closed_fit", **_job(row)}) for _, row in sample.iterrows()]
    if fits := peer.in_parallel(jobs):
        theirs = peer.share(fits) * len(table)
        gaps = sample["loglik"].to_numpy() - [x.loglik for x in fits]
        agreement += f"; log-likelihood {max(gaps, key=abs):+.1e}"
        jobs = [
            (mallard, {"task": "closed_bootstrap", "replicates": 12, **_job(table.loc[x[0]])})
            for x in tested
        ]
        theirs += peer.share(peer.in_parallel(jobs) or []) * 4 * 500
    _report("The whole mallard analysis", ours, theirs, 50, agreement)


def _replicates(jm: Any) -> tuple[float, float]:
    fit = jm.fit(closed.model(), read(surveys.mallard(0)))
    times = []
    for replicates in (64, 500, 10_500):
        began = time.perf_counter()
        result = jm.bootstrap(fit, replicates=replicates, seed=replicates, progress=False)
        times.append(time.perf_counter() - began)
    return (times[2] - times[1]) / 10_000, result.replicates["abundance[Intercept]"].mean()


def replicate() -> None:
    """The difference between 10,500 and 500 replicates, once compiled. unmarked does 2 x 40."""
    _, (ours, mean) = fresh(_timed, _replicates)
    job = {**closed.JOB, "task": "closed_bootstrap", "replicates": 40}
    found = peer.in_parallel([(surveys.mallard(0), job | {"seed": seed}) for seed in (1, 2)])
    agreement = f"mean intercept {mean:.2f}"
    if found:
        agreement += f"; unmarked's {np.mean([x.loglik for x in found]):.2f}"
    _report("One more bootstrap replicate", ours, found and peer.share(found), 500, agreement)


def _setting(jm: Any, mean: float) -> tuple[Any, Any, dict[str, float]]:
    coef = {"abundance[Intercept]": np.log(mean), "detection[Intercept]": np.log(1 / 3)}
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
    return model, jm.survey_design(100, 40), coef | {"growth[Intercept]": 0.0}


def _row(jm: Any, mean: float) -> pd.DataFrame:
    return jm.study(*_setting(jm, mean), replicates=1000, seed=1, progress=False).estimates


def _surveys(jm: Any, mean: float) -> list[pd.DataFrame]:
    return [x.to_frame() for x in jm.simulate(*_setting(jm, mean), seed=1, replicates=8)]


def study() -> None:
    """Two rows of Hostetler & Chandler's Table 1. unmarked fits the first 8 data sets of each."""
    for mean, bound in ((5, 100), (10, 150)):
        ours, estimates = fresh(_timed, _row, mean)
        # Both start from the true values.
        job = _OPEN_JOB | {"bound": bound, "starts": [float(np.log(mean)), 0, float(np.log(1 / 3))]}
        found = peer.in_parallel([(x, job) for x in fresh(_timed, _surveys, mean)[1]])
        agreement = f"{(estimates['status'] == 'converged').sum():,} converged"
        if found:
            gaps = estimates["loglik"].to_numpy()[:8] - [x.loglik for x in found]
            agreement += _spread(gaps)
        work = f"1,000 data sets of 100 sites x 40 years, initial mean {mean}"
        _report(work, ours, found and 1000 * peer.share(found), 150, agreement)


def _open_bootstrap(jm: Any) -> tuple[float, list[float], pd.DataFrame, list[pd.DataFrame]]:
    model, design, truth = _setting(jm, 5)
    fit = jm.fit(model, jm.simulate(model, design, truth, seed=1))
    began = time.perf_counter()
    table = jm.bootstrap(fit, replicates=500, seed=1, progress=False).replicates
    seconds = time.perf_counter() - began
    names = [f"{x}[Intercept]" for x in ("abundance", "growth", "detection")]
    first = fit.simulate(replicates=8, seed=1)
    heights = [jm.loglik(model, x, dict(table.loc[i, names])) for i, x in enumerate(first)]
    table["loglik"] = pd.Series(heights)
    return seconds, fit.coef[names].tolist(), table, [x.to_frame() for x in first]


def open_bootstrap() -> None:
    """500 replicates with their totals. unmarked only refits the first 8, from the estimates."""
    _, (ours, starts, table, first) = fresh(_timed, _open_bootstrap)
    found = peer.in_parallel([(x, _OPEN_JOB | {"bound": 120, "starts": starts}) for x in first])
    agreement = f"{(table['status'] == 'converged').sum():,} converged"
    if found:
        agreement += _spread(table["loglik"].to_numpy()[:8] - [x.loglik for x in found])
    work = "500 bootstrap replicates of 100 sites x 40 years"
    _report(work, ours, found and 500 * peer.share(found), None, agreement)


def _species(jm: Any, at_once: bool = True) -> tuple[float, pd.DataFrame]:
    began, table = time.perf_counter(), surveys.swiss()
    if at_once:
        datasets = jm.read_species(table, surveys.species(table))
    else:
        datasets = {name: jm.read_counts(table, count=name) for name in surveys.species(table)}
    reading = time.perf_counter() - began
    model = jm.Model(jm.Poisson(SWISS[0]), jm.Binomial(SWISS[1]))
    return reading, jm.fit_many(model, datasets, progress=False).to_frame()


def species() -> None:
    """Every Swiss species. unmarked fits them all, and its time leaves out the reading."""
    ours, (reading, fits) = fresh(_timed, _species)
    singly, table = fresh(_timed, _species, False)[0], surveys.swiss()
    job = {"task": "closed_fit", "abundance": SWISS[0], "detection": SWISS[1]}
    job |= {"site_covariates": ["elev", "forest"], "visit_covariates": ["date"]}
    one = table[["site", "elev", "forest", "date"]].assign
    found = peer.in_parallel([(one(count=table[name]), job) for name in fits.index])
    converged = (fits["status"] == "converged").to_numpy()
    agreement = f"{converged.sum()} converged"
    if found:
        gaps = (fits["loglik"].to_numpy() - [x.loglik for x in found])[converged]
        agreement += _spread(gaps)
    theirs = found and peer.share(found) * len(fits)
    _report(f"All {len(fits)} Swiss species", ours - reading, theirs, 30, agreement)
    _report("The same, with reading by read_species", ours, theirs, 30, agreement)
    _report("The same, with read_counts for each", singly, theirs, 30, agreement)
