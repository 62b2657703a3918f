"""The forward pass over an open population's periods: the likelihood, and N given counts so far.

Every period is rescaled, so a long series does not underflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.special import is_single, largest, pairwise_sum
from jaxmix._kernels.step import Influx, Law, Step, add_tangents

_ByN = Float[Array, "site n"]
_BySite = Float[Array, " site"]

# In float32, counts less likely than this may have lost paths that matter. The site's likelihood is
# then NaN, and never a wrong number.
_LEAST_CHANCE = 1e-32
_LARGEST_TABLE = 1 << 20  # of emissions; one beyond the cache is slower to keep than to make twice
# So few sites, without tangents, take longer to read so wide a matrix than to use its factors.
_FEW_SITES, _WIDE = 16, 512


class Chain(NamedTuple):
    """Some sites' hidden Markov chains. Step t leads from period t to period t + 1."""

    log_initial: _ByN
    log_emission: Callable[[Any], _ByN]  # by period, and -inf beyond the bound
    law: Law
    inputs: Float[Array, "#step input #site"]  # the predictors of the dynamics
    active: Bool[Array, "step site"]  # an inactive step leaves N as it is
    beyond: Bool[Array, "step site"]  # whether no count follows the step
    bound: Int[Array, ""]
    segment: int = 0  # the most steps that are kept at once; 0 for all of them
    lattice: Lattice | None = None  # for a step that all share; `bound` is then a place in it
    influx: bool = False  # whether derivatives are in the input of an `Influx`, and not in `inputs`


class Tangents(NamedTuple):
    """How coefficients move the chain: the log emission by a statistic of N, and the inputs."""

    statistics: Float[Array, "*each statistic n"]  # the same for all, or by period and site
    of_emission: Float[Array, "period site coef statistic"]
    of_inputs: Float[Array, "step site coef input"] | None

    def at(self, t: Any) -> Float[Array, "#site statistic n"]:
        """The statistics of one period."""
        return self.statistics[None if self.statistics.ndim == 2 else t]


class Onward(NamedTuple):
    """Tangents for the forward pass, with their slopes of the log of the initial distribution."""

    tangents: Tangents
    of_initial: Float[Array, "site coef n"]


class Scale(NamedTuple):
    """A period's counts, given the earlier ones, have the chance exp(top) * total."""

    top: Float[Array, "*period site"]
    total: Float[Array, "*period site"]

    @property
    def log(self) -> Float[Array, "*period site"]:
        sound = self.total > _LEAST_CHANCE if is_single(self.total) else True
        return jnp.where(sound, self.top + jnp.log(self.total), jnp.nan)


class State(NamedTuple):
    """N given the counts so far, and any tangents, which leave out this period's emission."""

    chance: Float[Array, "*step site n"]
    moved: Float[Array, "*step site coef n"] | None = None


class Filtered(NamedTuple):
    """What the pass finds in each step. A program keeps only the fields that it reads."""

    before: State  # at the start of a step
    predicted: Float[Array, "*step site n"]  # at its end, before that period's counts
    emission: Float[Array, "*step site n"] | None  # of the next period, over exp(top), if kept
    scale: Scale  # of that period
    escaped: Float[Array, "*step site"]
    slopes: Float[Array, "*step site input n"] | None


def _steps(chain: Chain, order: int, dense: bool = True) -> Callable[[Array], Step]:
    width = chain.log_initial.shape[1]
    if len(chain.inputs) == 1:
        step = Step(chain.law, chain.inputs[0], width, order, dense, chain.lattice)
        return lambda _: step
    return lambda t: Step(chain.law, chain.inputs[t], width, order, dense=False)


def stepper(chain: Chain, order: int) -> Callable[[Array], Step | Influx]:
    """Each period's step, for derivatives up to `order`."""
    sites, width = chain.log_initial.shape
    thin = order < 2 and sites <= _FEW_SITES and width >= _WIDE and not is_single(chain.log_initial)
    if not (order and chain.influx):
        return _steps(chain, order, dense=not thin)
    step_at = _steps(chain, 0, dense=not thin)
    return lambda t: Influx(step_at(t))


def escaped(chance: _ByN, bound: Array) -> Float[Array, " site"]:
    """The mass that is not on the grid, up to the bound."""
    return 1 - jnp.where((jnp.arange(chance.shape[1]) <= bound)[None], chance, 0).sum(axis=1)


