"""Removal and distance counts, and animals one by one."""

import functools
import statistics
from typing import Any

from bench import peer, surveys
from bench.measure import fits, fresh, line, shown, versus

JAY = {
    "abundance": "~ chaparral + I(elevation / 100)",
    "detection": "~ chaparral",
    "breaks": [0, 100, 200, 300],
}


def _jay_model() -> Any:
    import jaxmix as jm

    distance = jm.Distance(JAY["detection"], breaks=JAY["breaks"])
    return jm.Model(jm.NegativeBinomial(JAY["abundance"]), distance)


def jay() -> None:
    """Later calls on resamples of the Island Scrub-Jay's distance bands."""
    tables = [functools.partial(surveys.scrub_jay, seed) for seed in range(8)]
    ours = fresh(fits, _jay_model, tables)
    settings = {"site_covariates": ["chaparral", "elevation"], "starts": [0, 0, 0, 5, 0, 0]}
    theirs = peer.run([make() for make in tables], task="distance_fit", **JAY, **settings)
    versus("Scrub-Jay distances, first call", ours[:1], theirs and theirs[:1], None)
    versus("Scrub-Jay distances, later call", ours[1:], theirs and theirs[1:], 100)


def _open_model(removal: bool, covariates: bool) -> Any:
    import jaxmix as jm

    sites, visits = ("~ forest", "~ wind") if covariates else ("~ 1", "~ 1")
    detection = jm.Removal(visits) if removal else jm.Distance(visits, breaks=surveys.BREAKS)
    return jm.Model(
        jm.Poisson(sites), detection, jm.Exponential(sites) if covariates else jm.Constant()
    )


def _open(removal: bool) -> None:
    scale = 0 if removal else 4
    plain = {"abundance": "~ 1", "detection": "~ 1", "dynamics": "constant", "bound": 40}
    plain |= {"starts": [0, 0, 0, scale]}
    rich = {"abundance": "~ forest", "detection": "~ wind", "dynamics": "trend", "bound": 60}
    rich |= {"site_covariates": ["forest"], "visit_covariates": ["wind"]}
    rich |= {"starts": [0, 0, 0, 0, scale, 0]}
    for job, survey, name in ((plain, surveys.turnover, "no"), (rich, surveys.wooded, "with")):
        # With covariates, unmarked takes minutes for each data set.
        seeds = range(3 if job is rich else 6)
        tables = [functools.partial(survey, removal, seed) for seed in seeds]
        ours = fresh(fits, functools.partial(_open_model, removal, job is rich), tables)
        settings = {"task": "open_cells_fit", "removal": removal, "breaks": surveys.BREAKS}
        theirs = peer.run([make() for make in tables], **settings, **job)
        work = f"{'Removal' if removal else 'Distances'}, 100 sites x 10 years, {name} covariates"
        versus(f"{work}, first call", ours[:1], theirs and theirs[:1], None)
        versus(f"{work}, later call", ours[1:], theirs and theirs[1:], 100)


def removal() -> None:
    """An open population counted in three passes, against `multmixOpen`."""
    _open(True)


def distance() -> None:
    """An open population counted in four bands, against `distsampOpen`."""
    _open(False)


def _animal_model(column: str) -> Any:
    import jaxmix as jm

    if column == "distance":
        return jm.Model(detection=jm.Distance("~ size", truncation=100))
    return jm.Model(detection=jm.CaptureHistory("~ size + recapture"))


def animals() -> None:
    """How time grows with the number of detections, each with a covariate value of its own."""
    for column in ("distance", "history"):
        small, big = (
            fresh(
                fits,
                functools.partial(_animal_model, column),
                [functools.partial(surveys.animals, column, size, seed) for seed in range(3)],
            )
            for size in (100_000, 1_000_000)
        )
        before, after = (statistics.mean(x.seconds for x in run[1:]) for run in (small, big))
        line(
            f"1,000,000 detections with a {column}, later call",
            shown(after),
            f"100,000 {shown(before)}",
            f"{after / before:.1f}x the time; {big[0].gigabytes:.2f} GB",
            "linear",
            after / before <= 12,
            f"{big[0].status}; slope {big[0].coef['detection[size]']:.4f}, truly 0.2",
        )
