"""One chain of NumPyro's No-U-Turn sampler, advanced by a single compiled program.

The target is an argument, so every chain, every stage of the warm-up and every later data set of
the same shape share that program.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._bayes.target import Target
from jaxmix._compile import compiled

DEEPEST = 10
_BLOCK, _SECONDS = 64, 0.25  # the most that one call takes on
_UNKNOWN = 1e100  # the energy of a position that has not been evaluated


class Trace(NamedTuple):
    """What is kept of each iteration."""

    point: Any
    slope: Any  # of the log density, in the whitened coefficients
    coef: Any
    draws: Any
    lost: Any
    potential: Any
    energy: Any
    acceptance: Any
    steps: Any
    diverging: Any


class _State(NamedTuple):
    position: Any
    potential: Any
    gradient: Any
    lost: Any
    tuning: Any  # of the step size, by dual averaging


class _Orders(NamedTuple):
    seed: Any
    first: Any
    count: Any
    step: Any  # NaN while it is being tuned
    depth: Any
    acceptance: Any


def _advance(target: Target, state: _State, orders: _Orders) -> tuple[_State, Trace]:
    from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging

    # The tree only carries a gradient along, so the lost mass can ride with it.
    def leapfrog(step: Any, _: Any, now: Any) -> Any:
        position, momentum, _, (gradient, _) = now
        momentum = momentum - step / 2 * gradient
        position = position + step * momentum
        potential, gradient, lost = target(position)
        return IntegratorState(
            position, momentum - step / 2 * gradient, potential, (gradient, lost)
        )

    def iterate(now: _State, number: Any) -> tuple[_State, Trace]:
        key = jax.random.wrap_key_data(orders.seed, impl="threefry2x32")
        push_key, tree_key = jax.random.split(jax.random.fold_in(key, number))
        momentum, tuned = jax.random.normal(push_key, now.position.shape), jnp.isnan(orders.step)
        tree = build_tree(
            leapfrog,
            lambda _, x: x @ x / 2,
            IntegratorState(now.position, momentum, now.potential, (now.gradient, now.lost)),
            jnp.ones_like(momentum),
            jnp.where(tuned, jnp.exp(now.tuning[0]), orders.step),
            tree_key,
            max_tree_depth=(orders.depth, DEEPEST),
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        tuning = jnp.stack(dual_averaging()[1](orders.acceptance - acceptance, now.tuning))
        position, potential, (gradient, lost) = (
            tree.z_proposal,
            tree.z_proposal_pe,
            tree.z_proposal_grad,
        )
        point, _, draws, _ = target.unpacked(position)
        trace = Trace(
            point,
            -gradient[: len(point)],
            target.space.coef(jnp, point),
            draws.astype(jnp.float32),
            lost,
            potential,
            tree.z_proposal_energy,
            acceptance,
            tree.num_proposals.astype(int),
            tree.diverging,
        )
        tuning = jnp.where(tuned, tuning, now.tuning)
        return _State(position, potential, gradient, lost, tuning), trace

    def fill(i: Any, carry: tuple[_State, Trace]) -> tuple[_State, Trace]:
        now, trace = iterate(carry[0], orders.first + i)
        return now, jax.tree.map(lambda whole, x: whole.at[i].set(x), carry[1], trace)

    free, numbers = len(target.centre), jnp.zeros(_BLOCK)
    by_free, by_coef = (jnp.zeros((_BLOCK, size)) for size in (free, len(target.space.base)))
    by_draw = jnp.zeros((_BLOCK, len(state.position) - free), jnp.float32)
    counts = numbers.astype(int), numbers.astype(bool)
    empty = Trace._make([by_free, by_free, by_coef, by_draw, *[numbers] * 4, *counts])
    return jax.lax.fori_loop(0, orders.count, fill, (state, empty))  # type: ignore[no-any-return]


# XLA's full optimisation takes some seconds more, and saves a quarter of an open model's time.
_QUICK, _THOROUGH = compiled(_advance), jax.jit(_advance)


class Chain:
    """A chain's state. Its draws depend on its seed and number, and not on how it is run."""

    def __init__(self, seed: int, number: int, acceptance: float, long: bool = False) -> None:
        self._program = _THOROUGH if long and not jax.config.jax_disable_jit else _QUICK  # type: ignore[attr-defined]
        self._seed = np.random.SeedSequence([seed, 3, number]).generate_state(2)
        self._acceptance, self._done, self._count = acceptance, 0, 1
        self._state = _State(*[np.zeros(0)] * 5)

    @property
    def position(self) -> np.ndarray:
        return np.asarray(self._state.position)

    @property
    def step(self) -> float:
        """The step size that tuning has come to."""
        return math.exp(self._state.tuning[1])

    def tune_from(self, step: float) -> None:
        """Start the tuning of the step size afresh."""
        logs = [math.log(step), math.log(step), 0, 0, math.log(2 * step)]
        self._state = self._state._replace(tuning=np.array(logs))

    def _run(self, target: Any, count: int, step: float, depth: int) -> Trace:
        first, more = np.int64(self._done), np.int64(count)
        orders = _Orders(
            self._seed, first, more, np.float64(step), np.int64(depth), np.float64(self._acceptance)
        )
        self._state, trace = jax.tree.map(np.asarray, self._program(target, self._state, orders))
        self._done += count
        return Trace(*(x[:count].copy() for x in trace))

    def put(self, target: Any, position: np.ndarray) -> bool:
        """Move to a position, and say whether the posterior has a density there."""
        # A step of length 0 down from a huge energy is always taken, and so evaluates the target.
        unknown, zero = np.asarray(_UNKNOWN), np.zeros(())
        self._state = _State(position, unknown, 0 * position, zero, self._state.tuning)
        self._run(target, 1, 0.0, 1)
        return bool(abs(self._state.potential) < _UNKNOWN)

    def advance(
        self, target: Any, count: int, step: float | None, depth: int, tick: Callable[[int], None]
    ) -> Trace:
        """So many iterations, which tune the step size if none is given."""
        found = []
        while size := min(self._count, count):
            began = time.perf_counter()
            found.append(self._run(target, size, math.nan if step is None else step, depth))
            pace = size / (time.perf_counter() - began)
            self._count, count = int(np.clip(pace * _SECONDS, 1, _BLOCK)), count - size
            tick(size)
        return Trace(*map(np.concatenate, zip(*found, strict=True)))
