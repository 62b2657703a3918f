"""How jaxmix runs its own programs, without touching any global setting of JAX."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmix._kernels.shapes import round_up

_P = ParamSpec("_P")
_R = TypeVar("_R")

# With XLA's older CPU code generator, lighter optimisation and fewer pieces, these programs compile
# in a third of the time and run as fast. A release of XLA that lacks an option gets none of them.
_TUNING = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
}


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
            return (tuned if jax.default_backend() == "cpu" else plain)(*args, **kwargs)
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
