"""Each kernel's share of the machine's throughput, and what ten times the work costs."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bench import closed, operations, surveys
from bench import open as open_models
from bench.measure import fresh, line, median_seconds, read, shown


def _pass(model: Any, data: Any, coef: Any = None, bound: int | None = None) -> Callable[[], Any]:
    """One value, gradient and Hessian over all the data, compiled and on settled bounds."""
    from jaxmix._compile import verb
    from jaxmix._inference.starts import starts
    from jaxmix._likelihood import engine_for
    from jaxmix._likelihood.bind import bind

    binding = bind(model, data)
    theta = starts(binding)[0] if coef is None else binding.coefficients.read_all(coef, "coef")
    call = verb(functools.partial(verb(lambda: engine_for(binding, bound).objective())(), theta))
    for _ in range(3):
        call()
    return call


def _routes(ricker: bool, routes: int, years: int) -> Callable[[], Any]:
    data = read(surveys.continental(routes, years, ricker))
    return _pass(open_models.continental_model(ricker), data, open_models.truth(ricker))


def _simulated(model: Any, design: Any, **logs: float) -> tuple[Any, Any, dict[str, float]]:
    import jaxmix as jm

    coef = {f"{group}[Intercept]": value for group, value in logs.items()}
    return model, jm.simulate(model, design, coef, seed=1), coef


def _walks() -> Callable[[], Any]:
    from jaxmix import tracks

    call = functools.partial(tracks.simulate, "A", seed=1, animals=2000, years=2, turnover=False)
    call()
    return call


def _kernels() -> dict[str, Callable[[], Callable[[], Any]]]:
    import jaxmix as jm

    plain, sites = (jm.Poisson(), jm.Binomial()), functools.partial(surveys.closed, seed=0)
    survivors = jm.Model(*plain, jm.Constant()), jm.survey_design(500, 30)
    rates = {"abundance": 5.0, "detection": 0.0, "survival": 1.0, "recruitment": 3.7}
    presence = jm.Model(jm.Poisson(closed.ABUNDANCE), jm.PresenceAbsence(closed.DETECTION))
    distances = jm.Model(detection=jm.Distance("~ size", truncation=100))
    return {
        "Open, shared transitions": lambda: _routes(True, 500, 55),
        "Open, with survivors": lambda: _pass(*_simulated(*survivors, **rates)),
        "Open, growth by site and year": lambda: _routes(False, 250, 55),
        "Open, a few animals a site": lambda: _pass(
            jm.Model(*plain, jm.Exponential()), read(surveys.drifting(0))
        ),
        "Closed, exact": lambda: _pass(closed.model(), read(sites(500_000))),
        "Closed, on a grid up to 100": lambda: _pass(
            closed.model(), read(sites(50_000)), None, 100
        ),
        "Closed, over tiles": lambda: _pass(presence, read(sites(50_000))),
        "Single animals": lambda: _pass(distances, read(surveys.animals("distance", 500_000, 0))),
        "Movement": _walks,
    }


def _shares() -> tuple[tuple[float, float], dict[str, tuple[float, operations.Counts]]]:
    warnings.simplefilter("ignore")
    found, best = {}, operations.peaks()
    for name, make in _kernels().items():
        call, ledger = make(), operations.Ledger()
        with ledger.open():
            call()
        found[name] = median_seconds(call, 5), ledger.counts()
    return tuple(np.maximum(best, operations.peaks())), found


def throughput() -> None:
    """Open kernels against matrix products, and the others, which have none, against memory."""
    (flops, bandwidth), found = fresh(_shares)
    for name, (seconds, counts) in found.items():
        if name.startswith("Open"):
            rate, peak, unit = counts.flops / seconds, flops, "GFLOP/s in products"
        else:
            rate, peak, unit = counts.passed / seconds, bandwidth, "GB/s through memory"
        target = name == "Open, shared transitions"
        line(
            f"Kernel: {name}",
            f"{shown(seconds)}; {rate / 1e9:.3g} {unit}",
            f"the machine's {peak / 1e9:.3g}",
            f"{rate / peak:.1%}",
            "50%" if target else "-",
            rate / peak > 0.5 if target else None,
            "-",
        )


def _tenfold() -> dict[str, tuple[float, float, int]]:
    import jaxmix as jm

    warnings.simplefilter("ignore")
    model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Ricker(immigration="~ 1"))
    logs = {"abundance": 3.5, "detection": 0.0, "growth": -1.0, "capacity": 3.5, "immigration": 0.0}
    small = _simulated(model, jm.survey_design(200, 21), **logs)
    sites = read(surveys.closed(2000, 0))
    fit = jm.fit(closed.model(), sites)

    def steady(sites: int, steps: int) -> Callable[[], Any]:
        return _pass(*_simulated(model, jm.survey_design(sites, steps + 1), **logs))

    def totals(steps: int) -> Callable[[], Any]:
        _, counts, truth = _simulated(model, jm.survey_design(300, steps + 1), **logs)
        return jm.fit(model, counts, fixed=truth).by_period

    def by_site(count: int) -> Callable[[], Any]:
        found = jm.fit(closed.model(), read(surveys.closed(count, 0)))
        return lambda: (found.site_abundance(), found.total_by("site"))

    def crowded(animals: int) -> Callable[[], Any]:
        plain, design = jm.Model(jm.Poisson(), jm.Binomial()), jm.survey_design(300, visits=3)
        _, counts, truth = _simulated(plain, design, abundance=np.log(animals), detection=0.0)
        return functools.partial(jm.loglik, plain, counts, truth)

    def with_survivors(breeding: bool, animals: int) -> Callable[[], Any]:
        dynamics = jm.Autoregressive() if breeding else jm.Constant()
        logs = {"abundance": np.log(animals), "detection": 0.0, "survival": 1.0}
        logs["recruitment"] = np.log(0.27 if breeding else 0.27 * animals)
        own = jm.Model(jm.Poisson(), jm.Binomial(), dynamics)
        return _pass(*_simulated(own, jm.survey_design(50, 6, 2), **logs))

    # Each kind of work at a size, that size, and what the mathematics asks for ten times it.
    work = {
        "Closed pass, 50,000 sites": (
            lambda x: _pass(closed.model(), read(surveys.closed(x, 0))), 50_000, 10
        ),
        "Open pass, 300 sites": (lambda x: steady(x, 20), 300, 10),
        "Open pass, 20 years": (lambda x: steady(300, x), 20, 10),
        "Totals by period, 20 years": (totals, 20, 10),
        "Each site's abundance and total, 50,000 sites": (by_site, 50_000, 10),
        "Closed pass, bound 100": (lambda x: _pass(closed.model(), sites, None, x), 100, 10),
        "Closed value with its table, 1,000 animals a site": (crowded, 1000, 10),
        "Open value, bound 125": (
            lambda x: functools.partial(jm.loglik, *small, max_abundance=x), 125, 100
        ),
        "Constant pass, 150 animals a site": (functools.partial(with_survivors, False), 150, 100),
        "Autoregressive pass, the same": (functools.partial(with_survivors, True), 150, 100),
        "Bootstrap, 250 replicates": (
            lambda x: functools.partial(jm.bootstrap, fit, replicates=x, seed=1), 250, 10
        ),
    }  # fmt: skip
    found = {}
    for name, (make, size, required) in work.items():
        calls = make(size), make(10 * size)
        times = [[median_seconds(call, 1) for call in calls] for _ in range(4)]
        found[name] = *np.median(times[1:], axis=0), required
    return found


def tenfold() -> None:
    """Ten times the sites, years, bound and replicates. A fifth is allowed for noise."""
    for name, (before, after, required) in fresh(_tenfold).items():
        ratio, against = after / before, f"at that size {shown(before)}"
        met = ratio <= 1.2 * required
        line(
            f"{name}, times ten",
            shown(after),
            against,
            f"{ratio:.1f}x the time",
            f"{required}x",
            met,
            "-",
        )
