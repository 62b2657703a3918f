"""Chooses the sum that suits a closed model, and lays its data out for it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmix._errors import DataError
from jaxmix._hardware import memory
from jaxmix._kernels import strips
from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.terms import Terms, tabulate
from jaxmix._likelihood import footprint
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.blocks import blocks_of, dealt
from jaxmix._likelihood.closed import Closed, Thinned
from jaxmix._likelihood.observer import Observer
from jaxmix._likelihood.tiled import Tiled

LARGEST_BOUND = 1_000_000

_BLOCK, _TILED_BLOCK = 512, 64
_MOST_IN_STRIPS = 1 << 17
_LARGE_COUNT = 200  # from which a sum over tiles gains by not starting at zero
_GRID_CELLS = 1 << 18  # in one block of the truncated grid
# With small counts, tabulating a site's sum takes time in the square of its length: 20 s at this.
_MOST_TERMS = 100_000


class Packed(NamedTuple):
    """A likelihood, and the population at each of its places; -1 marks padding."""

    likelihood: Closed
    members: Int[np.ndarray, "block site"]
    populations: int

    def unpack(self, values: Any) -> Float[np.ndarray, "... population"]:
        """Values by block and place, put back in the populations' order; NaN for absentees."""
        unpacked = np.full((*values.shape[:-2], self.populations + 1), np.nan)
        unpacked[..., self.members] = values
        return unpacked[..., :-1]


def ceiling(binding: Binding) -> int:
    """How far a sum over tiles may go: at least until the largest count is 1 in 60 of N."""
    return min(max(60 * int(binding.seen.max()), 8192), LARGEST_BOUND)


def pack(
    binding: Binding,
    bound: int | None,
    *,
    unsurveyed: bool = False,
    block: int = _BLOCK,
    repeated: bool = False,
    among: int = 0,
) -> Packed:
    """Lay the data out in blocks. Populations without counts are kept only on request.

    If the likelihood is to be `repeated` very many times, a small survey's is cut into strips.
    One that is to be stacked `among` others, of up to so many populations, is left without terms.
    """
    totals, binomial = binding.totals, binding.model.detection._binomial
    is_exact = binomial and bound is None
    if is_exact:
        check_length(binding)
    terms, ratios = None, np.zeros(0)
    if not among:
        # A grid has no use for the exact sum's table, so it gets that of the largest counts alone.
        terms, ratios = tabulate(totals if is_exact else binding.seen[None])
    present = np.flatnonzero(binding.known if unsurveyed else binding.visits)
    work = _lengths(binding) * is_exact if binomial else totals.sum(axis=0)
    present = present[np.argsort(work[present], kind="stable")]

    size = round_up(len(binding.populations), bits=1, least=32)
    size = min(size, block, _BLOCK if binomial else _TILED_BLOCK)
    if among:
        size = min(size, round_up(max(among, len(binding.populations)), bits=4, least=32))
    width = round_up(bound + 1, least=16) if binomial and bound is not None else 0
    if width:
        size = min(size, round_up(_GRID_CELLS // (width * len(totals)), bits=1))
    working = footprint.of_closed_site(binding, width)
    # Half of the room is for the data, and the results of a fit in float32 come from float64.
    advice = "Use fewer terms" + (" or a lower max_abundance." if width else ".")
    size = min(size, memory.fitting(32 * working, 2 * ratios.nbytes + 4096, "A site's sum", advice))
    is_small = (work + strips.WIDTH).sum() < _MOST_IN_STRIPS
    in_strips = repeated and is_exact and is_small and work.max() > 2 * strips.WIDTH
    if in_strips:
        size = round_up(len(binding.populations), bits=4, least=32)
    members = dealt(present, size, len(binding.populations))
    blocks = blocks_of(binding, members, terms)
    if in_strips:
        own = strips.cut(Terms(*(x[0] for x in blocks.terms)), ratios)
        blocks = blocks._replace(strips=jax.tree.map(lambda x: x[None], own))

    bound = ceiling(binding) if bound is None and not binomial else bound
    shared = (
        binding.abundance._without_formulas(),
        Observer.of(binding),
        blocks,
        None if bound is None else np.asarray(bound, dtype=np.int32),
        binding.coefficients.spans,
        size * working,
    )
    is_large = bool(binding.seen.max() >= _LARGE_COUNT)
    likelihood = Thinned(*shared, ratios, width) if binomial else Tiled(*shared, is_large)
    return Packed(likelihood, members, len(binding.populations))


def may_be_stacked(binding: Binding) -> bool:
    """Whether `pack` could give one block of binomial totals."""
    return bool(binding.model.detection._binomial) and len(binding.populations) <= _BLOCK


def _lengths(binding: Binding) -> Int[np.ndarray, " population"]:
    """How many terms each exact sum has after its first."""
    return binding.totals.sum(axis=0) - binding.seen


def needs_bound(binding: Binding) -> bool:
    """Whether some population's exact sum is too long to tabulate."""
    return bool(binding.model.detection._binomial and _lengths(binding).max() > _MOST_TERMS)


def within_reach(binding: Binding, totals: Any) -> bool:
    """Whether the exact sum surely suits these counts, laid out as the binding's are."""
    return not binding.model.detection._binomial or totals.max() * len(binding.rows) <= _MOST_TERMS


def check_length(binding: Binding) -> None:
    """Refuse counts whose exact sum is too long to tabulate."""
    lengths = _lengths(binding)
    worst = int(lengths.argmax())
    if lengths[worst] > _MOST_TERMS:
        raise DataError(
            f"The counts at {binding.populations.describe(worst)}, less the largest, add up to "
            f"{lengths[worst]:,}, and the exact sum is limited to {_MOST_TERMS:,}. Check them for "
            "a slip, or set max_abundance to sum over a grid instead."
        )
