"""The forward and backward passes over an open population's periods.

The forward pass gives the likelihood. The backward pass gives N given all the counts, and from it
the gradient, as the mean of the complete-data score. For the Hessian it also carries one tangent
for each coefficient that acts after the first period, which supplies the covariance of that score
between periods. Every period is rescaled, so a long series does not underflow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels.step import Law, Step

_ByN = Float[Array, "site n"]


class Chain(NamedTuple):
    """Some sites' hidden Markov chains. Step t leads from period t to period t + 1."""

    log_initial: _ByN
    log_emission: Float[Array, "period site n"]  # -inf beyond the bound
    inputs: Float[Array, "#step input #site"]  # the predictors of the dynamics
    active: Bool[Array, "step site"]  # an inactive step leaves N as it is
    bound: Int[Array, ""]


class Tangents(NamedTuple):
    """How coefficients move the chain: the log emission by a statistic of N, and the inputs."""

    statistics: Float[Array, "statistic n"]
    of_emission: Float[Array, "period site coef statistic"]
    of_inputs: Float[Array, "step site coef input"]


class Smoothed(NamedTuple):
    """What the two passes find. Fields beyond the order asked for are None."""

    loglik: Float[Array, " site"]
    lost: Float[Array, " site"]  # an estimate of the posterior mass beyond the bound
    posterior: Float[Array, "period site n"]
    input_scores: Float[Array, "step site input"] | None = None
    # The rest are second derivatives of the likelihood over the likelihood, with the statistics
    # taken about their posterior means. `ahead` pairs a period's term with all later ones.
    input_bends: Float[Array, "step site input input"] | None = None
    # For the initial distribution (site, coef, n), the statistics and the inputs (time, site,
    # coef, source).
    ahead: tuple[Array, ...] = ()


class _Filtered(NamedTuple):
    loglik: Float[Array, " site"]
    before: Float[Array, "step site n"]  # N given the counts so far, at the start of each step
    last: _ByN
    gain: Float[Array, "step site n"]  # the emission after each step, over its normaliser
    escaped: Float[Array, "step site"]
    slopes: Float[Array, "step site input n"] | None
    first_weight: Float[Array, " site"]  # the first emission at the bound, over its normaliser


def _stepper(chain: Chain, law: Law, order: int) -> Callable[[Array], Step]:
    width = chain.log_initial.shape[1]
    if len(chain.inputs) == 1:
        step = Step(law, chain.inputs[0], width, order)
        return lambda _: step
    return lambda t: Step(law, chain.inputs[t], width, order)


def _filter(chain: Chain, step_at: Callable[[Array], Step]) -> _Filtered:
    opening = chain.log_initial + chain.log_emission[0]
    log_total = jax.nn.logsumexp(opening, axis=1, keepdims=True)
    inside = (jnp.arange(opening.shape[1]) <= chain.bound)[None]

    def advance(before: _ByN, period: tuple) -> tuple:
        t, log_emission, active = period
        pushed, slopes = step_at(t).push(before)
        predicted = jnp.where(active[:, None], pushed, before)
        top = jax.lax.stop_gradient(log_emission.max(axis=1, keepdims=True))
        emission = jnp.exp(log_emission - top)
        total = (predicted * emission).sum(axis=1, keepdims=True)
        gain = emission / jnp.maximum(total, jnp.finfo(total.dtype).tiny)
        escaped = 1 - jnp.where(inside, predicted, 0).sum(axis=1)
        return predicted * gain, (before, gain, escaped, slopes, (top + jnp.log(total))[:, 0])

    periods = (jnp.arange(len(chain.active)), chain.log_emission[1:], chain.active)
    last, (before, gain, escaped, slopes, log_totals) = jax.lax.scan(
        advance, jnp.exp(opening - log_total), periods
    )
    loglik = log_total[:, 0] + log_totals.sum(axis=0)
    first_weight = jnp.exp(chain.log_emission[0, :, chain.bound] - log_total[:, 0])
    return _Filtered(loglik, before, last, gain, escaped, slopes, first_weight)


