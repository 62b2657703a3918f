"""Compiled programs, which are dropped before they use up the process's memory mappings.

A program holds about a hundred mappings for as long as JAX keeps it. Linux usually allows a process
65,530, and XLA's compiler crashes if it cannot get more.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

# Where the system allows far more, this still bounds the memory that programs take.
_MOST = 1 << 15
_KEPT: weakref.WeakSet[Any] = weakref.WeakSet()
_LOCK = threading.RLock()
_level: int | None = None


def mappings() -> int:
    """How many the process holds. Only Linux tells."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def limit() -> int:
    """How many it may hold."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Drop all our programs once half of the mappings that were free have been taken.

    What is left then is the user's, so the next level is reckoned from there.
    """
    global _level
    with _LOCK, contextlib.suppress(OSError, ValueError):
        held = mappings()
        if _level is not None:
            if held <= _level:
                return
            for program in list(_KEPT):
                program.clear_cache()
            held = mappings()
        _level = held + min((limit() - held) // 2, _MOST)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, with room made before each new trace. A call that needs none pays nothing."""

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        make_room()
        return function(*args, **kwargs)

    return _kept(jax.jit(traced, **options))


def variant(program: Any, **options: Any) -> Any:
    """What `jit` gave, with other options. The two share their traces."""
    return _kept(jax.jit(program.__wrapped__, **options))


def _kept(program: Any) -> Any:
    with _LOCK:
        _KEPT.add(program)
    return program
