"""Maximum likelihood for Poisson mixtures, from many starts and for many samples at once."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax, xlogy

_WARM_UP = 3
_STEPS = 300
_GAIN = 1e-10
_NEGLIGIBLE = 1e-5  # of a bird, or of a song
_TINY = 1e-100


class Sample(NamedTuple):
    """The distinct pairs of songs and minutes, and the number of birds with each."""

    songs: np.ndarray
    minutes: np.ndarray
    birds: np.ndarray

    @property
    def rate(self) -> float:
        return float(self.birds @ self.songs / (self.birds @ self.minutes))


class Mixture(NamedTuple):
    """Mixtures along the leading axes, with classes last and in order of rising rate."""

    rates: np.ndarray
    weights: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray


def tally(songs: np.ndarray, minutes: np.ndarray) -> Sample:
    pairs, birds = np.unique(np.column_stack([songs, minutes]), axis=0, return_counts=True)
    return Sample(pairs[:, 0], pairs[:, 1], birds)


def nested_fits(sample: Sample, classes: int) -> list[Mixture]:
    """The best mixture found of one class, of two, and so on."""
    fits = [best(sample, sample.birds[None], np.ones((1, 1)), np.ones((1, 1)))]
    ladder = _ladder(sample)
    for size in range(2, classes + 1):
        rates, weights = (part[0] for part in fits[-1][:2])
        # Add a small class at each rate of the ladder, split each class, and start afresh.
        starts = [([*rates, new], [*(0.95 * weights), 0.05]) for new in ladder]
        for k, ratio in itertools.product(range(size - 1), (1.1, 2.0)):
            split, halved = np.append(rates, rates[k] * ratio), np.append(weights, weights[k] / 2)
            split[k], halved[k] = rates[k] / ratio, weights[k] / 2
            starts.append((list(split), list(halved)))
        starts += [(list(row), [1 / size] * size) for row in fresh_rates(sample, size)]
        fits.append(best(sample, sample.birds[None], *map(np.array, zip(*starts, strict=True))))
    return [Mixture(*(part[0] for part in fit)) for fit in fits]


def fresh_rates(sample: Sample, classes: int) -> np.ndarray:
    """Three sets of starting rates: spread widely, with a quiet class, and with a busy one."""
    spans = [(0.4, 1.6), (0.1, 1.1), (0.9, 2.5)]
    return sample.rate * np.array([np.linspace(low, high, classes) for low, high in spans])


def best(sample: Sample, birds: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> Mixture:
    """For each row of `birds`, the highest of the maxima reached from the given starts."""
    constant = birds @ (xlogy(sample.songs, sample.minutes) - gammaln(sample.songs + 1))
    (starts, classes), samples = rates.shape, len(birds)
    if classes == 1:
        total = birds @ sample.songs
        rate = total / (birds @ sample.minutes)
        loglik = constant + xlogy(total, rate) - total
        return Mixture(rate[:, None], np.ones((samples, 1)), loglik, np.ones(samples, dtype=bool))
    # On the log scale, nothing climbs away from zero.
    floors = np.maximum(rates, max(0.01 * sample.rate, _TINY)), np.maximum(weights, 1e-3)
    theta = np.tile(np.log(np.hstack(floors)), (samples, 1))
    theta, loglik, converged = _climb(sample, np.repeat(birds, starts, axis=0), theta)
    top = loglik.reshape(samples, starts).argmax(axis=1) + starts * np.arange(samples)
    log_rates, logits = np.hsplit(theta[top], 2)
    rates, weights = np.exp(log_rates), softmax(logits, 1)
    # A class that has emptied keeps whatever rate it had, which must not pass for an estimate.
    empty = weights * birds.sum(axis=1, keepdims=True) < _NEGLIGIBLE
    rates = np.where(empty, np.take_along_axis(rates, weights.argmax(axis=1)[:, None], 1), rates)
    rates[rates * sample.minutes.max() < _NEGLIGIBLE] = 0.0
    order = np.argsort(rates, axis=1)
    rates, weights = (np.take_along_axis(x, order, 1) for x in (rates, weights))
    return Mixture(rates, weights, loglik[top] + constant, converged[top])


def _ladder(sample: Sample) -> np.ndarray:
    own = np.unique(sample.songs / sample.minutes)
    return np.quantile(own, np.linspace(0, 1, 11))


def _score(sample: Sample, birds: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood less its constant, and each class's chance for each kind of bird."""
    log_rates, logits = np.hsplit(theta, 2)
    log_weights = logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
    terms = log_rates[..., None] * sample.songs - np.exp(log_rates)[..., None] * sample.minutes
    terms += log_weights[..., None]
    peak = terms.max(axis=1)
    chances = np.exp(terms - peak[:, None])
    total = chances.sum(axis=1)
    return ((peak + np.log(total)) * birds).sum(axis=1), chances / total[:, None]


