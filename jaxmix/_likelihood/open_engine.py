"""The engine of open models: it runs the chunks, and keeps every site's bound wide enough."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmix._compile import hot_products
from jaxmix._errors import DataError, MemoryBudgetError, ModelError, TruncationWarning, warn
from jaxmix._hardware import layout, memory, settings
from jaxmix._likelihood import bounds
from jaxmix._likelihood.ascent import Ascent
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.emission import Chunk
from jaxmix._likelihood.engine import (
    CRAMPED,
    REAL_MASS,
    Objective,
    Quantity,
    Room,
    Sums,
    Truncation,
    Weights,
    checked_bound,
)
from jaxmix._likelihood.open import Chunks, Open
from jaxmix._likelihood.open_posterior import Outlook, smoothing
from jaxmix._likelihood.planner import FINE_LADDER, Planner
from jaxmix._likelihood.reach import reach, remedy, report_loss
from jaxmix._likelihood.runner import Pass, Program, Runner, Sharded, stacked
from jaxmix._likelihood.series import Series, StepTable, step_tables

_SAMPLE = 250  # the fewest sites that find the way for the rest
# N spreads in the periods ahead, and each wider grid is a program to compile. So a forecast of few
# sites times periods sets out on a bound that it will seldom outgrow.
_ROOMY, _SMALL = 127, 5000


@hot_products
def by_chunk(model: Open, theta: Any, chunks: Chunk) -> Any:
    """`Open.derivatives` for each of some chunks."""
    return layout.mapped(functools.partial(model.derivatives, theta), chunks)


@hot_products
def _likelihoods(model: Open, theta: Any, chunks: Chunk) -> Any:
    def of_chunk(chunk: Chunk) -> _Value:
        value, found = model.smooth(theta, model.route(theta, chunk), lambda _: None)
        return _Value(value, found.lost, found.occupied)

    return layout.mapped(of_chunk, chunks)


class _Value(NamedTuple):
    value: Any
    lost: Any
    occupied: Any


def _derivatives(runner: Runner, theta: Vector) -> Pass:
    return runner.once(Sharded(lambda model, x: by_chunk(model, theta, runner.jobs(x)), theta))


@dataclasses.dataclass
class _Objective:
    """That of one climb."""

    engine: "OpenEngine"
    sample: np.ndarray | None = None  # the sites that it takes, if not all
    ascent: Ascent | None = None

    def __call__(self, theta: Any) -> tuple[Any, Any, Any]:
        theta, engine = np.asarray(theta), self.engine
        self.ascent = self.ascent or Ascent(engine._first_runner(theta), engine.bound is None)
        runner, answer = self.ascent.runner, None
        runner.sites = runner.sites if self.sample is None else self.sample
        runner.needs = np.maximum(runner.needs, engine._least)
        try:
            while answer is None:
                answer = self.ascent.answer(found := _derivatives(runner, theta))
        except MemoryBudgetError as error:
            if np.isinf(self.ascent.best):
                raise
            raise engine._with_start(error, theta) from None
        if self.sample is None and not np.isnan(answer[0]):
            engine._log.append((theta, found._replace(results=[])))
        return answer


class OpenEngine:
    """An `Engine` that sums over each site's paths of N, up to a chosen or a given bound."""

    _least: Any = 0  # each site's bound in a climb

    def __init__(self, binding: Binding, max_abundance: int | None, repeated: bool = False) -> None:
        self.binding, self._repeated = binding, repeated
        self.bound = checked_bound(binding, max_abundance, bounds.LADDER[-1] - 1)
        worst = int(binding.seen.argmax())
        self.ceiling = int(reach(binding)) if self.bound is None else self.bound
        if binding.seen[worst] > self.ceiling:
            raise DataError(
                f"{binding.seen[worst]:,} animals were counted at "
                f"{binding.populations.describe(worst)}, and open models are limited to "
                f"{self.ceiling:,} animals at a site."
            )
        self._series = Series(binding, binding.last, step_tables(binding))
        self._planner = self._new_planner(self._series, self.ceiling)
        self._log: list[tuple[Vector, Pass]] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A plan is for the hardware in hand, which a pickle may have left.
        vars(self).update(state)
        self._planner = self._new_planner(self._series, self.ceiling)

    def _new_planner(self, series: Series, ceiling: int) -> Planner:
        # With cells and survivors, bounds are well guessed and a grid is seldom outgrown.
        binding, repeated = self.binding, self._repeated
        sure = bool(binding.tally.layout.marks) and "survival" in binding.coefficients.predictors
        return Planner(series, ceiling, repeated=repeated, halfway=sure and not repeated)

    def _recall(self, theta: Vector) -> Pass | None:
        """What the latest pass at `theta` found about the bounds."""
        same = (found for at, found in reversed(self._log) if np.array_equal(at, theta))
        return next(same, None)

    def _runner(
        self, theta: Vector, series: Series | None = None, ceiling: int | None = None
    ) -> Runner:
        """A runner whose first bounds are those last found at `theta`, or else a guess."""
        found = self._recall(theta)
        needs = bounds.guess(self.binding, theta) if found is None else found.needs
        planner = self._planner
        if series is not None or ceiling is not None:
            top = self.ceiling if ceiling is None else ceiling
            planner = self._new_planner(series or self._series, top)
        return Runner(series or self._series, planner, needs)

    def _first_runner(self, theta: Vector) -> Runner:
        """A climb's runner, whose guess is cut to the bounds on which the last climb ended."""
        runner = self._runner(theta)
        if self._log and self._recall(theta) is None:
            runner.needs = np.minimum(runner.needs, self._log[-1][1].needs)
        runner.needs = self._planner.trimmed(runner.needs, int(self.binding.seen.max()))
        if not self._log:
            # Bounds follow the climb, so refuse now unless there is room for them to double.
            self._planner.require(2 * int(runner.needs[self._series.sites].max()))
        return runner

    def _with_start(self, error: MemoryBudgetError, theta: Vector) -> MemoryBudgetError:
        """The refusal of bounds that no guess foresaw, with the point that called for them."""
        coefficients = self.binding.coefficients
        most = memory.shown(memory.budget_for(self._planner.least_bytes(self.ceiling)))
        new = MemoryBudgetError(
            f"{error} The climb led to more animals than the counts suggested, and no climb on "
            f"them needs more than {most}. `start` on this error has its coefficients, to go on "
            "from.",
            error.needed,
        )
        values = (coefficients.transform @ theta).tolist()
        new.start = dict(zip(coefficients.names, values, strict=True))
        return new

    def objective(self, free: np.ndarray | None = None) -> Objective:
        return _Objective(self)

    def sampled(self) -> Objective | None:
        if len(sites := self._series.sites) < 4 * _SAMPLE:
            return None
        # At random, since sites are often listed in a pattern, but the same on every run.
        size = max(_SAMPLE, len(sites) // 16)
        return _Objective(
            self, np.sort(np.random.default_rng(0).choice(sites, size, replace=False))
        )

    def _check_room(self, found: Pass, advice: str) -> None:
        if self.bound is None and found.lost.max() > CRAMPED:
            site = self.binding.origins.describe(int(found.lost.argmax()))
            raise ModelError(
                f"At these coefficients, abundance at {site} can pass {self.ceiling:,}, the most "
                f"that is tried for counts of this size. {advice}"
            )

    def _run(self, series: Series, theta: Vector, program: Program, least: int = 0) -> Pass:
        """Run a program on a series that may reach beyond the counts and their bound."""
        runner = self._runner(theta, series)
        if least and runner.planner.least_bytes(least) <= memory.room():
            runner.needs = np.maximum(runner.needs, least)
        found = runner.settled(program)
        self._check_room(found, "Look fewer periods ahead, or fit with a larger max_abundance.")
        fitted = self._recall(theta)
        lost = found.lost - (0 if fitted is None else fitted.lost)
        if self.bound is not None and lost.sum() > REAL_MASS:
            warn(
                f"max_abundance={self.bound} cuts off real probability mass in periods after the "
                f"counts, most at {self.binding.origins.describe(int(lost.argmax()))}. Abundance "
                f"there comes out too low, so {remedy(self.binding, self.bound)}.",
                TruncationWarning,
            )
        return found

    def loglik(self, theta: Vector) -> float:
        runner = self._runner(theta)
        if self.bound is not None:
            runner.needs = np.full_like(runner.needs, self.bound)
        program = Sharded(
            lambda model, x: _likelihoods(model, theta, runner.jobs(x)), ("value", theta)
        )
        # In float64, the program that smooths serves a fit's other results too.
        found = runner.settled(program if settings.single() else smoothing(theta))
        if np.isfinite(found.value):
            self._check_room(found, "Check them, or set max_abundance to go further.")
        self._log.append((theta, found))
        return found.value

    def function(self, points: list[Vector]) -> Chunks:
        series = self._series
        needs = np.full(len(series.last), self.ceiling)
        if self.bound is None:
            found = np.max([self._runner(theta).needs for theta in points], axis=0)
            needs = found + found // 4
        # Nothing runs beside these chunks, so large matrix products must fill the cores.
        cells = 1 << (16 if self.bound and series.shared else 14)
        planner = Planner(series, self.ceiling, cells, FINE_LADDER)
        by_shape: dict[tuple[int, int], list[Chunk]] = {}
        for width, bound, members, segment in planner.snug(series.sites, needs[series.sites]):
            by_shape.setdefault((width, segment), []).append(series.chunk(members, bound))
        return Chunks(tuple((series.model(*key), stacked(x)) for key, x in by_shape.items()))

    def truncation(self, theta: Vector) -> Truncation:
        found = self._recall(theta) or self._runner(theta).settled(smoothing(theta))
        if self.bound is None:
            return Truncation(max(batch.bound for batch in found.batches), float(found.lost.max()))
        lost = np.where(self._series.last >= 0, found.lost, np.nan)
        if found.lost.sum() > 1e-4:
            # The estimate of what is lost is made for small losses, so measure a large one.
            ceiling = max(int(reach(self.binding)), self.bound)
            passes = [
                self._runner(theta, None, top).settled(smoothing(theta))
                for top in (self.bound, ceiling)
            ]
            cut, whole = (x.by_site(lambda x: x.by_site) for x in passes)
            # The ceiling cuts some off too, and may be no higher than the user's bound.
            lost = 1 - np.exp(np.minimum(cut - whole, 0)) / (1 + passes[1].lost)
        return report_loss(self.binding, self.bound, lost, self.binding.origins.describe)

    def room(self, theta: Vector) -> Room:
        found = self._recall(theta)
        if found is None and self.bound is None:
            # A climb may have taken its last, short step without a pass.
            found = min(self._log, key=lambda x: np.abs(x[0] - theta).max())[1]
        # A user's bound is also checked at estimates that another engine has found.
        found = found or self._runner(theta).settled(smoothing(theta))
        runner = Runner(self._series, self._planner, found.needs).held_to(found.batches)

        def widen(least: np.ndarray) -> None:
            self._least = np.maximum(self._least, least)

        return Room(found.bounds, found.lost, lambda at: _derivatives(runner, at).lost, widen)

    def ahead(self, steps: Mapping[str, StepTable], sites: np.ndarray) -> Outlook:
        """Some sites over these steps, which go on from the study's into later periods."""
        length = next(iter(steps.values())).shape[2]
        series = Series(self.binding, np.where(sites, length, -1), steps)
        least = _ROOMY if len(series.sites) * length <= _SMALL else 0
        return Outlook(series, functools.partial(self._run, least=least))

    @functools.cached_property
    def _outlook(self) -> Outlook:
        series = Series(self.binding, self.binding.reach, step_tables(self.binding))
        return Outlook(series, self._run)

    def moments(self, theta: Vector) -> dict[str, np.ndarray]:
        found = self.posterior(theta, 0.95)
        means = {name: found[name] for name in ("mean", "occurrence", "exposed") if name in found}
        spreads = {"mean_variance": "sd", "exposed_variance": "exposed_sd"}
        return means | {name: found[sd] ** 2 for name, sd in spreads.items() if sd in found}

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        return self._outlook.posterior(theta, level)

    def sums(self, theta: Vector, weights: Weights, quantity: Quantity) -> Sums:
        return self._outlook.sums(theta, weights, quantity)[0]
