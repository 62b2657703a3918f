"""Maximum likelihood."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxmix._compile import in_float64
from jaxmix._data import Counts
from jaxmix._errors import FitWarning, ModelError, warn
from jaxmix._inference.starts import scattered, starts
from jaxmix._inference.verdict import judge
from jaxmix._likelihood.binding import bind
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.search import Summit, climb
from jaxmix._parts import Model
from jaxmix._results.fit import Fit
from jaxmix._results.solution import Solution

# A later start must gain this much to displace an earlier one.
_BETTER = 1e-6
_MOST_RESTARTS = 10_000


@in_float64
def fit(
    model: Model,
    data: Counts,
    *,
    max_abundance: int | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    restarts: int = 0,
) -> Fit:
    """Fit a model to counts by maximum likelihood.

    Args:
        model: The abundance and detection parts.
        data: Counts from `read_counts`.
        max_abundance: Cut the sum over N here, as unmarked's `K` does. By default the sum is exact.
        start: Starting values by coefficient name, on the link scale. Coefficients that are not
            named start from the data.
        fixed: Coefficients to hold at the given values, on the link scale.
        restarts: How many scattered starts to try as well, in search of a higher maximum.

    Returns:
        A `Fit`. If its `status` is not "converged", a `FitWarning` says why and what to try.
    """
    if not isinstance(restarts, int | np.integer) or not 0 <= restarts <= _MOST_RESTARTS:
        raise ModelError(f"restarts must be a whole number up to 10,000, but it is {restarts!r}.")
    binding = bind(model, data)
    coefficients = binding.coefficients
    held, given = coefficients.read(fixed, "fixed"), coefficients.read(start, "start")
    engine = Engine(binding, max_abundance)
    free = coefficients.free(held)

    def highest(points: Iterable[Vector]) -> Summit:
        best = None
        for point in points:
            found = climb(engine.objective, coefficients.moved(point, held), free)
            if best is None or found.loglik > best.loglik + _BETTER:
                best = found
        assert best is not None
        return best

    defaults = starts(binding)
    origin = coefficients.moved(defaults[0], held)
    points = [coefficients.moved(origin, given | held)] if given else defaults
    summit = highest(points + scattered(origin, restarts))
    summit = _relabelled(engine, summit, free) if not held else summit
    geometry = survey(summit, free, coefficients)

    verdict = judge(binding, summit, geometry)
    if verdict.status != "converged":
        warn(f"The fit's status is {verdict.status!r}. {verdict.message}", FitWarning)
    lost_mass = engine.lost_mass(summit.theta) if np.isfinite(summit.loglik) else 0.0
    return Fit(Solution(engine, summit, geometry, origin, held), verdict, lost_mass)


def _relabelled(engine: Engine, summit: Summit, free: np.ndarray) -> Summit:
    """The same maximum with its classes in their standard order, where the formulas allow it."""
    coefficients, abundance = engine.binding.coefficients, engine.binding.model.abundance
    predictors = [coefficients.predictors[group.name] for group in abundance._groups()]
    if len(predictors) == 1:
        return summit
    guess = abundance._relabelled({p.group.name: p(summit.theta) for p in predictors})
    if guess is None:
        return summit
    found = climb(engine.objective, coefficients.nearest(guess, summit.theta), free)
    return found if found.loglik > summit.loglik - _BETTER else summit