def _em_step(sample: Sample, birds: np.ndarray, chances: np.ndarray) -> np.ndarray:
    members = chances * birds[:, None]
    rates = (members @ sample.songs + _TINY) / (members @ sample.minutes + _TINY)
    return np.log(np.hstack([rates, members.sum(axis=2) + _TINY]))


def _newton_step(
    sample: Sample, birds: np.ndarray, theta: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An uphill step and the gain that it promises, by the Hessian's absolute eigenvalues."""
    log_rates, logits = np.hsplit(theta, 2)
    weights, own = softmax(logits, 1), np.arange(logits.shape[1])
    other, total = own + len(own), birds.sum(axis=1)[:, None]
    means = np.exp(log_rates)[..., None] * sample.minutes
    excess, members = sample.songs - means, chances * birds[:, None]
    scores = np.concatenate([chances * excess, chances], axis=1)
    weighted = scores * birds[:, None]
    gradient = weighted.sum(axis=2)
    hessian = -weighted @ scores.transpose(0, 2, 1)
    hessian[:, own, own] += (members * (excess**2 - means)).sum(axis=2)
    hessian[:, own, other] += gradient[:, own]
    hessian[:, other, own] += gradient[:, own]
    gradient[:, other] -= total * weights
    hessian[:, other, other] += gradient[:, other]
    hessian[:, len(own) :, len(own) :] += (total * weights)[..., None] * weights[:, None]
    # Only the logits' differences matter, so the last stays where it is.
    values, vectors = np.linalg.eigh(hessian[:, :-1, :-1])
    along = np.einsum("bij,bi->bj", vectors, gradient[:, :-1])
    moves = (along / np.maximum(np.abs(values), _GAIN)).clip(-2, 2)
    step = np.einsum("bij,bj->bi", vectors, moves)
    return np.pad(step, ((0, 0), (0, 1))), (moves * along).sum(axis=1)


def _climb(
    sample: Sample, birds: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximise over log rates and logits. EM alone would take thousands of steps near a ridge."""
    for _ in range(_WARM_UP):
        theta = _em_step(sample, birds, _score(sample, birds, theta)[1])
    loglik, chances = _score(sample, birds, theta)
    length, active = np.ones(len(theta)), np.arange(len(theta))
    for _ in range(_STEPS):
        step, gain = _newton_step(sample, birds[active], theta[active], chances[active])
        going = gain > _GAIN + 1e-14 * np.abs(loglik[active])
        active = active[going]
        if not active.size:
            break
        trial = theta[active] + length[active, None] * step[going]
        reached, new_chances = _score(sample, birds[active], trial)
        rose = reached >= loglik[active]
        moved = active[rose]
        theta[moved], loglik[moved], chances[moved] = trial[rose], reached[rose], new_chances[rose]
        length[active] = np.where(rose, np.minimum(2 * length[active], 1), length[active] / 4)
    return theta, loglik, ~np.isin(np.arange(len(theta)), active)
