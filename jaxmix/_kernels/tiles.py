"""The sum over abundance for any P(counts | N), taken tile by tile until nothing is left.

The loop's length is found at run time, so there is no bound to choose and one program serves all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

TILE = 16
# The losses of all sites add up, so float32 must leave out as little as float64 does.
_LOG_NEGLIGIBLE = -31.4

_BySite = Float[Array, " site"]
_ByN = Float[Array, "site n"]


class Summand(NamedTuple):
    """The two factors on one tile. Both are finite, even where N is not possible."""

    log_prior: _ByN
    log_emission: _ByN
    possible: Bool[Array, "site n"]


# From a tile's values of N to the summand there.
Terms = Callable[[Float[Array, "1 n"]], Summand]


class Extent(NamedTuple):
    """How far a sum has to go, and what it comes to."""

    tiles: Int[Array, ""]
    log_sum: _BySite
    lost: _BySite  # an estimate of what lies beyond, as a share of the sum


def values_of(tile: Any, dtype: Any) -> Float[Array, "1 n"]:
    """The values of N on a tile."""
    return (tile * TILE + jnp.arange(TILE)).astype(dtype)[None]


def extent(terms: Terms, bound: Any, like: _BySite) -> Extent:
    """Add tiles until every site's remainder is below rounding error, or N passes the bound."""
    resolution = jnp.finfo(like.dtype).eps

    def add(state: tuple) -> tuple:
        tile, total, tail, *_ = state
        log_prior, log_emission, possible = terms(values_of(tile, like.dtype))
        summand = jnp.where(possible, log_prior + log_emission, -jnp.inf)
        total = jnp.logaddexp(total, jax.nn.logsumexp(summand, axis=1))
        tail = tail - jnp.exp(log_prior).sum(axis=1)
        # The prior's tail bounds what is left, whatever classes it may hide. Once that tail is lost
        # in rounding, the summand is followed outwards at the rate at which it is falling.
        past_peak = possible[:, -2] & (log_emission[:, -1] <= log_emission[:, -2])
        certain = jnp.log(jnp.maximum(tail, 0)) + jnp.where(past_peak, log_emission[:, -1], 0)
        fall = summand[:, -1] - summand[:, -2]
        likely = jnp.where(fall < 0, summand[:, -1] + fall - jnp.log(-jnp.expm1(fall)), jnp.inf)
        measurable = tail > resolution**0.6
        left = jnp.where(measurable, certain, likely) - total
        lost = jnp.where(measurable, jnp.minimum(certain, likely), likely) - total
        return tile + 1, total, tail, left, lost

    def going(state: tuple) -> Array:
        return (state[0] * TILE <= bound) & (state[3] > _LOG_NEGLIGIBLE).any()

    zero = jnp.zeros_like(like)
    start = (jnp.zeros((), int), zero - jnp.inf, zero + 1, zero, zero)
    tiles, total, _, _, lost = jax.lax.while_loop(going, add, start)
    return Extent(tiles, total, jnp.exp(jnp.minimum(lost, 0)))


def weights(summand: Summand, log_sum: _BySite) -> _ByN:
    """The posterior of N on a tile."""
    relative = summand.log_prior + summand.log_emission - log_sum[:, None]
    return jnp.exp(jnp.where(summand.possible, relative, -jnp.inf))


def log_sum(terms: Terms, found: Extent) -> _BySite:
    """The sum again, over tiles that are now known, for forward-mode autodiff to follow."""

    def add(tile: Array, total: _BySite) -> _BySite:
        return total + weights(terms(values_of(tile, total.dtype)), found.log_sum).sum(axis=1)

    total = jax.lax.fori_loop(0, found.tiles, add, jnp.zeros_like(found.log_sum))
    return found.log_sum + jnp.log(total)
