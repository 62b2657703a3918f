"""An open model's derivatives on many replicates of one design, each at its own coefficients.

On a small survey, calling a program takes about as long as running it. Here one call works through
chunks of many replicates. Each keeps its own bounds, so its results do not depend on the others.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmix import _batches
from jaxmix._compile import doubled, flattened, hot_products
from jaxmix._hardware import layout, memory, settings
from jaxmix._likelihood import bounds
from jaxmix._likelihood.ascent import Ascent
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.open_posterior import by_population
from jaxmix._likelihood.planner import Batch, Planner
from jaxmix._likelihood.runner import Pass, Runner
from jaxmix._likelihood.series import Series, step_tables
from jaxmix._likelihood.spacing import Spacing
from jaxmix._likelihood.tally import Tally

_JOBS = 16  # the chunks in one call

_Job = tuple[int, int, Batch]  # a replicate, and one of its batches with its place among them


class _Checked(NamedTuple):
    """`Derivatives`, with how far each site's log-likelihood moves on a staggered lattice."""

    value: Any
    gradient: Any
    hessian: Any
    lost: Any
    occupied: Any
    animals: Any
    moved: Any


@functools.partial(hot_products, static_argnames=("bytes_each", "with_means"))
def by_replicate(
    models: list[Open], jobs: Any, count: Any, bytes_each: int, with_means: bool
) -> Any:
    """The first model's derivatives for the first so many pairs of coefficients and a chunk."""

    def checked(job: Any) -> _Checked:
        theta, chunk = job
        *found, by_site, animals = models[0].derivatives(theta, chunk, with_means)
        other = models[1].by_site(theta, chunk) if len(models) > 1 else by_site
        return _Checked._make([*found, animals, abs(other - by_site)])

    return layout.mapped(checked, jobs, bytes_each, count)


@dataclasses.dataclass
class Leg:
    """One replicate's climb, whose bounds count the points of a spacing."""

    ascent: Ascent
    spacing: Spacing
    latest: Pass | None = None  # that the optimiser was told of

    @property
    def needs(self) -> Int[np.ndarray, " site"]:
        """The largest N that each site is thought to need."""
        return np.asarray(self.spacing.n_at(self.ascent.runner.needs))


def _too_coarse(found: Pass, cheap: int) -> bool:
    """Whether a lattice may cost some site as much as its bound may."""
    # The two lattices' errors can happen to be alike, and they also differ in the mass they lose.
    return any(
        (3 * (x.moved - 3 * x.lost) > bounds.tolerance(width, cheap))[members >= 0].any()
        for (width, _, members, _), x in zip(found.batches, found.results, strict=True)
    )


def _restrained(found: Pass, spacing: Spacing) -> Pass:
    """A narrow grid may call for twice its points, but on a lattice that is far more animals."""
    most = np.append(found.needs, 0)
    for batch in found.batches:
        most[batch.members] = spacing.place_of(2 * spacing.n_at(batch.width))
    return found._replace(needs=np.minimum(found.needs, most[:-1]))


