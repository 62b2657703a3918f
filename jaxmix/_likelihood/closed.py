"""The likelihood of closed populations, as a pure function of `theta`.

Populations are sorted by the length of their exact sums and dealt into blocks of one size. A block
fits the cache, pads its sums little, and bounds the memory that derivatives need.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmix._errors import DataError
from jaxmix._kernels import exact, grid
from jaxmix._kernels.curvature import chain, rowwise
from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.terms import Terms, tabulate
from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Abundance, Detection, Predictors

Theta = Float[Array, " coef"]
_BySite = Float[Array, " site"]

_BLOCK = 512
_GRID_CELLS = 1 << 18  # in one block of the truncated grid
# Tabulating a site's exact sum takes time in the square of its length: about 20 s at this one.
_MOST_TERMS = 100_000


def linear(
    theta: Theta,
    spans: tuple[tuple[str, int, int], ...],
    columns: Mapping[str, Any],
    offsets: Mapping[str, Any],
) -> Predictors:
    """The linear predictor of each group that has columns here."""
    return {
        name: jnp.tensordot(theta[start:stop], columns[name], 1, precision="highest")
        + offsets[name]
        for name, start, stop in spans
        if name in columns
    }


class Block(NamedTuple):
    """Some populations' data. Padding has no visits and zeros everywhere."""

    columns: Mapping[str, Float[Array | np.ndarray, "..."]]  # by group: (column, [visit,] site)
    offsets: Mapping[str, Float[Array | np.ndarray, "..."]]  # by group: ([visit,] site)
    counts: Float[Array | np.ndarray, "... visit site"]
    surveyed: Bool[Array | np.ndarray, "... visit site"]
    terms: Terms


class Closed(eqx.Module):
    """A closed model with its data. `blocks` holds every block, stacked along a first axis."""

    abundance: Abundance
    detection: Detection
    blocks: Block
    ratios: Float[Array | np.ndarray, " table"]
    bound: Int[Array | np.ndarray, ""] | None  # the largest N, or None for the exact sum
    width: int = eqx.field(static=True)  # the length of the grid of N, with its padding
    spans: tuple[tuple[str, int, int], ...] = eqx.field(static=True)

    def predictors(self, theta: Theta, block: Block) -> Predictors:
        """Each group's linear predictor on a block."""
        return linear(theta, self.spans, block.columns, block.offsets)

    def thinning(self, eta: Predictors, block: Block) -> tuple[_BySite, _BySite]:
        """The detection part's `log_missed` and `log_rest`, summed over each site's visits."""
        by_visit = self.detection._thinning(eta, jnp.asarray(block.counts))
        log_missed, log_rest = (jnp.where(block.surveyed, x, 0).sum(axis=0) for x in by_visit)
        return log_missed, log_rest

    def log_sum(self, eta: Predictors, log_missed: _BySite, block: Block) -> _BySite:
        """The log of the sum over N of f(N) exp(N * log_missed) prod C(N, y)."""
        if self.bound is None:
            series = exact.Series(block.terms, jnp.asarray(self.ratios))
            return self.abundance._log_sum(eta, log_missed, series)
        n = np.arange(self.width, dtype=log_missed.dtype)[:, None]
        ways = grid.log_ways(jnp.asarray(block.counts), self.width).T
        summand = self.abundance._log_pmf(eta, n) + n * log_missed[None] + ways
        return grid.log_sum(summand, jnp.asarray(self.bound) >= n[:, 0])

    def by_site(self, theta: Theta, block: Block) -> _BySite:
        """Each population's log-likelihood; zero for one that has no counts."""
        eta = self.predictors(theta, block)
        log_missed, log_rest = self.thinning(eta, block)
        return jnp.where(block.surveyed[0], self.log_sum(eta, log_missed, block) + log_rest, 0)

    def summed(self, function: Callable[[Block], Any]) -> Any:
        """The sum of a function over the blocks."""
        return jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(function, self.blocks))

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.summed(lambda block: self.by_site(theta, block).sum())

    def derivatives(self, theta: Theta) -> tuple[Array, Array, Array]:
        """The log-likelihood with its gradient and Hessian."""
        return self.summed(functools.partial(self._derivatives, theta))

    def _derivatives(self, theta: Theta, block: Block) -> tuple[Array, Array, Array]:
        """Autodiff in two stages, which meet at the one number that visits hand to a site."""
        eta = self.predictors(theta, block)
        of_site = [name for name, x in eta.items() if x.ndim == 1]
        of_visit = [name for name, x in eta.items() if x.ndim == 2]
        by_visit = jnp.stack([eta[name] for name in of_visit])

        def thinning(inputs: Array) -> tuple[_BySite, _BySite]:
            return self.thinning(dict(zip(of_visit, inputs, strict=True)), block)

        def site_stage(inputs: Array) -> Array:
            log_sum = self.log_sum(dict(zip(of_site, inputs[:-1], strict=True)), inputs[-1], block)
            return jnp.where(block.surveyed[0], log_sum, 0).sum()

        (log_missed, log_rest), pull_back = jax.vjp(thinning, by_visit)
        by_site = jnp.stack([*(eta[name] for name in of_site), log_missed])
        value, first, second = rowwise(site_stage, by_site)

        def visit_stage(inputs: Array) -> Array:
            log_missed, log_rest = thinning(inputs)
            return (first[-1] * log_missed + log_rest).sum()

        visit_columns = [jnp.asarray(block.columns[name]) for name in of_visit]
        visit_gradient, visit_hessian = chain(visit_columns, *rowwise(visit_stage, by_visit)[1:])
        (slopes,) = jax.lax.optimization_barrier(
            pull_back((jnp.ones_like(log_missed), jnp.zeros_like(log_rest)))
        )
        through = [
            (x * slope[None]).sum(axis=1) for x, slope in zip(visit_columns, slopes, strict=True)
        ]
        site_columns = [
            *(jnp.asarray(block.columns[name]) for name in of_site),
            jnp.concatenate(through),
        ]
        gradient, hessian = chain(site_columns, first, second)

        split = len(gradient) - len(visit_gradient)
        gradient = jnp.concatenate([gradient[:split], visit_gradient])
        hessian = hessian + jnp.pad(visit_hessian, (split, 0))
        places = {name: np.arange(start, stop) for name, start, stop in self.spans}
        order = np.argsort(np.concatenate([places[name] for name in (*of_site, *of_visit)]))
        return value + log_rest.sum(), gradient[order], hessian[np.ix_(order, order)]


