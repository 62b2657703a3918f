"""The engine of open models: it runs the chunks, and keeps every site's bound wide enough."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._compile import compiled, in_float64
from jaxmix._errors import DataError, ModelError
from jaxmix._likelihood import bounds, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import (
    Objective,
    OutOfRoom,
    Quantity,
    Sums,
    Truncation,
    checked_bound,
    report_loss,
)
from jaxmix._likelihood.open import Chunk, Chunks, Open
from jaxmix._likelihood.series import Series, StepTable, step_tables

_derivatives = compiled(Open.derivatives, static_argnames="occurrence")


class _Marginals(NamedTuple):
    value: Any
    by_site: Any
    summary: dict[str, Any]  # each (time, site)
    lost: Any
    occupied: Any


@compiled
def _marginals(model: Open, theta: Any, chunk: Chunk, tail: float) -> _Marginals:
    value, found = model.smooth(theta, chunk)
    chance, n = found.posterior, jnp.arange(model.width, dtype=value.dtype)[None, None]
    mean, below = (chance * n).sum(axis=2), jnp.cumsum(chance, axis=2)
    summary = {
        "mean": mean,
        "sd": jnp.sqrt((chance * (n - mean[..., None]) ** 2).sum(axis=2)),
        "mode": chance.argmax(axis=2),
        "lower": (below < tail).sum(axis=2),
        "upper": (below < 1 - tail).sum(axis=2),
        "occurrence": jnp.clip(1 - chance[..., 0], 0, 1),
    }
    return _Marginals(value, found.loglik, summary, found.lost, chance.sum(axis=0))


# A program of one chunk. Its result has the fields `value`, `lost` and `occupied`.
_Program = Callable[[Open, Chunk, bounds.Batch], Any]


class _Pass(NamedTuple):
    """One program's results on every batch."""

    batches: list[bounds.Batch]
    results: list[Any]
    value: float
    lost: np.ndarray  # by site
    needs: np.ndarray  # by site

    def total(self, field: str) -> np.ndarray:
        return np.sum([getattr(result, field) for result in self.results], axis=0)


class _Runner:
    """Runs programs over a series, on bounds that it adapts to what it finds."""

    def __init__(self, series: Series, ceiling: int, needs: np.ndarray) -> None:
        self.series, self.needs = series, needs
        self.planner = bounds.Planner(ceiling, len(series.last))
        self._widths: set[int] = set()

    def model(self, width: int) -> Open:
        model = self.series.binding.model
        parts = (model.abundance, model.detection, model.dynamics)
        bare = (part._without_formulas() for part in parts if part is not None)
        return Open(*bare, self.series.binding.coefficients.spans, width)

    def once(self, program: _Program) -> _Pass:
        sites = self.series.sites
        batches = self.planner.plan(sites, self.needs[sites])

        @in_float64
        def run(batch: bounds.Batch) -> Any:
            chunk = self.series.chunk(batch.members, batch.bound)
            return jax.device_get(program(self.model(batch.width), chunk, batch))

        # Threads overlap both compilation and the kernels' serial parts. One batch of each new
        # width goes first, so that no program is compiled twice.
        leaders = {
            batch.width: i for i, batch in enumerate(batches) if batch.width not in self._widths
        }
        self._widths.update(leaders)
        done: dict[int, Any] = {}
        with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            for wave in (leaders.values(), range(len(batches))):
                todo = [i for i in wave if i not in done]
                done.update(zip(todo, pool.map(run, [batches[i] for i in todo]), strict=True))
        results = [done[i] for i in range(len(batches))]

        lost, needs = np.zeros(len(self.needs) + 1), np.append(self.needs, 0)
        for batch, result in zip(batches, results, strict=True):
            lost[batch.members] = result.lost
            needs[batch.members] = bounds.needed(result.occupied, result.lost)
        value = float(sum(result.value for result in results))
        return _Pass(batches, results, value, lost[:-1], needs[:-1])

    def can_widen(self, found: _Pass) -> bool:
        """Whether some site loses mass on a bound that is below the ceiling."""
        return any(
            batch.bound < self.planner.ceiling
            and (result.lost[batch.members >= 0] > bounds.TOLERANCE).any()
            for batch, result in zip(found.batches, found.results, strict=True)
        )

    def settled(self, program: _Program) -> _Pass:
        """Run until no bound can usefully be widened."""
        while self.can_widen(found := self.once(program)):
            self.needs = np.maximum(self.needs, found.needs)
        return found


