"""Runs an open model's programs over all its sites, on bounds that follow what they find."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._compile import in_float64
from jaxmix._likelihood import bounds
from jaxmix._likelihood.emission import Chunk
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.series import Series

# A program of one chunk and its members. Its result has the fields `value`, `lost` and `occupied`.
Program = Callable[[Open, Chunk, np.ndarray], Any]

# One thread more than there are cores covers the time that each spends in Python.
_THREADS = min(os.cpu_count() or 1, 8) + 1


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """The threads of one process: a fork has none of its parent's."""
    return concurrent.futures.ThreadPoolExecutor(_THREADS)


class Pass(NamedTuple):
    """One program's results on every batch."""

    batches: list[bounds.Batch]
    results: list[Any]
    value: float
    lost: np.ndarray  # by site
    needs: np.ndarray  # by site
    narrow: bool  # whether some site loses too much on a bound that could be wider

    def total(self, field: str) -> np.ndarray:
        """The sum of one field over the batches."""
        return np.sum([getattr(result, field) for result in self.results], axis=0)

    def by_site(self, read: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Something that each result has for each member, put in the sites' order."""
        parts = [read(result) for result in self.results]
        values = np.full((len(self.lost) + 1, *parts[0].shape[1:]), np.nan)
        for batch, part in zip(self.batches, parts, strict=True):
            values[batch.members] = part
        return values[:-1]


class Runner:
    """A series with the bound that each of its sites is thought to need."""

    def __init__(self, series: Series, planner: bounds.Planner, needs: np.ndarray) -> None:
        self.series, self.planner, self.needs = series, planner, needs
        self._compiled: set[int] = set()
        self._batches: list[bounds.Batch] = []
        self._inputs: dict[int, tuple[Open, Chunk]] = {}
        self._parts: dict[bytes, Runner] = {}
        self._frozen = False

    def part(self, wanted: np.ndarray) -> "Runner":
        """A runner for some of the sites. Each stays on its grid, so its results are the same."""
        batches = self._plan()
        if (key := wanted.tobytes()) not in self._parts:
            part = self._parts[key] = Runner(self.series, self.planner, self.needs)
            part._compiled, part._frozen = self._compiled, True
            for width, bound, size in dict.fromkeys(
                (x.width, x.bound, len(x.members)) for x in batches
            ):
                members = np.concatenate([x.members for x in batches if x.width == width])
                members = members[(members >= 0) & wanted[members]]
                members = np.pad(members, (0, -len(members) % size), constant_values=-1)
                part._batches += [bounds.Batch(width, bound, x) for x in members.reshape(-1, size)]
        return self._parts[key]

    def _plan(self) -> list[bounds.Batch]:
        """The batches in hand, unless one has become too narrow or others would be much faster."""
        if self._frozen:
            return self._batches
        sites, needs = self.series.sites, np.append(self.needs.clip(max=self.planner.ceiling), 0)
        new, old = self.planner.plan(sites, self.needs[sites]), self._batches
        enough = all((needs[batch.members] <= batch.bound).all() for batch in old)
        if not (old and enough and bounds.cost(new) > 0.85 * bounds.cost(old)):
            self._batches, self._inputs, self._parts = new, {}, {}
        return self._batches

    def once(self, program: Program) -> Pass:
        """Run a program on the bounds as they stand."""
        series, batches = self.series, self._plan()

        @in_float64
        def run(i: int) -> Any:
            width, bound, members = batches[i]
            if i not in self._inputs:
                self._inputs[i] = series.argument(width), series.chunk(members, bound)
            return jax.tree.map(np.asarray, program(*self._inputs[i], members))

        # Threads overlap both compilation and the kernels' serial parts. Only one batch of a new
        # width runs at first, so that no program is compiled twice.
        leaders = {batch.width: i for i, batch in enumerate(batches)}
        waiting = [
            b.width not in self._compiled and leaders[b.width] != i for i, b in enumerate(batches)
        ]
        self._compiled.update(leaders)
        done: dict[int, Any] = {}
        if _batches.has_cores():
            for wave in (False, True):
                todo = [i for i, waits in enumerate(waiting) if waits == wave]
                done.update(zip(todo, _pool(os.getpid()).map(run, todo), strict=True))
        else:
            done = {i: run(i) for i in range(len(batches))}
        results = [done[i] for i in range(len(batches))]

        lost, needs, narrow = np.zeros(len(self.needs) + 1), np.append(self.needs, 0), False
        for (width, bound, members), result in zip(batches, results, strict=True):
            lost[members] = np.nan_to_num(result.lost, nan=1, posinf=1)
            needs[members] = bounds.needed(result.occupied, lost[members], self.planner.cheap)
            leaky = lost[members[members >= 0]] > bounds.tolerance(width, self.planner.cheap)
            narrow |= bool(bound < self.planner.ceiling and leaky.any())
        value = float(sum(result.value for result in results))
        return Pass(batches, results, value, lost[:-1], needs[:-1], narrow)

    def settled(self, program: Program) -> Pass:
        """Run a program, again and again if need be, until no bound is too narrow."""
        while (found := self.once(program)).narrow:
            self.needs = np.maximum(self.needs, found.needs)
        return found
