"""The choice of a bound on N for each site of an open model.

A site's cost grows with the square of its bound, and most sites need far less than the busiest.
Each width of grid is a program to compile, though, so widths come from a short ladder, and sites
are spread over only as many rungs as pay for themselves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmix._kernels.shapes import round_up
from jaxmix._likelihood import visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.series import Series

LADDER = (32, 64, 128, 256, 512, 1024, 1536, 2048, 3072, 4096, 6144, 8192)
# For a function that is compiled whole, and so gains nothing by sharing widths with others.
FINE_LADDER = tuple(sorted({*LADDER, 80, 96, 112, 192, 320, 384, 448, 640, 768, 896, 1280}))
# For many fits, over which more programs pay for themselves, if each has so many sites and periods.
_CLOSE_LADDER, _CLOSE_FROM = tuple(sorted({*LADDER, 48, 96, 192, 384, 768})), 2000

_MATRIX_CELLS = 1 << 21  # in one matrix for each site of a chunk, which needs about eight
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


def largest_bound(peak: int) -> int:
    """How far a bound may be widened: until the largest count is about 1 in 60 of the animals."""
    wanted = max(min(60 * peak, 4096), 1024, 3 * peak)
    return next((width for width in LADDER if width >= wanted), LADDER[-1]) - 1


def guess(binding: Binding, theta: Vector) -> np.ndarray:
    """A first bound for each site: its largest count over the chance of detection, and a margin."""
    chance = visits.chance_by_row(binding, theta)
    if (coverage := binding.coefficients.predictors.get("coverage")) is not None:
        chance = chance * np.exp(np.minimum(coverage(theta), 0))[binding.populations.of_row]
    effort = np.bincount(binding.populations.of_row, chance, len(binding.populations))
    level = np.maximum(binding.totals.sum(axis=0) / np.maximum(effort, 0.01), binding.seen)
    level = level.reshape(len(binding.first), -1).max(axis=1)
    # The better the detection, the less room there is for animals that were not seen.
    doubt = np.exp(-effort).reshape(len(level), -1).max(axis=1)
    # Long before its first count, a site may have held as many animals as any other.
    wait = (binding.visits.reshape(len(level), -1) > 0).argmax(axis=1) - binding.first
    level += (level.max() - level) * np.minimum(wait / 10, 1)
    return (level + doubt * (3 * np.sqrt(level) + 6) + 6).astype(int)


def tolerance(width: int, cheap: int) -> float:
    """The posterior mass that a site may lose, which is also the error in its log-likelihood."""
    return 1e-8 if width <= cheap else 1e-6


def needed(
    occupied: Float[np.ndarray, "site n"], lost: Float[np.ndarray, " site"], cheap: int
) -> np.ndarray:
    """The bound that each site calls for, judged by its posterior on the grid that it had."""
    width = occupied.shape[1]
    tail = np.cumsum(np.nan_to_num(occupied[:, ::-1]), axis=1)[:, ::-1] + 1e-300
    tight, loose = ((tail > tolerance(size, cheap) / 3).sum(axis=1) for size in (cheap, cheap + 1))
    enough = np.minimum(np.where(tight < cheap, tight, np.maximum(loose, cheap)), width - 1)
    allowed = tolerance(width, cheap)
    # Where the grid is too narrow, follow its tail outwards at the rate at which it was falling.
    fall = np.log(tail[:, width // 2] / tail[:, 3 * width // 4]) / (width / 4)
    further = np.log(np.maximum(lost / allowed, 1)) / np.maximum(fall, 1e-9)
    return np.where(lost > allowed, width + np.minimum(further, width - 1), enough).astype(int)


def _work(width: int) -> int:
    return width * (width + _LINEAR_COST)


def cost(batches: list[Batch]) -> int:
    """The work of one step of these batches, in multiplications."""
    return sum(len(batch.members) * _work(batch.width) for batch in batches)


class Planner:
    """Deals sites into batches. It keeps to the rungs that it has used, which are compiled."""

    def __init__(
        self,
        series: Series,
        ceiling: int,
        chunk_cells: int | None = None,
        ladder: tuple[int, ...] = LADDER,
        repeated: bool = False,
    ) -> None:
        self._close = repeated and len(series.last) * series.periods >= _CLOSE_FROM
        self.cheap = 0 if self._close else _CHEAP
        self.ceiling, self._dense = ceiling, series.matrices_by_site
        sites = len(series.last)
        top = -(-(ceiling + 1) // 32) * 32
        self._bits = 1 if ladder is LADDER else 5
        ladder, chunk_cells = (_CLOSE_LADDER, 768) if self._close else (ladder, chunk_cells)
        self._ladder = np.array([*(width for width in ladder if width < top), top])
        # Small chunks follow the sites' needs closely, and large ones have less overhead.
        self._sites, self._chunk_cells = sites, chunk_cells or (2048 if sites <= 256 else 4096)
        self._rungs: set[int] = set(self._ladder.tolist()) if self._close else set()

    def _size(self, width: int) -> int:
        fitting = round_up(self._chunk_cells // width, bits=1, least=4 if self._close else 8)
        if self._dense:
            fitting = min(fitting, max(_MATRIX_CELLS // (self._dense * width**2), 1))
        return min(fitting, round_up(self._sites, bits=self._bits, least=8))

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

    def snug(self, sites: Int[np.ndarray, " site"], needs: Int[np.ndarray, " site"]) -> list[Batch]:
        """`plan` for a program that is compiled whole, so that each width can have its own size."""
        rung = np.searchsorted(self._ladder, np.minimum(needs, self.ceiling) + 1)
        fits = self._ladder[rung]
        while len((found := np.unique(fits, return_counts=True))[0]) > 1:
            widths, work = found[0], np.array([_work(x) for x in found[0]])
            extra = found[1][:-1] * np.diff(work)
            if extra.min() > _WORTHWHILE / 2 * max(found[1] @ work, _LEAST_WORK):
                break
            fits[fits == widths[extra.argmin()]] = widths[extra.argmin() + 1]
        batches = []
        for width in np.unique(fits)[::-1].tolist():
            count = -(-len(own := sites[fits == width]) // self._size(width))
            own = np.pad(own, (0, -len(own) % count), constant_values=-1).reshape(count, -1)
            batches += [Batch(width, min(width - 1, self.ceiling), x) for x in own]
        return batches

    def plan(self, sites: Int[np.ndarray, " site"], needs: Int[np.ndarray, " site"]) -> list[Batch]:
        """Batches in which each site has at least the bound that it needs, up to the ceiling."""
        order = np.argsort(-needs, kind="stable")
        fits = self._ladder[
            np.searchsorted(self._ladder, np.minimum(needs[order], self.ceiling) + 1)
        ]
        if max(self._rungs, default=0) < fits[0]:
            self._rungs.add(int(fits[0]))
        # The narrowest grid is for when every site fits it: beside wider ones it saves little.
        added = {
            int(max(width, min(fits[0], LADDER[1]))) for width in np.unique(fits)
        } - self._rungs
        # Start with every rung that is called for, and drop those that save too little.
        while added:
            whole = self._cost(self._rungs | added, fits)
            without, width = min((self._cost(self._rungs | added - {w}, fits), w) for w in added)
            if without - whole > min(_WORTHWHILE * without, _MOST_WASTE):
                break
            added.remove(width)
        self._rungs |= added
        padded = np.pad(sites[order], (0, self._size(int(self._ladder[0]))), constant_values=-1)
        return [
            Batch(width, min(width - 1, self.ceiling), padded[first:stop])
            for width, first, stop in self._deal(self._rungs, fits)
        ]
