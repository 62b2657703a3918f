"""Maximum likelihood."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmix._arguments import whole_number
from jaxmix._compile import verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import FitWarning, TruncationWarning, listing, silenced, warn
from jaxmix._hardware.settings import Precision
from jaxmix._inference.maximise import check_scale, maximise
from jaxmix._inference.starts import starts
from jaxmix._inference.verdict import judge
from jaxmix._likelihood import engine_for, visits
from jaxmix._likelihood.bind import bind, check_arguments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.designs import Designs
from jaxmix._likelihood.engine import REAL_MASS, Engine, Truncation
from jaxmix._likelihood.reach import reach, remedy
from jaxmix._optimise.batch import Climber
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.leaning import leans, suspects, unhindered
from jaxmix._optimise.search import Summit, ascend
from jaxmix._parts import Model
from jaxmix._results.fit import Fit
from jaxmix._results.solution import Solution

_MOST_RESTARTS = 10_000
# A bound that cuts off less than the first cannot be what holds an estimate in place.
# Below the second, it can hold only a weak one.
TRACE, _SLIGHT = 1e-12, 3e-8
FEW_STARTS = 4


class Options(NamedTuple):
    """The arguments of `fit` that hold for every form of a model that it tries."""

    max_abundance: int | None
    fixed: Mapping[str, float] | None
    restarts: int
    progress: bool | None
    batched: bool = False  # whether whole climbs are worth compiling, as for many data sets
    nodes: int | None = None


class Search(NamedTuple):
    """The arguments of `maximise` for one form of a model."""

    engine: Engine
    held: Mapping[int, float]
    first: list[Vector]
    defaults: list[Vector]  # none, to leave them to `maximise`
    made: list[Summit] | None = None


@verb
def fit(
    model: Model,
    data: Counts | Detections,
    *,
    max_abundance: int | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    restarts: int = 0,
    nodes: int | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Fit:
    """Fit a model to counts by maximum likelihood.

    Args:
        model: The model's parts.
        data: Counts from `read_counts`, or animals from `read_detections`.
        max_abundance: Cut the sum over N here, as unmarked's `K` does. By default a closed
            model's sum is exact, and an open model's bound is chosen, checked and widened for you.
        start: Starting values by coefficient name, on the link scale. Coefficients that are not
            named start from the data.
        fixed: Coefficients to hold at the given values, on the link scale.
        restarts: How many scattered starts to try as well, in search of a higher maximum.
        nodes: For a single random effect with one level at each site, the number of quadrature
            nodes; 1 is Laplace's method. By default there are as many as it needs.
        progress: Whether to show progress. By default a long fit does, on a terminal or in a
            notebook.
        precision: "float64", or "float32", which is faster on most accelerators. A TPU has only
            that one, and takes it by default.

    Returns:
        A `Fit`. If its `status` is not "converged", a `FitWarning` says why and what to try.
    """
    check_arguments(model, data)
    options = Options(max_abundance, fixed, checked_restarts(restarts), progress, nodes=nodes)
    best = fitted(model, planned(simplest(model, data), start, options), options)
    if not best.converged:
        warn(f"The fit's status is {best.status!r}. {best.message}", FitWarning)
    check_curve(best._solution)
    return best


def checked_restarts(restarts: Any) -> int:
    """A user's `restarts`."""
    return whole_number("restarts", restarts, 0, _MOST_RESTARTS)


def simplest(model: Model, data: Counts | Detections, designs: Designs | None = None) -> Binding:
    """The first of a model's forms, bound to the data. Most models have only one."""
    check_arguments(model, data)
    if (first := next(model.detection._choices())) is not model.detection:
        model = dataclasses.replace(model, detection=first)
    return bind(model, data, designs=designs)


def fitted(model: Model, first: Search, options: Options) -> Fit:
    """`fit` from a model's `simplest` form, without a warning about its status or its curve."""

    def attempt(form: Model, start: Mapping[str, float] | None) -> Fit:
        return _fit(planned(bind(form, first.engine.binding.data), start, options), options)

    _, *parts = model.detection._choices()
    richer = [dataclasses.replace(model, detection=x) for x in parts]
    return _richest(_fit(first, options), richer, attempt)


