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
from jaxmix._hardware import layout, memory
from jaxmix._kernels.terms import tabulate
from jaxmix._likelihood.closed import Closed, Thinned

MOST_SETS = 96
_LEAST_TABLE = 1 << 18


@functools.partial(hot, tuning="small")
def by_set(sets: Thinned, ratios: Any, jobs: Any, count: Any) -> Any:
    """`Closed.derivatives` for the first so many pairs of a data set's number and coefficients."""

    def derivatives(job: Any) -> Any:
        own = layout.picked(sets, job[0])
        return dataclasses.replace(own, ratios=ratios).derivatives(job[1])[:3]

    return layout.mapped(derivatives, jobs, sets.working * memory.itemsize(), count)


def form(likelihood: Closed) -> Hashable | None:
    """What data sets must share to be taken together. None for one that is better off alone."""
    if not isinstance(likelihood, Thinned) or len(likelihood.blocks.surveyed) > 1:
        return None
    leaves, tree = jax.tree.flatten(likelihood)
    return tree, *map(np.shape, leaves)


class ClosedSets:
    """Up to `MOST_SETS` likelihoods of one `form`, which were packed `among` each other."""

    def __init__(self, likelihoods: Sequence[Any]) -> None:
        self._width = likelihoods[0].spans[-1][2]
        own = list(map(jax.tree.leaves, likelihoods))
        own += own[-1:] * (MOST_SETS - len(own))
        tree = jax.tree.structure(likelihoods[0])
        sets = jax.tree.unflatten(tree, map(np.array, zip(*own, strict=True)))
        table = np.zeros(0)
        if sets.bound is None:
            # Species have most of their sets of counts in common, so they are tabulated together.
            totals = np.moveaxis(sets.blocks.records.total, 2, 0).astype(np.int64)
            terms, table = tabulate(totals.reshape(len(totals), -1), _LEAST_TABLE)
            terms = jax.tree.map(lambda x: x.reshape(totals.shape[1:]), terms)
            sets = dataclasses.replace(sets, blocks=sets.blocks._replace(terms=terms))
        self._sets, self._ratios = flattened(placed(sets)), placed(table)

    def _arguments(self, numbers: np.ndarray, thetas: np.ndarray) -> tuple[Any, ...]:
        return self._sets, self._ratios, _batches.filled((numbers, thetas), MOST_SETS), len(numbers)

    def __call__(self, numbers: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log-likelihoods and their derivatives for some of them, each at its own point."""
        return tuple(x[: len(numbers)] for x in by_set(*self._arguments(numbers, thetas)))

    def compiling(self) -> contextlib.AbstractContextManager[None]:
        """Compile the program for sets like these, beside other work."""
        return by_set.compiling(*self._arguments(np.arange(1), np.zeros((1, self._width))))
