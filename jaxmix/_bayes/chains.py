"""Several chains through a shared warm-up, and on to their draws."""

import concurrent.futures
import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxmix import _batches
from jaxmix._bayes.nuts import DEEPEST, Team, Trace
from jaxmix._compile import Tuning, flattened, inherited, placed
from jaxmix._errors import ModelError, counted
from jaxmix._hardware import cluster, devices, layout, memory, stopping

# The shares of the warm-up. After all but the last, the coordinates are fitted to the draws.
_WINDOWS = (0.15, 0.25, 0.3, 0.3)
_EARLY_DEPTH = 6
_FEWEST_TO_LEARN_FROM = 20
_MOST_REPEATS = 2
# A posterior counts as normal if in every direction a line explains all but this of the gradient.
_MOST_UNEXPLAINED, _FEWEST_TO_JUDGE_BY = 0.1, 100
# In SDs, a move that changes how float32 rounds; and the most that it may change a log density.
_NUDGE, _MOST_NOISE = 1e-3, 0.05


class Settings(NamedTuple):
    """The arguments of `sample` that concern the chains."""

    seed: int
    chains: int
    draws: int
    warmup: int
    acceptance: float

    def require_room(self, coefficients: int, effects: int) -> None:
        """Refuse more draws than the memory budget holds."""
        memory.require_on_host(
            24 * (3 * coefficients + effects + 6) * self.chains * max(self.draws, self.warmup),
            f"Keeping {counted(self.chains, 'chain')} of {self.draws:,} draws",
            "Ask for fewer.",
        )


class Guide(Protocol):
    """What the chains ask of a model. A target has the members of `Target` that `Team` uses."""

    target: Any
    n_draws: int  # how many random effects there are

    def tuning(self, chains: int) -> Tuning:
        """How to compile the sampler for so many chains."""

    def followed(self, target: Any) -> Any:
        """The target, with the coordinates of its effects fitted to its centre."""

    def widened(self, target: Any, trace: Trace, only_if_real: bool = False) -> Any:
        """A target whose sums reach further, if these draws need one. Otherwise None."""


def teams(chains: int) -> list[Sequence[int]]:
    """This process's chains, by the program that runs them. One CPU gives each its own thread."""
    own = cluster.mine(range(chains))
    if layout.wide() or len(devices.chosen()) > 1:
        return [own] if own else []
    return [[i] for i in own]


