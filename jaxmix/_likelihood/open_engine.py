"""The engine of open models: it runs the chunks, and keeps every site's bound wide enough."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._compile import compiled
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
from jaxmix._likelihood.runner import Pass, Runner
from jaxmix._likelihood.series import Series, StepTable, step_tables

# The mass that a site may lose on the widest grid before that grid counts as too small.
_CRAMPED = 1e-4
# A climb is given up once this many of its steps have had to be turned back for want of room.
_MOST_REFUSALS = 3

_derivatives = compiled(Open.derivatives, static_argnames="occurrence")


class _Marginals(NamedTuple):
    value: Any
    by_site: Any
    summary: dict[str, Any]  # each (time, site)
    lost: Any
    occupied: Any


@compiled
def _marginals(model: Open, theta: Any, chunk: Chunk, tail: float) -> _Marginals:
    def summarise(chance: Any) -> dict[str, Any]:
        n = jnp.arange(model.width, dtype=chance.dtype)[None]
        mean, below = (chance * n).sum(axis=1), jnp.cumsum(chance, axis=1)
        return {
            "mean": mean,
            "sd": jnp.sqrt((chance * (n - mean[:, None]) ** 2).sum(axis=1)),
            "mode": chance.argmax(axis=1),
            "lower": (below < tail).sum(axis=1),
            "upper": (below < 1 - tail).sum(axis=1),
            "occurrence": jnp.clip(1 - chance[:, 0], 0, 1),
        }

    value, found = model.smooth(theta, chunk, summarise)
    return _Marginals(value, found.loglik, found.summaries, found.lost, found.occupied)


def _guess_needs(binding: Binding, theta: Vector) -> np.ndarray:
    """A first bound for each site: its largest count over the chance of detection, and a margin."""
    chance = -np.expm1(visits.log_missed(binding, theta)[0]) * binding.used
    effort = np.bincount(binding.populations.of_row, chance, len(binding.populations))
    level = np.maximum(binding.totals.sum(axis=0) / np.maximum(effort, 0.01), binding.seen)
    level = level.reshape(len(binding.first), -1).max(axis=1)
    # Long before its first count, a site may have held as many animals as any other.
    wait = (binding.visits.reshape(len(level), -1) > 0).argmax(axis=1) - binding.first
    level += (level.max() - level) * np.minimum(wait / 10, 1)
    return (level + 3 * np.sqrt(level) + 12).astype(int)


@dataclasses.dataclass
class _Ascent:
    """The objective of one climb. Bounds follow the points that come near the best so far."""

    engine: "OpenEngine"
    runner: Runner | None = None
    best: float = -np.inf
    refusals: int = 0

    def __call__(self, theta: Any) -> tuple[Any, Any, Any]:
        theta = np.asarray(theta)
        runner = self.runner = self.runner or self.engine._runner(theta)
        while True:
            found = runner.once(lambda model, chunk, _: _derivatives(model, theta, chunk))
            gain, lost = found.value - self.best, found.lost.sum()
            if not gain > -1 - 10 * min(lost, 1):
                break
            # Far from the top, a little lost mass misleads no step, and is made good at the next.
            harmless = lost < min(1e-2 * abs(gain), 1)
            if not (found.narrow or harmless) and self.engine._cramped(found):
                self.refusals += 1
                if self.refusals >= _MOST_REFUSALS or np.isinf(self.best):
                    raise OutOfRoom
                return np.nan, found.total("gradient"), found.total("hessian")
            # Narrowing a bound lowers the likelihood by a trifle, which matters near the top.
            loose = gain > 1 and (harmless or not found.narrow)
            runner.needs = found.needs if loose else np.maximum(runner.needs, found.needs)
            if harmless or not found.narrow:
                break
        if np.isfinite(found.value):
            self.best = max(self.best, found.value)
        self.engine._log.append((theta, found._replace(results=[])))
        return found.value, found.total("gradient"), found.total("hessian")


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
        self._log: list[tuple[Vector, Pass]] = []

    def _recall(self, theta: Vector) -> Pass | None:
        """What the latest pass at or next to `theta` found about the bounds."""
        near = (found for at, found in reversed(self._log) if np.linalg.norm(at - theta) < 1e-2)
        return next(near, None)

    def _runner(
        self, theta: Vector, series: Series | None = None, ceiling: int | None = None
    ) -> Runner:
        """A runner whose first bounds are those last found at `theta`, or else a guess."""
        found = self._recall(theta)
        needs = _guess_needs(self.binding, theta) if found is None else found.needs
        planner = self._planner
        if series is not None or ceiling is not None:
            planner = bounds.Planner(self.ceiling if ceiling is None else ceiling, len(needs))
        return Runner(series or self._series, planner, needs)

    def objective(self) -> Objective:
        return _Ascent(self)

    def _smoothed(self, runner: Runner, theta: Vector, level: float = 0.95) -> Pass:
        return runner.settled(
            lambda model, chunk, _: _marginals(model, theta, chunk, (1 - level) / 2)
        )

    def _cramped(self, found: Pass) -> bool:
        return self._given is None and found.lost.max() > _CRAMPED

    def _roomy(self, found: Pass) -> Pass:
        if self._cramped(found):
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
        found = self._roomy(self._smoothed(runner, theta))
        self._log.append((theta, found))
        return found.value

    def function(self, points: list[Vector]) -> Chunks:
        series = self._series
        needs = np.full(len(series.last), self.ceiling)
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
                (series.model(width), jax.tree.map(lambda *x: np.stack(x), *chunks))
                for width, chunks in by_width.items()
            )
        )

    def truncation(self, theta: Vector) -> Truncation:
        found = self._recall(theta) or self._smoothed(self._runner(theta), theta)
        if self._given is None:
            return Truncation(max(batch.bound for batch in found.batches), float(found.lost.max()))
        lost = np.where(self._series.last >= 0, found.lost, np.nan)
        if found.lost.sum() > 1e-4:
            # The estimate of what is lost is made for small losses, so measure a large one.
            ceiling = max(bounds.largest_bound(int(self.binding.seen.max())), self._given)
            cut, whole = (
                self._smoothed(self._runner(theta, None, top), theta).by_site(lambda x: x.by_site)
                for top in (self._given, ceiling)
            )
            lost = np.maximum(-np.expm1(cut - whole), 0)
        return report_loss(self._given, lost, self.binding.origins.describe)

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

        def column(name: str) -> np.ndarray:
            by_time = found.by_site(lambda result: result.summary[name].T)
            return np.where(known, by_time[:, :: series.generations], np.nan).ravel()

        return {
            name: column(name) for name in ("mean", "sd", "mode", "lower", "upper", "occurrence")
        }

    def sums(self, theta: Vector, weights: np.ndarray, quantity: Quantity) -> Sums:
        """As `Engine.sums`."""
        series, size = self.series, len(theta)
        by_site = weights.reshape(len(weights), -1, series.periods)

        def program(model: Open, chunk: Chunk, members: np.ndarray) -> Any:
            tilts = np.zeros((len(weights), *chunk.counts.shape[1:]))
            tilts[:, :: series.generations] = by_site[:, members].swapaxes(1, 2) * chunk.present
            return _derivatives(model, theta, chunk, tilts, occurrence=quantity == "occurrence")

        found = self.engine._roomy(self.engine._runner(theta, series).settled(program))
        hessian = found.total("hessian")
        return Sums(found.total("gradient")[size:], hessian[size:, size:], hessian[size:, :size])
