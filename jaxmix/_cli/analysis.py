"""Runs the analysis that a config describes.

A kind of work is a field of `Config` and a row of `WORK`. Its planner checks the section and
returns the work itself, which finds the data and the earlier sections' results on the `Job`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxmix._cli import estimator_sections, model_sections
from jaxmix._cli.config import read_config
from jaxmix._cli.job import Job, Work
from jaxmix._errors import ConfigError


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
)


def run(
    path: Path,
    output: Path | None,
    say: Callable[[str], None],
    *,
    data: Path | None,
    species: str | None,
    max_abundance: int | None,
) -> dict[str, Any]:
    """Do each section's work, passing text to `say` as it comes. Returns what `--json` prints."""
    config = read_config(path)
    job = Job(path, config, output, say, data, species, max_abundance)
    asked = [kind for kind in WORK if getattr(config, kind.section) not in (None, [])]
    if not asked:
        raise ConfigError(f"In {path.name}, there is no model. Add a [[model]] section.")
    with job.within("[report]"):
        config.report.wanted()
    # A slip in the last section should not wait for the others to finish.
    planned = {kind.key: kind.plan(job) for kind in asked}
    if (data or species) and "data" not in vars(job):
        raise ConfigError(
            f"Nothing in {path.name} reads [data], so leave out --data and --species."
        )
    if not config.model and (config.protocol or max_abundance is not None):
        unused = "[protocol]" if config.protocol else "--max-abundance"
        raise ConfigError(f"{unused} needs a [[model]], and {path.name} has none.")
    if config.title:
        say(f"{config.title}\n")
    return {key: work() for key, work in planned.items()}
