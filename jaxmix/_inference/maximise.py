"""The search for the highest maximum, over several starts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmix._compile import doubled
from jaxmix._errors import ModelError
from jaxmix._hardware import cluster
from jaxmix._hardware.likeness import Sketch
from jaxmix._inference.mixed_starts import Plain, from_same_limits
from jaxmix._inference.progress import Progress
from jaxmix._inference.starts import by_moments, escapes, scattered, starts
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Coefficients, Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._optimise.batch import Climber
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.leaning import unhindered
from jaxmix._optimise.search import BETTER, Summit, ascend, from_sample, highest, peak_beside
from jaxmix._parts import Abundance, Detection, Link
from jaxmix._parts.part import Guess

_LARGEST_LOG = 250.0
# float32 gives a log-likelihood to about six digits. AIC needs more of a larger one than this.
_LARGEST_IN_SINGLE = 1000.0


def maximise(
    engine: Engine,
    held: Mapping[int, float],
    first: Sequence[Vector] = (),
    *,
    restarts: int = 0,
    progress: bool | None = False,
    defaults: list[Vector] | None = None,
    climber: Climber | None = None,
    trusting: bool = False,
    absent: Collection[int] = (),
    made: list[Summit] | None = None,
) -> tuple[Summit, Vector]:
    """The highest of the climbs from every start, and the first of the default starts.

    If a climb from one of the `first` points ends at a peak, the default starts are not tried.
    Nor are they if a sharp peak lies beside an estimate `by_moments`, which stands in for them.
    The `absent` coefficients are held at 0 because a submodel lacks them, and not by the user.
    The climbs from the `first` points, or else from the default starts, may already be `made`.
    """
    binding, coefficients = engine.binding, engine.binding.coefficients
    asked = sorted(held.items()), list(first), restarts
    rough = None if held or first or defaults or restarts else by_moments(binding)
    with Progress(progress) as watch:
        # The default starts stand for other readings of the counts. A sharp peak rules those out
        # if it is where the cells and the counts' own changes say that it should be.
        if rough is not None and (peak := peak_beside(engine, rough, watch, trusting)):
            return _in_common(_in_full(engine, peak, trusting), asked), rough
        defaults = [coefficients.moved(point, held) for point in defaults or starts(binding)]
        check_scale(binding, origin := defaults[0], "fixed")
        extra = scattered(binding, origin, restarts)

        def climbed(points: list[Vector], found: list[Summit]) -> Summit:
            if climber is not None:
                found = found + climber(points, held)
            for point in points if climber is None else ():
                found = [*found, ascend(engine, point, held, watch, found, trusting)]
            return highest(found)

        known = []
        if isinstance(engine, MixedEngine) and not first:
            plain, closed = _plain(engine, held, defaults), binding.steps is None
            # An open model's climbs are too dear to make from every start.
            defaults, free = [plain.start(origin), *defaults * closed], coefficients.free(held)
            with doubled():
                found = None if closed else from_same_limits(engine, plain, origin, free, watch)
            if found is not None:
                defaults, known = [], [found]
        if defaults and not first and climber is None and not made:
            # The other starts stand for other maxima, which a sample might not have.
            defaults = [from_sample(engine, defaults[0], held), *defaults[1:]]
        summit = climbed(extra, made) if made else climbed([*(first or defaults), *extra], known)
        summit = unhindered(engine, summit, held, watch) if first else summit
        # A poor start can strand a climb on a plateau, which says nothing about the data.
        if first and _stranded(summit, held, coefficients):
            summit = climbed(defaults, [summit])
        summit = climbed(escapes(binding, summit.theta), [summit])
        while isinstance(engine, MixedEngine) and summit.settled:
            if not engine.marginal.refine(summit.theta):
                break
            summit = ascend(engine, summit.theta, held, watch)
        summit = unhindered(engine, summit, held, watch)
    summit = _in_full(engine, relabelled(engine, summit, held, absent), trusting)
    return _in_common(summit, asked), origin


def _in_common(summit: Summit, asked: Any) -> Summit:
    """In a cluster, the first process's summit. On a ridge, rounding decides where a climb ends."""
    if cluster.place()[1] == 1:
        return summit
    first, its_task = cluster.of_first("summit", (summit, Sketch.of(asked)))
    ends = [Sketch.of((x.theta, x.settled, x.cramped, x.pinned)) for x in (summit, first)]
    # An engine knows more about the very point that it has reached, so that stays if it can.
    stays = ends[0].is_at(ends[1])
    return first if its_task.is_like(Sketch.of(asked)) and not stays else summit


def _in_full(engine: Engine, summit: Summit, trusting: bool) -> Summit:
    """With as many digits of its log-likelihood as AIC needs."""
    if summit.single and not trusting and abs(summit.loglik) > _LARGEST_IN_SINGLE:
        with doubled():
            return summit._replace(loglik=engine.loglik(summit.theta))
    return summit


def _stranded(summit: Summit, held: Mapping[int, float], coefficients: Coefficients) -> bool:
    return survey(summit, coefficients.free(held), coefficients).kind != "peak"


def _plain(engine: Engine, held: Mapping[int, float], defaults: list[Vector]) -> Plain:
    """The search without the random effects."""
    binding, size = engine.binding.without_effects(), engine.binding.coefficients.n_fixed
    own, fixed = engine_for(binding, engine.bound), {i: x for i, x in held.items() if i < size}
    summit = maximise(own, fixed, defaults=[x[:size] for x in defaults])[0]
    return Plain(
        own, summit, survey(summit, binding.coefficients.free(fixed), binding.coefficients)
    )


def check_scale(binding: Binding, theta: Vector, role: str) -> None:
    """Refuse coefficients that give more animals than the arithmetic can hold."""
    for name, predictor in binding.coefficients.predictors.items():
        if predictor.group.link is Link.LOG and name not in ("dispersion", "concentration"):
            value = np.where(predictor.used, predictor(theta), 0)
            if value.max() > _LARGEST_LOG:
                raise ModelError(
                    f"With `{role}`, the log of {predictor.group.meaning} is {value.max():.4g} at "
                    f"{predictor.describe(int(value.argmax()))}. Coefficients belong on the link "
                    f"scale, so give the log of {name}; and check any offset."
                )


def standard_order(
    coefficients: Coefficients, part: Abundance | Detection, theta: Vector
) -> Guess | None:
    """A part's predictors with its classes in their standard order, if they are not."""
    if len(groups := part._groups()) == 1:
        return None
    predictors = [coefficients.predictors[group.name] for group in groups]
    return part._relabelled({p.group.name: p(theta).reshape(p.shape) for p in predictors})


def relabelled(
    engine: Engine, summit: Summit, held: Mapping[int, float], absent: Collection[int] = ()
) -> Summit:
    """The same maximum with its classes in their standard order, where the formulas allow it."""
    coefficients, model = engine.binding.coefficients, engine.binding.model
    for part in () if held.keys() - set(absent) else (model.abundance, model.detection):
        if part and (guess := standard_order(coefficients, part, summit.theta)) is not None:
            found = ascend(engine, coefficients.nearest(guess, summit.theta), held)
            summit = found if found.loglik > summit.loglik - BETTER else summit
    return summit
