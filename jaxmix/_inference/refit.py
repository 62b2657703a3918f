"""One model fitted to replicate after replicate."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxmix._errors import JaxmixError, MemoryBudgetError
from jaxmix._formulas import parse_formula
from jaxmix._hardware import layout
from jaxmix._inference.maximise import maximise, relabelled
from jaxmix._inference.verdict import judge
from jaxmix._likelihood import capacity, engine_for, packing
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine, Truncation
from jaxmix._likelihood.recount import recounted, stacked
from jaxmix._optimise.batch import Climber, Summits
from jaxmix._optimise.geometry import plain_peaks, survey
from jaxmix._optimise.lockstep import Lockstep, suits
from jaxmix._optimise.search import Summit
from jaxmix._parts import Model
from jaxmix._results.estimate import each_above
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import EMPTY
from jaxmix._results.solution import Solution
from jaxmix._simulation.simulators import Surveys


@dataclasses.dataclass
class Refits:
    """The fits to some replicates. Where there is none, the numbers are NaN."""

    status: list[str]
    loglik: Float[np.ndarray, " replicate"]
    theta: Float[np.ndarray, "replicate coef"]
    se: Float[np.ndarray, "replicate coef"]  # of the user's coefficients
    # Only a replicate that needed judging has a `Fit` made for it.
    fits: dict[int, Fit] = dataclasses.field(default_factory=dict)
    summits: Summits | None = None


def batches_well(model: Model) -> bool:
    """Whether a model's refits run in one program. If not, each needs a device to itself."""
    random = any(parse_formula(group.formula).random for group in model._groups())
    return model.abundance is not None and model.dynamics is None and not random


class Refitter:
    """Fits from `starts`, or from the default starts if there are none.

    A closed model's climbs run in one program, and a small open one's in lockstep. Those that end
    at a plain peak are left at that. The rest, and every other kind of model, go through all that
    `fit` does. Once the model is known to have peaks and no ridge, climbs may be set to be
    `trusting`.
    """

    def __init__(
        self,
        binding: Binding,
        starts: list[Vector],
        held: Mapping[int, float],
        max_abundance: int | None,
        batch_size: int | None,
        widths: Mapping[str, int] | None = None,
        count: int = 256,
        with_means: bool = False,
    ) -> None:
        self.trusting, self._widths = False, widths
        self.binding, self._held, self._bound = binding, held, max_abundance
        self._starts = [binding.coefficients.moved(start, held) for start in starts]
        self._free = binding.coefficients.free(held)
        self.climber: Climber | Lockstep | None = None
        if batches_well(binding.model) and self._free.size:
            self.climber = Climber(ClosedEngine(binding, max_abundance), batch_size, widths, count)
        elif suits(binding) and self._free.size and starts:
            self.climber = Lockstep(binding, max_abundance, batch_size, count, with_means)

    @functools.cached_property
    def _always_judged(self) -> bool:
        """Whether even a peak may be no estimate, or have its classes in another order."""
        binding = self.binding
        mixed = any(getattr(x, "classes", 1) > 1 for x in binding.model._all_parts())
        return mixed or capacity.shortfall(binding, frozenset(self._held)) is not None

    def __call__(self, surveys: Surveys) -> Refits:
        count, size = len(surveys), len(self._free)
        blank = np.full((2, count, size), np.nan)
        found = Refits(["converged"] * count, np.full(count, np.nan), *blank)
        plain = np.zeros(count, dtype=bool)
        if self.climber is not None and surveys.tables is not None:
            tally = stacked(self.binding, surveys.tables)
            exact = self._bound is None and self.binding.steps is None
            if not exact or packing.within_reach(self.binding, tally.whole.total):
                summits = found.summits = self.climber.refit(
                    tally, self._starts, self._free, self.trusting
                )
                plain, se = plain_peaks(summits, self._free, self.binding.coefficients)
                plain &= tally.whole.total.reshape(count, -1).any(axis=1)
                plain &= not self._always_judged
                found.loglik[plain] = summits.loglik[plain]
                found.theta[plain] = summits.theta[plain]
                found.se[plain] = se[plain]
        for i in np.flatnonzero(~plain).tolist():
            self._judge(surveys, found, i)
        found.se[:, list(self._held)] = 0
        return found

    def _judge(self, surveys: Surveys, found: Refits, i: int) -> None:
        if surveys.is_empty(i):
            found.status[i] = EMPTY
            return
        try:
            fit = self.fit(surveys, found, i)
        except MemoryBudgetError:
            raise
        except JaxmixError:
            found.status[i] = "failed"
            return
        solution, found.status[i] = fit._solution, fit.status
        if math.isfinite(fit.loglik):
            found.loglik[i], found.theta[i] = fit.loglik, solution.theta
            found.se[i] = solution.geometry.se(solution.coefficients.transform)

    def totals(self, surveys: Surveys, found: Refits, level: float) -> dict[int, list[float]]:
        """`Fit.total` with its error and limits, at all the plain peaks of an exact sum at once."""
        plain = [i for i, x in enumerate(found.status) if x == "converged" and i not in found.fits]
        climber, summits, free = self.climber, found.summits, self._free
        if not (plain and isinstance(climber, Climber) and self.binding.model.detection._binomial):
            return {}
        assert surveys.tables is not None and summits is not None
        tally = stacked(self.binding, surveys.tables[plain])
        seen, mean, variance, gradient = climber.totals(tally, found.theta[plain])
        slopes = (gradient @ free)[..., None]
        doubt = slopes.mT @ np.linalg.solve(free.T @ summits.information[plain] @ free, slopes)
        table = each_above(seen, mean, np.sqrt(variance + doubt[:, 0, 0]), level)
        return dict(zip(plain, np.transpose([*table.values()]).tolist(), strict=True))

    def _climber_for(self, engine: Engine) -> Climber | None:
        """One that shares the batch's program, unless a device would climb all its padding."""
        if not (isinstance(self.climber, Climber) and isinstance(engine, ClosedEngine)):
            return None
        return None if layout.wide() else Climber(engine, self.climber.size, self._widths)

    def fit(self, surveys: Surveys, found: Refits, i: int) -> Fit:
        """The whole fit to one replicate. A climb that has reached a peak is not made again."""
        if i in found.fits:
            return found.fits[i]
        binding, held = recounted(self.binding, *surveys.data(i)), self._held
        engine = engine_for(binding, self._bound, repeated=True)
        summit: Summit | None = None if found.summits is None else found.summits.summit(i)
        first, geometry = self._starts, None
        if summit is not None and summit.settled:
            summit = relabelled(engine, summit, held)
            first, geometry = [summit.theta], survey(summit, self._free, binding.coefficients)
        # Short of a peak, the climb may have been stranded, and `fit` would try its own starts.
        if summit is None or geometry is None or geometry.kind != "peak":
            climber = self._climber_for(engine) if summit is not None else None
            summit, origin = maximise(engine, held, first, climber=climber, trusting=self.trusting)
            geometry = survey(summit, self._free, binding.coefficients)
        else:
            origin = self._starts[0]
        solution = Solution(engine, summit, geometry, origin, held)
        found.fits[i] = Fit(solution, judge(solution), Truncation(self._bound, math.nan))
        return found.fits[i]
