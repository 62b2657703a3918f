"""What jaxmix's hot programs do, counted from their traces, and what this machine can do."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

# These only give an array another shape or name, and a compiler spends nothing on them.
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "iota", "stop_gradient"}
_FREE |= {"optimization_barrier", "convert_element_type"}


class Counts(NamedTuple):
    """The work of some calls."""

    flops: float  # in matrix products
    written: float  # bytes, if no two operations were fused
    passed: float  # bytes of arguments and results


def of_trace(jaxpr: Any) -> np.ndarray:
    """Flops and bytes written. A loop whose length is found at run time counts once."""
    from jax.extend.core import jaxprs_in_params

    found = np.zeros(2)
    for step in jaxpr.eqns:
        if inner := list(jaxprs_in_params(step.params)):
            found += step.params.get("length", 1) * sum(map(of_trace, inner))
        elif step.primitive.name not in _FREE:
            made = [x.aval for x in step.outvars]
            found[1] += sum(x.size * x.dtype.itemsize for x in made)
            if step.primitive.name == "dot_general":
                summed = step.params["dimension_numbers"][0][0]
                found[0] += (
                    2 * made[0].size * math.prod(step.invars[0].aval.shape[i] for i in summed)
                )
    return found


class Ledger:
    """The calls of programs, and the seconds that threads have spent waiting on them."""

    def __init__(self) -> None:
        self.seconds, self._lock = 0.0, threading.Lock()
        self._calls: collections.Counter[Any] = collections.Counter()
        self._examples: dict[Any, Any] = {}

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        import jax

        from jaxmix._compile import Program

        run = Program._run

        def noting(program: Any, some: Any, args: Any, kwargs: Any) -> Any:
            began = time.perf_counter()
            found = jax.block_until_ready(run(program, some, args, kwargs))
            took, (leaves, tree) = time.perf_counter() - began, jax.tree.flatten(args)
            key = program, tree, *map(np.shape, leaves)
            with self._lock:
                self.seconds += took
                self._calls[key] += 1
                self._examples.setdefault(key, (args, kwargs, jax.config.jax_enable_x64))
            return found

        with mock.patch.object(Program, "_run", noting):
            yield

    def counts(self) -> Counts:
        import jax

        found = np.zeros(3)
        for key, calls in self._calls.items():
            args, kwargs, wide = self._examples[key]
            with jax.enable_x64(wide):
                trace = key[0].plain.trace(*args, **kwargs).jaxpr
            passed = sum(x.size * x.dtype.itemsize for x in (*trace.in_avals, *trace.out_avals))
            found += calls * np.append(of_trace(trace.jaxpr), passed)
        return Counts(*found)


def _least_seconds(call: Any) -> float:
    times = []
    for _ in range(6):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def _flops(device: Any, dtype: Any, size: int, threads: int) -> float:
    """The rate of a chain of square products, on each of some threads."""
    import jax

    length = max(5 * 10**9 // size**3, 2)

    @jax.jit
    def chain(square: Any) -> Any:
        step = functools.partial(jax.numpy.matmul, square, precision="highest")
        return jax.lax.fori_loop(0, length, lambda _, x: step(x), square)

    def run(square: Any) -> None:
        with jax.enable_x64(dtype == np.float64):
            chain(square).block_until_ready()

    squares = [jax.device_put(np.full((size, size), 1 / size, dtype), device)] * threads
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return threads * length * 2 * size**3 / _least_seconds(lambda: list(pool.map(run, squares)))


def peaks() -> tuple[float, float]:
    """The best rates of the device in use: flops in matrix products, and bytes through memory."""
    import jax

    import jaxmix as jm
    from jaxmix._hardware import devices

    found, device = jm.devices(), devices.chosen()[0]
    dtype, on_cpu = np.dtype(found.precision), found.platform == "cpu"
    # One large product can fall far short of smaller ones that stay in each core's cache.
    ways = itertools.product((512, 1024, 2048), {1, devices.cores()}) if on_cpu else [(8192, 1)]
    with jax.enable_x64(dtype == np.float64):
        flops = max(_flops(device, dtype, size, threads) for size, threads in ways)
        if on_cpu:
            host = np.full((2048, 2048), 0.5, dtype)
            flops = max(flops, 2 * len(host) ** 3 / _least_seconds(lambda: host @ host))
        held = [jax.device_put(np.ones(1 << 26, dtype), device)]
        bump = jax.jit(lambda x: x + 1, donate_argnums=0)
        through = _least_seconds(lambda: held.append(bump(held.pop()).block_until_ready()))
    count = 1 if on_cpu else len(found.names)
    return count * flops, count * 2 * held[0].nbytes / through