class Chains:
    """`tick` is told how many iterations have just been made."""

    def __init__(self, guide: Guide, settings: Settings, tick: Callable[[int], None]) -> None:
        self._guide, self._settings, self._tick = guide, settings, tick
        self._target, self._lock = guide.target, threading.Lock()
        tuning = guide.tuning(settings.chains)
        self._teams = [
            Team(settings.seed, x, settings.acceptance, tuning) for x in teams(settings.chains)
        ]
        self._size = len(self._target.centre) + guide.n_draws
        self._positions = np.zeros((settings.chains, self._size))
        self._log_steps = np.zeros(settings.chains)
        settings.require_room(len(self._target.space.base), guide.n_draws)

    def _place(self, target: Any, positions: np.ndarray) -> None:
        """Take up a target, with each chain as near to its position as the posterior allows."""
        self._target, self._argument = target, flattened(placed(target))
        found = [team.put(self._argument, positions[team.numbers]) for team in self._teams]
        if not all(cluster.exchanged("place", all(found))):
            raise ModelError(
                "The posterior has no gradient near its mode. Check `priors` and `fixed`."
            )

    def is_steady(self) -> bool:
        """Whether rounding error in the log density is too slight to turn any trajectory back."""
        argument, found = flattened(placed(self._target)), []
        for team in self._teams[:1]:
            team.tune_from(1.0)
            for nudge in _NUDGE * np.random.default_rng(0).normal(size=(6, 1, self._size)):
                potential, gradient = team.evaluate(argument, nudge.repeat(len(team.numbers), 0))
                found.append(potential[0] - gradient[0] @ nudge[0])
        return all(cluster.exchanged("steady", not found or np.std(found) < _MOST_NOISE))

    def _ticked(self, count: int) -> None:
        with self._lock:
            self._tick(count)

    def _advance(self, count: int, step: float | None, depth: int = DEEPEST) -> Trace:
        over = threading.Event()

        @inherited
        def run(team: Team) -> Any:
            stopping.stop_at(over)
            trace = team.advance(self._argument, count, step, depth, self._ticked)
            return team.numbers, trace, team.positions, team.log_steps

        threads = min(len(self._teams), 2 * _batches.workers()) if _batches.has_cores() else 1
        with concurrent.futures.ThreadPoolExecutor(max(threads, 1)) as pool:
            try:
                own = list(pool.map(run, self._teams))
            finally:
                over.set()
        found = [x for each in cluster.exchanged((self._settings, count), own) for x in each]
        self._tick(count * (self._settings.chains - sum(len(x.numbers) for x in self._teams)))
        order = np.argsort(np.concatenate([x[0] for x in found]))
        _, trace, self._positions, self._log_steps = jax.tree.map(
            lambda *x: np.concatenate(x)[order], *((None, *x[1:]) for x in found)
        )
        return trace  # type: ignore[no-any-return]

    def _learn(self, trace: Trace) -> None:
        """Fit the coordinates to some draws of the warm-up."""
        old, size = self._target, trace.point.shape[2]
        points, slopes = (x.reshape(-1, size) for x in (trace.point, trace.slope))
        new = self._guide.widened(old, trace) or old
        if size and len(points) >= _FEWEST_TO_LEARN_FROM:
            centre = points.mean(axis=0)
            whitened = np.linalg.solve(old.root, (points - centre).T).T
            root = old.root @ _matched(whitened, slopes)
            new = self._guide.followed(dataclasses.replace(new, centre=centre, root=root))
        own = np.linalg.solve(new.root, (trace.point[:, -1] - new.centre).T).T
        self._place(new, np.hstack([own, self._positions[:, size:]]))

    def run(self) -> tuple[Trace, float, Any]:
        """The draws by chain, the step size, and the target that they were made on."""
        settings, size = self._settings, self._size
        noise = np.random.default_rng([settings.seed, 4]).normal(size=(settings.chains, size))
        # Starts that are further apart than the posterior give R-hat something to show.
        noise[:, : len(self._target.centre)] *= 1.5
        step = min(1.2 * size**-0.25, 0.9)
        for team in self._teams:
            team.tune_from(step)
        self._place(self._target, noise)
        ends = np.round(np.cumsum(_WINDOWS) * settings.warmup).astype(int)
        depth = DEEPEST
        for window, count in enumerate(np.diff(ends, prepend=0).tolist()):
            if not count:
                continue
            trace = self._advance(count, None, depth if window else _EARLY_DEPTH)
            step = float(np.exp(np.median(self._log_steps)))
            depth = _depth(trace, step) if window else DEEPEST
            if window < len(_WINDOWS) - 1:
                self._learn(trace if window else Trace(*(x[:, count // 3 :] for x in trace)))
            for team in () if window else self._teams:
                team.tune_from(step)
        trace = self._advance(settings.draws, step, depth)
        for _ in range(_MOST_REPEATS):
            if (target := self._guide.widened(self._target, trace, only_if_real=True)) is None:
                break
            self._place(target, self._positions)
            self._tick(-settings.chains * settings.draws)
            trace = self._advance(settings.draws, step, depth)
        return trace, step, self._target


def _depth(trace: Trace, step: float) -> int:
    """How often a path may double, judged by some draws.

    On a standard normal every coordinate swings with the same period. A path can then come full
    circle between two checks for a U-turn, again and again, and gain nothing. So where the gradient
    is all but linear, paths stop once their mean move is a quarter turn, which gives a new draw.
    """
    size, count = trace.point.shape[2], trace.steps.size
    plain = size and not trace.draws.size and not trace.diverging.any()
    if not plain or count < max(_FEWEST_TO_JUDGE_BY, 4 * size):
        return DEEPEST
    flat = (x.reshape(count, size) for x in (trace.point, trace.slope))
    points, slopes = (np.linalg.qr(x - x.mean(axis=0))[0] for x in flat)
    unexplained = (1 - np.linalg.svdvals(points.T @ slopes)[-1] ** 2) * count / (count - size)
    if not unexplained < _MOST_UNEXPLAINED:
        return DEEPEST
    return int(np.clip(np.ceil(np.log2(np.pi / 2 / step)) + 1, 2, DEEPEST))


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
