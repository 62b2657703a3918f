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
_MOST_ROWS = 1 << 14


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
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            # Nothing else would turn a `flattened` argument back into its tree.
            args = jax.tree.map(lambda x: x, args)
        try:
            return (tuned if jax.default_backend() == "cpu" else plain)(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
            tuned = plain
            return plain(*args, **kwargs)

    return run


class _Flat:
    """A pytree that has been flattened once. A program that is given it sees the tree itself."""

    def __init__(self, tree: Any) -> None:
        self.parts = jax.tree.flatten(tree)


jax.tree_util.register_pytree_node(_Flat, lambda flat: flat.parts, jax.tree.unflatten)


def flattened(tree: Any) -> Any:
    """An argument for a program's many calls. Flattening modules can take longer than the call."""
    return _Flat(tree)


def on_rows(program: Callable[..., Any], part: Any, rows: Any, **options: Any) -> Any:
    """Run a program on arrays whose last axis is rows, in pieces of a size that others share."""
    size = jax.tree.leaves(rows)[0].shape[-1]
    step = min(round_up(size, bits=2, least=256), _MOST_ROWS)
    found = []
    for start in range(0, max(size, 1), step):
        at = np.arange(start, start + step)
        piece = jax.tree.map(lambda x, at=at: _padded(x, at), rows)
        found.append(program(part, piece, **options))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :size], *found)


def _padded(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    if not values.shape[-1]:
        return np.zeros((*values.shape[:-1], len(at)), values.dtype)
    return np.take(values, at, axis=-1, mode="clip")
