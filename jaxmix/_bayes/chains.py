"""Several chains through a shared warm-up, and on to their draws."""

import concurrent.futures
import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._bayes.nuts import DEEPEST, Chain, Trace
from jaxmix._compile import flattened, in_float64
from jaxmix._errors import ModelError

# The shares of the warm-up. After all but the last, the coordinates are fitted to the draws.
_WINDOWS = (0.15, 0.25, 0.3, 0.3)
_EARLY_DEPTH = 6
_FEWEST_TO_LEARN_FROM = 20
_MOST_REPEATS = 2
_LONG = 2e6  # steps of all sites, times iterations


class Settings(NamedTuple):
    """The arguments of `sample` that concern the chains."""

    seed: int
    chains: int
    draws: int
    warmup: int
    acceptance: float


class Guide(Protocol):
    """What the chains ask of a model. A target has the members of `Target` that `Chain` uses."""

    target: Any
    n_draws: int  # how many random effects there are
    cost: int  # of a gradient, in steps of an open model's sites; 0 if it is slight

    def followed(self, target: Any) -> Any:
        """The target, with the coordinates of its effects fitted to its centre."""

    def widened(self, target: Any, trace: Trace, only_if_real: bool = False) -> Any:
        """A target whose sums reach further, if these draws need one. Otherwise None."""


class _Stopped(Exception):
    """Another chain has failed, or the user has interrupted."""


class Chains:
    """`tick` is told how many iterations have just been made."""

    def __init__(self, guide: Guide, settings: Settings, tick: Callable[[int], None]) -> None:
        self._guide, self._settings, self._tick = guide, settings, tick
        self._target, self._lock, self._stop = guide.target, threading.Lock(), False
        long = guide.cost * settings.chains * (settings.warmup + settings.draws) > _LONG
        self._chains = [
            Chain(settings.seed, i, settings.acceptance, long) for i in range(settings.chains)
        ]

    def _place(self, target: Any, positions: list[np.ndarray]) -> None:
        """Take up a target, with each chain as near to its position as the posterior allows."""
        self._target, self._argument = target, flattened(jax.device_put(target))
        for chain, position in zip(self._chains, positions, strict=True):
            if not any(chain.put(self._argument, position * x) for x in (1, 0.5, 0.2, 0.05, 0)):
                raise ModelError(
                    "The posterior has no gradient near its mode. Check `priors` and `fixed`."
                )

    def _ticked(self, count: int) -> None:
        if self._stop:
            raise _Stopped
        with self._lock:
            self._tick(count)

    def _advance(self, count: int, step: float | None, depth: int = DEEPEST) -> Trace:
        @in_float64
        def run(chain: Chain) -> Trace:
            return chain.advance(self._argument, count, step, depth, self._ticked)

        threads = min(len(self._chains), 2 * _batches.workers()) if _batches.has_cores() else 1
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            try:
                found = list(pool.map(run, self._chains))
            except BaseException:
                self._stop = True
                raise
        return Trace(*map(np.array, zip(*found, strict=True)))

    def _learn(self, trace: Trace) -> None:
        """Fit the coordinates to some draws of the warm-up."""
        old, size = self._target, trace.point.shape[2]
        points, slopes = (x.reshape(-1, size) for x in (trace.point, trace.slope))
        new, positions = self._guide.widened(old, trace) or old, []
        if size and len(points) >= _FEWEST_TO_LEARN_FROM:
            centre = points.mean(axis=0)
            whitened = np.linalg.solve(old.root, (points - centre).T).T
            root = old.root @ _matched(whitened, slopes)
            new = self._guide.followed(dataclasses.replace(new, centre=centre, root=root))
        for chain, point in zip(self._chains, trace.point[:, -1], strict=True):
            own = np.linalg.solve(new.root, point - new.centre)
            positions.append(np.append(own, chain.position[size:]))
        self._place(new, positions)

    def run(self) -> tuple[Trace, float, Any]:
        """The draws by chain, the step size, and the target that they were made on."""
        settings, size = self._settings, len(self._target.centre) + self._guide.n_draws
        noise = np.random.default_rng([settings.seed, 4]).normal(size=(settings.chains, size))
        # Starts that are further apart than the posterior give R-hat something to show.
        noise[:, : len(self._target.centre)] *= 1.5
        step = min(1.2 * size**-0.25, 0.9)
        for chain in self._chains:
            chain.tune_from(step)
        self._place(self._target, list(noise))
        ends = np.round(np.cumsum(_WINDOWS) * settings.warmup).astype(int)
        for window, count in enumerate(np.diff(ends, prepend=0).tolist()):
            if not count:
                continue
            trace = self._advance(count, None, DEEPEST if window else _EARLY_DEPTH)
            step = float(np.exp(np.median([np.log(chain.step) for chain in self._chains])))
            if window < len(_WINDOWS) - 1:
                self._learn(trace if window else Trace(*(x[:, count // 3 :] for x in trace)))
            for chain in () if window else self._chains:
                chain.tune_from(step)
        trace = self._advance(settings.draws, step)
        for _ in range(_MOST_REPEATS):
            if (target := self._guide.widened(self._target, trace, only_if_real=True)) is None:
                break
            self._place(target, [chain.position for chain in self._chains])
            self._tick(-settings.chains * settings.draws)
            trace = self._advance(settings.draws, step)
        return trace, step, self._target


def _matched(positions: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A root of the covariance under which positions and gradients are equally spread.

    For a normal posterior it is exact however few the draws.
    """

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        sizes, axes = np.linalg.eigh(matrix)
        return np.asarray(axes * np.maximum(sizes, 1e-12) ** exponent @ axes.T)

    prior = np.eye(positions.shape[1]) / len(positions)
    wide, steep = (np.atleast_2d(np.cov(x.T)) + prior for x in (positions, slopes))
    half, inverse = power(steep, 0.5), power(steep, -0.5)
    return power(inverse @ power(half @ wide @ half, 0.5) @ inverse, 0.5)
