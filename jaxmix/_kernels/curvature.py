"""Hessians of sums over rows that are independent of each other.

Plain `jax.hessian` carries one tangent for each coefficient through every operation. A row's term
depends on a handful of linear predictors, so one tangent for each of those is enough, and the
design matrices enter only in a last matrix product.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def jets(
    function: Callable[[Float[Array, " input *row"]], Any],
    inputs: Float[Array, " input *row"],
    order: int,
) -> tuple[Any, Any]:
    """The first and, at order two, second derivatives of outputs in their own row's inputs.

    Each derivative puts an axis for the inputs in front.
    """

    def slopes(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
        return lambda at: jax.vmap(lambda step: jax.jvp(inner, (at,), (step,))[1])(_unit_steps(at))

    first = slopes(function)
    return first(inputs), slopes(first)(inputs) if order == 2 else None


def _unit_steps(inputs: Float[Array, " input *row"]) -> Float[Array, " input input *row"]:
    size = len(inputs)
    eye = jnp.eye(size, dtype=inputs.dtype).reshape(size, size, *[1] * (inputs.ndim - 1))
    return jnp.broadcast_to(eye, (size, *inputs.shape))


def rowwise(
    function: Callable[[Float[Array, " input *row"]], Float[Array, ""]],
    inputs: Float[Array, " input *row"],
) -> tuple[Float[Array, ""], Float[Array, " input *row"], Float[Array, "input input *row"]]:
    """A sum over independent rows, with each row's first and second derivatives in its inputs."""

    def along(step: Array) -> tuple[tuple[Array, Array], Array]:
        found, (_, second) = jax.jvp(jax.value_and_grad(function), (inputs,), (step,))
        return found, second

    (value, first), second = jax.vmap(along, out_axes=(None, 0))(_unit_steps(inputs))
    # XLA would otherwise work each of these out afresh for every coefficient that it multiplies.
    return jax.lax.optimization_barrier((value, first, second))


def chain(
    columns: Sequence[Float[Array, " _ *row"]],
    first: Float[Array, " input *row"],
    second: Float[Array, "input input *row"],
) -> tuple[Float[Array, " coef"], Float[Array, "coef coef"]]:
    """The gradient and Hessian in the coefficients, given the columns through which each acts."""
    rows = first[0].size
    flat = [x.reshape(len(x), rows) for x in columns]
    # The gradient rides along as one more row of the product.
    weights = jnp.concatenate([second, first[:, None]], axis=1).reshape(len(flat), -1, 1, rows)
    strips = []
    for own, weight in zip(flat, weights, strict=True):
        scaled = jnp.concatenate([*(w * x for w, x in zip(weight, flat, strict=False)), weight[-1]])
        strips.append(jnp.matmul(own, scaled.T, precision="highest"))
    both = jnp.concatenate(strips)
    return both[:, -1], both[:, :-1]
