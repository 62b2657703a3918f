"""Special functions that stay accurate at the limits that fits run into."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

_Any = Float[Array, "..."]
# Values of N. A NumPy array is known when compiling, and is then tabulated in float64.
Numbers = Float[Array | np.ndarray, "..."]

_FEW_TERMS = 16
_SHIFT = 8
# B_2k. From an argument of 8 on, the first term that Stirling's series omits is below 1e-15.
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6}


def capped(log_mean: _Any) -> _Any:
    """A log mean held below where its Hessian overflows: 1e130 animals, or in float32 1e16."""
    return jnp.minimum(log_mean, 0.42 * math.log(jnp.finfo(log_mean.dtype).max))


def log_range(like: _Any) -> float:
    """How far from 0 the log of a size may go, so that the powers in `log_rising` stay finite."""
    return 0.2 * math.log(jnp.finfo(like.dtype).max)


def log_one_minus_exp(x: _Any) -> _Any:
    """log(1 - exp(x)) for x below zero, held short of where its second derivative overflows."""
    return jnp.log(-jnp.expm1(jnp.minimum(x, -(float(jnp.finfo(x.dtype).tiny) ** 0.45))))


@jax.custom_jvp
def softplus(x: _Any) -> _Any:
    """log(1 + exp(x)). The derivatives of JAX's own take twice as long to compile and to run."""
    return jax.lax.max(x, np.zeros((), x.dtype)) + jax.lax.log1p(jax.lax.exp(-abs(x)))


softplus.defjvp(lambda at, step: (softplus(*at), jax.lax.logistic(*at) * step[0]))


def log_factorial(n: Numbers) -> Numbers:
    """log n!."""
    if isinstance(n, np.ndarray):
        return scipy.special.gammaln(n.astype(np.float64) + 1).astype(n.dtype)
    return gammaln(n + 1)


def log_whole_factorial(n: _Any) -> _Any:
    """log n! for whole numbers from 0 on. It takes one log, and none of `gammaln`'s sines."""
    few, x = n < _SHIFT, jnp.maximum(n, _SHIFT)
    log = jnp.log(jnp.where(few, math.prod(jnp.where(n >= k, k, 1) for k in range(2, _SHIFT)), x))
    rest = _series(x, [b / (k * (k - 1)) for k, b in _BERNOULLI.items()]) / x
    return jnp.where(few, log, (x + 0.5) * log - x + (rest + math.log(2 * math.pi) / 2))


def is_single(x: Any) -> bool:
    """Whether an array is in float32, in which the plain formulas lose too many digits."""
    return bool(x.dtype == jnp.float32)


def _log_peak(n: Numbers) -> Numbers:
    """The log of the Poisson chance of n at a mean of n."""
    if isinstance(n, np.ndarray):
        wide = n.astype(np.float64)
        return (scipy.special.xlogy(wide, wide) - wide - log_factorial(wide)).astype(n.dtype)
    few, many = jnp.minimum(n, _SHIFT), jnp.maximum(n, _SHIFT)
    stirling = -jnp.log(2 * math.pi * many) / 2 - _series(many, [1 / 12, -1 / 360]) / many
    return jnp.where(n < _SHIFT, xlogy(few, few) - few - gammaln(few + 1), stirling)


def centred_log_poisson(n: Numbers, mean: _Any, log_mean: _Any) -> _Any:
    """The Poisson log-probability of `n`, measured from its peak (Loader 2000).

    Its error goes with the distance from n to the mean, where the plain one's goes with n log n.
    """
    xp: Any = np if isinstance(n, np.ndarray) else jnp
    some = xp.where(n > 0, n, 1)
    excess = (mean - n) / some
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), log_mean - xp.log(some))
    return n * log_ratio - (mean - n) + _log_peak(n)  # type: ignore[return-value]


def pairwise_sum(values: Float[Array, "term ..."]) -> _Any:
    """The sum along the first axis. In float32 its error grows with the log of the length."""
    while is_single(values) and len(values) > _SHIFT:
        half = len(values) // 2
        values = jnp.concatenate([values[:half] + values[half : 2 * half], values[2 * half :]])
    return values.sum(axis=0)


