"""How many replicates are worked on at once, and the threads that work through them."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import os
import queue
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmix._arguments import whole_number
from jaxmix._compile import inherited
from jaxmix._errors import MemoryBudgetError, counted, silenced
from jaxmix._hardware import blas, cluster, devices, layout, memory, settings, stopping
from jaxmix._kernels.shapes import round_up

_T = TypeVar("_T")
_R = TypeVar("_R")

# On a CPU a batch runs one replicate after another, and only spreads the cost of a call.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 64, 4096
_MOST_BYTES_ON_CPU = 1 << 29
_SHARING = contextvars.ContextVar("sharing", default=False)


def workers() -> int:
    """How many batches are in hand at once."""
    common = cluster.common()
    return 2 if layout.wide() else min(common.cores if common else devices.cores(), 8)


def batch_size(given: int | None, bytes_each: int, count: int = 256) -> int:
    """The user's batch size, or else the largest that suits the devices and the budget.

    An accelerator works on padding too, so there a batch is little more than the `count` in all.
    """
    ways, at_once = len(devices.chosen()), workers() if has_cores() else 1
    if given is not None:
        given = whole_number("batch_size", given, most=1 << 16)
        size = -(-given // ways) * bytes_each * at_once
        advice = "Lower batch_size." if given > 1 else "Take a smaller survey."
        memory.require(size, f"A batch of {counted(given, 'replicate')}", advice)
        return given
    memory.require(bytes_each * at_once, "A replicate on each thread", "Take a smaller survey.")
    room, most = memory.room() // at_once, _MOST_ON_ACCELERATOR
    most = min(most, round_up(-(-count // (ways * cluster.place()[1])), bits=1))
    if not layout.wide():
        room, most = min(room, _MOST_BYTES_ON_CPU // workers()), max(_MOST_ON_CPU // ways, 1)
    return ways * min(1 << max((room // max(bytes_each, 1)).bit_length() - 1, 0), most)


def filled(tree: Any, size: int) -> Any:
    """Arrays made up to a batch's size along their first axis, by repeating the last entry."""
    return jax.tree.map(
        lambda x: x if len(x) == size else x[np.minimum(np.arange(size), len(x) - 1)], tree
    )


def spans(count: int, size: int) -> list[range]:
    """The numbers below `count`, batch by batch."""
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def has_cores() -> bool:
    """Whether the caller has the machine to itself, and is not one of `in_threads`' jobs."""
    return not _SHARING.get()


def chunks_at_once() -> int:
    """How many chunks of one sum are in hand. One more than the cores covers the time in Python."""
    return workers() + 1 if has_cores() and len(devices.chosen()) == 1 else 1


@functools.cache
def _pool(process: int, threads: int) -> concurrent.futures.ThreadPoolExecutor:
    """The threads of one process: a fork has none of its parent's."""
    return concurrent.futures.ThreadPoolExecutor(threads)


def side_by_side(function: Callable[[_T], _R], chunks: Sequence[_T]) -> list[_R]:
    """A function of each chunk of one sum, on as many cores as the caller has to itself."""
    if len(chunks) < 2 or (threads := chunks_at_once()) < 2:
        return list(map(function, chunks))
    return list(_pool(os.getpid(), threads).map(inherited(function), chunks))


@contextlib.contextmanager
def _warnings_kept() -> Iterator[None]:
    """Put Python's handling of warnings back as it was, once some threads are done.

    pandas hides warnings for a moment in many calls. All threads share that setting, so two such
    calls at once can leave it hidden for good.
    """
    with contextlib.ExitStack() as stack:
        if has_cores():
            stack.enter_context(warnings.catch_warnings())
        try:
            yield
        except GeneratorExit:
            # Abandoned work may be collected much later, when the user has set other filters.
            stack.pop_all()
            raise


class _Seats:
    """A place for each thread of a pool: some devices, and a share of their memory."""

    def __init__(self, jobs: int | None, apart: bool) -> None:
        chosen = devices.chosen()
        homes = [(x,) for x in chosen] if apart else [chosen]
        most = max(workers(), len(homes))
        self.count = most if jobs is None else max(min(most, jobs), 1)
        self.shares = self.count if devices.on_cpu() else -(-self.count // len(homes))
        self._door, self._free = threading.Lock(), queue.SimpleQueue[tuple[Any, ...]]()
        for i in range(self.count):
            self._free.put(homes[i % len(homes)])

    def one(self) -> contextlib.AbstractContextManager[None]:
        return self._taken(1, self.shares)

    def all(self) -> contextlib.AbstractContextManager[None]:
        return self._taken(self.count, 1)

    @contextlib.contextmanager
    def _taken(self, count: int, shares: int) -> Iterator[None]:
        # Two threads that each held some of the seats would wait for ever for the rest.
        with self._door:
            own = [self._free.get() for _ in range(count)]
        try:
            shares *= settings.current().shares
            with settings.changed(device=devices.as_choice(own[0]), shares=shares):
                yield
        finally:
            for home in own:
                self._free.put(home)


def in_threads(
    function: Callable[[_T], _R], jobs: Iterable[_T], apart: bool = False
) -> Iterator[_R]:
    """Each job's result, in order. Only a few are ever waiting, and none of them warns.

    Jobs that are `apart` each get one device to themselves. Others are sharded over all of them.
    One that outgrows its share of the memory budget is run again, alone and with all of it.
    """
    seats = _Seats(len(jobs) if isinstance(jobs, Sized) else None, apart)
    threads, over = seats.count, threading.Event()

    def quietly(job: _T) -> _R:
        with silenced(), blas.single:
            return function(job)

    @inherited
    def run(job: _T) -> _R:
        _SHARING.set(True)
        stopping.stop_at(over)
        try:
            with seats.one():
                return inherited(quietly)(job)
        except MemoryBudgetError:
            if seats.shares == 1:
                raise
        with seats.all():
            return inherited(quietly)(job)

    waiting: collections.deque[concurrent.futures.Future[_R]] = collections.deque()
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    with _warnings_kept():
        try:
            for job in jobs:
                waiting.append(pool.submit(run, job))
                if len(waiting) > 4 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            over.set()
            pool.shutdown(cancel_futures=True)


def everywhere(
    label: Any, function: Callable[[_T], _R], jobs: Sequence[_T], apart: bool = False
) -> Iterator[tuple[int, _R]]:
    """`in_threads` over a whole cluster: each job's number and its result, in any order."""
    numbers = cluster.mine(range(len(jobs)))
    own = in_threads(function, [jobs[i] for i in numbers], apart)
    return cluster.pooled((label, len(jobs)), zip(numbers, own, strict=True))
