"""The forward and backward passes over an open population's periods.

The forward pass gives the likelihood. The backward pass gives N given all the counts, and from it
the gradient, as the mean of the complete-data score. For the Hessian it also carries one tangent
for each coefficient that acts after the first period, which supplies the covariance of that score
between periods. Every period is rescaled, so a long series does not underflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels.step import Law, Step

_ByN = Float[Array, "site n"]


class Chain(NamedTuple):
    """Some sites' hidden Markov chains. Step t leads from period t to period t + 1."""

    log_initial: _ByN
    log_emission: Callable[[Any], _ByN]  # by period, and -inf beyond the bound
    law: Law
    inputs: Float[Array, "#step input #site"]  # the predictors of the dynamics
    active: Bool[Array, "step site"]  # an inactive step leaves N as it is
    beyond: Bool[Array, "step site"]  # whether no count follows the step
    bound: Int[Array, ""]


class Tangents(NamedTuple):
    """How coefficients move the chain: the log emission by a statistic of N, and the inputs."""

    statistics: Float[Array, "*each statistic n"]  # the same for all, or by period and site
    of_emission: Float[Array, "period site coef statistic"]
    of_inputs: Float[Array, "step site coef input"]


class Smoothed(NamedTuple):
    """What the two passes find. Fields beyond the order asked for are None."""

    loglik: Float[Array, " site"]
    lost: Float[Array, " site"]  # an estimate of the posterior mass beyond the bound
    first: _ByN  # the posterior of N in the first period
    occupied: _ByN  # its sum over all periods
    summaries: Any  # what was kept of it in each period
    input_scores: Float[Array, "step site input"] | None
    # The rest are second derivatives of the likelihood over the likelihood, with the statistics
    # taken about their posterior means. Those `ahead` pair a period's term with all later ones.
    input_bends: Float[Array, "step site input input"] | None
    inputs_ahead: Float[Array, "step site coef input"] | None
    statistics_ahead: Float[Array, "period site coef statistic"] | None
    initial_ahead: Float[Array, "site coef n"]


class _Filtered(NamedTuple):
    before: Float[Array, "step site n"]  # N given the counts so far, at the start of each step
    last: _ByN
    log_totals: Float[Array, "period site"]  # each period's counts, given the earlier ones
    escaped: Float[Array, "step site"]
    slopes: Float[Array, "step site input n"] | None


def _stepper(chain: Chain, order: int) -> Callable[[Array], Step]:
    width = chain.log_initial.shape[1]
    if len(chain.inputs) == 1:
        step = Step(chain.law, chain.inputs[0], width, order)
        return lambda _: step
    return lambda t: Step(chain.law, chain.inputs[t], width, order, lasting=False)


def _escaped(chance: _ByN, bound: Array) -> Float[Array, " site"]:
    return 1 - jnp.where((jnp.arange(chance.shape[1]) <= bound)[None], chance, 0).sum(axis=1)


def _normalised(log_weight: _ByN, prior: _ByN | float) -> tuple[_ByN, Float[Array, " site"]]:
    top = jax.lax.stop_gradient(log_weight.max(axis=1, keepdims=True))
    joint = prior * jnp.exp(log_weight - top)
    total = joint.sum(axis=1, keepdims=True)
    return joint / jnp.maximum(total, jnp.finfo(total.dtype).tiny), (top + jnp.log(total))[:, 0]


def _filter(chain: Chain, step_at: Callable[[Array], Step]) -> _Filtered:
    def advance(before: _ByN, t: Array) -> tuple[Any, Any]:
        pushed, slopes = step_at(t).push(before)
        predicted = jnp.where(chain.active[t][:, None], pushed, before)
        after, log_total = _normalised(chain.log_emission(t + 1), predicted)
        return after, (before, log_total, _escaped(predicted, chain.bound), slopes)

    first, log_total = _normalised(chain.log_initial + chain.log_emission(0), 1.0)
    last, (before, log_totals, *rest) = jax.lax.scan(advance, first, jnp.arange(len(chain.active)))
    return _Filtered(before, last, jnp.concatenate([log_total[None], log_totals]), *rest)


def log_likelihood(chain: Chain) -> Float[Array, " site"]:
    """Each site's log-likelihood, by the forward pass alone."""
    return _filter(chain, _stepper(chain, 0)).log_totals.sum(axis=0)


