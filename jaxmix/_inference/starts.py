"""Starting values, read off the counts."""

import numpy as np

from jaxmix._inference.moments import Moments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._parts import Link, Trend
from jaxmix._parts.detection import Start

_SHARED = 0.85  # the canonical correlation from which two formulas share a covariate
_MOST_TRADE_OFFS = 3
_LEAN, _LEAN_CHANCE = 1.5, 0.3
_LOG_COVERAGE = -0.5
_BY_MOMENTS, _LEAST_SURVIVAL = {"abundance", "detection", "survival", "recruitment"}, 0.05


def starts(binding: Binding) -> list[Vector]:
    """The points that a fit sets out from, the likeliest first."""
    model, coefficients, layout = binding.model, binding.coefficients, binding.tally.layout
    if model.abundance is None:
        return [coefficients.nearest(x.guess) for x in model.detection._starts(layout, 0.5)]
    abundance, dynamics, moments = model.abundance, model.dynamics, Moments(binding)
    log_count = _log_count(binding, moments)
    covered = {"coverage": _LOG_COVERAGE} if model.coverage else {}

    def points(start: Start, tilt: np.ndarray | float = 0.0) -> list[Vector]:
        chance = start.chance * np.exp(covered.get("coverage", 0))
        guesses = abundance._guesses(log_count - np.log(chance) - tilt)
        first, *others = [{}] if dynamics is None else dynamics._guesses(moments.trend(chance))
        guesses = [guess | first for guess in guesses] + [guesses[0] | x for x in others]
        return [coefficients.nearest(guess | start.guess | covered) for guess in guesses]

    likeliest, *rest = model.detection._starts(layout, moments.chance())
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


def by_moments(binding: Binding) -> Vector | None:
    """An estimate of every coefficient, for an open model that is plain enough to have one.

    Cells give detection, the first counts abundance, and the changes in the counts survival.
    """
    model, coefficients, layout = binding.model, binding.coefficients, binding.tally.layout
    predictors, dynamics = coefficients.predictors, model.dynamics
    if dynamics is None or dynamics.generations > 1 or coefficients.effects:
        return None
    if "survival" not in predictors or not predictors.keys() <= _BY_MOMENTS:
        return None
    if any(p.values or len(p.columns) != 1 for p in predictors.values()):
        return None
    if (model.detection._capacity(layout) or (0,))[0] < 1:
        return None
    (start, *_), moments = model.detection._starts(layout, 0.5), Moments(binding)
    survival = moments.survival(start.chance)
    if not _LEAST_SURVIVAL < survival < 1 - _LEAST_SURVIVAL:
        return None
    if (guess := dynamics._given_survival(survival, moments.trend(start.chance))) is None:
        return None
    log_mean = np.log(_mean(moments.first()[predictors["abundance"].used]) / start.chance)
    return coefficients.nearest(guess | start.guess | {"abundance": log_mean})


def escapes(binding: Binding, theta: Vector) -> list[Vector]:
    """Starts near the end of a climb, where its dynamics may have hidden something higher."""
    if (dynamics := binding.model.dynamics) is None:
        return []
    predictors = binding.coefficients.predictors

    def trend() -> Trend:
        moments = Moments(binding)
        return moments.trend(moments.chance())

    guesses = dynamics._escapes(lambda name: predictors[name](theta)[predictors[name].used], trend)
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


def _mean(counts: np.ndarray) -> float:
    """Held above zero, so that it has a log."""
    return float(max(counts.sum(), 0.5) / len(counts))


def _log_count(binding: Binding, moments: Moments) -> np.ndarray:
    """Each population's log mean count, as the abundance formula would predict it."""
    predictor = binding.coefficients.predictors["abundance"]
    surveyed, means = predictor.used, moments.first()
    average = _mean(means[surveyed])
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
