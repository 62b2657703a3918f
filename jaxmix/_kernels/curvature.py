"""Hessians of sums over rows that are independent of each other.

Plain `jax.hessian` carries one tangent for each coefficient through every operation. A row's term
depends on a handful of linear predictors, so one tangent for each of those is enough, and the
design matrices enter only in a last matrix product.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_OfRows = Callable[[Array, Any], Any]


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def shielded(function: _OfRows, inputs: Float[Array, " input *row"], constants: Any) -> Array:
    """A costly function of each row's few inputs, which a caller's tangents never go through.

    They meet only its first two derivatives, however many coefficients they stand for.
    """
    return function(inputs, constants)


@shielded.defjvp
def _shielded_jvp(function: _OfRows, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, first = _sloped(function, *primals)
    return value, _along(first, tangents[0])


def _with_slopes(function: _OfRows, inputs: Array, constants: Any) -> tuple[Any, Any]:
    def along(step: Array) -> tuple[Any, Any]:
        return jax.jvp(lambda at: function(at, constants), (inputs,), (step,))

    return jax.vmap(along, out_axes=(None, 0))(_unit_steps(inputs))


_sloped = jax.custom_jvp(_with_slopes, nondiff_argnums=(0,))


@_sloped.defjvp
def _sloped_jvp(function: _OfRows, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (value, first), (_, second) = _with_slopes(functools.partial(_with_slopes, function), *primals)
    return (value, first), (_along(first, tangents[0]), _along(second, tangents[0]))


def _along(slopes: Array, step: Array) -> Array:
    """Slopes have any axes of their own between those of the input and of the row."""
    terms = (x * jnp.broadcast_to(s, x.shape) for x, s in zip(slopes, step, strict=True))
    return functools.reduce(jnp.add, terms)


def _unit_steps(inputs: Float[Array, " input *row"]) -> Float[Array, " input input *row"]:
    size = len(inputs)
    eye = np.eye(size, dtype=inputs.dtype).reshape(size, size, *[1] * (inputs.ndim - 1))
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


def curvature(
    function: Callable[[Mapping[str, Array]], Float[Array, ""]],
    eta: Mapping[str, Array],
    columns: Mapping[str, Array],
    rank: int,
) -> tuple[Float[Array, ""], Float[Array, " coef"], Float[Array, "coef coef"]]:
    """A sum over rows, with its derivatives in the coefficients of `columns`, in their order.

    The last `rank` axes of a predictor are its rows. Where a row has several values of one, as it
    may by occasion, one tangent for each coefficient is the cheaper way.
    """
    names = list(columns)
    rows = eta[names[0]].shape[-rank:]
    if all(eta[name].size == math.prod(rows) for name in names):

        def of_inputs(inputs: Array) -> Array:
            return function(
                {k: x.reshape(eta[k].shape) for k, x in zip(names, inputs, strict=True)}
            )

        value, *slopes = rowwise(of_inputs, jnp.stack([eta[name].reshape(rows) for name in names]))
        flat = [x.reshape(len(x), *rows) for x in columns.values()]
        return value, *chain(flat, *slopes)

    def along(step: Mapping[str, Array]) -> tuple[tuple[Array, Any], Any]:
        found, (_, second) = jax.jvp(jax.value_and_grad(function), (dict(eta),), (step,))
        return found, second

    # Each coefficient moves its own group's predictor by its column, and leaves the others.
    ends = np.cumsum([len(x) for x in columns.values()]).tolist()
    steps = {
        name: jnp.pad(x, [(end - len(x), ends[-1] - end)] + [(0, 0)] * (x.ndim - 1))
        for (name, x), end in zip(columns.items(), ends, strict=True)
    }
    (value, first), second = jax.vmap(along, out_axes=(None, 0))(steps)
    strips = [
        jnp.matmul(
            x.reshape(len(x), eta[name].size),
            jnp.concatenate([second[name], first[name][None]]).reshape(ends[-1] + 1, -1).T,
            precision="highest",
        )
        for name, x in columns.items()
    ]
    both = jnp.concatenate(strips)
    return value, both[:, -1], both[:, :-1]