class OpenReplicates:
    """The counts come in a tally that holds replicate after replicate along its rows.

    A site's chain runs to its `last` period, which by default is that of its last count.
    """

    def __init__(
        self,
        binding: Binding,
        max_abundance: int | None,
        with_means: bool = False,
        last: Int[np.ndarray, " site"] | None = None,
    ) -> None:
        self.binding, self._guarded, self.with_means = binding, max_abundance is None, with_means
        peak = int(binding.seen.max())
        self._ceiling = bounds.largest_bound(peak) if max_abundance is None else max_abundance
        self._series = Series(binding, binding.last if last is None else last, step_tables(binding))
        self._planners: dict[Spacing, Planner] = {}
        self._models: dict[tuple[int, int, Spacing], Any] = {}

    def totals(self, tally: Tally) -> Int[np.ndarray, "replicate visit population"]:
        """`Binding.totals` for each replicate."""
        rows, whole = self.binding.rows, np.reshape(tally.whole.total, (-1, len(self.binding.used)))
        return np.where(rows >= 0, whole[:, rows], 0).astype(np.int64)

    def legs(self, tally: Tally, theta: Vector, before: Mapping[int, Leg]) -> dict[int, Leg]:
        """A climb's bounds for each replicate whose counts lie below the ceiling.

        Its guess is cut to the bounds on which the climb `before` it ended.
        """
        totals = self.totals(tally)
        needs = bounds.guess(self.binding, theta, totals)
        for i, last in before.items():
            needs[i] = np.minimum(needs[i], last.needs)
        # A user's bound is to be met exactly, which a lattice cannot do.
        spacing = Spacing.likely(self._series, theta) if self._guarded else Spacing()
        return {
            i: self._leg(spacing, needs[i])
            for i in np.flatnonzero(totals.max(axis=(1, 2)) <= self._ceiling).tolist()
        }

    def _leg(self, spacing: Spacing, needs: np.ndarray) -> Leg:
        return Leg(Ascent(self._runner(spacing, needs), self._guarded), spacing)

    def _runner(self, spacing: Spacing, needs: np.ndarray) -> Runner:
        if spacing not in self._planners:
            ceiling = int(spacing.place_of(self._ceiling))
            self._planners[spacing] = Planner(self._series, ceiling, repeated=True, spacing=spacing)
        return Runner(self._series, self._planners[spacing].afresh(), spacing.place_of(needs))

    def outgrown(self, leg: Leg) -> bool:
        """Whether a replicate calls for a ceiling of its own."""
        runner = leg.ascent.runner
        return self._guarded and runner.needs[runner.sites].max() > runner.planner.ceiling

    def answer(self, leg: Leg, found: Pass) -> tuple[Any, Any, Any] | None:
        """As `Ascent.answer`. A pass on too coarse a lattice must be run again on a finer one."""
        leg.latest = self._fine_enough(leg, found)
        return None if leg.latest is None else leg.ascent.answer(leg.latest)

    def _fine_enough(self, leg: Leg, found: Pass) -> Pass | None:
        """The pass, or else None, with the leg moved to a finer lattice."""
        if leg.spacing.fineness is None:
            return found
        if not _too_coarse(found, leg.ascent.runner.planner.cheap):
            return _restrained(found, leg.spacing)
        needs, leg.spacing = leg.needs, leg.spacing.finer()
        leg.ascent.runner = self._runner(leg.spacing, needs)
        return None

    def means(
        self, tally: Tally, ends: Mapping[int, tuple[Leg, Vector]]
    ) -> dict[int, Float[np.ndarray, " population"]]:
        """The posterior mean of N where some climbs ended, but for any that outgrow the ceiling.

        They come from the climbs' own program, as another would take longer to compile.
        """
        wanted, means = {}, {}
        for i, (leg, theta) in ends.items():
            spacing = leg.spacing if self._series.smooth else Spacing()
            wanted[i] = self._leg(spacing, leg.needs), theta
        while wanted:
            for i, each in self.passes(tally, wanted).items():
                if (found := self._fine_enough(leg := wanted[i][0], each)) is None:
                    continue
                leg.ascent.runner.needs = np.maximum(leg.ascent.runner.needs, found.needs)
                if self.outgrown(leg) or not np.isfinite(found.value):
                    del wanted[i]
                elif not found.narrow:
                    means[i] = by_population(self._series, found, lambda x: x.animals)
                    del wanted[i]
        return means

    def passes(self, tally: Tally, wanted: Mapping[int, tuple[Leg, Vector]]) -> dict[int, Pass]:
        """One pass of each of some replicates."""
        runners = {i: leg.ascent.runner for i, (leg, _) in wanted.items()}
        plans = {i: runner.batches() for i, runner in runners.items()}
        alike: dict[tuple[int, Spacing], list[_Job]] = {}
        for i, batches in plans.items():
            for at, batch in enumerate(batches):
                alike.setdefault((batch.width, wanted[i][0].spacing), []).append((i, at, batch))
        found: dict[tuple[int, int], _Checked] = {}

        def run(jobs: list[_Job]) -> None:
            for span in _batches.spans(len(jobs), _JOBS):
                some = jobs[span.start : span.stop]
                thetas = np.array([wanted[x[0]][1] for x in some])
                results = self._run(tally, some, thetas, wanted[some[0][0]][0].spacing)
                found.update(zip((x[:2] for x in some), results, strict=True))

        if any(runners[x[0][0]].planner.goes_alone(x[0][2]) for x in alike.values()):
            list(map(run, alike.values()))
        else:
            _batches.side_by_side(run, list(alike.values()))
        return {
            i: runners[i].assessed(batches, [found[i, at] for at in range(len(batches))])
            for i, batches in plans.items()
        }

    def _run(
        self, tally: Tally, jobs: list[_Job], thetas: np.ndarray, spacing: Spacing
    ) -> list[_Checked]:
        series, (width, bound, members, segment) = self._series, jobs[0][2]
        shifts = len(self.binding.used) * np.array([x[0] for x in jobs])
        chunks = series.chunks(np.array([x[2].members for x in jobs]), bound, tally, shifts)
        # A CPU has no use for the size of a job's work, which would give each design a program.
        each = layout.wide() and series.cost(width).of(len(members), series.steps)
        if (key := (width, segment, spacing)) not in self._models:
            self._models[key] = flattened(spacing.models(series, width, segment, self._ceiling))
        given = self._models[key], _batches.filled((thetas, chunks), _JOBS), len(jobs)
        found = by_replicate(
            *given, bytes_each=each * memory.itemsize(), with_means=self.with_means
        )
        results = [_Checked._make(x) for x in zip(*found, strict=True)][: len(jobs)]
        unsound = [i for i, x in enumerate(results) if not np.isfinite(x.value)]
        if unsound and settings.single():
            # A count can be too unlikely for float32 to hold.
            with doubled():
                again = self._run(tally, [jobs[i] for i in unsound], thetas[unsound], spacing)
            for i, result in zip(unsound, again, strict=True):
                results[i] = result
        return results
