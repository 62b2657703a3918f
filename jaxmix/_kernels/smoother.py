"""The forward and backward passes over an open population's periods.

The forward pass gives the likelihood. The backward pass gives N given all the counts, and from it
the gradient, as the mean of the complete-data score. For the Hessian it also carries one tangent
for each coefficient that acts after the first period, which supplies the covariance of that score
between periods. If the forward pass carries tangents too, each period's N has its covariance with
the whole score. Every period is rescaled, so a long series does not underflow.

The backward pass needs what the forward pass found. Where that is too much to keep, only the start
of each segment of periods is kept, and the segment is filtered again on the way back.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.special import is_single, largest, pairwise_sum
from jaxmix._kernels.step import Influx, Law, Step, add_tangents, inner

_ByN = Float[Array, "site n"]
_BySite = Float[Array, " site"]

# In float32: counts less likely than this may have lost paths that matter, and a posterior that
# misses a total of 1 by this much has. The site's likelihood is then NaN, and never a wrong number.
_LEAST_CHANCE, _MOST_DRIFT = 1e-32, 1e-3
_LARGEST_TABLE = 1 << 20  # of emissions; one beyond the cache is slower to keep than to make twice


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


class Smoothed(NamedTuple):
    """What the two passes find. Fields beyond the order asked for are None."""

    loglik: Float[Array, " site"]
    lost: Float[Array, " site"]  # an estimate of the posterior mass beyond the bound
    first: _ByN  # the posterior of N in the first period
    occupied: _ByN  # its sum over all periods
    summaries: Any  # what was kept of it in each period
    input_scores: Float[Array, "step site input"] | None
    # The rest are second derivatives of the likelihood over the likelihood, with the statistics
    # taken about their posterior means. Those `ahead` pair a period's term with all later ones,
    # and those `behind`, which need `Onward` tangents, with all earlier ones.
    input_bends: Float[Array, "step site input input"] | None
    inputs_ahead: Float[Array, "step site coef input"] | None
    statistics_ahead: Float[Array, "period site coef statistic"] | None
    statistics_behind: Float[Array, "period site coef statistic"] | None
    initial_ahead: Float[Array, "site coef n"]


class _Scale(NamedTuple):
    """A period's counts, given the earlier ones, have the chance exp(top) * total."""

    top: Float[Array, "*period site"]
    total: Float[Array, "*period site"]

    @property
    def log(self) -> Float[Array, "*period site"]:
        sound = self.total > _LEAST_CHANCE if is_single(self.total) else True
        return jnp.where(sound, self.top + jnp.log(self.total), jnp.nan)


class _State(NamedTuple):
    """N given the counts so far, and any tangents, which leave out this period's emission."""

    chance: Float[Array, "*step site n"]
    moved: Float[Array, "*step site coef n"] | None = None


class _Filtered(NamedTuple):
    before: _State  # at the start of a step
    emission: Float[Array, "*step site n"] | None  # of the next period, over exp(top), if kept
    scale: _Scale  # of that period
    escaped: Float[Array, "*step site"]
    slopes: Float[Array, "*step site input n"] | None


def _steps(chain: Chain, order: int) -> Callable[[Array], Step]:
    width = chain.log_initial.shape[1]
    if len(chain.inputs) == 1:
        step = Step(chain.law, chain.inputs[0], width, order, lattice=chain.lattice)
        return lambda _: step
    return lambda t: Step(chain.law, chain.inputs[t], width, order, lasting=False)


def _stepper(chain: Chain, order: int) -> Callable[[Array], Step | Influx]:
    if not (order and chain.influx):
        return _steps(chain, order)
    step_at = _steps(chain, 0)
    return lambda t: Influx(step_at(t))


def _escaped(chance: _ByN, bound: Array) -> Float[Array, " site"]:
    return 1 - jnp.where((jnp.arange(chance.shape[1]) <= bound)[None], chance, 0).sum(axis=1)


def _scaled(log_weight: _ByN) -> tuple[_ByN, _BySite]:
    top = largest(log_weight, 1)
    return jnp.exp(log_weight - top[:, None]), top


def _normalised(joint: _ByN) -> tuple[_ByN, _BySite]:
    total = joint.sum(axis=1)
    return joint * (1 / jnp.maximum(total, jnp.finfo(total.dtype).tiny))[:, None], total


def _start(chain: Chain, onward: Onward | None = None) -> tuple[_State, _Scale]:
    joint, top = _scaled(chain.log_initial + chain.log_emission(0))
    first, total = _normalised(joint)
    return _State(first, onward and first[:, None] * onward.of_initial), _Scale(top, total)


