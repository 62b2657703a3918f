"""Starting values, read off the counts."""

import numpy as np

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector

_SHARED = 0.7  # the canonical correlation from which two formulas share a covariate
_MOST_TRADE_OFFS = 3
_LEAN, _LEAN_CHANCE = 1.5, 0.3


def _rough_chance(binding: Binding) -> float:
    """A moment estimate of detection, held away from 0 and 1.

    Whatever the abundance, counts at one site have a variance of 1 - p times their mean.
    """
    visits, totals = binding.visits, binding.totals
    means = totals.sum(axis=0) / np.maximum(visits, 1)
    expected = (means * (visits - 1)).sum()
    if expected <= 0:
        return 0.5
    squares = (totals.astype(float) ** 2).sum() - (visits * means**2).sum()
    return float(np.clip(1 - squares / expected, 0.25, 0.85))


def starts(binding: Binding) -> list[Vector]:
    """The points that a fit sets out from, the likeliest first."""
    chance, coefficients = _rough_chance(binding), binding.coefficients
    log_count = _log_count(binding)

    def points(chance: float, tilt: np.ndarray | float = 0.0) -> list[Vector]:
        guesses = binding.model.abundance._guesses(log_count - np.log(chance) - tilt)
        detection = binding.model.detection._guess(chance)
        return [coefficients.nearest(guess | detection) for guess in guesses]

    found = points(chance)
    for move, by_population in _trade_offs(binding):
        for lean in (-_LEAN, _LEAN):
            # Lean detection along the shared covariate, and abundance back to keep the counts.
            odds = np.exp(lean * by_population)
            theta = points(_LEAN_CHANCE, np.log(odds / (1 + _LEAN_CHANCE * (odds - 1))))[0]
            theta[coefficients.predictors["detection"].span] += lean * move
            found.append(theta)
    return found


def scattered(origin: Vector, count: int) -> list[Vector]:
    """Further starts around a point. They are the same on every run."""
    return list(origin + 1.25 * np.random.default_rng(0).standard_normal((count, len(origin))))


def _log_count(binding: Binding) -> np.ndarray:
    """Each population's log mean count, as the abundance formula would predict it."""
    predictor = binding.coefficients.predictors["abundance"]
    surveyed = binding.visits > 0
    means = binding.totals.sum(axis=0) / np.maximum(binding.visits, 1)
    average = max(means.sum(), 0.5) / np.count_nonzero(surveyed)
    # Regress log counts on the covariates, then shift the line to give the right average.
    line = predictor.nearest(np.log(means + 0.5 * min(average, 1))) @ predictor.columns
    line += predictor.offset
    top = line[surveyed].max()
    return line + np.log(average / np.exp(line[surveyed] - top).mean()) - top


def _trade_offs(binding: Binding) -> list[tuple[np.ndarray, np.ndarray]]:
    """Moves of detection that abundance can mostly undo, each with its effect by population.

    Where both formulas hold elevation, say, low counts on mountains may mean few animals or shy
    ones, and on real surveys each reading often has a maximum of its own.
    """
    abundance, detection = (binding.coefficients.predictors[x] for x in ("abundance", "detection"))
    if not (abundance.values and detection.values):
        return []
    owner, visits, size = binding.populations.of_row, binding.visits, binding.visits.sum()
    sums = np.array([np.bincount(owner, x * binding.used, len(visits)) for x in detection.columns])
    centred = sums.reshape(-1, len(visits)) - np.outer(sums.sum(axis=-1) / size, visits)
    moves, correlations, _ = np.linalg.svd(centred @ abundance.columns.T / size, False)
    shared = moves.T[correlations > _SHARED][:_MOST_TRADE_OFFS]
    return [(move, np.clip(move @ centred / np.maximum(visits, 1), -5, 5)) for move in shared]