def log_likelihood(chain: Chain, law: Law) -> Float[Array, " site"]:
    """Each site's log-likelihood, by the forward pass alone."""
    return _filter(chain, _stepper(chain, law, 0)).loglik


def smooth(chain: Chain, law: Law, order: int, tangents: Tangents | None = None) -> Smoothed:
    """Both passes, with derivatives up to `order`. Order two needs the `tangents`."""
    step_at = _stepper(chain, law, order)
    found = _filter(chain, step_at)
    # Where the filter has underflowed to zero, the backward weights could overflow.
    ceiling = jnp.finfo(found.last.dtype).max ** 0.45

    def observe(t: Array | int, filtered: _ByN, stack: Array) -> tuple[Array, _ByN, Array | None]:
        """Add a period's own emission to the tangents. `stack` is the weights, then tangents."""
        posterior = filtered * stack[:, 0]
        if tangents is None:
            return stack, posterior, None
        means = (posterior[:, None] * tangents.statistics[None]).sum(axis=2, keepdims=True)
        centred = tangents.statistics[None] - means
        ahead = _inner(stack[:, 1:], centred * filtered[:, None])
        return (
            _add_tangents(stack, tangents.of_emission[t], centred * stack[:, :1]),
            posterior,
            ahead,
        )

    def retreat(stack: Array, period: tuple) -> tuple:
        t, before, gain, slopes, active = period
        after = jnp.clip(stack * gain[:, None], -ceiling, ceiling)
        pulled, pulled_slopes, bends = step_at(t).pull(after, before)
        scores = None if pulled_slopes is None else (pulled_slopes * before[:, None]).sum(axis=2)
        inputs_ahead = None
        if tangents is not None and pulled_slopes is not None:
            inputs_ahead = _inner(after[:, 1:], slopes)
            pulled = _add_tangents(pulled, tangents.of_inputs[t], pulled_slopes)
        earlier = jnp.where(active[:, None, None], pulled, after)
        earlier, posterior, ahead = observe(t, before, earlier)
        return earlier, (posterior, after[:, 0, chain.bound], (scores, bends, inputs_ahead), ahead)

    steps = len(chain.active)
    depth = 1 if tangents is None else 1 + tangents.of_emission.shape[2]
    sites, width = found.last.shape
    stack = jnp.zeros((sites, depth, width), found.last.dtype).at[:, 0].set(1)
    stack, last, last_ahead = observe(steps, found.last, stack)
    periods = (jnp.arange(steps), found.before, found.gain, found.slopes, chain.active)
    stack, (posterior, at_bound, by_step, ahead) = jax.lax.scan(
        retreat, stack, periods, reverse=True
    )
    posterior = jnp.concatenate([posterior, last[None]])
    by_step = jax.tree.map(lambda x: jnp.where(_leading(chain.active, x), x, 0), by_step)

    # What escapes the grid is weighed as if it had landed on the bound. Rounding error in the
    # escaped mass is left out, and the posterior mass on the bound stands in for it.
    inside = (jnp.arange(width) <= chain.bound)[None]
    first_escaped = 1 - jnp.where(inside, jnp.exp(chain.log_initial), 0).sum(axis=1)
    escaped = jnp.concatenate([first_escaped[None], found.escaped])
    first_weight = jnp.minimum(found.first_weight, ceiling) * stack[:, 0, chain.bound]
    weights = jnp.concatenate([first_weight[None], at_bound])
    lost = (jnp.maximum(escaped - 1e-10, 0) * weights + posterior[:, :, chain.bound]).sum(axis=0)

    if tangents is None:
        return Smoothed(found.loglik, lost, posterior, by_step[0])
    scores, bends, inputs_ahead = by_step
    initial_ahead = found.before[0][:, None] * stack[:, 1:]
    ahead = (initial_ahead, jnp.concatenate([ahead, last_ahead[None]]), inputs_ahead)
    return Smoothed(found.loglik, lost, posterior, scores, bends, ahead)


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


def _leading(mask: Array, like: Array) -> Array:
    return mask.reshape(*mask.shape, *[1] * (like.ndim - mask.ndim))
