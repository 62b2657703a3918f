"""Chains of NumPyro's No-U-Turn sampler, advanced by a single compiled program.

The target is an argument, so every chain, every stage of the warm-up and every later data set of
the same shape share that program.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmix._bayes.target import Target
from jaxmix._compile import Tuning, hot
from jaxmix._hardware import layout
from jaxmix._hardware.memory import stored_bytes

DEEPEST = 10
_BLOCK, _SECONDS = 64, 0.25  # the most that one call takes on
_COPIES = 50  # of the target's data, in one chain's working memory
_UNKNOWN = 1e30  # the energy of a position that has not been evaluated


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
    first: Any
    count: Any
    step: Any  # NaN while it is being tuned
    depth: Any
    acceptance: Any


def _advance(target: Target, state: _State, orders: _Orders, seed: Any) -> tuple[_State, Trace]:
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
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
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
        return now, layout.stored(carry[1], i, trace)

    free, numbers = len(target.centre), jnp.zeros(_BLOCK)
    by_free, by_coef = (jnp.zeros((_BLOCK, size)) for size in (free, len(target.space.base)))
    by_draw = jnp.zeros((_BLOCK, len(state.position) - free), jnp.float32)
    counts = numbers.astype(int), numbers.astype(bool)
    empty = Trace._make([by_free, by_free, by_coef, by_draw, *[numbers] * 4, *counts])
    return jax.lax.fori_loop(0, orders.count, fill, (state, empty))  # type: ignore[no-any-return]


def _advance_all(target: Target, states: _State, orders: _Orders, seeds: Any) -> Any:
    def one(job: tuple[_State, Any]) -> tuple[_State, Trace]:
        return _advance(target, job[0], orders, job[1])

    return layout.mapped(one, (states, seeds), _COPIES * stored_bytes(target))


_PROGRAMS = {x: hot(_advance_all, tuning=x) for x in get_args(Tuning)}


class Team:
    """Chains that one program advances. A chain's draws depend on the seed and its number alone."""

    def __init__(
        self, seed: int, numbers: Sequence[int], acceptance: float, tuning: Tuning = "usual"
    ) -> None:
        self.numbers, self._program = list(numbers), _PROGRAMS[tuning]
        self._seeds = np.array(
            [np.random.SeedSequence([seed, 3, i]).generate_state(2) for i in numbers]
        )
        self._acceptance, self._done, self._count = acceptance, 0, 1
        self._state = _State(*[np.zeros(0)] * 5)

    @property
    def positions(self) -> Float[np.ndarray, "chain position"]:
        return np.asarray(self._state.position)

    @property
    def log_steps(self) -> Float[np.ndarray, " chain"]:
        """The logs of the step sizes that tuning has come to."""
        return np.asarray(self._state.tuning[:, 1])

    def tune_from(self, step: float) -> None:
        """Start the tuning of the step size afresh."""
        logs = [math.log(step), math.log(step), 0, 0, math.log(2 * step)]
        self._state = self._state._replace(tuning=np.tile(logs, (len(self.numbers), 1)))

    def _arguments(self, target: Any, count: int, step: float, depth: int) -> tuple[Any, ...]:
        first, more = np.int64(self._done), np.int64(count)
        orders = _Orders(
            first, more, np.float64(step), np.int64(depth), np.float64(self._acceptance)
        )
        return target, self._state, orders, self._seeds

    def compiling(self, target: Any, size: int) -> AbstractContextManager[None]:
        """Compile the program for such a target and size of position, beside other work."""
        self.tune_from(1.0)
        self._move(np.zeros((len(self.numbers), size)))
        return self._program.compiling(*self._arguments(target, 0, 0.0, 1))

    def _move(self, positions: np.ndarray) -> None:
        zero = np.zeros(len(positions))
        self._state = _State(positions, zero + _UNKNOWN, 0 * positions, zero, self._state.tuning)

    def _run(self, target: Any, count: int, step: float, depth: int) -> Trace:
        self._state, trace = self._program(*self._arguments(target, count, step, depth))
        self._done += count
        return Trace(*(x[:, :count].copy() for x in trace))

    def evaluate(self, target: Any, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move to some positions, and give the potential and its gradient; NaN if there is none."""
        # A step of length 0 down from a huge energy is always taken, and so evaluates the target.
        done = self._done
        self._move(positions)
        self._run(target, 1, 0.0, 1)
        self._done, potential = done, self._state.potential
        return np.where(np.abs(potential) < _UNKNOWN / 2, potential, np.nan), self._state.gradient

    def put(self, target: Any, positions: np.ndarray) -> bool:
        """Move as near to some positions as the posterior allows, and say if it allowed any."""
        shares = np.ones(len(positions))
        for next_share in (0.5, 0.2, 0.05, 0, 0):
            if not (
                failed := np.isnan(self.evaluate(target, positions * shares[:, None])[0])
            ).any():
                self._done += 1
                return True
            shares[failed] = next_share
        return False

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
            tick(size * len(self.numbers))
        return Trace(*(np.concatenate(x, axis=1) for x in zip(*found, strict=True)))
