"""Convolutions along a grid of N, as matrix products. They add only positive numbers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_Rows = Float[Array, "#site row n"]
_TILE = 32


def product(left: Array, right: Array) -> Array:
    """A matrix product for each site, done as one large product where they share `right`."""
    if len(right) == 1:
        flat = jnp.matmul(left.reshape(-1, left.shape[-1]), right[0], precision="highest")
        return flat.reshape(*left.shape[:-1], -1)
    return jnp.matmul(left, right, precision="highest")


def shifts(rows: Float[Array, "site n"]) -> Float[Array, "site shift n"]:
    """Each row moved along by 0, 1, ... places: the matrix of a convolution with it."""
    sites, width = rows.shape
    padded = jnp.pad(rows, [(0, 0), (width, 0)]).ravel()
    starts = (2 * jnp.arange(sites)[:, None] + 1) * width - np.arange(width)[None]
    moved = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(padded, at, width))(starts.ravel())
    return moved.reshape(sites, width, width)


def convolver(kernel: Float[Array, "#site n"], reach: int) -> Callable[[_Rows], _Rows]:
    """Convolves rows with a kernel, of which nothing beyond the place `reach` matters.

    A short kernel's matrix is a band that repeats, so one piece of it serves each tile of a row.
    """
    width, tile = kernel.shape[1], min(reach, _TILE)
    back = -(-reach // tile) * tile
    if 2 * (back + tile) > width:
        whole = shifts(kernel)
        return lambda rows: product(rows, whole)
    piece = shifts(kernel[:, : back + tile])[..., back:]

    def convolved(rows: _Rows) -> _Rows:
        padded = jnp.pad(rows, [(0, 0), (0, 0), (back, 0)])
        tiles = [
            padded[..., at : at + width].reshape(len(rows), -1, tile)
            for at in range(0, back + 1, tile)
        ]
        return product(jnp.concatenate(tiles, axis=2), piece).reshape(rows.shape)

    return convolved
