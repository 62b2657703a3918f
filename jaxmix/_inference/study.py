"""Simulation studies: how well models recover values that are known."""

import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from jaxmix import _batches
from jaxmix._arguments import critical_value, whole_number
from jaxmix._compile import verb
from jaxmix._errors import (
    FitWarning,
    ModelError,
    counted,
    silenced,
    suggestion,
    warn,
)
from jaxmix._hardware import cluster, memory
from jaxmix._hardware.likeness import by_name
from jaxmix._hardware.settings import Precision
from jaxmix._inference import grid, journal
from jaxmix._inference.refit import batches_well
from jaxmix._inference.trial import Trial
from jaxmix._parts import Model
from jaxmix._results.study import Study, case_of


@verb
def study(
    model: Model,
    design: Any,
    coef: Any,
    *,
    replicates: int,
    seed: int,
    fits: Model | Mapping[str, Model] | None = None,
    truth: Mapping[str, Mapping[str, float]] | None = None,
    scale: Literal["link", "natural"] = "link",
    animals: Any = None,
    total: bool = False,
    level: float = 0.95,
    path: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Study:
    """Simulate surveys from a model, and fit that model or others to each.

    Args:
        model: The model that generates the data.
        design: A design as in `simulate`, or several by name.
        coef: The true value of every coefficient. Lists of values are crossed with each other and
            with the designs. A list of such mappings gives the cases of each in turn.
        replicates: How many surveys to simulate in each case.
        seed: The same seed gives the same result. Replicate i is that of `simulate`.
        fits: The model to fit, or several by name. By default, the one that generates the data.
        truth: By fitted model, true values for coefficients that the generating model lacks.
        scale: With "natural", a coefficient that is a whole group is given as the mean, rate or
            probability itself, in `coef` and `truth`, and `summary` reports it so.
        animals: As in `simulate`.
        total: Whether to assess `Fit.total` and the number seen too. It takes longer.
        level: The coverage of the intervals, and one less the size of the tests.
        path: A file to which each replicate is written. The same call goes on from where that file
            ends, and may ask for more replicates.
        batch_size: How many replicates to work on at once. It changes no result.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: As in `fit`.

    Returns:
        A `Study`. A `FitWarning` says how many fits have no estimate, and why.
    """
    replicates = whole_number("replicates", replicates)
    critical_value(level)
    models = _models(model, fits)
    cases = grid.cases(model, design, coef, scale)
    given = _truths(models, truth)

    def prepare(case: grid.Case) -> Trial:
        return Trial(
            model,
            case,
            models,
            (given, scale),
            seed,
            animals,
            (total, level),
            (batch_size, replicates),
        )

    # Every case is checked before any is run, but only the ones in hand are kept.
    subjects = []
    for i, case in enumerate(cases):
        with silenced(i > 0 and case.design is cases[i - 1].design):
            subjects.append(prepare(case).subjects)

    def populations() -> list[list[float]]:
        """Without an abundance part, the design also says how many animals there are."""
        with silenced():
            return [prepare(x).simulator.size_of_population() for x in cases if not model.abundance]

    if cluster.place()[1] > 1:
        cluster.require_same(
            coef=[by_name(x.coef) for x in cases],
            animals=[np.array(x) for x in populations()],
            seed=seed,
            total=bool(total),
            level=level if total else None,
        )

    def settings() -> Any:
        digests = {id(x.design): x.design for x in cases}
        found = {k: journal.digest(x, [model, *models.values()]) for k, x in digests.items()}
        each = [(found[id(x.design)], {k: float(v) for k, v in x.coef.items()}) for x in cases]
        return [
            model,
            list(models.values()),
            each,
            populations(),
            seed,
            bool(total),
            level if total else None,
        ]

    sizes = [[len(x.names) for x in each.values()] for each in subjects]

    memory.require_on_host(
        replicates * sum(500 + sum(700 + 150 * x for x in each) for each in sizes),
        f"Keeping {counted(replicates, 'replicate')} of {counted(len(cases), 'case')}",
        "Ask for fewer, or split the cases among several studies.",
    )

    def batches(i: int, numbers: list[int]) -> Iterator[Any]:
        with silenced():
            work = prepare(cases[i]).ready()
        for span in _batches.spans(len(numbers), work.size):
            yield functools.partial(work, i, numbers[span.start : span.stop])

    with journal.Journal(path, settings, functools.partial(journal.read_fits, sizes)) as kept:
        apart = not all(map(batches_well, models.values()))
        finished = kept.fill(len(cases), replicates, batches, progress, apart)
    runs = list(map(case_of, [x.labels for x in cases], subjects, finished))
    result = Study(runs, (model, *models.values()), int(seed), level, scale, bool(total))
    if losses := result._losses():
        warn(losses, FitWarning)
    return result


def _models(model: Any, fits: Any) -> dict[Any, Model]:
    models = dict(fits) if isinstance(fits, Mapping) else {None: model if fits is None else fits}
    if not models:
        raise ModelError("`fits` is empty. Name a model to fit, or leave it out.")
    for each in (model, *models.values()):
        if not isinstance(each, Model):
            raise ModelError(
                "A study takes a jaxmix.Model, and as `fits` a model or a mapping from names to "
                f"models, but got a {type(each).__name__}."
            )
    return models


def _truths(models: dict[Any, Model], truth: Any) -> dict[Any, Any]:
    if truth is None:
        return {}
    if not isinstance(truth, Mapping):
        raise ModelError("truth takes a mapping of true values for each fitted model, by its name.")
    truth = {None: truth} if None in models else truth
    for name in truth:
        if name not in models:
            raise ModelError(
                f"truth names {name!r}, which is not in `fits`. {suggestion(name, models)}"
            )
    return dict(truth)
