"""The backward pass over an open population's periods: N given all the counts, and derivatives.

The gradient is the mean of the complete-data score. For the Hessian the pass also carries one
tangent for each coefficient that acts after the first period, which supplies the covariance of that
score between periods. If the forward pass carries tangents too, each period's N has its covariance
with the whole score.

The backward pass needs what the forward pass found. Where that is too much to keep, only the start
of each segment of periods is kept, and the segment is filtered again on the way back.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmix._kernels import forward
from jaxmix._kernels.forward import Chain, Filtered, Onward, Scale, State, Tangents
from jaxmix._kernels.special import is_single, pairwise_sum
from jaxmix._kernels.step import Influx, add_tangents, inner

_ByN = Float[Array, "site n"]
_BySite = Float[Array, " site"]

# In float32, a posterior that misses a total of 1 by this much has lost paths that matter. The
# site's likelihood is then NaN, and never a wrong number.
_MOST_DRIFT = 1e-3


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


class _Backward:
    """The backward pass. It carries a stack for each site: each N's weight, then its tangents."""

    def __init__(
        self, chain: Chain, summarise: Callable[[_ByN], Any], order: int, tangents: Tangents | None
    ) -> None:
        self.chain, self.summarise, self.tangents = chain, summarise, tangents
        self.step_at = forward.stepper(chain, order)
        if tangents is not None:
            # Nothing is added to the weights, which come first in a stack.
            own = jax.tree.map(lambda x: jnp.pad(x, [(0, 0), (0, 0), (1, 0), (0, 0)]), tangents[1:])
            self.tangents = Tangents(tangents.statistics, *own)

    def emission(self, t: Any, scale: Scale) -> _ByN:
        return jnp.exp(self.chain.log_emission(t) - scale.top[:, None])

    def weighed(self, emission: _ByN, total: _BySite, stack: Array) -> Array:
        # Where the filter has underflowed to zero, the weights could overflow.
        limits = jnp.finfo(stack.dtype)
        ceiling = float(limits.max) * (1e-8 if is_single(stack) else 1e-12)
        gain = emission * jnp.minimum(1 / total, ceiling)[:, None]
        return jnp.clip(stack * gain[:, None], -ceiling, ceiling)

    def observe(self, t: Any, state: State, stack: Array) -> tuple[Array, _ByN, tuple]:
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

    def begin(self, last: State) -> tuple[Array, _ByN, tuple]:
        depth = 1 if self.tangents is None else self.tangents.of_emission.shape[2]
        sites, width = last.chance.shape
        ones = jnp.zeros((sites, depth, width), last.chance.dtype).at[:, 0].set(1)
        return self.observe(len(self.chain.active), last, ones)

    def over(
        self, carry: tuple, times: Array, first: State, found: Filtered
    ) -> tuple[tuple, tuple]:
        """Back through some steps, keeping nothing that is as long as the grid.

        The loop carries stacks that are already weighed, or XLA would weigh them for each use.
        """

        def emitted(at: Any) -> tuple[_ByN, _BySite]:
            scale = Scale(found.scale.top[at], found.scale.total[at])
            if found.emission is None:
                return self.emission(times[0] + at + 1, scale), scale.total
            return found.emission[at], scale.total

        def retreat(carry: tuple, each: tuple) -> tuple[Any, Any]:
            (after, occupied), (t, before, predicted, slopes) = carry, each
            # The emission of the first period belongs to the steps before it.
            inside, earlier = t > times[0], jnp.maximum(t - times[0] - 1, 0)
            emission, total = (jnp.where(inside, x, 1) for x in emitted(earlier))
            moves = None if self.tangents is None else self.tangents.of_inputs
            amounts, drift, active = None if moves is None else moves[t], None, self.chain.active[t]
            if isinstance(step := self.step_at(t), Influx):
                # It needs the predictions, and they spare keeping the filtered chances too.
                again = forward.over_total(emission * found.predicted[earlier], total)
                before = before._replace(chance=jnp.where(inside, again, first.chance))
                pulled, *rest = step.retreat(after, amounts, predicted)
            else:
                pulled, *rest = step.retreat(after, amounts, before.chance, slopes)
            stack, share = jnp.where(active[:, None, None], pulled, after), jnp.ones_like(total)
            if is_single(stack):
                # Rounding would build up in the posterior's total, and so in every mean of N.
                share = 1 / (before.chance * stack[:, 0]).sum(axis=1)
                stack, drift = stack * share[:, None, None], jnp.abs(share - 1)
            stack, posterior, kept = self.observe(t, before, stack)
            by_step = jax.tree.map(lambda x: _if_active(active, share, x), tuple(rest))
            carry = self.weighed(emission, total, stack), occupied + posterior
            return carry, (kept, after[:, 0, self.chain.bound], by_step, drift)

        carry = self.weighed(*emitted(len(times) - 1), carry[0]), carry[1]
        each = times, found.before, found.predicted, found.slopes
        carry, kept = jax.lax.scan(retreat, carry, each, reverse=True)
        return carry, (*kept, found.scale.log, found.escaped)


