"""A sum over blocks of rows, shared among a cluster's processes and each one's devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._compile import flattened, placed
from jaxmix._hardware import cluster, devices, layout, memory
from jaxmix._hardware.memory import stored_bytes

_FEW = 4  # blocks, which take less time than handing them to a thread


class Shards:
    """`program(shared, theta, blocks)` gives a result for each block.

    The host adds those up in float64. So a million sites lose no digits in float32, and the sum
    does not depend on the devices.
    """

    def __init__(self, program: Callable[..., Any], shared: Any, blocks: Any) -> None:
        self._program, self._shared, self._blocks = program, shared, blocks
        self._count = len(jax.tree.leaves(blocks)[0])
        self._label = self._count, stored_bytes(blocks)
        self._in_hand: dict[bool, _Blocks] = {}
        self._own(cluster.shares(self._count))

    def _own(self, pooled: bool) -> "_Blocks":
        if (found := self._in_hand.get(pooled)) is None:
            self._in_hand.clear()  # the budget need not hold both
            blocks = jax.tree.map(cluster.mine, self._blocks) if pooled else self._blocks
            found = self._in_hand[pooled] = _Blocks(self._program, self._shared, blocks)
        return found

    def __call__(self, theta: Any) -> tuple[Any, ...]:
        if cluster.shares(self._count):
            parts = cluster.parts_of_sum((self._label, theta), self._own(True)(theta))
            if parts is not None:
                with np.errstate(all="ignore"):
                    return tuple(sum(x) for x in zip(*parts, strict=True))
        return self._own(False)(theta)


class _Blocks:
    """One process's blocks, on its devices. Those that do not all fit are sent in turns."""

    def __init__(self, program: Callable[..., Any], shared: Any, blocks: Any) -> None:
        self._program, count = program, len(jax.tree.leaves(blocks)[0])
        each = stored_bytes(blocks) // count
        ways = len(devices.chosen()) if count > 1 else 1
        # A CPU's cores each take a turn, as one program would leave all but one of them idle.
        cores = _batches.workers() if _batches.chunks_at_once() > 1 and not layout.wide() else 1
        wanted = -(-count // (ways * min(cores, max(count // _FEW, 1)))) * ways
        fitting = max((memory.room() - 2 * stored_bytes(shared)) // 2 // each, 1) * ways
        self._size = min(wanted, fitting if count <= fitting else max(fitting // cores, 1))
        self._shared, self._blocks, self._count = flattened(placed(shared)), blocks, count
        self._turns = range(0, count, self._size)
        self._resident = {x: self._sent(x) for x in self._turns if count <= fitting}
        self._compiled = False

    def _sent(self, first: int) -> Any:
        at: Any = slice(first, first + self._size)
        if at.stop > self._count:
            at = np.minimum(np.arange(at.start, at.stop), self._count - 1)
        return flattened(placed(jax.tree.map(lambda x: x[at], self._blocks), self._size > 1))

    def __call__(self, theta: Any) -> tuple[Any, ...]:
        def turn(first: int) -> list[np.ndarray]:
            found = self._program(
                self._shared, theta, self._resident.get(first) or self._sent(first)
            )
            return [x[: self._count - first] for x in found]

        # At first one turn goes alone, so that nothing is compiled twice.
        parts = [] if self._compiled else [turn(0)]
        parts, self._compiled = parts + _batches.side_by_side(turn, self._turns[len(parts) :]), True
        with np.errstate(all="ignore"):
            return tuple(np.concatenate(x).sum(axis=0) for x in zip(*parts, strict=True))
