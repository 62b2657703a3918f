"""The [[model]] sections of a config: their parts, their stages and their ranking."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from jaxmix import _parts
from jaxmix._cli import parts, reading
from jaxmix._cli.config import Config, ModelSection, PartsSection
from jaxmix._cli.job import Job, Work
from jaxmix._cli.output import as_text, write_table
from jaxmix._cli.report import Report
from jaxmix._errors import ConfigError, JaxmixWarning, ModelError, listing, warn
from jaxmix._inference.compare import compare
from jaxmix._inference.fit import fit

_LABELS = {"aic": "AIC", "aicc": "AICc"}


def plan(job: Job) -> Work:
    """Check every model, and return the work of fitting them stage by stage."""
    sections = job.config.models
    stages = [list(names) for _, names in itertools.groupby(sections, lambda x: sections[x].stage)]
    # Which model a stage builds on is not known yet, so any that it might be will do here.
    bases: list[_parts.Model | None] = [None]
    possible: list[_parts.Model] = []
    for names in stages:
        for name in names:
            with job.within(f"model {name!r}"):
                possible += _on_each(job.config, sections[name], bases)
        bases = list({_outline(model): model for model in possible}.values())
    if (named := job.config.protocol.get("kind")) is not None:
        shared = parts.kind_of("detection", str(named))
        if not any(isinstance(model.detection, shared) for model in possible):
            raise ConfigError(f"In {job.path.name}, no model is of the kind under [protocol].")
    wanted = job.config.report.wanted()
    with job.within("[report]"):
        if unmet := wanted.unmet(possible):
            raise ModelError(f"{unmet[0]} needs {unmet[1]}.")
        for model in possible:
            wanted.check_units(model)
    if job.max_abundance is not None and not any(model.abundance for model in possible):
        raise ConfigError(
            f"--max-abundance needs abundance, and no model in {job.path.name} has it."
        )
    data = job.data
    with job.within("[report]"):
        wanted.check_columns(data)
    return lambda: _fit_all(job, stages)


def _outline(model: _parts.Model) -> tuple[Any, ...]:
    """What decides whether a later model can build on this one, and what it can report."""
    roles = (type(getattr(model, role)) for role in parts.KINDS)
    plot = model.detection._plot()
    return (*roles, plot and (plot.length, plot.unit), getattr(model.detection, "availability", 0))


def _on_each(
    config: Config, section: ModelSection, bases: list[_parts.Model | None]
) -> list[_parts.Model]:
    models, errors = [], []
    for base in bases:
        try:
            models.append(fittable(model_of(config, section, base)))
        except ModelError as error:
            errors.append(error)
    if not models:
        raise errors[0]
    return models


def model_of(config: Config, section: PartsSection, base: _parts.Model | None) -> _parts.Model:
    """The model of a section. It takes the parts that it does not name from `base`."""
    chosen: dict[str, Any] = {role: getattr(base, role, None) for role in parts.KINDS}
    for role, kinds in parts.KINDS.items():
        if role != "detection" and (given := getattr(section, role)) is not None:
            options = dict(given)
            kind = parts.kind_of(role, str(options.pop("kind", next(iter(kinds)))), simulated=True)
            chosen[role] = parts.build(kind, options)
    if section.detection is not None or base is None:
        chosen["detection"] = _detection(config, section.detection or {})

    animals = reading.of_animals(config.data.model_dump())
    conditional = section.conditional
    if conditional is None:
        conditional = chosen["abundance"] is None and (animals or base is not None)
    elif conditional and section.abundance is not None:
        raise ModelError("A conditional model has no abundance. Leave one of the two out.")
    if conditional and getattr(section, "max_abundance", None) is not None:
        raise ModelError("A conditional model has no sum over N, so leave max_abundance out.")
    if animals and config.data.require and not conditional:
        raise ModelError(
            "`require` leaves animals out, and a model with abundance would take their sites for "
            "empty. Remove those sites from the file instead."
        )
    chosen["abundance"] = None if conditional else chosen["abundance"] or _parts.Poisson()
    try:
        return _parts.Model(**chosen)
    except ModelError as error:
        raise ModelError(str(error).replace('=jaxmix.Poisson("~ 1")', ' = "~ 1"')) from None


def fittable(model: _parts.Model) -> _parts.Model:
    """The model, unless it can only be simulated."""
    try:
        for part in model._all_parts():
            part._check_fittable()
    except ModelError as error:
        raise ModelError(str(error).replace("in `fits`", "under [[study.fit]]")) from None
    return model


def _detection(config: Config, given: Mapping[str, Any]) -> Any:
    """A model's detection part, over the settings of [protocol] unless it is of another kind."""
    shared, own = dict(config.protocol), dict(given)
    usual = parts.usual_protocol(config.data.model_dump())
    if "kind" in shared:
        usual = parts.kind_of("detection", str(shared.pop("kind")))
    kind = parts.kind_of("detection", str(own.pop("kind"))) if "kind" in own else usual
    if kind is None:
        kinds = parts.KINDS["detection"].values()
        choices = listing([x.__name__ for x in kinds if issubclass(x, _parts.Multinomial)])
        raise ModelError(
            "These data suit several ways of counting, so give `kind` under [protocol] or in the "
            f"model's detection. The choices are {choices}."
        )
    if "kind" in config.protocol and kind is not usual:
        shared = {}
    for name in parts.nested_in(kind):
        tables = [parts.as_table(table.get(name, {})) for table in (shared, own)]
        if all(isinstance(table, dict) for table in tables):
            own[name] = tables[0] | tables[1]
    return parts.build(kind, shared | own)


