"""How jaxmix runs its own programs, without touching any global setting of JAX."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmix._kernels.shapes import round_up

_P = ParamSpec("_P")
_R = TypeVar("_R")

# XLA's older CPU code generator compiles these programs in half the time, and they run as fast.
# A release of XLA that does not know the option gets none.
_TUNING = {"xla_cpu_use_fusion_emitters": False}


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run an entry point in 64-bit mode. It must return NumPy, as JAX arrays would lose bits."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a program that is called from Python, never from inside another program."""
    tuned = jax.jit(function, compiler_options=_TUNING, **options)
    plain = jax.jit(function, **options)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        nonlocal tuned
        try:
            return tuned(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
            tuned = plain
            return plain(*args, **kwargs)

    return run


def on_rows(program: Callable[..., Any], part: Any, rows: Any, **options: Any) -> Any:
    """Run a program on vectors of any one length, padded so that similar lengths share it."""
    size = len(jax.tree.leaves(rows)[0])
    spare = round_up(size, bits=2, least=256) - size
    found = program(part, jax.tree.map(lambda x: np.pad(x, (0, spare)), rows), **options)
    return jax.tree.map(lambda values: np.asarray(values)[:size], found)
