"""Runs the analysis that a config describes.

A kind of work is a field of `Config` and a row of `WORK`. Its planner checks the section and
returns the work itself, which finds the data and the earlier sections' results on the `Job`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxmix._cli import estimator_sections, model_sections, study_sections
from jaxmix._cli.config import read_config
from jaxmix._cli.job import Job, Work
from jaxmix._errors import ConfigError, suggestion


class Kind(NamedTuple):
    """A section of a config that asks for work."""

    section: str  # its field of `Config`
    key: str  # its key in what `--json` prints
    plan: Callable[[Job], Work]


# In the order in which they run.
WORK = (
    Kind("singing", "singing", estimator_sections.plan_singing),
    Kind("estimator", "estimators", estimator_sections.plan_estimators),
    Kind("model", "models", model_sections.plan),
    Kind("study", "studies", study_sections.plan),
)


def run(
    path: Path,
    output: Path | None,
    say: Callable[[str], None],
    *,
    data: Path | None,
    species: str | None,
    max_abundance: int | None,
    replicates: int | None,
    studies: tuple[str, ...],
) -> dict[str, Any]:
    """Do each section's work, passing text to `say` as it comes. Returns what `--json` prints."""
    config = read_config(path)
    job = Job(path, config, output, say, data, species, max_abundance, replicates, studies)
    asked = [kind for kind in WORK if getattr(config, kind.section) not in (None, [])]
    if not asked:
        raise ConfigError(f"In {path.name}, there is no model. Add a [[model]] section.")
    if studies:
        asked = [kind for kind in asked if kind.section == "study"]
    _check_use(job, {kind.section for kind in asked})
    with job.within("[report]"):
        config.report.wanted()
    # A slip in the last section should not wait for the others to finish.
    planned = {kind.key: kind.plan(job) for kind in asked}
    if (data or species) and "data" not in vars(job):
        raise ConfigError(
            f"Nothing in {path.name} reads [data], so leave out --data and --species."
        )
    if config.title:
        say(f"{config.title}\n")
    return {key: work() for key, work in planned.items()}


def _check_use(job: Job, sections: set[str]) -> None:
    """Refuse a flag or a setting that the sections in hand would ignore."""
    config, file = job.config, job.path.name
    known = list(study_sections.named(job, "study"))
    for name in job.studies:
        if name not in known:
            raise ConfigError(f"{file} has no study called {name!r}. {suggestion(name, known)}")
    if config.protocol and not (config.model or config.study):
        raise ConfigError(f"[protocol] needs a [[model]], and {file} has none.")
    if job.max_abundance is not None and "model" not in sections:
        lack = "--study leaves them out" if job.studies else f"{file} has none"
        raise ConfigError(f"--max-abundance needs a [[model]], and {lack}.")
    if job.replicates is not None and "study" not in sections:
        raise ConfigError(f"--replicates needs a [[study]], and {file} has none.")
