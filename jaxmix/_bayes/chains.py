"""Several chains through a shared warm-up, and on to their draws."""

import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmix import _batches
from jaxmix._bayes.mode import Centre
from jaxmix._bayes.nuts import DEEPEST, Chain, Trace
from jaxmix._bayes.space import Space
from jaxmix._bayes.target import Follower, Linear, Target
from jaxmix._compile import flattened, in_float64
from jaxmix._errors import ModelError
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import REAL_MASS
from jaxmix._likelihood.mixed.marginal import Marginal, surface_for
from jaxmix._likelihood.surface import Pure

# The shares of the warm-up. After all but the last, the coordinates are fitted to the draws.
_WINDOWS = (0.15, 0.25, 0.3, 0.3)
_EARLY_DEPTH = 6
_FEWEST_TO_LEARN_FROM = 20
_ROOM = 1.25
_MOST_REPEATS = 2
_LONG = 2e6  # steps of all sites, times iterations


class Settings(NamedTuple):
    """The arguments of `sample` that concern the chains."""

    seed: int
    chains: int
    draws: int
    warmup: int
    acceptance: float


class Run(NamedTuple):
    """The draws, by chain, with the likelihood on the bounds that they were made on."""

    trace: Trace
    step: float
    pure: Pure


class _Stopped(Exception):
    """Another chain has failed, or the user has interrupted."""


def mean_loss(trace: Trace) -> float:
    """The share of the posterior that the bounds on N cut off."""
    return float(np.minimum(np.nan_to_num(trace.lost, nan=1), 1).mean())


@contextlib.contextmanager
def compiling(binding: Binding, bound: int | None, space: Space) -> Iterator[None]:
    """Compile the sampler beside other work, where its shapes do not wait on the mode."""

    @in_float64
    def run() -> None:
        size, chain = space.basis.shape[1], Chain(0, 0, 0.8)
        pure, form = surface_for(binding, bound).pure(), Linear.of(binding.coefficients)
        target = Target(pure, form, space, np.zeros(size), np.eye(size), None)
        chain.tune_from(1.0)
        chain.put(flattened(jax.device_put(target)), np.zeros(size))

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        if binding.steps is None and not binding.coefficients.effects and _batches.has_cores():
            pool.submit(run)
        yield


class Chains:
    """`tick` is told how many iterations have just been made."""

    def __init__(
        self,
        binding: Binding,
        bound: int | None,
        centre: Centre,
        settings: Settings,
        tick: Callable[[int], None],
    ) -> None:
        self._coefficients, self._settings, self._tick = binding.coefficients, settings, tick
        self._surface = surface_for(binding, bound)
        self._marginal = Marginal(binding, bound, 1) if binding.coefficients.effects else None
        self._lock, self._stop = threading.Lock(), False
        iterations = settings.chains * (settings.warmup + settings.draws)
        long = binding.steps is not None and len(binding.steps) * iterations > _LONG
        self._chains = [
            Chain(settings.seed, i, settings.acceptance, long) for i in range(settings.chains)
        ]
        form, theta = Linear.of(binding.coefficients), centre.space.theta(np, centre.point)
        follower = self._follower(theta, form)
        if self._marginal is not None and follower is None:
            raise ModelError(
                "The random effects have no most probable values at the start. Check `priors` and "
                "`fixed`: an SD is given as its log, unless its prior is `Natural`."
            )
        draws = None if follower is None else np.asarray(follower.mean)
        self._surface.cover([binding.coefficients.linear(theta, draws)])
        self._target = Target(self._surface.pure(_ROOM), form, *centre[:3], follower)

    def _follower(self, theta: np.ndarray, form: Linear) -> Follower | None:
        integral = None if self._marginal is None else self._marginal.at(theta)
        return None if integral is None else Follower.of(integral, form)

    def _place(self, target: Target, positions: list[np.ndarray]) -> None:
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

    def _widened(self, trace: Trace) -> Pure | None:
        """The likelihood on wider bounds, if the worst draws need them and can have them."""
        lost = np.nan_to_num(trace.lost, nan=1).ravel()
        if mean_loss(trace) < REAL_MASS / 10:
            return None
        # The draws that lose most may all do so at one site, so some others join them.
        worst = [*np.argsort(-lost)[:4], *np.linspace(0, len(lost) - 1, 4).astype(int)]
        places = [np.unravel_index(i, trace.lost.shape) for i in worst]
        linear, inverse = self._coefficients.linear, self._coefficients.inverse
        self._surface.cover([linear(inverse @ trace.coef[x], trace.draws[x]) for x in places])
        pure = self._surface.pure(1.0)
        return None if eqx.tree_equal(pure, self._target.pure) else pure

    def _learn(self, trace: Trace) -> None:
        """Fit the coordinates to some draws of the warm-up."""
        old, size = self._target, trace.point.shape[2]
        points, slopes = (x.reshape(-1, size) for x in (trace.point, trace.slope))
        changes: dict[str, Any] = {"pure": self._widened(trace) or old.pure}
        if size and len(points) >= _FEWEST_TO_LEARN_FROM:
            centre = points.mean(axis=0)
            whitened = np.linalg.solve(old.root, (points - centre).T).T
            changes |= {"centre": centre, "root": old.root @ _matched(whitened, slopes)}
            follower = self._follower(old.space.theta(np, centre), old.form)
            changes["follower"] = follower or old.follower
        new, positions = dataclasses.replace(old, **changes), []
        for chain, point in zip(self._chains, trace.point[:, -1], strict=True):
            own = np.linalg.solve(new.root, point - new.centre)
            positions.append(np.append(own, chain.position[size:]))
        self._place(new, positions)

    def run(self) -> Run:
        settings, size = self._settings, len(self._target.centre) + self._coefficients.n_draws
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
            if mean_loss(trace) < REAL_MASS or (pure := self._widened(trace)) is None:
                break
            target = dataclasses.replace(self._target, pure=pure)
            self._place(target, [chain.position for chain in self._chains])
            self._tick(-settings.chains * settings.draws)
            trace = self._advance(settings.draws, step)
        return Run(trace, step, self._target.pure)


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
