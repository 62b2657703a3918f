"""Special functions that stay accurate at the limits that fits run into."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

_SHIFT = 8
# B_2k / (2k (2k - 1)). From an argument of 8 on, the first omitted term is below 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _stirling_remainder(x: Float[Array, "..."]) -> Float[Array, "..."]:
    inverse = 1 / x
    total = jnp.zeros_like(x)
    for coefficient in reversed(_STIRLING):
        total = total * inverse**2 + coefficient
    return total * inverse


def capped(log_mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """A log mean held below the point, about 1e130 animals, at which its Hessian overflows."""
    return jnp.minimum(log_mean, 0.42 * math.log(jnp.finfo(log_mean.dtype).max))


def log_rising(size: Float[Array, "..."], n: Float[Array, "..."]) -> Float[Array, "..."]:
    """log prod(1 + k / size) over k below n, or log(Gamma(size + n) / Gamma(size) / size**n).

    A difference of `gammaln` values loses every digit as size grows, just where a negative
    binomial turns into a Poisson, and its second derivative is slow. Stirling's series is neither.
    """
    shifted = size + _SHIFT
    unshift = jnp.ones_like(size + n)
    for k in range(1, _SHIFT):
        unshift = unshift * (1 + n / (size + k))
    return (
        (shifted + n - 0.5) * jnp.log1p(n / shifted)
        + n * (jnp.log1p(_SHIFT / size) - 1)
        + _stirling_remainder(shifted + n)
        - _stirling_remainder(shifted)
        - jnp.log(unshift)
        - jnp.log1p(n / size)
    )
