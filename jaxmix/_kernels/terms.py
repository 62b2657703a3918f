"""The part of the exact sum that depends on the counts alone, tabulated once in float64.

A site's counts y_j enter its likelihood through prod_j C(N, y_j) = sum_m c_m C(N, m), where m,
the number of distinct animals seen, runs from max(y) to sum(y). The c_m overflow long before
counts reach the thousands, but the ratio of one to the next does not, so only ratios are kept.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from jaxmix._kernels.concave import log_convolve
from jaxmix._kernels.shapes import round_up

# Patterns are worked on in batches of about this many numbers, which stay in the cache.
_BATCH = 1 << 15
# The mean count from which it is quicker to take a visit at once than an animal at a time.
_LARGE_COUNT = 200


class Terms(NamedTuple):
    """Where each site's terms c_m / m! begin, and where its ratios lie in a shared table."""

    peak: Float[Array | np.ndarray, "*site"]  # max(y), the first m
    log_first: Float[Array | np.ndarray, "*site"]  # log(c_m / m!) at that m
    start: Int[Array | np.ndarray, "*site"]
    length: Int[Array | np.ndarray, "*site"]  # the number of terms after the first


def tabulate(
    counts: Int[np.ndarray, "visit site"], least: int = 1 << 16
) -> tuple[Terms, Float[np.ndarray, " table"]]:
    """Each site's terms and the table of ratios that they point into. A missed visit is a zero.

    The table has spare room, and is at `least` so long.
    """
    patterns, pattern_of = distinct_patterns(counts)
    peak, others = patterns[:, -1], patterns[:, :-1]
    length = others.sum(axis=1)
    large = length > _LARGE_COUNT * np.count_nonzero(others, axis=1)
    order = np.lexsort((-length, ~large))
    start = np.empty_like(length)
    start[order] = np.cumsum(length[order]) - length[order]

    table = np.zeros(_capacity(int(length.sum()), least))
    if first := np.count_nonzero(large):
        log_factorials = gammaln(np.arange(1, (peak + length)[large].max() + 2))
        for i in order[:first]:
            table[start[i] :][: length[i]] = _ratios_by_visit(patterns[i], log_factorials)
    while first < len(order) and (longest := int(length[order[first]])):
        batch = order[first : first + max(_BATCH // longest, 1)]
        ratios = _ratios(peak[batch], others[batch])
        table[start[batch[0]] :][: len(ratios)] = ratios
        first += len(batch)

    top = peak[:, None]
    log_ways = gammaln(top + 1) - gammaln(others + 1) - gammaln(top - others + 1)
    log_first = log_ways.sum(axis=1) - gammaln(peak + 1)
    by_pattern = (peak.astype(float), log_first, start.astype(np.int32), length.astype(np.int32))
    return Terms(*(values[pattern_of] for values in by_pattern)), table


def distinct_patterns(
    counts: Int[np.ndarray, "visit site"],
) -> tuple[Int[np.ndarray, "pattern visit"], Int[np.ndarray, " site"]]:
    """The distinct sets of counts, each in rising order, and the one that each site has."""
    ordered = np.sort(counts.T, axis=1)
    base, visits = int(ordered.max(initial=0)) + 1, ordered.shape[1]
    if base**visits >= 2**62:
        patterns, pattern_of = np.unique(ordered, axis=0, return_inverse=True)
        return patterns, pattern_of.reshape(-1)
    places = base ** np.arange(visits, dtype=np.int64)
    keys, pattern_of = np.unique(ordered @ places, return_inverse=True)
    return keys[:, None] // places % base, pattern_of


def _capacity(size: int, least: int) -> int:
    # Spare room costs no time, and a coarse size lets new data reuse the compiled program.
    return least if size <= least else round_up(size, bits=1, least=1 << 20)


def _ratios(
    peak: Int[np.ndarray, " pattern"], others: Int[np.ndarray, "pattern visit"]
) -> Float[np.ndarray, " table"]:
    """The ratios of successive terms, pattern after pattern. Patterns come longest first.

    Multiplying by C(N, y) is multiplying by (N - k) for each k below y, up to a constant, and
    C(N, m) (N - k) = (m + 1) C(N, m + 1) + (m - k) C(N, m). Each such step adds one term, and
    adds only positive numbers because k < max(y) <= m.
    """
    length = others.sum(axis=1)
    live = np.arange(length[0]) < length[:, None]
    sizes = others.ravel()
    k = np.zeros(live.shape)
    k[live] = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)

    m = peak + np.arange(length[0] + 1.0)[:, None]
    back = np.zeros_like(m)  # c[m - 1] / c[m]
    for step, width in enumerate(live.sum(axis=0)):
        known = back[: step + 1, :width]
        growth = known + 1
        growth *= m[: step + 1, :width]
        growth -= k[:width, step]
        known[1:] *= growth[:-1] / growth[1:]
        back[step + 1, :width] = growth[-1] / m[step + 1, :width]
    return 1 / (back[1:] * m[1:]).T[live]


def _ratios_by_visit(
    counts: Int[np.ndarray, " visit"], log_factorials: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " term"]:
    """The same for one pattern, in a time that is about linear in its counts and not square.

    Multiplying by C(N, y) turns c_m into C(m, y) sum_i c_i C(y, m - i). Both steps keep the
    roots of sum_m c_m x**m real, so the c_m stay log-concave.
    """
    peak, logs = counts[-1], np.zeros(1)
    for y in counts[:-1][counts[:-1] > 0]:
        ways = -log_factorials[: y + 1] - log_factorials[y::-1]
        logs = ways if len(logs) == 1 else log_convolve(logs, ways)
        logs += log_factorials[peak:][: len(logs)] - log_factorials[peak - y :][: len(logs)]
        logs -= logs.max()
    return np.asarray(np.exp(np.diff(logs)) / (peak + np.arange(1, len(logs))))
