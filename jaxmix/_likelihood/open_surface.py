"""The `Surface` of an open model."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxmix._compile import hot_products
from jaxmix._hardware import layout
from jaxmix._likelihood import bounds, slots
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.emission import Chunk
from jaxmix._likelihood.open import ChunkScores, Open
from jaxmix._likelihood.open_engine import OpenEngine
from jaxmix._likelihood.planner import FINE_LADDER, Batch, Planner, bounds_in
from jaxmix._likelihood.runner import Pass, Runner, Sharded, stacked
from jaxmix._likelihood.series import Series
from jaxmix._likelihood.surface import Eta, Places, Pure, Scores, gathered, scattered


class Placed(NamedTuple):
    """A chunk whose predictors are still to be filled in."""

    chunk: Chunk
    members: Int[Any, "... site"]
    places: Places
    reads: Places  # for the dynamics: (#step, #site), cut short where they do not vary
    writes: Places  # the same at full length

    def filled(self, xp: Any, eta: Eta) -> Chunk:
        """The chunk with these predictors as its offsets."""
        offsets, steps = (gathered(xp, eta, x) for x in (self.places, self.reads))
        return self.chunk._replace(offsets=offsets, step_offsets=steps)


@final
class PureOpen(Pure):
    """For each width of grid, its chunks stacked along a first axis."""

    groups: tuple[tuple[Open, Placed], ...]

    @property
    def widest(self) -> int:
        return max(int(placed.chunk.bound.max()) for _, placed in self.groups)

    def __call__(self, eta: Eta) -> Scores:
        parts = []
        for model, placed in self.groups:
            found = jax.lax.map(model.scores, placed.filled(jnp, eta))
            slopes = jax.tree.map(jnp.zeros_like, dict(eta))
            for values, places in ((found.slopes, placed.places), (found.steps, placed.writes)):
                for name, at in places.items():
                    slopes[name] += scattered(values[name], at, len(eta[name]))
            ends = (scattered(x, placed.members, self.units) for x in (found.by_site, found.lost))
            parts.append(Scores(next(ends), slopes, next(ends)))
        return jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)  # type: ignore[no-any-return]


_scores = hot_products(lambda model, chunks: layout.mapped(model.scores, chunks))


class OpenSurface:
    """Sites share their transitions wherever their predictors must be the same.

    The groups that are `apart` may be given other values at every site.
    """

    _least: Any = 0  # each site's bound

    def __init__(
        self, binding: Binding, max_abundance: int | None, apart: frozenset[str] = frozenset()
    ) -> None:
        engine = OpenEngine(binding, max_abundance)
        self.ceiling, self._bound = engine.ceiling, engine.bound
        dynamics, sites = binding.model.dynamics, len(binding.origins)
        assert dynamics is not None and binding.steps is not None
        groups = (*dynamics._groups(), *binding.abundance._groups() * dynamics._needs_mean())
        shape = (sites, len(binding.steps) // sites)
        self._rows, examples = {}, {}
        for name in (group.name for group in groups):
            example = _examples(binding, name, name in apart)
            self._rows[name], examples[name] = (
                np.broadcast_to(x.reshape(sites, -1), shape)
                for x in (np.arange(len(example)), example)
            )
        # With the number of an example row as its offset, a series finds what can be shared.
        steps = {name: 1.0 + x[None] for name, x in examples.items()}
        spans = tuple((name, 0, 0) for name in binding.coefficients.predictors)
        self.series = Series(binding, binding.last, steps, spans)
        self._runner: Runner | None = None
        self._placed: dict[bytes, dict[tuple[bytes, int], Placed]] = {}
        self._widest, self._covered = self.ceiling, np.zeros(sites, dtype=int)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runner": None, "_placed": {}}

    def _place(self, batch: Batch) -> Placed:
        members, chunk = batch.members, self.series.chunk(batch.members, batch.bound)
        reads = {name: x.astype(int) - 1 for name, x in chunk.step_offsets.items()}
        steps = self.series.generations
        writes = {
            name: np.where(chunk.active, rows[members].T.repeat(steps, axis=0), -1)
            for name, rows in self._rows.items()
        }
        columns, step_columns = jax.tree.map(lambda x: x[:0], (chunk.columns, chunk.step_columns))
        bare = chunk._replace(
            columns=columns, offsets={}, step_columns=step_columns, step_offsets={}
        )
        return Placed(bare, members, self.series.places(members), reads, writes)

    def _first(self, eta: Eta) -> Runner:
        binding = self.series.binding
        needs = bounds.guess(binding.at(eta), np.zeros(binding.coefficients.n_fixed))
        needs = needs if self._bound is None else np.full_like(needs, self._bound)
        return Runner(self.series, Planner(self.series, self.ceiling), needs)

    def _run(self, eta: Eta, only: np.ndarray | None = None) -> tuple[Pass, list[Placed]]:
        runner = self._runner = self._runner or self._first(eta)
        if only is not None and (only & (self.series.last >= 0)).any():
            runner = runner.part(only)
        before, now = self._placed.get(part := b"" if only is None else only.tobytes(), {}), {}

        def placed(batch: Batch) -> Placed:
            if (key := (batch.members.tobytes(), batch.bound)) not in now:
                now[key] = before.get(key) or self._place(batch)
            return now[key]  # type: ignore[no-any-return]

        def program(model: Open, batches: list[Batch]) -> ChunkScores:
            return _scores(model, stacked([placed(x).filled(np, eta) for x in batches]))  # type: ignore[no-any-return]

        found, self._placed[part] = runner.once(Sharded(program, eta)), now
        if only is None:
            self._widest = max(batch.bound for batch in found.batches)
        return found, [placed(x) for x in found.batches]

    def __call__(self, eta: Eta, only: np.ndarray | None = None) -> Scores:
        found, placed = self._run(eta, only)
        slopes = {}
        for name, x in eta.items():
            pairs = [
                (places[name].ravel() + 1, values[name].ravel())
                for own, result in zip(placed, found.results, strict=True)
                for places, values in ((own.places, result.slopes), (own.writes, result.steps))
                if name in places
            ]
            at, values = map(np.concatenate, zip(*pairs, strict=True))
            slopes[name] = np.bincount(at, values, len(x) + 1)[1:]
        by_site = np.where(self.series.last >= 0, found.by_site(lambda x: x.by_site), 0)
        return Scores(by_site, slopes, found.lost)

    def each(self, jobs: Iterable[tuple[Eta, np.ndarray | None]]) -> Iterator[Scores]:
        return itertools.starmap(self, jobs)

    def settle(self, eta: Eta, narrowing: bool = False) -> bool:
        changed, self._runner = False, self._runner or self._first(eta)
        while self._bound is None:
            found = self._run(eta)[0]
            if not np.isfinite(found.value):
                break
            keep = self._least if narrowing and not found.narrow else self._runner.needs
            self._runner.needs = np.maximum(keep, found.needs)
            if not found.narrow:
                break
            changed = True
        return changed

    def cover(self, etas: list[Eta]) -> None:
        for eta in etas:
            self.settle(eta, narrowing=True)
            assert self._runner is not None
            self._covered = self._runner.needs = np.maximum(self._covered, self._runner.needs)

    def batches(self, room: float) -> list[Batch]:
        """The sites, dealt for a program that is compiled whole."""
        assert self._runner is not None
        series, needs = self.series, (room * self._runner.needs).astype(int)
        planner = Planner(series, self.ceiling, ladder=FINE_LADDER)
        return planner.snug(series.sites, needs[series.sites])

    def pure(self, room: float = 1.25) -> PureOpen:
        by_shape: dict[tuple[int, int], list[Placed]] = {}
        for batch in self.batches(room):
            by_shape.setdefault((batch.width, batch.segment), []).append(self._place(batch))
        groups = tuple((self.series.model(*key), stacked(x)) for key, x in by_shape.items())
        return PureOpen(len(self.series.last), groups)

    def bounds(self) -> Int[np.ndarray, " unit"]:
        assert self._runner is not None
        return bounds_in(self._runner.batches(), len(self.series.last))

    def widen(self, least: Int[np.ndarray, " unit"]) -> None:
        assert self._runner is not None
        self._least = np.maximum(self._least, least)
        self._runner.needs = np.maximum(self._runner.needs, self._least)

    def widest(self) -> int | None:
        return self._widest


def _examples(binding: Binding, name: str, apart: bool) -> Int[np.ndarray, " row"]:
    """For each row of a predictor, one that has the same value whatever the coefficients."""
    predictor = binding.coefficients.predictors[name]
    if apart:
        return np.arange(len(predictor.used))
    columns = [*predictor.columns.round(12), predictor.offset]
    for effect in binding.coefficients.effects:
        if effect.group.name == name:
            columns += [effect.loadings.level, *effect.loadings.slopes]
    pattern, example = slots.patterns(columns, predictor.used)
    return example[pattern]