def check_curve(solution: Solution) -> None:
    """Warn if an adjusted detection function makes no sense."""
    if flaws := visits.flaws(solution.binding, solution.theta):
        warn(f"At the estimates {listing(flaws)}. Use fewer terms, or another key.", FitWarning)


def _flaws(found: Fit) -> list[str]:
    return visits.flaws(found._solution.binding, found._solution.theta)


def _richest(best: Fit, forms: list[Model], attempt: Callable[[Model, Any], Fit]) -> Fit:
    """Go on to richer forms for as long as AICc falls, passing over those that make no sense."""
    for form in forms:
        with silenced():
            found = attempt(
                form, best.coef.to_dict() if best.converged and len(best.coef) else None
            )
        if not found.converged or _flaws(found):
            continue
        if found.aicc >= best.aicc:
            break
        best = found
    return best


def planned(binding: Binding, start: Mapping[str, float] | None, options: Options) -> Search:
    """The search that a user's arguments call for."""
    coefficients = binding.coefficients
    held, given = coefficients.read(options.fixed, "fixed"), coefficients.read(start, "start")
    engine = engine_for(binding, options.max_abundance, nodes=options.nodes)
    # An open model's search may find that it needs no default starts.
    defaults, first = starts(binding) if given or binding.steps is None else [], []
    if given:
        check_scale(binding, origin := coefficients.moved(defaults[0], held), "fixed")
        first = [coefficients.moved(origin, {**given, **held})]
        check_scale(binding, first[0], "start")
    return Search(engine, held, first, defaults)


def _fit(search: Search, options: Options) -> Fit:
    engine, held, first, defaults, made = search
    batched = options.batched and isinstance(engine, ClosedEngine) and len(held) < len(defaults[0])
    summit, origin = maximise(
        engine,
        held,
        first,
        restarts=options.restarts,
        progress=options.progress,
        defaults=defaults,
        climber=Climber(engine, FEW_STARTS) if batched else None,  # type: ignore[arg-type]
        made=made,
    )
    return concluded(engine, summit, origin, held)


def concluded(engine: Engine, summit: Summit, origin: Vector, held: Mapping[int, float]) -> Fit:
    """The fit that a search has come to, with its status and a check of any bound on N."""
    coefficients = engine.binding.coefficients
    geometry = survey(summit, coefficients.free(held), coefficients)
    solution = Solution(engine, summit, geometry, origin, held)
    truncation = checked_truncation(solution)
    return Fit(solution, judge(solution), truncation)


def checked_truncation(solution: Solution) -> Truncation:
    """What the bound on N cuts off, with a warning if a user's bound bears on the estimates."""
    engine = solution.engine
    if not np.isfinite(solution.summit.loglik):
        return Truncation(engine.bound, 0.0)
    truncation = engine.truncation(solution.theta)
    if engine.bound is not None and TRACE < truncation.lost_mass < REAL_MASS:
        lost = np.full(len(solution.binding.populations), truncation.lost_mass)
        free, bounds = solution.coefficients.free(solution.fixed), np.full(len(lost), engine.bound)
        weak = suspects(solution.summit, free, solution.coefficients, lost, bounds).size
        if weak or truncation.lost_mass > _SLIGHT:
            _check_bound(solution, engine.bound)
    return truncation


def _check_bound(solution: Solution, bound: int) -> None:
    """Warn if the estimate leans on a bound: it backs away until little mass is cut off."""
    binding, theta = solution.binding, solution.theta
    if bound <= reach(binding):
        engine = engine_for(binding, None)
        found = unhindered(engine, ascend(engine, theta, solution.fixed), solution.fixed)
        move = np.linalg.lstsq(solution.geometry.root, found.theta - theta, rcond=None)[0]
        holds = found.cramped or bool(np.linalg.norm(move) > 0.1)
    else:
        # A climb without the bound would have less room, and so could show nothing.
        room, free = solution.engine.room(theta), solution.coefficients.free(solution.fixed)
        holds = room is not None and leans(solution.summit, free, solution.coefficients, room)
    if holds:
        warn(
            f"max_abundance={bound} cuts off little probability mass, but it holds the estimate in "
            "place: without it, the likelihood goes on rising. "
            f"{remedy(binding, bound).capitalize()}.",
            TruncationWarning,
        )
