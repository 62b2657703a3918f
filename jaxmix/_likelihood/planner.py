"""Deals an open model's sites into chunks, by the bounds that they need and the memory budget.

A site's cost grows with the square of its bound, and most sites need far less than the busiest.
Each width of grid is a program to compile, though, so widths come from a short ladder, and sites
are spread over only as many rungs as pay for themselves.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmix import _batches
from jaxmix._errors import counted
from jaxmix._hardware import devices, layout, memory, settings
from jaxmix._kernels.shapes import round_up
from jaxmix._likelihood.bounds import LADDER
from jaxmix._likelihood.series import Series
from jaxmix._likelihood.spacing import Spacing

# For a function that is compiled whole, and so gains nothing by sharing widths with others.
FINE_LADDER = tuple(sorted({*LADDER, 80, 96, 112, 192, 320, 384, 448, 640, 768, 896, 1280}))
# For many fits, over which more programs pay for themselves, if each has so many sites and periods.
_CLOSE_LADDER, _CLOSE_FROM = tuple(sorted({*LADDER, 48, 96, 192, 384, 768})), 2000

# A grid that a fit may set out on. Once another is compiled, this one would save too little.
_HALFWAY = 48
# By how much a guess may miss a narrow grid, and yet be tried on it.
_SLACK = {LADDER[0]: 1.25, _HALFWAY: 1.1}

_LARGE = 50_000  # the sites times periods from which the close ladder pays in a single fit
_BYTES = 8  # of a number: even in float32, any chunk may have to be run again in float64
_ACCELERATOR_CELLS = 1 << 19  # in one chunk's distributions of N
# In one matrix for each site of a chunk. Those for survivors are built row by row, in the cache.
_MATRIX_CELLS, _SURVIVOR_CELLS = 1 << 21, 1 << 18
# Each chunk builds its own matrix for survivors, in about the time that so many sites' steps take.
_BUILDING, _MOST_SHARING = 128, 32
_FEW_SITES, _FEW_STEPS = 8, 16  # below these, matrix products slow down, and segments save nothing
_CHEAP = 128  # the widest grid on which it costs little to lose next to nothing
_LINEAR_COST = 200  # the work for each N beside the matrix products, in columns of a matrix
_WORTHWHILE = 0.15  # the share of the work that one more rung must save
_LEAST_WORK = 2e6  # below this, compiling a rung takes longer than all that it would save
_MOST_WASTE = 4e7  # the saving beyond which a rung always pays for its compilation


class Batch(NamedTuple):
    """Sites that are worked on together; -1 marks padding."""

    width: int
    bound: int
    members: Int[np.ndarray, " site"]
    segment: int = 0  # the most steps that a pass keeps at once; 0 for all


def _share() -> int:
    """The numbers that each of the chunks in hand may take."""
    return memory.room() // _batches.chunks_at_once() // _BYTES


def _kept(steps: int, segment: int) -> int:
    """How many steps' worth a pass keeps: one segment, and the start of each of the others."""
    return 2 * segment + steps // segment if segment else steps


def _work(width: int) -> int:
    return width * (width + _LINEAR_COST)


def cost(batches: list[Batch]) -> int:
    """The work of one step of these batches, in multiplications."""
    return sum(len(batch.members) * _work(batch.width) for batch in batches)


def bounds_in(batches: list[Batch], sites: int) -> Int[np.ndarray, " site"]:
    """Each site's bound; 0 for one that is in none of them."""
    found = np.zeros(sites + 1, int)
    for batch in batches:
        found[batch.members] = batch.bound
    return found[:-1]


