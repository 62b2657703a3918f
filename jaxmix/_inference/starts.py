"""Starting values, read off the counts."""

import numpy as np

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._parts import Link, Trend
from jaxmix._parts.detection import Start

_SHARED = 0.85  # the canonical correlation from which two formulas share a covariate
_MOST_TRADE_OFFS = 3
_LEAN, _LEAN_CHANCE = 1.5, 0.3
_LOG_COVERAGE = -0.5


def _rough_chance(binding: Binding) -> float:
    """A moment estimate of detection, held away from 0 and 1.

    Whatever the abundance, counts at one site have a variance of 1 - p times their mean.
    """
    visits, totals = binding.visits, binding.totals
    means = totals.sum(axis=0) / np.maximum(visits, 1)
    expected = (means * (visits - 1)).sum()
    if expected <= 0:
        return 0.5 if binding.steps is None else _chance_from_drift(binding)
    squares = (totals.astype(float) ** 2).sum() - (visits * means**2).sum()
    return float(np.clip(1 - squares / expected, 0.25, 0.85))


def _mean_counts(binding: Binding) -> np.ndarray:
    """The mean count by site and period, NaN where there is none."""
    means = binding.totals.sum(axis=0) / np.where(binding.visits, binding.visits, np.nan)
    return means.reshape(len(binding.origins), -1)


def _pairs(binding: Binding, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean counts that lie this many periods apart."""
    means = _mean_counts(binding)
    both = ~np.isnan(means[:, :-lag] + means[:, lag:])
    return means[:, :-lag][both], means[:, lag:][both]


def _chance_from_drift(binding: Binding) -> float:
    """Detection from single visits: counts k periods apart vary by k p + c times their mean."""
    spreads = []
    for lag in (1, 4):
        before, after = _pairs(binding, lag)
        if before.sum() + after.sum() < 20:
            return 0.5
        spreads.append(2 * ((after - before) ** 2).sum() / (before + after).sum())
    # Changing observers and weather add to the drift, so a high value is not believed.
    return float(np.clip((spreads[1] - spreads[0]) / 3, 0.15, 0.4))


def _trend(binding: Binding, chance: float) -> Trend:
    before, after = _pairs(binding, 1)
    ratio = float(np.clip((after.sum() + 1) / (before.sum() + 1), 0.5, 2))
    means = _mean_counts(binding)
    mean = max(np.nanmean(means), 0.01)
    return Trend(ratio, mean / chance, max(np.nanmean(means**2) / mean - 1, mean) / chance)


def starts(binding: Binding) -> list[Vector]:
    """The points that a fit sets out from, the likeliest first."""
    model, coefficients, layout = binding.model, binding.coefficients, binding.tally.layout
    if model.abundance is None:
        return [coefficients.nearest(x.guess) for x in model.detection._starts(layout, 0.5)]
    abundance, dynamics, log_count = model.abundance, model.dynamics, _log_count(binding)
    covered = {"coverage": _LOG_COVERAGE} if model.coverage else {}

    def points(start: Start, tilt: np.ndarray | float = 0.0) -> list[Vector]:
        chance = start.chance * np.exp(covered.get("coverage", 0))
        guesses = abundance._guesses(log_count - np.log(chance) - tilt)
        first, *others = [{}] if dynamics is None else dynamics._guesses(_trend(binding, chance))
        guesses = [guess | first for guess in guesses] + [guesses[0] | x for x in others]
        return [coefficients.nearest(guess | start.guess | covered) for guess in guesses]

    likeliest, *rest = model.detection._starts(layout, _rough_chance(binding))
    found = points(likeliest) + [points(start)[0] for start in rest]
    for move, by_population in _trade_offs(binding):
        start = model.detection._starts(layout, _LEAN_CHANCE)[0]
        for lean in (-_LEAN, _LEAN):
            # Lean detection along the shared covariate, and abundance back to keep the counts.
            odds = np.exp(lean * by_population)
            theta = points(start, np.log(odds / (1 + start.chance * (odds - 1))))[0]
            theta[coefficients.predictors["detection"].span] += lean * move
            found.append(theta)
    return found


def escapes(binding: Binding, theta: Vector) -> list[Vector]:
    """Starts near the end of a climb, where its dynamics may have hidden something higher."""
    if (dynamics := binding.model.dynamics) is None:
        return []
    predictors = [binding.coefficients.predictors[group.name] for group in dynamics._groups()]
    eta = {p.group.name: p(theta)[p.used] for p in predictors}
    guesses = dynamics._escapes(eta, _trend(binding, _rough_chance(binding)))
    return [binding.coefficients.nearest(guess, theta) for guess in guesses]


def scattered(binding: Binding, origin: Vector, count: int) -> list[Vector]:
    """Further starts around a point. They are the same on every run."""
    if not count:
        return []
    spread = np.ones_like(origin)
    for predictor in binding.coefficients.predictors.values():
        # A growth rate compounds over every step, so a little goes a long way.
        spread[predictor.span] = 0.03 if predictor.group.link is Link.IDENTITY else 1.25
    return [origin + spread * x for x in np.random.default_rng(0).normal(size=(count, len(origin)))]


def _log_count(binding: Binding) -> np.ndarray:
    """Each population's log mean count, as the abundance formula would predict it."""
    predictor = binding.coefficients.predictors["abundance"]
    surveyed, by_period = predictor.used, _mean_counts(binding)
    # An open population's abundance part describes its start, which its first count shows best.
    first = (~np.isnan(by_period)).argmax(axis=1)
    means = np.nan_to_num(by_period[np.arange(len(first)), first])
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
    # Cells show the chance of detection within a visit, which leaves nothing to trade.
    if binding.tally.layout.marks or not (abundance.values and detection.values):
        return []
    owner, size = binding.origins.of_row, binding.visits.sum()
    visits = np.bincount(owner, binding.used, len(binding.origins))
    sums = np.array([np.bincount(owner, x * binding.used, len(visits)) for x in detection.columns])
    centred = sums.reshape(-1, len(visits)) - np.outer(sums.sum(axis=-1) / size, visits)
    moves, correlations, _ = np.linalg.svd(centred @ abundance.columns.T / size, False)
    shared = moves.T[correlations > _SHARED][:_MOST_TRADE_OFFS]
    return [(move, np.clip(move @ centred / np.maximum(visits, 1), -5, 5)) for move in shared]
