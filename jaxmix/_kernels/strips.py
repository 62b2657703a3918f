"""The exact sum's series with all its terms laid side by side, so that no loop runs over them.

A loop pays for its longest series at every site, and for each turn. Strips take ten times less
where counts are large, but their number follows the data, and so does the compiled program. That
suits a sampler, which evaluates one survey very many times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.special import log_rising
from jaxmix._kernels.terms import Terms

WIDTH = 8
_BySite = Float[Array, " site"]
_NOTHING = -1e30  # the log of a term of padding


class Polynomials(NamedTuple):
    """Each strip as a polynomial in z exp(slope), whose first and last coefficients are 1.

    It is summed from its larger end, in a variable of at most 1, so nothing overflows. A strip then
    takes two exponentials in all, and not one for each term.
    """

    degree: Float[Array | np.ndarray, "... strip"]
    slope: Float[Array | np.ndarray, "... strip"]
    from_first: Float[Array | np.ndarray, "... width strip"]
    from_last: Float[Array | np.ndarray, "... width strip"]


class Strips(NamedTuple):
    """Runs of one site's terms, each over that site's first."""

    site: Int[Array | np.ndarray, "... strip"]
    first: Float[Array | np.ndarray, "... strip"]  # how many of the site's terms come before
    logs: Float[Array | np.ndarray, "... width strip"]
    polynomials: Polynomials | None = None


def cut(terms: Terms, ratios: Float[np.ndarray, " table"]) -> Strips:
    """The strips of some sites, of which each has at least one."""
    length, start = np.asarray(terms.length), np.asarray(terms.start)
    counts = length // WIDTH + 1
    site = np.repeat(np.arange(len(counts)), counts)
    first = WIDTH * (np.arange(len(site)) - np.repeat(np.cumsum(counts) - counts, counts))
    place = first + np.arange(WIDTH)[:, None]
    # In extended precision, a long table's running sum keeps the digits of each site's own.
    sums = np.append(0, np.cumsum(np.log(ratios[: np.max(start + length)]), dtype=np.longdouble))
    logs = (sums[start[site] + np.minimum(place, length[site])] - sums[start[site]]).astype(float)
    logs = np.where(place <= length[site], logs, _NOTHING)
    spare = (0, round_up(len(site), bits=2, least=256) - len(site))
    logs = np.pad(logs, [(0, 0), spare], constant_values=_NOTHING)
    return Strips(np.pad(site, spare), np.pad(1.0 * first, spare), logs, _polynomials(logs))


def _polynomials(logs: Float[np.ndarray, "width strip"]) -> Polynomials:
    power, strip = np.arange(WIDTH)[:, None], np.arange(logs.shape[1])
    degree = np.count_nonzero(logs[1:] > _NOTHING, axis=0)
    slope = (logs[degree, strip] - logs[0]) / np.maximum(degree, 1)
    from_first = np.where(power <= degree, np.exp(logs - logs[0] - power * slope), 0)
    return Polynomials(1.0 * degree, slope, from_first, from_first[degree - power, strip])


def _value_and_mean(log_z: _BySite, strips: Strips) -> tuple[_BySite, _BySite]:
    """The log of each site's series, and its derivative: the mean number of a term."""
    own, site, sites = strips.polynomials, jnp.asarray(strips.site), len(log_z)
    assert own is not None

    def by_strip(values: _BySite) -> Array:
        return values.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)

    log_z = by_strip(log_z)
    rising = (lean := log_z + own.slope) > 0
    x = jnp.exp(jnp.where(rising, -lean, lean))
    sums = slopes = jnp.zeros_like(x)
    for power in reversed(range(WIDTH)):
        coefficient = jnp.where(rising, own.from_last[power], own.from_first[power])
        sums, slopes = sums * x + coefficient, slopes * x + sums
    numbers = strips.first * sums + jnp.where(rising, own.degree * sums - x * slopes, x * slopes)
    ends = strips.logs[0] + strips.first * log_z + jnp.where(rising, own.degree * lean, 0)
    top = jax.ops.segment_max(jax.lax.stop_gradient(ends), site, sites)
    weights = jnp.exp(ends - by_strip(top))
    total, moment = (jax.ops.segment_sum(weights * x, site, sites) for x in (sums, numbers))
    return top + jnp.log(total), moment / total


@jax.custom_jvp
def _by_polynomials(log_z: _BySite, strips: Strips) -> _BySite:
    return _value_and_mean(log_z, strips)[0]


@_by_polynomials.defjvp
def _by_polynomials_jvp(primals: tuple, tangents: tuple) -> tuple[_BySite, _BySite]:
    value, mean = _value_and_mean(*primals)
    return value, mean * tangents[0]


def log_series(point: tuple[_BySite, ...], terms: Terms, strips: Strips) -> _BySite:
    """The log of each site's series over its first term. `point` is log z, and perhaps log size."""
    if len(point) == 1 and strips.polynomials is not None:
        return _by_polynomials(point[0], strips)  # type: ignore[no-any-return]
    site, first, sites = jnp.asarray(strips.site), jnp.asarray(strips.first), len(point[0])
    place = first[None] + np.arange(WIDTH, dtype=first.dtype)[:, None]
    logs = strips.logs + place * point[0][site][None]
    if len(point) == 2:
        log_size, peak = point[1][site], jnp.asarray(terms.peak)[site]
        before = log_rising(log_size, peak + first) - log_rising(point[1], terms.peak)[site]
        steps = jnp.log1p((peak[None] + place) * jnp.exp(-log_size)[None])
        earlier = np.tri(WIDTH, k=-1, dtype=first.dtype)
        logs += before[None] + jnp.matmul(earlier, steps, precision="highest")
    top = jax.ops.segment_max(jax.lax.stop_gradient(logs).max(axis=0), site, sites)
    sums = jax.ops.segment_sum(jnp.exp(logs - top[site][None]).sum(axis=0), site, sites)
    return top + jnp.log(sums)
