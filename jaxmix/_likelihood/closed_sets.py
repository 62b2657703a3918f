"""A closed model's derivatives on many small data sets, each at its own coefficients."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._compile import flattened, hot, placed
from jaxmix._hardware import layout
from jaxmix._kernels.shapes import round_up
from jaxmix._likelihood.closed import Closed, Thinned

MOST_SETS = 48
_LEAST_TABLE = 1 << 18


@functools.partial(hot, tuning="small")
def by_set(sets: Thinned, ratios: Any, jobs: Any, count: Any) -> Any:
    """`Closed.derivatives` for the first so many pairs of a data set's number and coefficients."""

    def derivatives(job: Any) -> Any:
        own = layout.picked(sets, job[0])
        return dataclasses.replace(own, ratios=ratios).derivatives(job[1])[:3]

    return layout.mapped(derivatives, jobs, count=count)


def form(likelihood: Closed) -> Hashable | None:
    """What data sets must share to be taken together. None for one that is better off alone."""
    if not isinstance(likelihood, Thinned) or len(likelihood.blocks.surveyed) > 1:
        return None
    leaves, tree = jax.tree.flatten(likelihood)
    return tree, *map(np.shape, leaves)


class ClosedSets:
    """Up to `MOST_SETS` likelihoods of one `form`. Their exact sums read from one table.

    Sets share a program if none of them has counts on more populations than `sites`.
    """

    def __init__(self, likelihoods: Sequence[Any], sites: int) -> None:
        terms = [x.blocks.terms for x in likelihoods]
        sizes = [int((x.start + x.length).max()) for x in terms]
        table = np.concatenate(
            [x.ratios[:size] for x, size in zip(likelihoods, sizes, strict=True)]
        )
        spare = round_up(len(table), bits=1, least=_LEAST_TABLE) - len(table)
        self._width = likelihoods[0].spans[-1][2]
        bare = [dataclasses.replace(x, ratios=None) for x in likelihoods]
        bare += bare[-1:] * (MOST_SETS - len(bare))
        sets = jax.tree.map(lambda *x: np.stack(x), *bare)
        sets.blocks.terms.start[: len(sizes)] += (np.cumsum(sizes) - sizes).astype(np.int32)[
            :, None, None
        ]
        # A block's padding comes first, and may be nearly half of it.
        filled = int(np.any(sets.blocks.surveyed, axis=(0, 1, 2)).sum())
        kept = slice(-round_up(max(sites, filled), bits=4, least=32), None)
        sets = dataclasses.replace(
            sets, blocks=jax.tree.map(lambda x: x[..., kept].copy(), sets.blocks)
        )
        self._sets = flattened(placed(sets))
        self._ratios = placed(np.pad(table, (0, spare)))

    def _arguments(self, numbers: np.ndarray, thetas: np.ndarray) -> tuple[Any, ...]:
        return self._sets, self._ratios, _batches.filled((numbers, thetas), MOST_SETS), len(numbers)

    def __call__(self, numbers: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log-likelihoods and their derivatives for some of them, each at its own point."""
        return tuple(x[: len(numbers)] for x in by_set(*self._arguments(numbers, thetas)))

    def compiling(self) -> contextlib.AbstractContextManager[None]:
        """Compile the program for sets like these, beside other work."""
        return by_set.compiling(*self._arguments(np.arange(1), np.zeros((1, self._width))))