def paths(chain: Chain, luck: Float[Array, "period site copy"]) -> Float[Array, "period site copy"]:
    """Draws of N in every period given all the counts, from the last backwards."""
    step_at = _stepper(chain, 0)
    found = _filter(chain, step_at)
    n = jnp.arange(found.last.shape[1], dtype=luck.dtype)[None, None]

    def chosen(weights: Float[Array, "site _copy n"], uniform: Array) -> Array:
        sums = jnp.cumsum(weights, axis=2)
        return (sums <= uniform[..., None] * sums[..., -1:]).sum(axis=2).astype(luck.dtype)

    def retreat(after: Array, t: Array) -> tuple[Array, Array]:
        reached = (n == after[..., None]).astype(luck.dtype)
        weights = found.before[t][:, None] * step_at(t).pull(reached, found.before[t])[0]
        return (jnp.where(chain.active[t][:, None], chosen(weights, luck[t]), after),) * 2

    last = chosen(found.last[:, None], luck[-1])
    earlier = jax.lax.scan(retreat, last, jnp.arange(len(chain.active)), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


def smooth(
    chain: Chain, summarise: Callable[[_ByN], Any], order: int, tangents: Tangents | None = None
) -> Smoothed:
    """Both passes, with derivatives up to `order`. Order two needs the `tangents`.

    The backward pass carries a stack for each site: the weight of each N, then its tangents.
    """
    step_at = _stepper(chain, order)
    found = _filter(chain, step_at)
    # Where the filter has underflowed to zero, the weights could overflow.
    ceiling = jnp.finfo(found.last.dtype).max * 1e-12

    def weighed(t: Any, stack: Array) -> Array:
        log_gain = chain.log_emission(t) - found.log_totals[t][:, None]
        gain = jnp.minimum(jnp.exp(log_gain), ceiling)
        return jnp.clip(stack * gain[:, None], -ceiling, ceiling)

    def observe(t: Any, filtered: _ByN, stack: Array) -> tuple[Array, _ByN, tuple]:
        """A period's posterior, and its own emission's part in the tangents."""
        posterior, ahead = filtered * stack[:, 0], None
        if tangents is not None:
            statistics = tangents.statistics[None if tangents.statistics.ndim == 2 else t]
            centred = statistics - (posterior[:, None] * statistics).sum(axis=2, keepdims=True)
            ahead = _inner(stack[:, 1:], centred * filtered[:, None])
            stack = _add_tangents(stack, tangents.of_emission[t], centred * stack[:, :1])
        return stack, posterior, (summarise(posterior), ahead)

    def retreat(carry: tuple, t: Array) -> tuple[Any, Any]:
        after, before, active = weighed(t + 1, carry[0]), found.before[t], chain.active[t]
        pulled, slopes, bends = step_at(t).pull(after, before)
        scores = None if slopes is None else (slopes * before[:, None]).sum(axis=2)
        ahead = None
        if tangents is not None and slopes is not None and found.slopes is not None:
            ahead = _inner(after[:, 1:], found.slopes[t])
            pulled = _add_tangents(pulled, tangents.of_inputs[t], slopes)
        stack, posterior, kept = observe(t, before, jnp.where(active[:, None, None], pulled, after))
        by_step = jax.tree.map(lambda x: _where_leading(active, x), (scores, bends, ahead))
        return (stack, carry[1] + posterior), (kept, after[:, 0, chain.bound], by_step)

    steps, (sites, width) = len(chain.active), found.last.shape
    depth = 1 if tangents is None else 1 + tangents.of_emission.shape[2]
    ones = jnp.zeros((sites, depth, width), found.last.dtype).at[:, 0].set(1)
    *carry, kept_last = observe(steps, found.last, ones)
    (stack, occupied), (kept, at_bound, by_step) = jax.lax.scan(
        retreat, tuple(carry), jnp.arange(steps), reverse=True
    )
    summaries, ahead = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), kept, kept_last)

    # What escapes the grid is weighed as if it had landed on the bound. Rounding error in the
    # escaped mass is left out, and the posterior mass on the bound stands in for it.
    escaped = jnp.vstack([_escaped(jnp.exp(chain.log_initial), chain.bound), found.escaped])
    # With no count to come, all that escapes is lost, however the grid would weigh it.
    at_bound = jnp.where(chain.beyond, 1, at_bound)
    weights = jnp.vstack([weighed(0, stack[:, :1])[:, 0, chain.bound], at_bound])
    lost = (jnp.maximum(escaped - 1e-10, 0) * weights).sum(axis=0) + occupied[:, chain.bound]
    first = found.before[0][:, None] * stack
    scores, bends, inputs_ahead = by_step
    loglik = found.log_totals.sum(axis=0)
    return Smoothed(
        loglik,
        lost,
        first[:, 0],
        occupied,
        summaries,
        scores,
        bends,
        inputs_ahead,
        ahead,
        first[:, 1:],
    )


def _inner(left: Float[Array, "site a n"], right: Float[Array, "site b n"]) -> Array:
    return (left[:, :, None] * right[:, None]).sum(axis=3)


def _add_tangents(
    stack: Float[Array, "site stack n"],
    amounts: Float[Array, "site coef source"],
    sources: Float[Array, "site source n"],
) -> Float[Array, "site stack n"]:
    amounts = jnp.pad(amounts, [(0, 0), (1, 0), (0, 0)])
    for i in range(sources.shape[1]):
        stack = stack + amounts[:, :, i, None] * sources[:, None, i]
    return stack


def _where_leading(mask: Array, values: Array) -> Array:
    return jnp.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
