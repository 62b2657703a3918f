"""The exact, finite form of the sum over abundance.

With q the chance that an animal is missed on every visit, and G the generating function of the
abundance distribution f,

    sum_N f(N) q**N prod_j C(N, y_j) = sum_m c_m q**m G^(m)(q) / m!.

For a Poisson or a negative binomial, the terms on the right are c_m / m! times z**m, times
prod(1 + k / size) over k below m. The derivatives of the log of that series are moments of m,
so one pass gives them all, and autodiff never carries tangents along the terms. The pass stops
at the longest series in hand, which makes the compiled program the same for any counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmix._kernels.special import capped, is_single, log_rising
from jaxmix._kernels.strips import Strips, log_series
from jaxmix._kernels.terms import Terms

_BySite = Float[Array, " site"]
# The series' arguments: log z, and for a negative binomial log size as well.
_Point = tuple[_BySite, ...]


class Series(NamedTuple):
    """Some sites' terms, with the table that they point into."""

    terms: Terms
    ratios: Float[Array, " table"]
    strips: Strips | None = None  # the same terms, for a sum without a loop


def no_counts(zero: _BySite) -> Series:
    """The series of sites at which nothing was counted."""
    none = zero.astype(jnp.int32)
    return Series(Terms(zero, zero, none, none), jnp.zeros(1, zero.dtype))


def mean(log_sum: Callable[[_BySite], _BySite], log_missed: _BySite) -> tuple[_BySite, _BySite]:
    """A sum over N at `log_missed`, and the mean of N given the counts.

    Whatever the kernel, the log of the sum is a cumulant generating function of N in log q.
    """
    return jax.jvp(log_sum, (log_missed,), (jnp.ones_like(log_missed),))


def variance(log_sum: Callable[[_BySite], _BySite], log_missed: _BySite) -> _BySite:
    """The variance of N given the counts."""
    return jnp.maximum(mean(lambda at: mean(log_sum, at)[1], log_missed)[1], 0)


def log_poisson_sum(log_mean: _BySite, log_missed: _BySite, series: Series) -> _BySite:
    """The log of the sum over N under a Poisson; `log_missed` is log q."""
    log_mean = capped(log_mean)
    log_z = log_mean + log_missed
    return (
        jnp.exp(log_mean) * jnp.expm1(log_missed)
        + series.terms.log_first
        + series.terms.peak * log_z
        + _summed((log_z,), series)
    )


def log_negative_binomial_sum(
    log_mean: _BySite, log_size: _BySite, log_missed: _BySite, series: Series
) -> _BySite:
    """The log of the sum over N under a negative binomial; `log_missed` is log q."""
    log_mean, size, peak = capped(log_mean), jnp.exp(log_size), jnp.asarray(series.terms.peak)
    log_spread = jnp.log1p(-jnp.exp(log_mean - log_size) * jnp.expm1(log_missed))
    log_z = log_mean + log_missed - log_spread
    return (
        -size * log_spread
        + series.terms.log_first
        + peak * log_z
        + log_rising(log_size, peak)
        + _summed((log_z, log_size), series)
    )


def _summed(point: _Point, series: Series) -> _BySite:
    if series.strips is None:
        return _log_series(point, series)  # type: ignore[no-any-return]
    return log_series(point, series.terms, series.strips)


class _Moments(NamedTuple):
    value: _BySite
    slope: _Point
    curvature: dict[tuple[int, int], _BySite]  # the upper triangle


def _moments(point: _Point, series: Series) -> _Moments:
    """The log of the series over its first term, with its first two derivatives.

    Each term is held as its share of the sum so far, and the moments are updated about their
    running means, so nothing overflows and nothing cancels.
    """
    terms = series.terms
    z, zero = jnp.exp(point[0]), jnp.zeros_like(point[0])
    size = jnp.exp(point[1]) if len(point) == 2 else None
    axes = range(len(point))

    def add_term(index: Array, state: tuple) -> tuple:
        share, distance, bend, spilt, sums = state
        table_entry = series.ratios.at[terms.start + index].get(mode="clip")
        ratio = jnp.where(index < terms.length, table_entry * z, 0)
        # `distance` is how far the term's own derivatives lie from the running means, and `bend`
        # is its second derivative in log size.
        distance = (distance[0] + 1, *distance[1:])
        if size is not None:
            k = terms.peak + index
            pull = k / (size + k)
            ratio = ratio * (1 + k / size)
            distance = (distance[0], distance[1] - pull)
            bend = bend + pull * size / (size + k)
        odds = share * ratio
        rest = 1 / (1 + odds)
        share = odds * rest
        curvature = {
            (a, b): rest * (old + share * distance[a] * distance[b])
            for (a, b), old in sums.curvature.items()
        }
        if size is not None:
            curvature[1, 1] += share * bend
        gains = jnp.log1p(odds), *(share * d for d in distance)
        (value, *slope), spilt = _added((sums.value, *sums.slope), gains, spilt)
        sums = _Moments(value, tuple(slope), curvature)
        return share, tuple(rest * d for d in distance), bend, spilt, sums

    zeros = tuple(zero for _ in axes)
    sums = _Moments(zero, zeros, {(a, b): zero for a in axes for b in axes if a <= b})
    spilt = (zero, *zeros) if is_single(zero) else None
    state = (zero + 1, zeros, None if size is None else zero, spilt, sums)
    return jax.lax.fori_loop(0, jnp.max(terms.length), add_term, state)[-1]


def _added(sums: _Point, gains: _Point, spilt: _Point | None) -> tuple[_Point, _Point | None]:
    """Running sums. Given what rounding has `spilt` so far, they are compensated (Kahan 1965)."""
    if spilt is not None:
        gains = tuple(map(jnp.add, gains, spilt))
    new = tuple(map(jnp.add, sums, gains))
    return new, spilt and tuple(x - (b - a) for x, a, b in zip(gains, sums, new, strict=True))


def _dot(left: _Point, right: _Point) -> _BySite:
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


@jax.custom_jvp
def _log_series(point: _Point, series: Series) -> _BySite:
    return _moments(point, series).value


@_log_series.defjvp
def _log_series_jvp(primals: tuple, tangents: tuple) -> tuple[_BySite, _BySite]:
    value, slope = _log_series_and_slope(*primals)
    return value, _dot(slope, tangents[0])


@jax.custom_jvp
def _log_series_and_slope(point: _Point, series: Series) -> tuple[_BySite, _Point]:
    return _moments(point, series)[:2]


@_log_series_and_slope.defjvp
def _log_series_and_slope_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, slope, curvature = _moments(*primals)
    axes, step = range(len(slope)), tangents[0]
    rows = [tuple(curvature[min(a, b), max(a, b)] for b in axes) for a in axes]
    return (value, slope), (_dot(slope, step), tuple(_dot(row, step) for row in rows))
