"""Open models."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bench import peer, surveys
from bench.measure import fits, fresh, line, median_seconds, read, shown, versus

BBS = {"abundance": "~ 1", "detection": "~ wind + first_run", "growth": "~ 1", "mixture": "NB"}
TITS = {
    "abundance": "~ I(elev / 1000) + I((elev / 1000)^2) + I(forest / 100)",
    "detection": "~ I(date / 50)",
    "growth": "~ I(elev / 1000)",
    "mixture": "P",
}
PLAIN = {"abundance": "~ 1", "detection": "~ 1", "growth": "~ 1", "mixture": "P"}
KINDS = {True: "Ricker", False: "growth by weather"}


def model(
    job: dict[str, str], immigration: bool = True, kind: str = "Exponential", **options: Any
) -> Any:
    """The model that a job for unmarked describes."""
    import jaxmix as jm

    abundance = jm.NegativeBinomial if job["mixture"] == "NB" else jm.Poisson
    dynamics = getattr(jm, kind)(
        job["growth"], immigration="~ 1" if immigration else None, **options
    )
    return jm.Model(abundance(job["abundance"]), jm.Binomial(job["detection"]), dynamics)


def drifting() -> None:
    """Later calls on the simulated design of Hostetler & Chandler."""
    tables = [functools.partial(surveys.drifting, seed) for seed in range(8)]
    ours = fresh(fits, functools.partial(model, PLAIN, False), tables)
    # Both start from their defaults. unmarked has a bound of 120 whether or not that is enough.
    job = {"task": "open_fit", "bound": 120, "immigration": False, "starts": [0, 0, 0]}
    theirs = peer.run([make() for make in tables[1:]], **PLAIN, **job)
    line(
        "100 sites x 40 years, first call",
        shown(ours[0].seconds),
        "-",
        "-",
        "-",
        None,
        ours[0].status,
    )
    versus("100 sites x 40 years, later call", ours[1:], theirs, 100)
    if theirs is not None:
        same = fresh(_truncated_fit, tables[1]) - theirs[0].loglik
        line(
            "The same, with unmarked's bound of 120",
            "-",
            "-",
            "-",
            "-",
            None,
            f"log-likelihood {same:+.1e}",
        )


def _truncated_fit(table: Callable[[], pd.DataFrame]) -> float:
    import jaxmix as jm

    warnings.simplefilter("ignore", jm.TruncationWarning)
    return jm.fit(model(PLAIN, False), read(table()), max_abundance=120).loglik


def _value_as_unmarked(job: dict[str, str], table: Callable, coef: dict, bound: int) -> float:
    import jaxmix as jm

    warnings.simplefilter("ignore", jm.JaxmixWarning)
    return jm.loglik(model(job, start="first_visit"), read(table()), coef, max_abundance=bound)


def _against_values(
    work: str, job: dict[str, str], table: Callable, bound: int, **covariates: list[str]
) -> None:
    """A whole first fit against the time that unmarked takes for one likelihood value."""
    (ours,) = fresh(fits, functools.partial(model, job), [table])
    order = ("abundance", "growth", "detection", "immigration", "dispersion")
    starts = [x for group in order for name, x in ours.coef.items() if name.startswith(group)]
    settings = {"task": "open_value", "bound": bound, "immigration": True, "starts": starts}
    theirs = peer.run([table()], **job, **settings, **covariates)
    if theirs is None:
        line(
            work,
            shown(ours.seconds),
            "-",
            "-",
            "3 values",
            None,
            f"log-likelihood {ours.loglik:.3f}",
        )
        return
    values = ours.seconds / theirs[0].seconds
    gap = fresh(_value_as_unmarked, job, table, ours.coef, bound) - theirs[0].loglik
    one = f"unmarked {shown(theirs[0].seconds)} a value (K = {bound})"
    line(
        work,
        shown(ours.seconds),
        one,
        f"{values:.1f} values",
        "3 values",
        values <= 3,
        f"log-likelihood {gap:+.1e}",
    )


def bbs() -> None:
    """The Wood Thrush, with exponential growth and immigration."""
    _against_values(
        "Wood Thrush, whole fit, first call",
        BBS,
        surveys.wood_thrush,
        600,
        visit_covariates=["wind", "first_run"],
    )


def _results() -> tuple[dict[str, list[float]], float]:
    import jax

    import jaxmix as jm

    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jm.DataWarning)
    counts, times, found = read(surveys.wood_thrush()), dict[str, list[float]](), {}
    calls = {
        "fit": lambda: jm.fit(model(BBS), counts, progress=False),
        "by_period, total and trend": lambda: [
            getattr(found["fit"], name)() for name in ("by_period", "total", "trend")
        ],
        "site_abundance": lambda: found["fit"].site_abundance(),
        "forecast(5)": lambda: found["fit"].forecast(5),
    }
    for name, call in [*calls.items()] * 2:
        began = time.perf_counter()
        found[name] = call()
        times.setdefault(name, []).append(time.perf_counter() - began)
    summed = found["site_abundance"]["mean"].groupby(level=1).sum()
    return times, float((found["by_period, total and trend"][0]["total"] / summed - 1).abs().max())


def results() -> None:
    """What is asked of the Wood Thrush's fit, beside the time of the fit itself."""
    times, gap = fresh(_results)
    whole = times.pop("fit")
    for name, pair in times.items():
        for call, own, fit in zip(("first", "later"), pair, whole, strict=True):
            agreement = f"totals within {gap:.0e} of the sites' sums" if "total" in name else "-"
            against, ratio = f"the fit {shown(fit)}", f"{own / fit:.1f}x the time"
            line(
                f"Wood Thrush, {name}, {call} call",
                shown(own),
                against,
                ratio,
                "-",
                None,
                agreement,
            )


