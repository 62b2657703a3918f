"""Whole climbs inside one compiled program, for jobs that need thousands of them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmix import _batches
from jaxmix._compile import Resident, compiled, doubled, hot, placed
from jaxmix._hardware import layout, memory, settings
from jaxmix._hardware.memory import stored_bytes
from jaxmix._kernels import exact
from jaxmix._kernels.special import is_single
from jaxmix._kernels.terms import tabulate
from jaxmix._likelihood import closed_posterior
from jaxmix._likelihood.blocks import blocks_first, rows_by_level
from jaxmix._likelihood.closed import Closed, Thinned
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import CRAMPED, FELT
from jaxmix._likelihood.tally import Tally
from jaxmix._likelihood.tiled import Tiled
from jaxmix._optimise import rounding
from jaxmix._optimise.newton import is_settled, trust_region_newton
from jaxmix._optimise.search import BETTER, MOST_STEPS, Summit, all_but_there, ascend, step_from

# Tabulating a replicate's counts takes about this many copies of them.
COPIES = 12


class Summits(NamedTuple):
    """A `Summit` for each job, with the posterior means of N there."""

    theta: Float[np.ndarray, "job coef"]
    loglik: Float[np.ndarray, " job"]
    gradient: Float[np.ndarray, "job coef"]
    information: Float[np.ndarray, "job coef coef"]
    steps: Int[np.ndarray, " job"]
    settled: Bool[np.ndarray, " job"]
    single: Bool[np.ndarray, " job"]
    means: Mapping[str, Float[np.ndarray, "job population"]]  # of N, and of the exposed animals

    def summit(self, job: int) -> Summit:
        theta, loglik, gradient, information, steps, settled, single = (x[job] for x in self[:-1])
        ends = int(steps), bool(settled)
        return Summit(theta, float(loglik), gradient, information, *ends, single=bool(single))


@functools.partial(hot, static_argnames="guarded", tuning="small")
def _climbs(
    shared: Closed, jobs: Any, count: Any, most_steps: Any, trusting: Any, guarded: bool
) -> Any:
    """`search.climb` for each job. If `guarded`, one that feels its bound on N is unsettled."""

    def climb(job: Any) -> Any:
        counts, start, free = job
        single = is_single(start)
        likelihood = _with_counts(shared, counts)

        def step(carry: tuple) -> tuple:
            theta, state, steps, _ = carry
            *found, lost = likelihood.derivatives(theta)
            return *step_from(theta, state, free, tuple(found), single), steps + 1, lost * guarded

        def foreseen(carry: tuple) -> Any:
            return trusting & (carry[2] > 1) & ~carry[1].done & all_but_there(carry[1], carry[0])

        def going(carry: tuple) -> Any:
            return ~(carry[1].done | (carry[3] > CRAMPED) | foreseen(carry)) & (
                carry[2] < most_steps
            )

        first = start, trust_region_newton().init(start), jnp.zeros((), int), 0 * start.sum()
        target, state, steps, lost = last = jax.lax.while_loop(going, step, first)
        theta, value, gradient, hessian = state.best
        there = foreseen(last)
        theta, gradient = jnp.where(there, target, theta), jnp.where(there, 0, gradient)
        settled = ((there & jnp.isfinite(value)) | is_settled(state, single)) & ~(lost > FELT)
        value = value - jnp.where(there, state.remaining, 0)

        def means(block: Any) -> Any:
            eta = likelihood.predictors(theta, block)
            tilted = closed_posterior.cumulants(likelihood, eta, block)
            return {
                k: exact.mean(f, jnp.zeros_like(eta["abundance"]))[1] for k, f in tilted.items()
            }

        return theta, -value, -gradient, hessian, steps, settled, likelihood.each(means)

    return layout.mapped(climb, jobs, _bytes_each(shared), count)


@functools.partial(compiled, tuning="small")
def _totals(shared: Closed, jobs: Any, count: Any, chosen: Any) -> Any:
    def total(job: Any) -> Any:
        return closed_posterior.total(_with_counts(shared, job[0]), job[1], chosen)

    # A batch in float32 is sized for half these bytes.
    return layout.mapped(total, jobs, 2 * _bytes_each(shared), count)


def _with_counts(shared: Closed, counts: Any) -> Closed:
    return eqx.tree_at(lambda x: x.blocks, shared, shared.blocks._replace(**counts))  # type: ignore[no-any-return]


def _bytes_each(likelihood: Closed) -> int:
    """What one replicate takes: its counts on the host and the device, and one block's work."""
    own = stored_bytes((likelihood.blocks.records, likelihood.blocks.terms))
    return COPIES * own + likelihood.working * memory.itemsize()


