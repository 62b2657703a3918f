"""The likelihood of one visit's removal counts, profiled over the rate of capture.

A pass that starts at s and lasts d takes an animal with chance exp(-rate s) (1 - exp(-rate d)).
Everything works on many visits at once, and in terms of the animals `left`: N less those removed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

_LADDER = np.append(0.0, 2.0 ** np.arange(44))


class Maximum(NamedTuple):
    """For each visit, the animals left at the maximum and at the interval's ends; and the rate."""

    left: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rate: np.ndarray


class Passes:
    """Visits that have counts for the same passes, and removed at least one animal."""

    def __init__(self, counts: np.ndarray, known: np.ndarray, durations: np.ndarray) -> None:
        ends = np.cumsum(durations)
        starts = np.append(0.0, ends[:-1])
        last = np.flatnonzero(known)[-1]
        skipped = ~known & (np.arange(len(known)) < last)
        self.counts, self.durations, self.starts = counts[:, known], durations[known], starts[known]
        self.gaps, self.end = (starts[skipped], durations[skipped]), ends[last]
        self.removed, self.waited = self.counts.sum(axis=1), self.counts @ self.starts

    def maximise(self, drop: float) -> Maximum:
        """The best whole number, and the outermost ones within `drop` of its log-likelihood."""
        every = np.arange(len(self.counts))
        ladder = np.array([self.profile(every, np.full(len(every), x))[0] for x in _LADDER])
        limit, rung = self.limit(), ladder.argmax(axis=0)
        rounding = 1e-13 * self.removed * np.log(_LADDER[-1])
        bounded = (ladder.max(axis=0) > limit + rounding) & (rung < len(_LADDER) - 1)

        def falls(rows: np.ndarray, left: np.ndarray) -> np.ndarray:
            # Where the profile is all but flat, single steps would be lost in rounding.
            step = np.floor(left * 1e-5)
            ahead, behind = self.profile(rows, left + 1 + step), self.profile(rows, left - step)
            return ahead[0] <= behind[0] + 1e-14

        rung = np.where(bounded, rung, 0)
        left = _first(falls, np.append(-1, _LADDER)[rung], _LADDER[rung + bounded])
        top, rate = self.profile(every, left)
        cut = np.where(bounded, top, np.maximum(limit, ladder.max(axis=0))) - drop
        left = np.where(bounded, left, np.inf)

        # Bracket each end by the outermost rung inside the interval, or else by the maximum.
        inside, rungs = ladder >= cut, _LADDER[:, None]
        low = np.minimum(np.where(inside, rungs, _LADDER[-1]).min(axis=0), left)
        below = np.append(-1, _LADDER)[np.searchsorted(_LADDER, low)]
        lower = _first(lambda rows, x: self.profile(rows, x)[0] >= cut[rows], below, low)
        endless = (limit >= cut) | inside[-1]
        high = np.where(endless, 0, np.maximum(np.where(inside, rungs, 0).max(axis=0), left))
        beyond = _LADDER[np.searchsorted(_LADDER, high, side="right")]
        upper = _first(lambda rows, x: self.profile(rows, x)[0] < cut[rows], high, beyond) - 1
        return Maximum(left, lower, np.where(endless, np.inf, upper), np.where(bounded, rate, 0.0))

    def limit(self) -> np.ndarray:
        """The profile as N grows without end, where the counts are Poisson."""
        split = self.counts @ np.log(self.durations / self.durations.sum())
        if self.starts[0] > 0:
            # Or the rate grows too, and the passes without a count take all but a few.
            split = np.where(self.counts[:, 0] == self.removed, 0.0, split)
        return xlogy(self.removed, self.removed) - self.removed + split

    def profile(self, rows: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood at the best rate, less its constant, and that rate."""
        height, rate = (self._with_gaps if self.gaps[0].size else self._unbroken)(rows, left)
        return height + _log_falling(left, self.removed[rows]), rate

    def _unbroken(self, rows: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts, removed = self.counts[rows], self.removed[rows]
        waited = self.waited[rows] + left * self.end
        # With every animal taken at once, none waited, and the rate has no bound.
        at_once, waited = waited == 0, np.where(waited == 0, 1.0, waited)
        # This start is the answer for equal passes. Otherwise Newton's method takes a few steps.
        mean = counts @ self.durations / removed
        rate = np.log1p(removed * mean / waited) / mean
        for _ in range(50 if np.ptp(self.durations) else 0):
            hazard = rate[:, None] * self.durations
            caught = -np.expm1(-hazard)
            terms = counts * self.durations * np.exp(-hazard) / caught
            total = terms.sum(axis=1)
            step = np.log(total / waited) * total / (terms * hazard / caught).sum(axis=1)
            rate *= np.exp(step.clip(-1, 1))
            if np.abs(step).max() < 1e-7:
                break
        height = (counts * np.log(-np.expm1(-rate[:, None] * self.durations))).sum(axis=1)
        return np.where(at_once, 0.0, height - rate * waited), np.where(at_once, np.inf, rate)

    def _with_gaps(self, rows: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A gap's animals join those left, and the rate may then have two maxima: refine both."""
        counts = self.counts[rows]
        fastest = 60 / min(self.durations.min(), self.gaps[1].min())
        spacing = 0.1
        grid = np.arange(np.log(0.01 / (self.end * (1 + left.max()))), np.log(fastest), spacing)
        taken, missed = self._log_chances(grid)
        heights = counts @ taken.T + left[:, None] * missed
        padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
        peaks = np.where((heights >= padded[:, :-2]) & (heights > padded[:, 2:]), heights, -np.inf)
        every, highest = np.arange(len(rows)), peaks.argmax(axis=1)
        peaks[every, highest] = -np.inf
        twice = np.flatnonzero(np.isfinite(peaks).any(axis=1))
        owner = np.append(every, twice)
        at = grid[np.append(highest, peaks[twice].argmax(axis=1))]

        def height(log_rate: np.ndarray) -> np.ndarray:
            taken, missed = self._log_chances(log_rate)
            return (counts[owner] * taken).sum(axis=-1) + left[owner] * missed

        # Each step goes to the top of a parabola through three close points.
        for width in (0.05, 0.005, 5e-4, 5e-5):
            low, middle, high = height(at + width * np.array([[-1], [0], [1]]))
            bend = np.maximum(2 * middle - low - high, 1e-300)
            at = at + (width * (high - low) / 2).clip(-spacing * bend, spacing * bend) / bend
        found = height(at)
        better = found[len(rows) :] > found[twice]
        every[twice[better]] = len(rows) + np.flatnonzero(better)
        at_once = (self.waited[rows] == 0) & (left == 0)
        return np.where(at_once, 0.0, found[every]), np.where(at_once, np.inf, np.exp(at[every]))

    def _log_chances(self, log_rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log chance of being taken in each known pass, and in none of them."""
        rate = np.exp(log_rate)[..., None]
        taken, skipped = (
            np.log(-np.expm1(-rate * durations)) - rate * starts
            for starts, durations in ((self.starts, self.durations), self.gaps)
        )
        counted = np.exp(taken).sum(axis=-1)
        missed = np.logaddexp(np.logaddexp.reduce(skipped, axis=-1), -rate[..., 0] * self.end)
        return taken, np.where(counted < 0.5, np.log1p(-np.minimum(counted, 0.5)), missed)


def _log_falling(left: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """log((left + removed)! / left!), by Stirling's series where subtraction would lose digits."""
    low = np.maximum(left, 1.0)
    high = low + removed
    series = (low + 0.5) * np.log1p(removed / low) + removed * (np.log(high) - 1)
    series += (1 / high - 1 / low) / 12 - (high**-3 - low**-3) / 360
    return np.where(left < 200, gammaln(left + removed + 1) - gammaln(left + 1), series)


def _first(
    holds: Callable[[np.ndarray, np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """By bisection, the first whole number above `low` that holds, given that `high` does."""
    low, high = low.copy(), high.copy()
    while (rows := np.flatnonzero(high - low > 1)).size:
        middle = (low[rows] + high[rows]) // 2
        found = holds(rows, middle)
        high[rows[found]], low[rows[~found]] = middle[found], middle[~found]
    return high
