"""Runs an open model's programs over all its sites, on bounds that follow what they find."""

import functools
import operator
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._compile import doubled, flattened, placed
from jaxmix._hardware import cluster, devices, memory, settings
from jaxmix._hardware.memory import stored_bytes
from jaxmix._likelihood import bounds, planner
from jaxmix._likelihood.emission import Chunk
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.planner import Batch, Planner
from jaxmix._likelihood.series import Series

# A program of one chunk and its members. Its result has the fields `value`, `lost` and `occupied`.
Program = Callable[[Open, Chunk, np.ndarray], Any]


class Sharded(NamedTuple):
    """A hot program of batches of one shape, one for each device, whose results it stacks."""

    run: Callable[[Open, list[Batch]], Any]
    point: Any  # which sum it is and where it is evaluated, for a cluster to compare

    def __call__(self, model: Open, batches: list[Batch]) -> Any:
        """A count can be too unlikely for float32 to hold. Only its chunk then needs float64."""
        found = self.run(model, batches)
        if settings.single() and not np.isfinite(found.value).all():
            with doubled():
                return self.run(model, batches)
        return found


def stacked(trees: list[Any]) -> Any:
    """Some chunks, or the like, as the jobs of a `Sharded` program."""
    return jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else np.asarray(x[0])[None], *trees)