@dataclasses.dataclass
class _Ascent:
    """The objective of one climb. Bounds follow the points that improve on the best so far."""

    runner: _Runner
    automatic: bool
    log: dict[bytes, _Pass]
    best: float = -np.inf
    refusals: int = 0

    def __call__(self, theta: Any) -> tuple[Any, Any, Any]:
        theta, runner = np.asarray(theta), self.runner
        while True:
            found = runner.once(lambda model, chunk, _: _derivatives(model, theta, chunk))
            gain, lost = found.value - self.best, found.lost.sum()
            # Far from the top, a little lost mass misleads no step, and is made good at the next.
            harmless = lost < min(1e-3 * abs(gain), 0.01)
            if not gain > -1 - lost:
                break
            wide = runner.can_widen(found)
            if not (wide or harmless) and self.automatic and found.lost.max() > _CRAMPED:
                self.refusals += 1
                if self.refusals >= 3 or np.isinf(self.best):
                    raise OutOfRoom
                return np.nan, found.total("gradient"), found.total("hessian")
            # Narrowing a bound lowers the likelihood by a trifle, which matters near the top.
            runner.needs = (
                found.needs if gain > 1 and not wide else np.maximum(runner.needs, found.needs)
            )
            if harmless or not wide:
                break
        self.best = max(self.best, found.value) if np.isfinite(found.value) else self.best
        self.log[theta.tobytes()] = found._replace(results=[])
        return found.value, found.total("gradient"), found.total("hessian")


# The mass that a site may lose on the widest grid before the grid counts as too small.
_CRAMPED = 1e-5


class OpenEngine:
    """An `Engine` that sums over each site's paths of N, up to a chosen or a given bound."""

    def __init__(self, binding: Binding, max_abundance: int | None) -> None:
        self.binding = binding
        self._given = checked_bound(binding, max_abundance, bounds.LADDER[-1] - 1)
        worst = int(binding.seen.argmax())
        self.ceiling = (
            bounds.largest_bound(int(binding.seen[worst])) if self._given is None else self._given
        )
        if binding.seen[worst] > self.ceiling:
            raise DataError(
                f"{binding.seen[worst]:,} animals were counted at "
                f"{binding.populations.describe(worst)}, and open models are limited to "
                f"{self.ceiling:,} animals at a site."
            )
        self._series = Series(binding, binding.last, step_tables(binding))
        self._planner = bounds.Planner(self.ceiling, len(binding.last))
        self._log: dict[bytes, _Pass] = {}

    def _runner(
        self, theta: Vector, series: Series | None = None, ceiling: int | None = None
    ) -> _Runner:
        """A runner whose first bounds are those last found at `theta`, or else a guess."""
        if (found := self._log.get(theta.tobytes())) is not None:
            needs = found.needs
        else:
            binding = self.binding
            chance = -np.expm1(visits.log_missed(binding, theta)[0]) * binding.used
            effort = np.bincount(binding.populations.of_row, chance, len(binding.populations))
            level = binding.totals.sum(axis=0) / np.maximum(effort, 0.01)
            level = np.maximum(level, binding.seen).reshape(len(binding.last), -1).max(axis=1)
            needs = (level + 4 * np.sqrt(level) + 12).astype(int)
        return _Runner(series or self._series, ceiling or self.ceiling, needs)

    def objective(self) -> Objective:
        ascent: _Ascent | None = None

        def objective(theta: Any) -> tuple[Any, Any, Any]:
            nonlocal ascent
            if ascent is None:
                ascent = _Ascent(self._runner(np.asarray(theta)), self._given is None, self._log)
                ascent.runner.planner = self._planner
            return ascent(theta)

        return objective

    def _smoothed(self, runner: _Runner, theta: Vector, level: float = 0.95) -> _Pass:
        return runner.settled(
            lambda model, chunk, _: _marginals(model, theta, chunk, (1 - level) / 2)
        )

    def _roomy(self, found: _Pass) -> _Pass:
        if self._given is None and found.lost.max() > _CRAMPED:
            site = self.binding.origins.describe(int(found.lost.argmax()))
            raise ModelError(
                f"At these coefficients, abundance at {site} can pass {self.ceiling:,}, the most "
                "that is tried for counts of this size. Set max_abundance to go further, up to "
                f"{bounds.LADDER[-1] - 1:,}."
            )
        return found

    def loglik(self, theta: Vector) -> float:
        runner = self._runner(theta)
        if self._given is not None:
            runner.needs = np.full_like(runner.needs, self._given)
        found = self._log[theta.tobytes()] = self._roomy(self._smoothed(runner, theta))
        return found.value

    def function(self, points: list[Vector]) -> Chunks:
        series = self._series
        needs = np.full(len(series.last), self.ceiling)
        runner = self._runner(points[0])
        if self._given is None:
            needs = (1.25 * np.max([self._runner(theta).needs for theta in points], axis=0)).astype(
                int
            )
        # Nothing runs beside these chunks, so large matrix products must fill the cores.
        planner = bounds.Planner(
            self.ceiling, len(needs), 1 << (16 if self._given and series.shared else 13)
        )
        by_width: dict[int, list[Chunk]] = {}
        for width, bound, members in planner.plan(series.sites, needs[series.sites]):
            by_width.setdefault(width, []).append(series.chunk(members, bound))
        return Chunks(
            tuple(
                (runner.model(width), jax.tree.map(lambda *x: np.stack(x), *chunks))
                for width, chunks in by_width.items()
            )
        )

    def truncation(self, theta: Vector) -> Truncation:
        found = self._log.get(theta.tobytes()) or self._smoothed(self._runner(theta), theta)
        if self._given is None:
            return Truncation(max(batch.bound for batch in found.batches), float(found.lost.max()))
        lost = np.where(self._series.last >= 0, found.lost, np.nan)
        if found.lost.sum() > 1e-4:
            # The estimate of what is lost is made for small losses, so measure a large one.
            ceiling = max(bounds.largest_bound(int(self.binding.seen.max())), self._given)
            cut, whole = (
                self._by_site(self._smoothed(self._runner(theta, None, top), theta))
                for top in (self._given, ceiling)
            )
            lost = np.maximum(-np.expm1(cut - whole), 0)
        return report_loss(self._given, lost, self.binding.origins.describe)

    def _by_site(self, found: _Pass) -> np.ndarray:
        values = np.full(len(found.lost) + 1, np.nan)
        for batch, result in zip(found.batches, found.results, strict=True):
            values[batch.members] = result.by_site
        return values[:-1]

    def ahead(self, steps: Mapping[str, StepTable], sites: np.ndarray) -> "Outlook":
        """Some sites over these steps, which go on from the study's into later periods."""
        length = next(iter(steps.values())).shape[2]
        series = Series(self.binding, np.where(sites, length, -1), steps)
        return Outlook(self, series)

    @functools.cached_property
    def _outlook(self) -> "Outlook":
        return Outlook(self, Series(self.binding, self.binding.reach, step_tables(self.binding)))

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        return self._outlook.posterior(theta, level)

    def sums(self, theta: Vector, weights: np.ndarray, quantity: Quantity) -> Sums:
        return self._outlook.sums(theta, weights, quantity)


