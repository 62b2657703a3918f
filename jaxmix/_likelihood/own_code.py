"""The precision of a likelihood that runs inside a user's own JAX code."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmix._errors import JaxmixWarning, warn
from jaxmix._hardware.settings import Precision


def in_precision(precision: Precision | None, arguments: Any) -> Any:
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