def _scaled(log_weight: _ByN) -> tuple[_ByN, _BySite]:
    top = largest(log_weight, 1)
    return jnp.exp(log_weight - top[:, None]), top


def over_total(joint: _ByN, total: _BySite) -> _ByN:
    """Weights divided by their total, which may be zero."""
    return joint * (1 / jnp.maximum(total, jnp.finfo(total.dtype).tiny))[:, None]


def _normalised(joint: _ByN) -> tuple[_ByN, _BySite]:
    total = joint.sum(axis=1)
    return over_total(joint, total), total


def start(chain: Chain, onward: Onward | None = None) -> tuple[State, Scale]:
    """N in the first period, given its counts."""
    joint, top = _scaled(chain.log_initial + chain.log_emission(0))
    first, total = _normalised(joint)
    return State(first, onward and first[:, None] * onward.of_initial), Scale(top, total)


def _carried(
    tangents: Tangents, step: Step | Influx, t: Array, state: State, slopes: Any, active: Array
) -> Array:
    """The tangents of the distribution that a step predicts."""
    chance, statistics = state.chance[:, None], tangents.at(t)
    centred = statistics - (chance * statistics).sum(axis=2, keepdims=True)
    assert state.moved is not None
    stayed = add_tangents(state.moved, tangents.of_emission[t], centred * chance)
    stepped = step.carry(stayed)
    if tangents.of_inputs is not None:
        stepped = add_tangents(stepped, tangents.of_inputs[t], slopes)
    return jnp.where(active[:, None, None], stepped, stayed)


def filtered(
    chain: Chain,
    step_at: Callable[[Array], Step | Influx],
    first: State,
    times: Int[Array, " step"],
    onward: Onward | None = None,
) -> tuple[State, Filtered]:
    """The state after some steps, and what was found on the way."""

    def emitted(t: Array) -> tuple[_ByN, _BySite]:
        return _scaled(chain.log_emission(t + 1))

    def advance(before: State, each: tuple) -> tuple[Any, Any]:
        t, active, tabled = each
        emission, top = tabled or emitted(t)
        pushed, slopes = (step := step_at(t)).push(before.chance)
        predicted = jnp.where(active[:, None], pushed, before.chance)
        (after, total), moved = _normalised(emission * predicted), None
        if onward is not None:
            moved = _carried(onward.tangents, step, t, before, slopes, active)
            moved *= (emission / jnp.maximum(total, jnp.finfo(total.dtype).tiny)[:, None])[:, None]
        return State(after, moved), (
            before,
            predicted,
            None if tabled else top,
            total,
            escaped(predicted, chain.bound),
            slopes,
        )

    # One table for all the steps is made in vector code, and serves the backward pass too.
    table = jax.vmap(emitted)(times) if len(times) * first.chance.size <= _LARGEST_TABLE else None
    each = times, chain.active[times], table
    last, (before, predicted, top, total, lost, slopes) = jax.lax.scan(advance, first, each)
    emissions, top = table or (None, top)
    return last, Filtered(before, predicted, emissions, Scale(top, total), lost, slopes)


def log_likelihood(chain: Chain) -> _BySite:
    """Each site's log-likelihood, by the forward pass alone."""
    first, scale = start(chain)
    found = filtered(chain, stepper(chain, 0), first, jnp.arange(len(chain.active)))[1]
    return scale.log + pairwise_sum(found.scale.log)


def paths(chain: Chain, luck: Float[Array, "period site copy"]) -> Float[Array, "period site copy"]:
    """Draws of N in every period given all the counts, from the last backwards."""
    step_at = _steps(chain, 0)
    (end, _), found = filtered(chain, step_at, start(chain)[0], jnp.arange(len(chain.active)))
    n, before = jnp.arange(end.shape[1], dtype=luck.dtype)[None, None], found.before.chance

    def chosen(weights: Float[Array, "site _copy n"], uniform: Array) -> Array:
        sums = jnp.cumsum(weights, axis=2)
        return (sums <= uniform[..., None] * sums[..., -1:]).sum(axis=2).astype(luck.dtype)

    def retreat(after: Array, t: Array) -> tuple[Array, Array]:
        reached = (n == after[..., None]).astype(luck.dtype)
        weights = before[t][:, None] * step_at(t).pull(reached, before[t])[0]
        return (jnp.where(chain.active[t][:, None], chosen(weights, luck[t]), after),) * 2

    last = chosen(end[:, None], luck[-1])
    earlier = jax.lax.scan(retreat, last, jnp.arange(len(chain.active)), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])