def _both_ways(back: _Backward, first: State, onward: Onward | None) -> tuple[tuple, tuple, tuple]:
    """The first stack with `occupied`; what is kept of each step; and of the last period."""
    chain, steps = back.chain, len(back.chain.active)
    ahead = functools.partial(forward.filtered, chain, back.step_at, onward=onward)
    early = (steps - 1) // chain.segment * chain.segment if chain.segment else 0
    times, segments = jnp.arange(early, steps), None
    if early:
        spans = jnp.arange(early).reshape(-1, chain.segment)
        first, starts = jax.lax.scan(lambda x, span: (ahead(x, span)[0], x), first, spans)
        segments = spans, starts
    last, found = ahead(first, times)
    stack, occupied, of_last = back.begin(last)
    carry, kept = back.over((stack, occupied), times, first, found)
    if segments is not None:
        carry, earlier = jax.lax.scan(
            lambda x, own: back.over(x, *own, ahead(own[1], own[0])[1]),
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
    back = _Backward(chain, summarise, order, tangents)
    start, scale = forward.start(chain, onward)
    (stack, occupied), by_step, of_last = _both_ways(back, start, onward)
    kept, at_bound, (scores, bends, inputs_ahead), drift, logs, escaped = by_step
    summaries, *paired = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), kept, of_last)
    loglik = scale.log + pairwise_sum(logs)
    if drift is not None:
        loglik = jnp.where((drift < _MOST_DRIFT).all(axis=0), loglik, jnp.nan)

    # What escapes the grid is weighed as if it had landed on the bound. Rounding error in the
    # escaped mass is left out, and the posterior mass on the bound stands in for it.
    escaped = jnp.vstack([forward.escaped(jnp.exp(chain.log_initial), chain.bound), escaped])
    rounding = max(1e-10, 8 * float(jnp.finfo(stack.dtype).eps) * stack.shape[2])
    # With no count to come, all that escapes is lost, however the grid would weigh it.
    at_bound = jnp.where(chain.beyond, 1, at_bound)
    initial = back.weighed(back.emission(0, scale), scale.total, stack[:, :1])
    weights = jnp.vstack([initial[:, 0, chain.bound], at_bound])
    lost = (jnp.maximum(escaped - rounding, 0) * weights).sum(axis=0) + occupied[:, chain.bound]
    first = start.chance[:, None] * stack
    rest = summaries, scores, bends, inputs_ahead, *paired, first[:, 1:]
    return Smoothed(loglik, lost, first[:, 0], occupied, *rest)


def _if_active(active: Array, share: _BySite, values: Array) -> Array:
    shape = (-1, *[1] * (values.ndim - 1))
    return jnp.where(active.reshape(shape), share.reshape(shape) * values, 0)
