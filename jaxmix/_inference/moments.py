"""What the raw counts suggest about detection and change, before any likelihood is worked out."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Trend

_FEW_ANIMALS = 20


class Moments:
    """The means and spreads of a bound model's counts."""

    def __init__(self, binding: Binding) -> None:
        self._binding, by_site = binding, (len(binding.origins), -1)
        self.surveyed: Bool[np.ndarray, "site period"] = binding.visits.reshape(by_site) > 0
        means = binding.totals.sum(axis=0) / np.maximum(binding.visits, 1)
        self.means: Float[np.ndarray, "site period"] = means.reshape(by_site)  # 0 without a count

    def first(self) -> Float[np.ndarray, " site"]:
        """Each site's earliest mean count, which best shows what the abundance part describes."""
        return self.means[np.arange(len(self.means)), self.surveyed.argmax(axis=1)]

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean counts that lie this many periods apart."""
        both = self.surveyed[:, :-lag] & self.surveyed[:, lag:]
        return self.means[:, :-lag][both], self.means[:, lag:][both]

    @functools.cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pairs(1)

    def chance(self) -> float:
        """An estimate of detection, held away from 0 and 1.

        Whatever the abundance, counts at one site have a variance of 1 - p times their mean.
        """
        binding, means = self._binding, self.means.ravel()
        expected = (means * (binding.visits - 1)).sum()
        if expected <= 0:
            return 0.5 if binding.steps is None else self._chance_from_drift()
        squares = (binding.totals.astype(float) ** 2).sum() - (binding.visits * means**2).sum()
        return float(min(max(1 - squares / expected, 0.25), 0.85))

    def _chance_from_drift(self) -> float:
        """From single visits: counts k periods apart vary by k p + c times their mean."""
        spreads = []
        for before, after in (self._neighbours, self._pairs(4)):
            if (animals := before.sum() + after.sum()) < _FEW_ANIMALS:
                return 0.5
            spreads.append(2 * ((after - before) ** 2).sum() / animals)
        # Changing observers and weather add to the drift, so a high value is not believed.
        return float(min(max((spreads[1] - spreads[0]) / 3, 0.15), 0.4))

    @functools.cached_property
    def _trend(self) -> Trend:
        """That of the counts themselves."""
        (before, after), means = self._neighbours, self.means[self.surveyed]
        ratio = float(min(max((after.sum() + 1) / (before.sum() + 1), 0.5), 2))
        mean = max(means.sum() / len(means), 0.01)
        return Trend(ratio, mean, max((means**2).sum() / len(means) / mean - 1, mean))

    def trend(self, chance: float) -> Trend:
        """How abundance changes, if this is the chance of detection."""
        ratio, mean, crowd = self._trend
        return Trend(ratio, mean / chance, crowd / chance)

    def survival(self, chance: float) -> float:
        """An estimate of survival, where N is Poisson and recruits do not depend on it; or NaN.

        With J visits, a mean count's change has the variance (m + m') (p + (1 - p) / J) - 2 p s m,
        where m and m' are its expectations before and after.
        """
        before, after = self._neighbours
        if (animals := before.sum()) < _FEW_ANIMALS:
            return np.nan
        change, visits = after - before, self._binding.visits.sum() / self.surveyed.sum()
        spread = (change**2).sum() - change.sum() ** 2 / len(change)
        unrelated = (animals + after.sum()) * (chance + (1 - chance) / visits)
        return float((unrelated - spread) / (2 * chance * animals))
