"""A likelihood that runs inside a user's own JAX code, in its precision and on its mesh."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxmix._errors import JaxmixWarning, warn
from jaxmix._hardware.settings import Precision


def called(program: Callable[..., Any], precision: Precision | None, *arguments: Any) -> Any:
    """A program's results, which are single numbers."""
    if axes := jax.sharding.get_abstract_mesh().explicit_axes:
        # The kernels do not say how each reshape is sharded, so that is left to the compiler.
        program = jax.sharding.auto_axes(program, axes=axes, out_sharding=PartitionSpec())
    with jax.numpy_dtype_promotion("standard"):
        return program(*_in_precision(precision, arguments))


def _in_precision(precision: Precision | None, arguments: Any) -> Any:
    """A program's arguments in the precision that was asked for, as far as JAX's mode allows."""
    wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if precision == "float64" and not wide:
        warn(
            "This likelihood is computed in float32, because JAX's 64-bit mode is off. Turn it on "
            "with jax.config.update('jax_enable_x64', True).",
            JaxmixWarning,
        )
    if precision != "float32" or not wide:
        return arguments
    return jax.tree.map(lambda x: x.astype(np.float32) if eqx.is_inexact_array(x) else x, arguments)