class Planner:
    """Deals sites into batches. It keeps to the rungs that it has used, which are compiled."""

    _spacing, _halfway = Spacing(), False  # for a pickle that has none

    def __init__(
        self,
        series: Series,
        ceiling: int,
        chunk_cells: int | None = None,
        ladder: tuple[int, ...] = LADDER,
        repeated: bool = False,
        spacing: Spacing | None = None,
        halfway: bool = False,
    ) -> None:
        self._spacing = spacing or Spacing()
        self._close = repeated and len(series.last) * series.periods >= _CLOSE_FROM
        self.cheap = 0 if self._close else _CHEAP
        self.ceiling, self._dense = ceiling, series.matrices_by_site
        sites = len(series.last)
        top = -(-(ceiling + 1) // 32) * 32
        self._bits = 1 if ladder is LADDER else 5
        # The narrowest grid is for when every site fits it: beside wider ones it saves little.
        self._floor = LADDER[1]
        self._set_sizes = dict[int, int]()
        if self._close and self._spacing.fineness is not None:
            # Twice the width reaches five times as far, so more rungs would not pay. Most sites
            # then fit the narrowest, where larger chunks have less overhead. Those are cut to
            # hold, with little padding, the sites that one chunk on the next rung leaves.
            chunk_cells = 1024
            rest = max(sites - chunk_cells // LADDER[1], 48)
            self._set_sizes = {LADDER[0]: math.ceil(rest / math.ceil(rest / 48))}
        elif self._close:
            ladder, chunk_cells = _CLOSE_LADDER, 768
        elif ladder is LADDER and sites * series.periods >= _LARGE:
            ladder, self._floor = _CLOSE_LADDER, LADDER[0]
        elif halfway:
            ladder, self._halfway = tuple(sorted({*ladder, _HALFWAY})), True
        if chunk_cells is None:
            # On so narrow a grid, a second thread costs more than half of a chunk would take.
            self._set_sizes = dict.fromkeys(self._narrow(), 128)
        self._ladder = np.array([*(width for width in ladder if width < top), top])
        # Small chunks follow the sites' needs closely, and large ones have less overhead.
        self._sites, self._chunk_cells = sites, chunk_cells or (2048 if sites <= 256 else 4096)
        self._rungs: set[int] = set(self._ladder.tolist()) if self._close else set()
        self._series, self._shapes, self._allowed = series, dict[int, tuple[int, int]](), 0
        self._hardware: Any = None

    def _narrow(self) -> tuple[int, ...]:
        return (LADDER[0], _HALFWAY) if self._halfway else (LADDER[0],)

    def afresh(self) -> "Planner":
        """A copy whose plans do not bear on this one's."""
        self._refresh()
        new = copy.copy(self)
        new._rungs = set(self._rungs)
        return new

    def _fastest(self, width: int) -> int:
        """The sites in a chunk, memory aside."""
        sites = -(-self._sites // max(len(devices.chosen()), int(self._series.kind.max()) + 1))
        if layout.wide():
            return round_up(min(_ACCELERATOR_CELLS // width, sites), bits=self._bits, least=8)
        least = 4 if self._close else 8
        if self._series.survivors and not self._dense and width > _CHEAP:
            least = max(least, min(_BUILDING // max(self._series.steps, 1), _MOST_SHARING))
        fitting = round_up(self._chunk_cells // width, bits=1, least=least)
        fitting = self._set_sizes.get(width, fitting)
        if self._dense:
            own = self._series.survivors and not self._series.shared
            cells = _SURVIVOR_CELLS if own else _MATRIX_CELLS
            fitting = min(fitting, max(cells // (self._dense * width**2), 1))
        return min(fitting, round_up(sites, bits=self._bits, least=8))

    def _shape(self, width: int) -> tuple[int, int]:
        """The sites in a chunk and the steps in a segment. Sites give way first, down to a few."""
        if width not in self._shapes:
            room, cost, steps = _share(), self._series.cost(width), self._series.steps
            size, segment = self._fastest(width), 0
            while size > 1 and cost.of(size, _kept(steps, segment)) > room:
                if size <= _FEW_SITES and not segment and steps > _FEW_STEPS:
                    segment = math.isqrt(steps)
                else:
                    size = 1 << ((size - 1).bit_length() - 1)  # the next power of 2 down
            if cost.of(size, steps) > room and steps > _FEW_STEPS:
                segment = math.isqrt(steps)
            self._shapes[width] = size, segment
        return self._shapes[width]

    def _refresh(self) -> None:
        """Forget the shapes if they were for other hardware: a fit outlives its settings."""
        now = settings.current(), memory.room(), _batches.chunks_at_once()
        if now != self._hardware:
            self._hardware, self._shapes, self._allowed = now, {}, 0

    def _size(self, width: int) -> int:
        return self._shape(width)[0]

    def _width_for(self, needs: Any) -> Any:
        """The narrowest rung that holds each bound, or else the ceiling."""
        return self._ladder[np.searchsorted(self._ladder, np.minimum(needs, self.ceiling) + 1)]

    def least_bytes(self, need: int) -> int:
        """The memory that one site takes on a bound, with as few steps kept as can be."""
        steps, cost = self._series.steps, self._series.cost(int(self._width_for(need)))
        return _BYTES * cost.of(1, _kept(steps, math.isqrt(steps) * (steps > _FEW_STEPS)))

    def require(self, need: int) -> None:
        """Refuse a bound on which even one site would not fit the memory budget."""
        width = int(self._width_for(need))
        self._refresh()
        if width <= self._allowed:
            return
        memory.require(
            self.least_bytes(need),
            f"An open model with room for {int(self._spacing.n_at(width - 1)):,} animals at a "
            f"site, over {counted(self._series.steps, 'step')},",
            "Leave out the sites with the largest counts, or take fewer periods.",
        )
        self._allowed = width

    def goes_alone(self, batch: Batch) -> bool:
        """Whether a chunk needs more than its share of the budget, so none can run beside it."""
        kept = _kept(self._series.steps, batch.segment)
        return len(batch.members) == 1 and self._series.cost(batch.width).of(1, kept) > _share()

    def _batch(self, width: int, members: np.ndarray) -> Batch:
        return Batch(width, min(width - 1, self.ceiling), members, self._shape(width)[1])

    def _deal(self, rungs: set[int], fits: np.ndarray) -> list[tuple[int, int, int]]:
        """Each batch's width and its slice of the sites, which are in falling order of need."""
        batches, first, widths = [], 0, sorted(rungs)
        while first < len(fits):
            width = next(width for width in widths if width >= fits[first])
            batches.append((width, first, first + self._size(width)))
            first += self._size(width)
        return batches

    def _cost(self, rungs: set[int], fits: np.ndarray) -> float:
        return sum((stop - first) * _work(w) for w, first, stop in self._deal(rungs, fits))

    def is_narrowest(self, width: int) -> bool:
        """Whether no plan would move sites from this width to a narrower one."""
        if self._halfway and width == _HALFWAY:
            return LADDER[0] not in self._rungs
        return bool(width == self._ladder[0])

    def trimmed(self, needs: Int[np.ndarray, " site"], seen: int) -> Int[np.ndarray, " site"]:
        """Guesses are generous. One that just misses a narrow grid would compile a second."""
        for width in self._narrow():
            if needs.max() < _SLACK[width] * width and seen < 0.75 * width:
                return np.minimum(needs, width - 1)
        return needs

    def snug(self, sites: Int[np.ndarray, " site"], needs: Int[np.ndarray, " site"]) -> list[Batch]:
        """`plan` for a program that is compiled whole, so that each width can have its own size."""
        fits = self._width_for(needs)
        while len((found := np.unique(fits, return_counts=True))[0]) > 1:
            widths, work = found[0], np.array([_work(x) for x in found[0]])
            extra = found[1][:-1] * np.diff(work)
            if extra.min() > _WORTHWHILE / 2 * max(found[1] @ work, _LEAST_WORK):
                break
            fits[fits == widths[extra.argmin()]] = widths[extra.argmin() + 1]
        self.require(int(fits.max()) - 1)
        batches = []
        for width in np.unique(fits)[::-1].tolist():
            own, kinds = sites[fits == width], self._series.kind[sites[fits == width]]
            most = int(np.bincount(kinds).max())
            chunks = math.ceil(most / self._size(width))
            size = math.ceil(most / chunks)
            for some in (own[kinds == kind] for kind in np.unique(kinds)):
                some = np.pad(some, (0, -len(some) % size), constant_values=-1)
                batches += [self._batch(width, x) for x in some.reshape(-1, size)]
        return batches

    def plan(self, sites: Int[np.ndarray, " site"], needs: Int[np.ndarray, " site"]) -> list[Batch]:
        """Batches in which each site has at least the bound that it needs, up to the ceiling."""
        order = np.argsort(-needs, kind="stable")
        fits = self._width_for(needs[order])
        self.require(int(fits[0]) - 1)
        if max(self._rungs, default=0) < fits[0]:
            self._rungs.add(int(fits[0]))
        added = {
            int(max(width, min(fits[0], self._floor))) for width in np.unique(fits)
        } - self._rungs
        if self._halfway:
            added -= {LADDER[0], _HALFWAY} if _HALFWAY in self._rungs else {_HALFWAY}
        # Start with every rung that is called for, and drop those that save too little.
        while added:
            whole = self._cost(self._rungs | added, fits)
            without, width = min((self._cost(self._rungs | added - {w}, fits), w) for w in added)
            if without - whole > min(_WORTHWHILE * without, _MOST_WASTE):
                break
            added.remove(width)
        self._rungs |= added
        batches, kinds = [], self._series.kind[sites[order]]
        for own in (kinds == kind for kind in np.unique(kinds)):
            dealt = self._deal(self._rungs, fits[own])
            padded = np.append(sites[order][own], np.full(dealt[-1][2], -1))
            batches += [self._batch(width, padded[first:stop]) for width, first, stop in dealt]
        return batches