def _fit_all(job: Job, stages: list[list[str]]) -> dict[str, Any]:
    records, base = {}, None
    for names in stages:
        for name in names:
            records[name] = _fit_one(job, name, base)
        if names is not stages[-1]:
            best = _best(job)
            base = job.fits[best].model
            job.say(f"The next stage builds on {best!r}.\n")
    if len(job.fits) > 1:
        for name, weight in _rank(job).items():
            records[name]["weight"] = weight
    return records


def _fit_one(job: Job, name: str, base: _parts.Model | None) -> dict[str, Any]:
    section, settings = job.config.models[name], job.config.report
    options = section.model_dump(include={"max_abundance", "start", "fixed", "restarts"})
    with job.within(f"model {name!r}"):
        model = model_of(job.config, section, base)
        if job.max_abundance is not None and model.abundance is not None:
            options["max_abundance"] = job.max_abundance
        job.fits[name] = fitted = fit(model, job.data, **options)
        by_site = job.output is not None
        report = Report(fitted, settings.wanted(), job.path.parent, by_site, job.availability)
    score = f"{_LABELS[settings.criterion]} {getattr(fitted, settings.criterion):.2f}"
    brief = f"{name}: {fitted.status}, {score}"
    job.say(f"== {name} ==\n{report.text}\n" if settings.summaries else brief)
    report.write(job.output, f"{len(job.fits)}-{re.sub(r'[^A-Za-z0-9]+', '-', name)[:60]}")
    return report.record


def _best(job: Job) -> str:
    """The model that ranks first, among those that estimate abundance if any do."""
    try:
        table = compare(job.fits, criterion=job.config.report.criterion)
    except ModelError as error:
        advice = " In a config, list the covariate under [data] as `require`."
        raise ConfigError(f"{error}{advice if 'left_out' in str(error) else ''}") from None
    sound = table[table["status"].isin(["converged", "boundary"])]
    return str((sound if len(sound) else table).index[0])


def _rank(job: Job) -> dict[Any, float]:
    """Print the table, and return each model's Akaike weight."""
    criterion = job.config.report.criterion
    try:
        table = compare(job.fits, criterion=criterion)
    except ModelError as error:
        warn(f"There is no {_LABELS[criterion]} table. {error}", JaxmixWarning)
        return {}
    job.say(f"== Models by {_LABELS[criterion]} ==\n{as_text(table)}")
    if job.output:
        write_table(table, job.output / "aic.csv")
    return table["weight"].to_dict()