def _widened(likelihood: Closed, widths: Mapping[str, int]) -> tuple[Closed, np.ndarray]:
    """The likelihood with columns of zeros added, and where the real coordinates lie in it."""
    spans, columns, first = [], {}, 0
    places: list[int] = []
    for name, start, stop in likelihood.spans:
        own, room = likelihood.blocks.columns[name], widths.get(name, stop - start)
        columns[name] = np.pad(own, [(0, 0), (0, room - stop + start)] + [(0, 0)] * (own.ndim - 2))
        spans.append((name, first, first + room))
        places += range(first, first + stop - start)
        first += room
    blocks = likelihood.blocks._replace(columns=columns)
    # A CPU has no use for the size of a block's work, which would give each submodel a program.
    working = likelihood.working * layout.wide()
    wider = dataclasses.replace(likelihood, blocks=blocks, spans=tuple(spans), working=working)
    return wider, np.array(places, int)


class Climber:
    """Climbs a closed model's likelihood many times: from other starts, or on other counts.

    With the `widths` of a larger model's groups, it runs that model's program.
    """

    def __init__(
        self,
        engine: ClosedEngine,
        batch_size: int | None = None,
        widths: Mapping[str, int] | None = None,
        count: int = 256,
    ) -> None:
        self.engine, self._packed = engine, engine.everyone
        likelihood, self._places = _widened(self._packed.likelihood, widths or {})
        self._width = likelihood.spans[-1][2]
        blocks = likelihood.blocks
        self._own = {"records": blocks.records, "terms": blocks.terms}
        self._likelihood, self._resident = likelihood, (Resident(), Resident())
        self.size = _batches.batch_size(batch_size, _bytes_each(likelihood), count)

    @property
    def _shared(self) -> Closed:
        return self._resident[0](lambda: placed(self._likelihood))  # type: ignore[no-any-return]

    @property
    def _same_counts(self) -> Any:
        def repeated() -> Any:
            return placed(jax.tree.map(lambda x: x[None].repeat(self.size, 0), self._own))

        return self._resident[1](repeated)

    def _climbed(
        self, shared: Closed, counts: Any, starts: np.ndarray, free: np.ndarray, *options: Any
    ) -> Summits:
        count, at = len(starts), self._places
        wide = np.zeros((count, self._width))
        projector = np.zeros((count, self._width, self._width))
        wide[:, at], projector[:, at[:, None], at] = starts, free @ free.T
        # An accelerator climbs the padding too, so that must take no longer than the rest.
        jobs = counts, *_batches.filled((wide, projector), self.size)
        found = _climbs(shared, jobs, count, *options, guarded=self.engine.bound is None)
        theta, loglik, gradient, information, steps, settled, by_place = jax.tree.map(
            lambda x: x[:count], found
        )
        means = {name: self._packed.unpack(x) for name, x in by_place.items()}
        information, single = information[:, at[:, None], at], np.full(count, settings.single())
        return Summits(
            theta[:, at], loglik, gradient[:, at], information, steps, settled, single, means
        )

    def _run(
        self,
        shared: Closed,
        counts: Any,
        starts: np.ndarray,
        free: np.ndarray,
        steps: int,
        trusting: bool = False,
    ) -> Summits:
        found = self._climbed(shared, counts, starts, free, steps, trusting)
        if not (settings.single() and steps and free.size):
            return found
        # As in `climb`, only a peak that stands clear of rounding error is settled.
        clear, move = rounding.clear_peaks(found.gradient, found.information, free)
        theta, information = found.theta + move, found.information
        nudge = rounding.nudge(theta, free)
        again = self._climbed(shared, counts, theta + nudge, free, 1, False)
        clear[clear] = rounding.are_steady(
            nudge[clear], again.gradient[clear], again.information[clear], information[clear], free
        )
        gradient = found.gradient - (information @ move[..., None])[..., 0]
        return found._replace(theta=theta, gradient=gradient, settled=found.settled & clear)

    def at(self, theta: Vector) -> Mapping[str, np.ndarray]:
        """The posterior means on the engine's own counts."""
        free = np.zeros((len(theta), 0))
        found = self._run(self._shared, self._same_counts, theta[None], free, steps=0)
        return {name: x[0] for name, x in found.means.items()}

    def __call__(
        self,
        points: list[Vector],
        held: Mapping[int, float],
        watch: Callable[[float], None] | None = None,
    ) -> list[Summit]:
        """`ascend` from each point, on the engine's own counts."""
        coefficients = self.engine.binding.coefficients
        free, summits = coefficients.free(held), []
        for first in range(0, len(points), self.size):
            starts = np.array(
                [coefficients.moved(x, held) for x in points[first : first + self.size]]
            )
            found = self._run(self._shared, self._same_counts, starts, free, MOST_STEPS)
            summits += [found.summit(i) for i in range(len(starts))]
        if settings.single():
            # As in `ascend`, whatever is no clear peak is left to float64.
            unclear = [i for i, x in enumerate(summits) if not x.settled]
            with doubled():
                for i, x in zip(unclear, self([points[i] for i in unclear], held), strict=True):
                    summits[i] = x
        # Ceilings, on a coefficient or on N, call for judgement that the program does not have.
        elif (tiled := isinstance(self._likelihood, Tiled)) or coefficients.ceilings:
            for i in [i for i, x in enumerate(summits) if not x.settled]:
                end = ascend(self.engine, summits[i].theta, held, watch)
                # The program may have stopped beyond the room that there is to set out in.
                stuck = tiled and not np.isfinite(end.loglik)
                summits[i] = ascend(self.engine, points[i], held, watch) if stuck else end
        return summits

    def _counted(self, shared: Closed, tally: Tally) -> tuple[Closed, Any]:
        """The likelihood with the table of a stacked tally, and a whole batch of its counts."""
        binding, members = self.engine.binding, self._packed.members
        count = len(tally.used) // len(binding.used)
        rows = rows_by_level(binding, members)["visit"]
        shifts = len(binding.used) * np.arange(count)[:, None, None, None]
        records = tally.records(np.where(rows >= 0, rows + shifts, -1).reshape(-1, *rows.shape[1:]))
        records = jax.tree.map(
            lambda x: x.reshape(count, -1, *x.shape[1:]), blocks_first(records, 3)
        )

        totals = np.moveaxis(records.total, 2, 0).reshape(rows.shape[1], -1).astype(np.int64)
        is_exact = isinstance(shared, Thinned) and shared.bound is None
        terms, ratios = tabulate(totals if is_exact else totals.max(axis=0, keepdims=True))
        if is_exact:
            shared = dataclasses.replace(shared, ratios=ratios)  # type: ignore[call-arg]
        terms = jax.tree.map(lambda x: x.reshape(count, *members.shape), terms)
        return shared, _batches.filled({"records": records, "terms": terms}, self.size)

    def totals(self, tally: Tally, thetas: np.ndarray) -> closed_posterior.Total:
        """That of each replicate of a stacked tally, at its own coefficients and in float64."""
        shared, counts = self._counted(self._likelihood, tally)
        wide = np.zeros((self.size, self._width))
        wide[: len(thetas), self._places] = thetas
        found = _totals(shared, (counts, wide), len(thetas), self._packed.members >= 0)
        *sums, gradient = (np.asarray(x)[: len(thetas)] for x in found)
        return closed_posterior.Total._make([*sums, gradient[:, self._places]])

    def refit(
        self, tally: Tally, starts: list[Vector], free: np.ndarray, trusting: bool
    ) -> Summits:
        """The highest climb on each replicate of a stacked tally."""
        shared, counts = self._counted(self._shared, tally)
        count = len(tally.used) // len(self.engine.binding.used)
        best = self._run(shared, counts, np.tile(starts[0], (count, 1)), free, MOST_STEPS, trusting)
        for start in starts[1:]:
            found = self._run(
                shared, counts, np.tile(start, (count, 1)), free, MOST_STEPS, trusting
            )
            better = found.loglik > best.loglik + BETTER
            best = jax.tree.map(
                lambda a, b, x=better: np.where(x.reshape(-1, *[1] * (a.ndim - 1)), a, b),
                found,
                best,
            )
        return best
