"""The sum over abundance spelled out on a grid of N: general, and cut off at a bound.

Unlike those of `jax.scipy.stats`, these densities take their parameters as logs, and keep their
digits at the limits that a fit runs into.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmix._kernels.convolution import shifts
from jaxmix._kernels.special import (
    Numbers,
    capped,
    centred_log_poisson,
    is_single,
    log_factorial,
    log_one_minus_exp,
    log_rising,
    log_whole_factorial,
    short_sum,
)

_Any = Float[Array, "..."]


def log_poisson(n: Numbers, log_mean: _Any) -> _Any:
    """The Poisson log-probability of `n`."""
    log_mean = capped(log_mean)
    if is_single(log_mean):
        return centred_log_poisson(n, jnp.exp(log_mean), log_mean)
    return n * log_mean - jnp.exp(log_mean) - log_factorial(n)


def log_negative_binomial(n: Numbers, log_mean: _Any, log_size: _Any) -> _Any:
    """The negative binomial log-probability of `n`, accurate up to the Poisson limit."""
    size = jnp.exp(log_size)
    log_spread = jax.nn.softplus(log_mean - log_size)
    return log_rising(log_size, n) + n * log_mean - (size + n) * log_spread - log_factorial(n)


def log_ways(counts: Float[Array, " visit *site"], width: int) -> Float[Array, "*site n"]:
    """The sum over visits of log C(N, y) for each N below `width`; -inf where a count exceeds N."""
    starts = width - counts.astype(jnp.int32).ravel()

    def read(whole: np.ndarray, beyond: float) -> Array:
        # Each count reads log (N - y)! as one slice of the table: far faster than a gather.
        table = jnp.asarray(np.pad(whole, (width, 8), constant_values=beyond))
        # The slice is longer than it need be, as XLA would otherwise write what is made of it over
        # it, and a CPU's loop that works in place has no vector code.
        unseen = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(table, at, width + 8))(starts)
        return whole[None] - unseen[:, :width] - table[2 * width - starts][:, None]

    exact = np.asarray(log_factorial(np.arange(width, dtype=np.float64)))
    ways = read(rounded := exact.astype(counts.dtype), np.inf)
    if is_single(counts):
        # The factorials nearly cancel, so what rounding took off them is read as well.
        ways = ways + read((exact - rounded).astype(counts.dtype), 0.0)
    return short_sum(ways.reshape(*counts.shape, width))


def log_choose(n: _Any, k: _Any) -> _Any:
    """log C(n, k) for whole numbers, where n is not below k."""
    return log_whole_factorial(n) - log_whole_factorial(n - k) - log_whole_factorial(k)


def log_binomial(k: _Any, n: _Any, log_chance: _Any) -> _Any:
    """The binomial log-probability of `k` out of `n`; -inf where k exceeds n."""
    rest = jnp.maximum(n - k, 0)
    found = log_choose(k + rest, k) + k * log_chance + rest * log_one_minus_exp(log_chance)
    return jnp.where(k <= n, found, -jnp.inf)


def binomial_matrix(log_chance: Float[Array, "*site"], width: int) -> Float[Array, "*site n k"]:
    """The chance of k out of n, for every n and k below `width`."""
    shape = (1,) * log_chance.ndim
    n = jnp.arange(width, dtype=log_chance.dtype)
    logs = jax.lax.optimization_barrier(log_whole_factorial(n))
    ways = (logs[None] - shifts(logs[None])[0] - logs[:, None]).T.reshape(*shape, width, width)
    k, n = n.reshape(*shape, 1, width), n.reshape(*shape, width, 1)
    ways = jax.lax.optimization_barrier(jnp.where(k <= n, ways, -jnp.inf))
    log_chance = log_chance[..., None, None]
    return jnp.exp(ways + k * log_chance + jnp.maximum(n - k, 0) * log_one_minus_exp(log_chance))


def log_sum(summand: Float[Array, "n site"], kept: Bool[Array, " n"]) -> Float[Array, " site"]:
    """The log of the sum over the values of N that are kept."""
    return jax.nn.logsumexp(jnp.where(kept[:, None], summand, -jnp.inf), axis=0)


def poisson_table(
    m: Float[Array | np.ndarray, " m"], mean: Float[Array, "site row"], log_divisor: Any = None
) -> Float[Array, "site row m"]:
    """The chance of each m at each mean. A `log_divisor` stands in for that of m!, in float64."""
    # A mean of zero, as after extinction, must give exp(0 * log) = 1 and finite derivatives.
    log_mean = jnp.log(jnp.maximum(mean, float(jnp.finfo(mean.dtype).tiny) ** 0.5))
    m = m[None, None]
    if is_single(mean):
        chance = jnp.exp(centred_log_poisson(m, mean[..., None], log_mean[..., None]))
    else:
        divisor = log_factorial(m) if log_divisor is None else log_divisor[None, None]
        chance = jnp.exp(m * log_mean[..., None] - mean[..., None] - divisor)
    return jnp.where((mean[..., None] > 0) | (m == 0), chance, 0)