def _carried(
    tangents: Tangents, step: Step | Influx, t: Array, state: _State, slopes: Any, active: Array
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


def _filter(
    chain: Chain,
    step_at: Callable[[Array], Step | Influx],
    first: _State,
    times: Int[Array, " step"],
    onward: Onward | None = None,
) -> tuple[_State, _Filtered]:
    def emitted(t: Array) -> tuple[_ByN, _BySite]:
        return _scaled(chain.log_emission(t + 1))

    def advance(before: _State, each: tuple) -> tuple[Any, Any]:
        t, active, tabled = each
        emission, top = tabled or emitted(t)
        pushed, slopes = (step := step_at(t)).push(before.chance)
        predicted = jnp.where(active[:, None], pushed, before.chance)
        (after, total), moved = _normalised(emission * predicted), None
        if onward is not None:
            moved = _carried(onward.tangents, step, t, before, slopes, active)
            moved *= (emission / jnp.maximum(total, jnp.finfo(total.dtype).tiny)[:, None])[:, None]
        return _State(after, moved), (
            before,
            None if tabled else top,
            total,
            _escaped(predicted, chain.bound),
            slopes,
        )

    # One table for all the steps is made in vector code, and serves the backward pass too.
    table = jax.vmap(emitted)(times) if len(times) * first.chance.size <= _LARGEST_TABLE else None
    each = times, chain.active[times], table
    last, (before, top, total, escaped, slopes) = jax.lax.scan(advance, first, each)
    emissions, top = table or (None, top)
    return last, _Filtered(before, emissions, _Scale(top, total), escaped, slopes)


def log_likelihood(chain: Chain) -> _BySite:
    """Each site's log-likelihood, by the forward pass alone."""
    first, scale = _start(chain)
    found = _filter(chain, _stepper(chain, 0), first, jnp.arange(len(chain.active)))[1]
    return scale.log + pairwise_sum(found.scale.log)


def paths(chain: Chain, luck: Float[Array, "period site copy"]) -> Float[Array, "period site copy"]:
    """Draws of N in every period given all the counts, from the last backwards."""
    step_at = _steps(chain, 0)
    (end, _), found = _filter(chain, step_at, _start(chain)[0], jnp.arange(len(chain.active)))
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


class _Backward:
    """The backward pass. It carries a stack for each site: each N's weight, then its tangents."""

    def __init__(
        self, chain: Chain, summarise: Callable[[_ByN], Any], order: int, tangents: Tangents | None
    ) -> None:
        self.chain, self.summarise, self.tangents = chain, summarise, tangents
        self.step_at = _stepper(chain, order)
        if tangents is not None:
            # Nothing is added to the weights, which come first in a stack.
            own = jax.tree.map(lambda x: jnp.pad(x, [(0, 0), (0, 0), (1, 0), (0, 0)]), tangents[1:])
            self.tangents = Tangents(tangents.statistics, *own)

    def emission(self, t: Any, scale: _Scale) -> _ByN:
        return jnp.exp(self.chain.log_emission(t) - scale.top[:, None])

    def weighed(self, emission: _ByN, scale: _Scale, stack: Array) -> Array:
        # Where the filter has underflowed to zero, the weights could overflow.
        limits = jnp.finfo(stack.dtype)
        ceiling = float(limits.max) * (1e-8 if is_single(stack) else 1e-12)
        gain = emission * jnp.minimum(1 / scale.total, ceiling)[:, None]
        return jnp.clip(stack * gain[:, None], -ceiling, ceiling)

    def observe(self, t: Any, state: _State, stack: Array) -> tuple[Array, _ByN, tuple]:
        """A period's posterior, and its own emission's part in the tangents."""
        filtered, moved = state
        posterior, ahead, behind = filtered * stack[:, 0], None, None
        if (tangents := self.tangents) is not None:
            statistics = tangents.at(t)
            centred = statistics - (posterior[:, None] * statistics).sum(axis=2, keepdims=True)
            ahead = inner(stack[:, 1:], centred * filtered[:, None])
            behind = None if moved is None else inner(moved, centred * stack[:, :1])
            stack = add_tangents(stack, tangents.of_emission[t], centred * stack[:, :1])
        return stack, posterior, (self.summarise(posterior), ahead, behind)

    def begin(self, last: _State) -> tuple[Array, _ByN, tuple]:
        depth = 1 if self.tangents is None else self.tangents.of_emission.shape[2]
        sites, width = last.chance.shape
        ones = jnp.zeros((sites, depth, width), last.chance.dtype).at[:, 0].set(1)
        return self.observe(len(self.chain.active), last, ones)

    def _retreat(self, carry: tuple, each: tuple) -> tuple[Any, Any]:
        t, (before, emission, scale, _, pushed_slopes) = each
        emission = self.emission(t + 1, scale) if emission is None else emission
        after, active = self.weighed(emission, scale, carry[0]), self.chain.active[t]
        moves = None if self.tangents is None else self.tangents.of_inputs
        amounts, drift = None if moves is None else moves[t], None
        pulled, *found = self.step_at(t).retreat(after, before.chance, pushed_slopes, amounts)
        stack, share = jnp.where(active[:, None, None], pulled, after), jnp.ones_like(scale.top)
        if is_single(stack):
            # Rounding would build up in the posterior's total, and so in every mean of N.
            share = 1 / (before.chance * stack[:, 0]).sum(axis=1)
            stack, drift = stack * share[:, None, None], jnp.abs(share - 1)
        stack, posterior, kept = self.observe(t, before, stack)
        by_step = jax.tree.map(lambda x: _if_active(active, share, x), tuple(found))
        return (stack, carry[1] + posterior), (kept, after[:, 0, self.chain.bound], by_step, drift)

    def over(self, carry: tuple, times: Array, found: _Filtered) -> tuple[tuple, tuple]:
        """Back through some steps, keeping nothing that is as long as the grid."""
        carry, kept = jax.lax.scan(self._retreat, carry, (times, found), reverse=True)
        return carry, (*kept, found.scale.log, found.escaped)


def _both_ways(back: _Backward, first: _State, onward: Onward | None) -> tuple[tuple, tuple, tuple]:
    """The first stack with `occupied`; what is kept of each step; and of the last period."""
    chain, steps = back.chain, len(back.chain.active)
    forward = functools.partial(_filter, chain, back.step_at, onward=onward)
    early = (steps - 1) // chain.segment * chain.segment if chain.segment else 0
    times, segments = jnp.arange(early, steps), None
    if early:
        spans = jnp.arange(early).reshape(-1, chain.segment)
        first, starts = jax.lax.scan(lambda x, span: (forward(x, span)[0], x), first, spans)
        segments = spans, starts
    last, found = forward(first, times)
    stack, occupied, of_last = back.begin(last)
    carry, kept = back.over((stack, occupied), times, found)
    if segments is not None:
        carry, earlier = jax.lax.scan(
            lambda x, own: back.over(x, own[0], forward(own[1], own[0])[1]),
            carry,
            segments,
            reverse=True,
        )
        kept = jax.tree.map(
            lambda x, y: jnp.concatenate([x.reshape(early, *y.shape[1:]), y]), earlier, kept
        )
    return carry, kept, of_last


def smooth(
    chain: Chain,
    summarise: Callable[[_ByN], Any],
    order: int,
    tangents: Tangents | None = None,
    onward: Onward | None = None,
) -> Smoothed:
    """Both passes, with derivatives up to `order`. Order two needs the `tangents`."""
    back, (start, scale) = _Backward(chain, summarise, order, tangents), _start(chain, onward)
    (stack, occupied), by_step, of_last = _both_ways(back, start, onward)
    kept, at_bound, (scores, bends, inputs_ahead), drift, logs, escaped = by_step
    summaries, *paired = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), kept, of_last)
    loglik = scale.log + pairwise_sum(logs)
    if drift is not None:
        loglik = jnp.where((drift < _MOST_DRIFT).all(axis=0), loglik, jnp.nan)

    # What escapes the grid is weighed as if it had landed on the bound. Rounding error in the
    # escaped mass is left out, and the posterior mass on the bound stands in for it.
    escaped = jnp.vstack([_escaped(jnp.exp(chain.log_initial), chain.bound), escaped])
    rounding = max(1e-10, 8 * float(jnp.finfo(stack.dtype).eps) * stack.shape[2])
    # With no count to come, all that escapes is lost, however the grid would weigh it.
    at_bound = jnp.where(chain.beyond, 1, at_bound)
    emission = back.emission(0, scale)
    weights = jnp.vstack([back.weighed(emission, scale, stack[:, :1])[:, 0, chain.bound], at_bound])
    lost = (jnp.maximum(escaped - rounding, 0) * weights).sum(axis=0) + occupied[:, chain.bound]
    first = start.chance[:, None] * stack
    rest = summaries, scores, bends, inputs_ahead, *paired, first[:, 1:]
    return Smoothed(loglik, lost, first[:, 0], occupied, *rest)


def _if_active(active: Array, share: _BySite, values: Array) -> Array:
    shape = (-1, *[1] * (values.ndim - 1))
    return jnp.where(active.reshape(shape), share.reshape(shape) * values, 0)
