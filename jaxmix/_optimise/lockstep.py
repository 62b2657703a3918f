"""Climbs on many data sets that take each of their steps together, in few calls of a program."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._hardware.memory import stored_bytes
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_sets import ClosedSets
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import OutOfRoom
from jaxmix._likelihood.open_replicates import Leg, OpenReplicates
from jaxmix._likelihood.tally import Tally
from jaxmix._optimise.batch import COPIES, Summits
from jaxmix._optimise.leaning import suspects
from jaxmix._optimise.newton import trust_region_newton
from jaxmix._optimise.search import (
    MOST_STEPS,
    Climb,
    Summit,
    bound_for,
    highest,
    reached,
    step_from,
)

# On more sites times periods, the kernels dwarf the calls, and a batch would take too long.
_LARGEST = 10_000
_MOST_AT_ONCE, _FEWEST_BATCHES = 32, 16


def suits(binding: Binding) -> bool:
    """Whether a model's refits gain from a `Lockstep`, and need no judgement that it lacks."""
    coefficients, small = binding.coefficients, len(binding.populations) <= _LARGEST
    return (
        binding.steps is not None and small and not (coefficients.effects or coefficients.ceilings)
    )


class Lockstep:
    """A `Climber` for an open model's replicates. One that meets trouble is left unsettled.

    The means of N cost one more pass, and are NaN for a replicate that needs an engine of its own.
    """

    def __init__(
        self,
        binding: Binding,
        max_abundance: int | None,
        batch_size: int | None,
        count: int,
        with_means: bool,
    ) -> None:
        # The exposed animals would need a tilt.
        with_means = with_means and binding.model.coverage is None
        self._replicates = self._outlook = OpenReplicates(binding, max_abundance, with_means)
        if with_means and (binding.reach != binding.last).any():
            self._outlook = OpenReplicates(binding, max_abundance, with_means, binding.reach)
        self.size = _batches.batch_size(batch_size, COPIES * stored_bytes(binding.tally.whole))
        if batch_size is None:
            self.size = min(self.size, _MOST_AT_ONCE, max(count // _FEWEST_BATCHES, 4))

    def refit(
        self, tally: Tally, starts: list[Vector], free: np.ndarray, trusting: bool
    ) -> Summits:
        """The highest climb on each replicate of a stacked tally."""
        count = len(tally.used) // len(self._replicates.binding.used)
        found: list[list[Summit]] = [[] for _ in range(count)]
        legs: dict[int, Leg] = {}
        for start in starts:
            legs = self._replicates.legs(tally, start, legs)
            climbs = [Climb(start, free, None, known, trusting) for known in found]
            self._finish(tally, climbs, legs)
            for i, climb in enumerate(climbs):
                assert climb.summit is not None
                found[i].append(self._vouched(climb.summit, free, legs.get(i)))
        best = [highest(each)._replace(settled=all(x.settled for x in each)) for each in found]
        fields = (np.array([getattr(x, name) for x in best]) for name in Summits._fields[:-1])
        means = {"mean": self._means(tally, best, legs)} if self._outlook.with_means else {}
        return Summits._make([*fields, means])

    def _vouched(self, summit: Summit, free: np.ndarray, leg: Leg | None) -> Summit:
        """A summit that its chosen bounds may have shaped is left unsettled."""
        if not (summit.settled and leg and leg.latest and leg.ascent.guarded):
            return summit
        lost, bounds = leg.latest.lost, leg.spacing.n_at(leg.latest.bounds)
        moves = suspects(summit, free, self._replicates.binding.coefficients, lost, bounds)
        return summit._replace(settled=not moves.size)

    def _means(self, tally: Tally, summits: list[Summit], legs: dict[int, Leg]) -> np.ndarray:
        ends = {i: (leg, summits[i].theta) for i, leg in legs.items() if summits[i].settled}
        found = self._outlook.means(tally, ends)
        blank = np.full(len(self._outlook.binding.populations), np.nan)
        return np.array([found.get(i, blank) for i in range(len(summits))])

    def _finish(self, tally: Tally, climbs: list[Climb], legs: dict[int, Leg]) -> None:
        while going := [i for i, x in enumerate(climbs) if x.summit is None]:
            wanted = {}
            for i in going:
                if i in legs and not self._replicates.outgrown(legs[i]):
                    wanted[i] = legs[i], climbs[i].point
                else:
                    climbs[i].tell(None)
            for i, found in self._replicates.passes(tally, wanted).items():
                try:
                    if (answer := self._replicates.answer(legs[i], found)) is not None:
                        climbs[i].tell(answer)
                except OutOfRoom:
                    climbs[i].tell(None)


def summits_of(
    sets: ClosedSets, starts: Sequence[list[Vector]], frees: Sequence[np.ndarray]
) -> list[list[Summit]]:
    """`climb` from each of each set's starts in turn, in float64 and with one update for all."""
    newton, found = trust_region_newton(), [list[Summit]() for _ in starts]
    projectors, steps = np.array([x @ x.T for x in frees]), np.zeros(len(starts), int)
    going, thetas = np.arange(len(starts)), np.array([x[0] for x in starts])
    states = newton.init(thetas)

    def ending(at: int, i: int) -> Summit | None:
        state = jax.tree.map(lambda x: x[at], states)
        ahead = (x for x in found[i] if bound_for(x, state, thetas[at], frees[i]))
        ended = state.done or steps[i] == MOST_STEPS
        return next(ahead, reached(state, int(steps[i])) if ended else None)

    while len(going):
        with np.errstate(all="ignore"):
            thetas, states = step_from(
                thetas, states, projectors[going], sets(going, thetas), False
            )
        steps[going] += 1
        stays, may_end = np.ones(len(going), bool), states.done | (steps[going] == MOST_STEPS)
        for at, i in enumerate(going.tolist()):
            if not (may_end[at] or found[i]) or (summit := ending(at, i)) is None:
                continue
            found[i].append(summit)
            stays[at], steps[i] = len(found[i]) < len(starts[i]), 0
            if stays[at]:
                thetas[at] = start = starts[i][len(found[i])]
                states = jax.tree.map(functools.partial(_put, at), states, newton.init(start))
        going, thetas, states = jax.tree.map(operator.itemgetter(stays), (going, thetas, states))
    return found


def _put(at: int, values: np.ndarray, value: Any) -> np.ndarray:
    values = values.copy()
    values[at] = value
    return values
