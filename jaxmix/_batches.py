"""How many replicates are worked on at once, and the threads that work through them."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmix._compile import in_float64
from jaxmix._errors import ModelError, silenced

_T = TypeVar("_T")
_R = TypeVar("_R")

# The bytes that the batches in hand may take together, unless the device states its own memory.
_BUDGET = 1 << 29
# On a CPU a batch runs one replicate after another, and only spreads the cost of a call.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = 64, 4096
_MOST_REPLICATES = 10_000_000
_SHARING = contextvars.ContextVar("sharing", default=False)


def on_cpu() -> bool:
    """Whether replicates should run one after another, and not side by side."""
    return jax.default_backend() == "cpu"


def workers() -> int:
    """How many batches are in hand at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) if on_cpu() else 2


def whole_number(name: str, value: Any, least: int = 1, most: int = _MOST_REPLICATES) -> int:
    """A user's count of something, once it is known to be one."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        raise ModelError(
            f"{name} must be a whole number from {least:,} to {most:,}, but it is {value!r}."
        )
    return int(value)


def batch_size(given: int | None, bytes_each: int) -> int:
    """The user's batch size, or the largest power of two that the device and the budget allow."""
    if given is not None:
        return whole_number("batch_size", given, most=1 << 16)
    stated = (jax.devices()[0].memory_stats() or {}).get("bytes_limit")
    room = (_BUDGET if stated is None else stated // 2) // workers() // max(bytes_each, 1)
    return min(
        1 << max(room.bit_length() - 1, 0), _MOST_ON_CPU if on_cpu() else _MOST_ON_ACCELERATOR
    )


def each(function: Callable[[Any], Any], jobs: Any, count: Any) -> Any:
    """Inside a program: a function of the first `count` jobs. The others' results mean nothing."""
    if not on_cpu():
        return jax.vmap(function)(jobs)

    def job(i: Any) -> Any:
        return jax.tree.map(lambda x: x[i], jobs)

    def fill(i: Any, results: Any) -> Any:
        return jax.tree.map(lambda whole, x: whole.at[i].set(x), results, traced(job(i)))

    # With `jit` the function is traced once, for its shapes and for the loop alike.
    traced, size = jax.jit(function), len(jax.tree.leaves(jobs)[0])
    shapes = traced.eval_shape(job(0))
    empty = jax.tree.map(lambda x: jax.numpy.zeros((size, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)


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


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - JAX's factorisations use its BLAS, which must be loaded
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


class _SingleBlas(contextlib.ContextDecorator):
    """Holds BLAS to one thread until the last who asked for that is done.

    On small matrices its threads mostly spin, and take the cores from XLA's and from ours.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


single_blas = _SingleBlas()


def in_threads(function: Callable[[_T], _R], jobs: Iterable[_T]) -> Iterator[_R]:
    """Each job's result, in order. Only a few are ever waiting, and none of them warns."""

    @in_float64
    def run(job: _T) -> _R:
        _SHARING.set(True)
        with silenced(), single_blas:
            return function(job)

    waiting: collections.deque[concurrent.futures.Future[_R]] = collections.deque()
    pool = concurrent.futures.ThreadPoolExecutor(workers())
    try:
        for job in jobs:
            waiting.append(pool.submit(run, job))
            if len(waiting) > 4 * workers():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
