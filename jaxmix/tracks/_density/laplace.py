"""The posterior by Laplace's method, integrated over the variances and correlations.

Those few parameters are sampled by adaptive importance sampling. Given each sample, the latent
values are drawn from their normal approximation.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, logsumexp, ndtri

from jaxmix._bayes.space import Space
from jaxmix._compile import Resident, compiled, doubled, hot, placed
from jaxmix._errors import ModelError
from jaxmix._hardware.settings import single
from jaxmix._kernels import crossings

_MOST_CLIMBS, _LONGEST_STEP = 30, 2.0
_FREEDOM = 8  # of the t distribution that samples are proposed from
_ROUND, _MOST_ROUNDS, _LEAST_SIZE = 64, 12, 20
_MOST_NOISE = 0.02  # that float32 may add to a log weight

_Points = Float[np.ndarray, "point spread"]
_Vector = Float[np.ndarray, " spread"]

_approximate, _draw = (
    hot(crossings.approximate, tuning="thorough"),
    hot(crossings.draw, tuning="thorough"),
)
_log_priors = compiled(lambda space, points: jax.vmap(space.log_prior)(points))


class Peak(NamedTuple):
    """The normal that best fits the posterior of the spreads near its top."""

    centre: _Vector
    root: Float[np.ndarray, "spread spread"]
    settled: bool


class Evidence:
    """The log posterior of the spreads. Each search for a mode starts from those nearby."""

    def __init__(self, survey: crossings.Survey, space: Space) -> None:
        self.survey, self.space, self._resident = survey, space, Resident()
        # Each call of a method flattens the whole module, and the priors are most of it.
        self.spreads = functools.partial(dataclasses.replace(space, pieces=()).coef, np)
        years, size = survey.shape
        self._mode = np.r_[np.zeros(years * size), survey.centre]
        self._centre = np.zeros(len(space.base))
        self._moves = np.zeros((len(self._mode), len(space.base)))

    def _placed(self) -> crossings.Survey:
        return self._resident(lambda: placed(self.survey))  # type: ignore[no-any-return]

    def _searched(self, point: _Vector) -> crossings.Normal:
        start = self._mode + self._moves @ (point - self._centre).clip(-1.5, 1.5)
        return _approximate(self._placed(), self.spreads(point), start)  # type: ignore[no-any-return]

    def normal(self, point: _Vector) -> crossings.Normal:
        """A search that fails in float32 is made again in float64."""
        if np.isfinite((found := self._searched(point)).log_evidence) or not single():
            return found
        with doubled():
            return self._searched(point)

    def draws(self, point: _Vector, noise: np.ndarray) -> np.ndarray | None:
        """The latent values that some noise gives, or None if their mean cannot be found."""
        normal = self.normal(point)
        found, sound = _draw(self._placed(), self.spreads(point), normal.mean, normal.factor, noise)
        if not sound and single():
            with doubled():
                return self.draws(point, noise)
        return found.T if sound else None

    def is_steady(self, peak: Peak) -> bool:
        """Whether float32 gives the values of float64, two SDs out from a peak on every side."""
        points = peak.centre + 2 * np.r_[peak.root.T, -peak.root.T]
        rough = [self._searched(x).log_evidence for x in points]
        with doubled():
            exact = [self._searched(x).log_evidence for x in points]
        return bool(np.allclose(rough, exact, rtol=0, atol=_MOST_NOISE))

    def __call__(self, points: _Points) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the latent values' modes."""
        found = [(x.log_evidence, np.asarray(x.mean)) for x in map(self.normal, points)]
        values, modes = map(np.array, zip(*found, strict=True))
        priors = _log_priors(self.space, np.resize(points, (_ROUND, points.shape[1])))
        return np.nan_to_num(
            values + np.asarray(priors)[: len(points)], nan=-np.inf, neginf=-np.inf
        ), modes

    def peak(self, start: _Vector) -> Peak:
        """Newton's method, on differences over about one SD, which see past small bumps."""
        size = len(start)
        point, root, fully = start, 0.5 * np.eye(size), False
        (value,), (mode,) = self(point[None])
        if not np.isfinite(value):
            raise ModelError("The model has no likelihood at its starting values. Check `priors`.")
        pairs = np.array(list(itertools.combinations(range(size), 2))).T
        for _ in range(_MOST_CLIMBS):
            self._centre, self._mode = point, mode
            values, modes = self(point + np.r_[root.T, -root.T])
            if not np.isfinite(values).all():
                root = root / 2
                continue
            up, down = values.reshape(2, size) - value
            self._moves = np.linalg.solve(root.T, (modes[:size] - modes[size:]) / 2).T
            curvature = np.diag(-up - down)
            if fully:
                both = self(point + root.T[pairs[0]] + root.T[pairs[1]])[0] - value
                cross = np.where(np.isfinite(both), up[pairs[0]] + up[pairs[1]] - both, 0)
                curvature[*pairs] = curvature[*pairs[::-1]] = cross
            sizes, axes = np.linalg.eigh(curvature)
            scales = np.maximum(np.abs(sizes), 0.25) ** -0.5
            root, slope = root @ axes * scales, scales * (axes.T @ (up - down) / 2)
            root, step = root / np.maximum(np.linalg.norm(root, axis=0) / 2, 1), root @ slope
            step *= min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-9))
            gain, before = slope @ slope / 2, value
            for trial in (point + step / 2**k for k in range(4 if gain > 1 else 1)):
                (height,), (its_mode,) = self(trial[None])
                if height > value:
                    point, value, mode = trial, height, its_mode
                    break
            # On a skewed top, the differences point a little way towards the mean.
            if fully and scales.min() > 0.4 and (gain < 1.5 or value - before < 0.1):
                return Peak(point, root, gain < 10)
            fully = fully or gain < 4 or value - before < 1
        return Peak(point, root, False)