class Pass(NamedTuple):
    """One program's results on every batch."""

    batches: list[Batch]
    results: list[Any]
    value: float
    lost: np.ndarray  # by site
    needs: np.ndarray  # by site
    narrow: bool  # whether some site loses too much on a bound that could be wider

    def total(self, field: str) -> np.ndarray:
        """The sum of one field over the batches."""
        return np.sum([getattr(result, field) for result in self.results], axis=0)

    @property
    def bounds(self) -> np.ndarray:
        """Each site's bound."""
        return planner.bounds_in(self.batches, len(self.lost))

    def by_site(self, read: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Something that each result has for each member, put in the sites' order."""
        parts = [read(result) for result in self.results]
        values = np.full((len(self.lost) + 1, *parts[0].shape[1:]), np.nan)
        for batch, part in zip(self.batches, parts, strict=True):
            values[batch.members] = part
        return values[:-1]


class Runner:
    """A series, or some of its `sites`, with the bound that each is thought to need."""

    def __init__(self, series: Series, planner: Planner, needs: np.ndarray) -> None:
        self.series, self.planner, self.needs, self.sites = series, planner, needs, series.sites
        self._compiled: set[int] = set()
        self._batches: list[Batch] = []
        self._inputs: dict[Any, Any] = {}
        self._hardware: Any = None
        self._planned = needs
        self._parts: dict[bytes, Runner] = {}
        self._frozen = False

    def part(self, wanted: np.ndarray) -> "Runner":
        """A runner for some of the sites. Each stays on its grid, so its results are the same."""
        batches = self.batches()
        if (key := wanted.tobytes()) not in self._parts:
            part = self._parts[key] = Runner(self.series, self.planner, self.needs)
            part._compiled, part._frozen = self._compiled, True
            for like in {x.width: x for x in batches}.values():
                size = len(like.members)
                members = np.concatenate([x.members for x in batches if x.width == like.width])
                members = members[(members >= 0) & wanted[members]]
                members = np.pad(members, (0, -len(members) % size), constant_values=-1)
                part._batches += [like._replace(members=x) for x in members.reshape(-1, size)]
        return self._parts[key]

    def held_to(self, batches: list[Batch]) -> "Runner":
        """A runner that keeps to the batches of an earlier pass."""
        new = Runner(self.series, self.planner, self.needs)
        new._batches, new._frozen = batches, True
        return new

    def batches(self) -> list[Batch]:
        """The batches in hand, unless one has become too narrow or others would be much faster."""
        if self._frozen:
            return self._batches
        sites, needs = self.sites, np.append(self.needs.clip(max=self.planner.ceiling), 0)
        hardware = devices.chosen(), settings.single(), memory.room()
        old, self._hardware = self._batches if hardware == self._hardware else [], hardware
        if old and np.array_equal(needs, self._planned):
            return old
        enough = bool(old) and all((needs[batch.members] <= batch.bound).all() for batch in old)
        if enough and self.planner.is_narrowest(max(batch.width for batch in old)):
            return old
        new, self._planned = self.planner.plan(sites, self.needs[sites]), needs
        if not (enough and planner.cost(new) > 0.85 * planner.cost(old)):
            self._batches, self._inputs, self._parts = new, {}, {}
        return self._batches

    def chunk(self, batch: Batch) -> Chunk:
        """The data of one of the batches in hand."""
        if id(batch) not in self._inputs:
            self._inputs[id(batch)] = self.series.chunk(batch.members, batch.bound)
        return self._inputs[id(batch)]  # type: ignore[no-any-return]

    def jobs(self, batches: list[Batch]) -> Any:
        """Their chunks for a `Sharded` program. They stay on the devices if all of them fit."""
        key = settings.single(), *map(id, batches)
        if (found := self._inputs.get(key)) is None:
            found = self.series.chunks(np.array([x.members for x in batches]), batches[0].bound)
            if stored_bytes(found) // len(batches) * len(self._batches) < memory.room() // 8:
                found = self._inputs[key] = flattened(placed(found, sharded=len(batches) > 1))
        return found

    def _results(self, program: Program | Sharded, batches: list[Batch]) -> list[Any]:
        sharded = isinstance(program, Sharded)
        ways = len(devices.chosen()) if sharded and len(batches) > 1 else 1
        by_width: dict[int, list[int]] = {}
        for i, batch in enumerate(batches):
            by_width.setdefault(batch.width, []).append(i)
        groups = [x[i : i + ways] for x in by_width.values() for i in range(0, len(x), ways)]
        run = functools.partial(self._run, program, batches, ways)
        done: dict[int, Any] = {}
        if isinstance(program, Sharded) and cluster.shares(len(groups)):
            done = run(cluster.mine(groups))
            plan = [(x.width, x.bound, zlib.crc32(x.members.tobytes())) for x in batches]
            for part in cluster.parts_of_sum((plan, program.point), done) or ():
                done |= part
        done |= run([x for x in groups if x[0] not in done])
        return [done[i] for i in range(len(batches))]

    def _run(
        self, program: Program | Sharded, batches: list[Batch], ways: int, own: list[list[int]]
    ) -> dict[int, Any]:
        """The results of some groups of batches, by each batch's number."""

        def run(group: list[int]) -> dict[int, Any]:
            first = batches[group[0]]
            model = self.series.argument(first.width, first.segment)
            if not isinstance(program, Sharded):
                found = program(model, self.chunk(first), first.members)
                return {group[0]: jax.tree.map(np.asarray, found)}
            found = program(model, [batches[i] for i in group] + [first] * (ways - len(group)))
            return {i: jax.tree.map(operator.itemgetter(at), found) for at, i in enumerate(group)}

        # Threads overlap both compilation and the kernels' serial parts. Only one batch of a new
        # width runs at first, so that no program is compiled twice.
        leaders = {batches[x[0]].width: x for x in own}
        ready = [x for x in own if (w := batches[x[0]].width) in self._compiled or leaders[w] is x]
        waves = [ready, [x for x in own if x not in ready] if len(ready) < len(own) else []]
        self._compiled.update(leaders)
        if any(self.planner.goes_alone(batches[x[0]]) for x in leaders.values()):
            waves = [[x] for x in own]
        found = [each for wave in waves for each in _batches.side_by_side(run, wave)]
        return {i: x for each in found for i, x in each.items()}

    def once(self, program: Program | Sharded) -> Pass:
        """Run a program on the bounds as they stand."""
        batches = self.batches()
        return self.assessed(batches, self._results(program, batches))

    def assessed(self, batches: list[Batch], results: list[Any]) -> Pass:
        """Some results, with what they show about the bounds."""
        lost, needs, narrow = np.zeros(len(self.needs) + 1), np.append(self.needs, 0), False
        for (width, bound, members, _), result in zip(batches, results, strict=True):
            lost[members] = np.where(np.isfinite(result.lost), result.lost, 1)
            needs[members] = bounds.needed(result.occupied, lost[members], self.planner.cheap)
            leaky = lost[members[members >= 0]] > bounds.tolerance(width, self.planner.cheap)
            narrow |= bool(bound < self.planner.ceiling and leaky.any())
        value = float(sum(result.value for result in results))
        return Pass(batches, results, value, lost[:-1], needs[:-1], narrow)

    def settled(self, program: Program | Sharded) -> Pass:
        """Run a program, again and again if need be, until no bound is too narrow."""
        while (found := self.once(program)).narrow:
            self.needs = np.maximum(self.needs, found.needs)
        return found