def tits() -> None:
    """The Willow Tit, with growth by elevation."""
    _against_values(
        "Willow Tit, growth by elevation, first call",
        TITS,
        surveys.willow_tit,
        150,
        site_covariates=["elev", "forest"],
        visit_covariates=["date"],
    )


def _gradient_and_products(bound: int | None) -> tuple[float, float, float]:
    import jax

    import jaxmix as jm
    from jaxmix._hardware import devices

    jax.config.update("jax_enable_x64", jm.devices().precision == "float64")
    jax.config.update("jax_default_device", devices.chosen()[0])
    jax.config.update("jax_default_matmul_precision", "highest")
    warnings.simplefilter("ignore", jm.DataWarning)
    likelihood = jm.likelihood(model(BBS), read(surveys.wood_thrush()), max_abundance=bound)
    both = jax.jit(lambda function, at: jax.value_and_grad(function)(at))
    likelihood, at = jax.device_put((likelihood, likelihood.start))
    products = jax.jit(
        lambda x, matrix: jax.lax.scan(lambda x, _: (x @ matrix, None), x, length=44)[0]
    )
    x, matrix = jax.device_put((np.ones((124, 601)), np.full((601, 601), 1 / 601)))
    calls = [
        lambda: jax.block_until_ready(both(likelihood, at)),
        lambda: products(x, matrix).block_until_ready(),
    ]
    times = np.median([[median_seconds(call, 3) for call in calls] for _ in range(7)], axis=0)
    step = (1e-5 if jax.config.jax_enable_x64 else 1e-3) * np.ones(len(at))
    numeric = (likelihood(at + step) - likelihood(at - step)) / 2
    return *times, float(both(likelihood, at)[1] @ step / numeric - 1)


def gradient() -> None:
    """Value and gradient on the Wood Thrush, against the products of one pass at N up to 600."""
    for bound, name in ((None, "chosen bounds"), (600, "N up to 600 on every route")):
        ours, bare, error = fresh(_gradient_and_products, bound)
        line(
            f"Wood Thrush, value and gradient, {name}",
            shown(ours),
            f"bare products {shown(bare)}",
            f"{ours / bare:.1f}x the time",
            "4x",
            ours <= 4 * bare,
            f"gradient {error:+.0e} of differences",
        )


def continental_model(ricker: bool) -> Any:
    """The model of `surveys.continental`."""
    job = PLAIN | {"mixture": "NB", "growth": "~ 1" if ricker else "~ weather"}
    return model(job, True, "Ricker" if ricker else "Exponential")


def truth(ricker: bool) -> dict[str, float]:
    """The coefficients from which `surveys.continental` draws."""
    growth = {"growth[Intercept]": -0.015, "growth[weather]": 0.02}
    if ricker:
        growth = {"growth[Intercept]": np.log(0.01), "capacity[Intercept]": np.log(120)}
    logs = {"abundance": 90, "detection": 0.3 / 0.7, "dispersion": 3, "immigration": 0.5}
    return {f"{group}[Intercept]": np.log(value) for group, value in logs.items()} | growth


def continental() -> None:
    """Whole fits of 4,000 routes over 55 years."""
    for ricker, name in KINDS.items():
        table = functools.partial(surveys.continental, 4000, 55, ricker)
        (fit,) = fresh(fits, functools.partial(continental_model, ricker), [table])
        found = f"{fit.status}; logit p {fit.coef['detection[Intercept]']:.3f}, truly -0.847"
        work = f"4,000 routes x 55 years, {name}, first call"
        line(
            work,
            shown(fit.seconds),
            "-",
            f"{fit.gigabytes:.2f} GB",
            "4 GB",
            fit.gigabytes < 4,
            found,
        )
