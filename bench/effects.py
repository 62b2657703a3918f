"""Random effects, which unmarked integrates out by Laplace's method."""

import functools
from typing import Any

from bench import peer, surveys
from bench.measure import fits, fresh, versus

# Each model's formulas. The second has crossed effects.
_MODELS = {
    "an effect of the site": ("~ elev + (1 | plot)", "~ wind"),
    "effects of site and observer": ("~ elev + (1 | plot)", "~ wind + (1 | observer)"),
}
_COLUMNS = {"site_covariates": ["elev", "plot"], "visit_covariates": ["wind", "observer"]}


def _model(abundance: str, detection: str) -> Any:
    import jaxmix as jm

    return jm.Model(jm.Poisson(abundance), jm.Binomial(detection))


def closed() -> None:
    """1,000 simulated sites. jaxmix is held to Laplace's method too, so that the maxima agree."""
    tables = [functools.partial(surveys.patchy, 1000, seed) for seed in range(4)]
    for name, (abundance, detection) in _MODELS.items():
        model = functools.partial(_model, abundance, detection)
        ours = fresh(functools.partial(fits, nodes=1), model, tables)
        job = {"task": "closed_fit", "abundance": abundance, "detection": detection, **_COLUMNS}
        theirs = peer.run([make() for make in tables], **job)
        versus(f"1,000 sites with {name}, first call", ours[:1], theirs and theirs[:1], None)
        versus("The same, later call", ours[1:], theirs and theirs[1:], None)