class Packed(NamedTuple):
    """A likelihood, and the population at each of its places; -1 marks padding."""

    likelihood: Closed
    members: Int[np.ndarray, "block site"]
    populations: int

    def unpack(self, values: Any) -> Float[np.ndarray, " population"]:
        """Values by block and place, put back in the populations' order; NaN for absentees."""
        unpacked = np.full(self.populations + 1, np.nan)
        unpacked[self.members] = values
        return unpacked[:-1]


def pack(binding: Binding, bound: int | None, *, unsurveyed: bool = False) -> Packed:
    """Lay the data out in blocks. Populations without counts are kept only on request."""
    totals = binding.totals
    width = 0 if bound is None else round_up(bound + 1, least=16)
    if bound is None:
        _check_length(binding)
    # The grid has no use for the exact sum's table, so it gets that of the largest counts alone.
    terms, ratios = tabulate(totals if bound is None else binding.seen[None])
    present = np.flatnonzero(binding.known if unsurveyed else binding.visits)
    present = present[np.argsort(np.asarray(terms.length)[present], kind="stable")]

    size = min(round_up(len(binding.populations), bits=1, least=32), _BLOCK)
    if width:
        size = min(size, round_up(_GRID_CELLS // (width * len(totals)), bits=1))
    room = round_up(-(-len(binding.populations) // size), bits=4) * size
    members = np.pad(present, (room - len(present), 0), constant_values=-1).reshape(-1, size)
    rows = np.where(members[:, None] >= 0, binding.rows[:, members].swapaxes(0, 1), -1)

    places = {"population": members, "visit": rows}
    predictors = binding.coefficients.predictors
    block = Block(
        {name: _gather_columns(p.columns, places[p.group.level]) for name, p in predictors.items()},
        {name: _gather(p.offset, places[p.group.level]) for name, p in predictors.items()},
        _gather(binding.counts._count, rows),
        rows >= 0,
        Terms(*(_gather(np.asarray(values), members) for values in terms)),
    )
    likelihood = Closed(
        binding.model.abundance._without_formulas(),
        binding.model.detection._without_formulas(),
        block,
        ratios,
        None if bound is None else np.asarray(bound, dtype=np.int32),
        width,
        binding.coefficients.spans,
    )
    return Packed(likelihood, members, len(binding.populations))


def _gather(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.append(values, values.dtype.type(0))[places]


def _gather_columns(columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    gathered = np.empty((len(places), len(columns), *places.shape[1:]))
    for i, column in enumerate(columns):
        gathered[:, i] = _gather(column, places)
    return gathered


def has_exact_sum(binding: Binding) -> bool:
    """Whether every population's exact sum is short enough to tabulate."""
    return bool((binding.totals.sum(axis=0) - binding.seen).max() <= _MOST_TERMS)


def _check_length(binding: Binding) -> None:
    lengths = binding.totals.sum(axis=0) - binding.seen
    worst = int(lengths.argmax())
    if lengths[worst] > _MOST_TERMS:
        raise DataError(
            f"The counts at {binding.populations.describe(worst)}, less the largest, add up to "
            f"{lengths[worst]:,}, and the exact sum is limited to {_MOST_TERMS:,}. Check them for "
            "a slip, or set max_abundance to sum over a grid instead."
        )