class Integral(NamedTuple):
    """Weighted samples of the spreads, in the coordinates of their `Space`."""

    points: _Points
    weights: Float[np.ndarray, " point"]

    @property
    def size(self) -> float:
        """The effective number of samples."""
        return float(1 / (self.weights @ self.weights))

    @property
    def is_sound(self) -> bool:
        return self.size >= _LEAST_SIZE

    def resampled(self, count: int, by: int) -> _Points:
        """Points of equal weight, spread evenly over one of the spreads."""
        order = np.argsort(self.points[:, by])
        at = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        return np.asarray(self.points[order[at.clip(max=len(order) - 1)]])


def integrate(evidence: Evidence, peak: Peak, wanted: int, random: np.random.Generator) -> Integral:
    """Sample in rounds, each from a t fitted to those before, until they are worth `wanted`."""
    from scipy.stats.qmc import Sobol

    size, proposals = len(peak.centre), [peak[:2]]
    points, values = np.zeros((0, size)), np.zeros(0)
    sequence = Sobol(size + 1, seed=random)
    for _ in range(_MOST_ROUNDS):
        (centre, root), uniform = proposals[-1], sequence.random(_ROUND).clip(1e-9, 1 - 1e-9)
        stretch = np.sqrt(_FREEDOM / 2 / gammaincinv(_FREEDOM / 2, uniform[:, -1:]))
        new = centre + ndtri(uniform[:, :-1]) * stretch @ root.T
        points, values = np.r_[points, new], np.r_[values, evidence(new)[0]]
        ratios = values - logsumexp([_log_t(points, *x) for x in proposals], axis=0)
        found = Integral(points, np.exp(ratios - logsumexp(ratios)))
        if found.size >= wanted:
            break
        # While the samples are few, the peak's own normal counts as some more of them.
        trust = found.size / (found.size + 2 * size)
        centre = trust * found.weights @ points + (1 - trust) * peak.centre
        covariance = trust * (points - centre).T * found.weights @ (points - centre)
        covariance += (1 - trust) * peak.root @ peak.root.T
        proposals.append((centre, np.linalg.cholesky(covariance)))
    return found


def _log_t(points: _Points, centre: _Vector, root: np.ndarray) -> np.ndarray:
    """Up to a constant. SciPy's would square `root`, and refuse one that a firm prior made thin."""
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0)
    power = (_FREEDOM + len(centre)) / 2
    return np.asarray(-np.linalg.slogdet(root)[1] - power * np.log1p(squares / _FREEDOM))


def latent_draws(
    evidence: Evidence, points: _Points, count: int, random: np.random.Generator
) -> tuple[Float[np.ndarray, "draw latent"], bool]:
    """So many draws, shared among the points; and whether nearly all of those could be used."""
    half, found = -(-count // (2 * len(points))), []
    size = math.prod(evidence.survey.shape) + len(evidence.survey.centre)
    for point in points:
        noise = random.normal(size=(size, half))
        if (draws := evidence.draws(point, np.c_[noise, -noise])) is not None:
            found.append(draws)
    if not found:
        raise ModelError("Laplace's method fails on these counts. Try inference='nuts'.")
    draws = random.permutation(np.concatenate(found))
    return np.resize(draws, (count, draws.shape[1])), len(found) >= 0.9 * len(points)
