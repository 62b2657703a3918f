"""Starting values, read off the counts."""

import numpy as np

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector


def rough_chance(binding: Binding) -> float:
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


def starts(binding: Binding, chance: float) -> list[Vector]:
    """The model's starting points, for this chance of counting an animal on one visit."""
    predictor = binding.coefficients.predictors["abundance"]
    surveyed = binding.visits > 0
    means = binding.totals.sum(axis=0) / np.maximum(binding.visits, 1)
    average = max(means.sum(), 0.5) / np.count_nonzero(surveyed)

    # Regress log counts on the covariates, then shift the line to give the right average.
    target = np.log(means + 0.5 * min(average, 1))
    line = predictor.nearest(target) @ predictor.columns + predictor.offset
    top = line[surveyed].max()
    line += np.log(average / chance / np.exp(line[surveyed] - top).mean()) - top

    detection = binding.model.detection._guess(chance)
    guesses = binding.model.abundance._guesses(line)
    return [binding.coefficients.nearest(guess | detection) for guess in guesses]