@dataclasses.dataclass
class Outlook:
    """N given all the counts, in every site and period of a series, even those after its counts."""

    engine: OpenEngine
    series: Series

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        """As `Engine.posterior`."""
        engine, series = self.engine, self.series
        found = engine._roomy(engine._smoothed(engine._runner(theta, series), theta, level))
        period = np.arange(series.periods)
        known = (period >= engine.binding.first[:, None]) & (period <= series.last[:, None])
        table = {}
        for name in ("mean", "sd", "mode", "lower", "upper", "occurrence"):
            values = np.zeros((len(known) + 1, series.periods))
            for batch, result in zip(found.batches, found.results, strict=True):
                values[batch.members] = result.summary[name][:: series.generations].T
            table[name] = np.where(known, values[:-1], np.nan).ravel()
        return table

    def sums(self, theta: Vector, weights: np.ndarray, quantity: Quantity) -> Sums:
        """As `Engine.sums`."""
        series, size = self.series, len(theta)
        by_site = weights.reshape(len(weights), -1, series.periods)

        def program(model: Open, chunk: Chunk, batch: bounds.Batch) -> Any:
            tilts = np.zeros((len(weights), *chunk.counts.shape[1:]))
            tilts[:, :: series.generations] = (
                by_site[:, batch.members].swapaxes(1, 2) * chunk.present
            )
            return _derivatives(model, theta, chunk, tilts, occurrence=quantity == "occurrence")

        found = self.engine._roomy(self.engine._runner(theta, series).settled(program))
        hessian = found.total("hessian")
        return Sums(found.total("gradient")[size:], hessian[size:, size:], hessian[size:, :size])
