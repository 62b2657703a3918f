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


class Strips(NamedTuple):
    """Runs of one site's terms, each over that site's first."""

    site: Int[Array | np.ndarray, "... strip"]
    first: Float[Array | np.ndarray, "... strip"]  # how many of the site's terms come before
    logs: Float[Array | np.ndarray, "... width strip"]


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
    return Strips(np.pad(site, spare), np.pad(1.0 * first, spare), logs)


def log_series(point: tuple[_BySite, ...], terms: Terms, strips: Strips) -> _BySite:
    """The log of each site's series over its first term. `point` is log z, and perhaps log size."""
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
