"""A sum over blocks of rows, shared among a cluster's processes and each one's devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmix._compile import flattened, placed
from jaxmix._hardware import cluster, devices, memory


def stored_bytes(tree: Any) -> int:
    """What some arrays take as arguments of a hot program."""
    return sum(x.size * min(x.itemsize, memory.itemsize()) for x in jax.tree.leaves(tree))


class Shards:
    """`program(shared, theta, blocks)` gives a result for each block, with `working` bytes each.

    The host adds those up in float64. So a million sites lose no digits in float32, and the sum
    does not depend on the devices. Blocks that do not all fit are sent in turns.
    """

    def __init__(self, program: Callable[..., Any], shared: Any, blocks: Any, working: int) -> None:
        self._program, count = program, len(jax.tree.leaves(blocks)[0])
        each, fixed = stored_bytes(blocks) // count, stored_bytes(shared)
        memory.require(
            2 * (working + each + fixed),
            "The smallest block of these data",
            "Use fewer terms or a lower max_abundance.",
        )
        self._pooled = count >= cluster.place()[1] > 1
        if self._pooled:
            blocks, count = jax.tree.map(cluster.mine, blocks), len(cluster.mine(range(count)))
        ways = len(devices.chosen()) if count > 1 else 1
        most = max(memory.room() // 2 // each, 1) * ways
        size = min(-(-count // ways) * ways, most)
        self._turns = [(first, min(size, count - first)) for first in range(0, count, size)]
        self._shared, self._blocks, self._size = flattened(placed(shared)), blocks, size
        self._resident = self._sent(0, count) if len(self._turns) == 1 else None

    def _sent(self, first: int, count: int) -> Any:
        at: Any = slice(first, first + count)
        if count < self._size:
            at = np.minimum(np.arange(self._size), count - 1) + first
        return flattened(placed(jax.tree.map(lambda x: x[at], self._blocks), self._size > 1))

    def __call__(self, theta: Any) -> tuple[Any, ...]:
        parts = []
        for first, count in self._turns:
            found = self._program(self._shared, theta, self._resident or self._sent(first, count))
            parts.append([x[:count] for x in found])
        with np.errstate(all="ignore"):
            sums = [np.concatenate(x).sum(axis=0) for x in zip(*parts, strict=True)]
            if self._pooled:
                sums = [sum(x) for x in zip(*cluster.exchanged("sum", sums), strict=True)]
        return tuple(sums)
