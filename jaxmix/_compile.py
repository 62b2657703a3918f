"""How jaxmix runs its own programs, without touching any global setting of JAX."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

_P = ParamSpec("_P")
_R = TypeVar("_R")


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run an entry point in 64-bit mode. It must return NumPy, as JAX arrays would lose bits."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a program that is called from Python, never from inside another program."""
    import os, json

    return jax.jit(function, compiler_options=json.loads(os.environ.get("OPT", "{}")), **options)