def short_sum(values: Float[Array, "term ..."]) -> _Any:
    """The sum along a first axis that is often short, as that of visits is.

    On a CPU, XLA's own sum of a few large arrays takes several times as long as adding them.
    """
    if not 0 < len(values) <= _FEW_TERMS:
        return values.sum(axis=0)
    return functools.reduce(jax.lax.add, jnp.unstack(values))


def largest(values: _Any, axis: int) -> _Any:
    """The maximum along an axis, as a constant to scale by. It may pass over a NaN.

    XLA's CPU code finds the maximum of floats one at a time, and that of integers in vector code.
    A float's bits sort as the float does, once those of a negative one are flipped.
    """
    whole = np.iinfo(np.int32 if is_single(values) else np.int64)

    def flipped(bits: Array) -> Array:
        return jax.lax.select(bits < 0, bits ^ whole.dtype.type(whole.max), bits)

    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), whole.dtype)
    return jax.lax.bitcast_convert_type(flipped(flipped(bits).max(axis)), values.dtype)


def _series(x: _Any, coefficients: Sequence[float]) -> _Any:
    """The sum of each coefficient over 1, x**2, x**4 and so on."""
    total: Any = 0
    inverse_square = 1 / (x * x)
    for coefficient in reversed(coefficients):
        total = total * inverse_square + coefficient
    return total


def once(values: _Any) -> _Any:
    """A long expression, which XLA would work out afresh for each tangent that it multiplies.

    A CPU's fusions go through a barrier, but they never repeat a division.
    """
    return values / jax.lax.optimization_barrier(jnp.ones_like(values))


@jax.custom_jvp
def log_rising(log_size: _Any, n: Numbers) -> _Any:
    """log prod(1 + k / size) over k below n, or log(Gamma(size + n) / Gamma(size) / size**n).

    A difference of `gammaln` values loses every digit as size grows, just where a negative
    binomial turns into a Poisson. Stirling's series does not. Its first two derivatives are
    written out, because those that autodiff finds take seconds to compile.
    """
    size = jnp.exp(log_size)
    x, terms = size + _SHIFT, [b / (k * (k - 1)) for k, b in _BERNOULLI.items()]
    return once(
        (x + n - 0.5) * jnp.log1p(n / x)
        + n * (jnp.log1p(_SHIFT / size) - 1)
        + _series(x + n, terms) / (x + n)
        - _series(x, terms) / x
        - jnp.log(math.prod(1 + n / (size + k) for k in range(1, _SHIFT)))
        - jnp.log1p(n / size)
    )


@jax.custom_jvp
def _slope(log_size: _Any, n: Numbers) -> _Any:
    """size * (digamma(size + n) - digamma(size)) - n."""
    size = jnp.exp(log_size)
    x, terms = size + _SHIFT, [b / k for k, b in _BERNOULLI.items()]
    return once(
        size * (jnp.log1p(n / x) + n / (2 * x * (x + n)))
        + size * (_series(x, terms) / x**2 - _series(x + n, terms) / (x + n) ** 2)
        + sum(size / (size + k) * n / (size + (k + n)) for k in range(_SHIFT))
        - n
    )


def _bend(log_size: _Any, n: Numbers) -> _Any:
    """The derivative of `_slope`, which adds size**2 * (trigamma(size + n) - trigamma(size))."""
    size = jnp.exp(log_size)
    x, terms = size + _SHIFT, list(_BERNOULLI.values())
    return once(
        _slope(log_size, n)
        + n * (1 - size / x * size / (x + n))
        + (size / (x + n)) ** 2 * (0.5 + _series(x + n, terms) / (x + n))
        - (size / x) ** 2 * (0.5 + _series(x, terms) / x)
        + sum((size / (size + (k + n))) ** 2 - (size / (size + k)) ** 2 for k in range(_SHIFT))
    )


log_rising.defjvp(lambda at, step: (log_rising(*at), _slope(*at) * step[0]))
_slope.defjvp(lambda at, step: (_slope(*at), _bend(*at) * step[0]))
