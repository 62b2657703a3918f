"""How a program goes through its jobs: over which devices, and how many side by side."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmix._hardware import devices, memory

_AXIS = "job"


class Layout(NamedTuple):
    """What a program is compiled for."""

    devices: tuple[Any, ...] = ()  # none, unless there are several
    room: int | None = None  # an accelerator's bytes for jobs side by side; None on a CPU

    @classmethod
    def of(cls, some: tuple[Any, ...]) -> "Layout":
        # A coarse figure lets jobs with other shares of the budget reuse the program.
        room = 1 << max(memory.room().bit_length() - 2, 0) if side_by_side(some[0]) else None
        return cls(some if len(some) > 1 else (), room)


_TRACED: contextvars.ContextVar[Layout | None] = contextvars.ContextVar("layout", default=None)


def side_by_side(device: Any) -> bool:
    """A CPU is fastest on one job after another, each in its cache. Other devices want many."""
    return bool(device.platform != "cpu")


def wide() -> bool:
    """Whether the devices in use want many jobs `side_by_side`."""
    return side_by_side(devices.chosen()[0])


@contextlib.contextmanager
def tracing(layout: Layout) -> Iterator[None]:
    """Trace a program for a layout."""
    token = _TRACED.set(layout)
    try:
        yield
    finally:
        _TRACED.reset(token)


@functools.cache
def sharding(some: tuple[Any, ...]) -> NamedSharding:
    """Arrays with their first axis cut evenly among some devices."""
    return NamedSharding(Mesh(np.array(some), (_AXIS,)), PartitionSpec(_AXIS))


def _size(jobs: Any) -> int:
    return len(jax.tree.leaves(jobs)[0])


def _made_up(jobs: Any, size: int) -> Any:
    """So many jobs, of which the further ones repeat the first."""
    if not (spare := size - _size(jobs)):
        return jobs
    return jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[:1], spare, 0)]), jobs)


def mapped(
    function: Callable[[Any], Any], jobs: Any, bytes_each: int = 0, count: Any = None
) -> Any:
    """Inside a program: a function of each job, where the jobs are stacked along a first axis.

    Given a `count`, only so many jobs are real, and the others' results mean nothing.
    """
    # In a user's own program there is no layout, and the sharding is theirs to choose.
    layout, size = _TRACED.get() or Layout.of(devices.chosen()[:1]), _size(jobs)
    ways = len(layout.devices)
    if ways < 2 or size < 2:
        return _on_one_device(function, jobs, bytes_each, count, layout)

    def shard(own: Any) -> Any:
        first = jax.lax.axis_index(_AXIS) * _size(own)
        real = jnp.clip((size if count is None else count) - first, 0, _size(own))
        return _on_one_device(function, own, bytes_each, real, layout._replace(devices=()))

    jobs = _made_up(jobs, size + (spare := -size % ways))
    mesh, cut = sharding(layout.devices).mesh, PartitionSpec(_AXIS)
    found = jax.shard_map(shard, mesh=mesh, in_specs=(cut,), out_specs=cut, check_vma=False)(jobs)
    return jax.tree.map(lambda x: x[:size], found) if spare else found


def _on_one_device(
    function: Callable[[Any], Any], jobs: Any, bytes_each: int, count: Any, layout: Layout
) -> Any:
    size = _size(jobs)
    if size == 1:
        with tracing(layout):
            found = function(jax.tree.map(lambda x: jnp.asarray(x)[0], jobs))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], found)
    if layout.room is not None:
        turns = -(-size // max(layout.room // max(bytes_each, 1), 1))
        at_once = -(-size // turns)
        jobs = _made_up(jobs, turns * at_once)
        with tracing(layout._replace(room=layout.room // at_once)):
            by_turn = jax.tree.map(lambda x: x.reshape(turns, at_once, *x.shape[1:]), jobs)
            found = jax.lax.map(jax.vmap(function), by_turn)
        return jax.tree.map(lambda x: x.reshape(turns * at_once, *x.shape[2:])[:size], found)
    with tracing(layout):
        return jax.lax.map(function, jobs) if count is None else _first(function, jobs, count)


def picked(jobs: Any, i: Any) -> Any:
    """Inside a program: one of some stacked jobs. Plain indexing compiles to checks on `i` too."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False),
        jobs,
    )


def stored(results: Any, i: Any, new: Any) -> Any:
    """Inside a program: stacked results with one of them replaced."""
    return jax.tree.map(
        lambda whole, x: jax.lax.dynamic_update_index_in_dim(
            whole, jnp.asarray(x, whole.dtype), i, 0, allow_negative_indices=False
        ),
        results,
        new,
    )


def _first(function: Callable[[Any], Any], jobs: Any, count: Any) -> Any:
    def fill(i: Any, results: Any) -> Any:
        return stored(results, i, traced(picked(jobs, i)))

    # With `jit` the function is traced once, for its shapes and for the loop alike.
    traced = jax.jit(lambda own: function(own))
    shapes = traced.eval_shape(picked(jobs, 0))
    empty = jax.tree.map(lambda x: jnp.zeros((_size(jobs), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)
