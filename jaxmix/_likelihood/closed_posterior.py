"""What a closed model says about each population's N, given its counts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmix import _batches
from jaxmix._compile import compiled
from jaxmix._kernels import exact, grid
from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.special import short_sum
from jaxmix._kernels.terms import Terms
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.blocks import Block, Theta, blocks_of
from jaxmix._likelihood.closed import BySite, Closed, Thinned
from jaxmix._likelihood.engine import Quantity
from jaxmix._likelihood.packing import Packed
from jaxmix._parts import Predictors

_WINDOW_CELLS = 1 << 17
_WIDEST, _WIDEST_WITH_COVERAGE = 1 << 22, 1 << 12
_MASS = 1 - 1e-7
_MANY = 1 << 15  # the populations from which narrow windows pay for a program of their own


def cumulants(
    likelihood: Closed, eta: Predictors, block: Block
) -> dict[str, Callable[[BySite], BySite]]:
    """The log-likelihood with N, or the exposed number, tilted: its slopes are their moments."""
    exposed = functools.partial(likelihood.tilted, likelihood.exposed(eta), block)
    if "coverage" not in eta:
        return {"mean": exposed}

    def whole(tilt: BySite) -> BySite:
        # The animals that are not exposed are Poisson at the same hidden rate, so a tilt on them
        # amounts to another coverage.
        change = jnp.log1p(-jnp.expm1(-eta["coverage"]) * jnp.expm1(tilt))
        moved = likelihood.abundance._thinned(eta, eta["coverage"] + change)
        return likelihood.tilted(moved, block, tilt - change)

    return {"mean": whole, "exposed": exposed}


def _estimands(likelihood: Closed, eta: Predictors, block: Block) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for name, function in cumulants(likelihood, eta, block).items():
        found["loglik"], found[name] = exact.mean(function, jnp.zeros_like(eta["abundance"]))
    log_empty = likelihood.abundance._log_pmf(eta, np.zeros((1, 1)))[0] - found["loglik"]
    return found | {"occurrence": 1 - jnp.exp(jnp.where(block.terms.peak > 0, -jnp.inf, log_empty))}


def _moments(likelihood: Closed, theta: Theta, block: Block) -> dict[str, Array]:
    values = _estimands(likelihood, eta := likelihood.predictors(theta, block), block)
    for name, function in cumulants(likelihood, eta, block).items():
        values[f"{name}_variance"] = exact.variance(function, jnp.zeros_like(values[name]))
    return values | {"occurrence": values["occurrence"].clip(0, 1)}


@compiled
def _all_sites(likelihood: Closed, theta: Theta) -> dict[str, Array]:
    return likelihood.each(functools.partial(_moments, likelihood, theta))  # type: ignore[no-any-return]


def by_population(packed: Packed, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The moments of each population's N, and its chance of occurring."""
    return {name: packed.unpack(x) for name, x in _all_sites(packed.likelihood, theta).items()}


def _slopes(
    likelihood: Closed, theta: Theta, quantity: Quantity, block: Block
) -> Float[Array, "coef site"]:
    if not isinstance(likelihood, Thinned):
        mean = jax.jacfwd(
            lambda at: _estimands(likelihood, likelihood.predictors(at, block), block)[quantity]
        )
        return mean(theta).T
    # Each population has predictors of its own, so one gradient holds all their slopes.
    eta = likelihood.predictors(theta, block)
    slopes = jax.grad(lambda at: _estimands(likelihood, at, block)[quantity].sum())(eta)
    by_group = (block.columns[name] * slopes[name][None] for name, *_ in likelihood.spans)
    return jnp.concatenate([x.sum(axis=range(1, x.ndim - 1)) for x in by_group])


@functools.partial(compiled, static_argnames="quantity")
def _gradients(
    likelihood: Closed, theta: Theta, quantity: Quantity
) -> Float[Array, "block coef site"]:
    return likelihood.each(functools.partial(_slopes, likelihood, theta, quantity))  # type: ignore[no-any-return]


class Total(NamedTuple):
    """The sum of N over some populations, given the counts."""

    seen: Any
    mean: Any
    variance: Any
    gradient: Any


def total(likelihood: Closed, theta: Theta, chosen: Bool[Array, "block site"]) -> Total:
    """The total at the chosen places, as a part of another program."""

    def of_block(job: tuple[Block, Array]) -> Total:
        block, own = job
        found, slopes = (
            _moments(likelihood, theta, block),
            _slopes(likelihood, theta, "mean", block),
        )
        by_site = block.terms.peak, found["mean"], found["mean_variance"]
        sums = (jnp.where(own, x, 0).sum() for x in by_site)
        return Total._make([*sums, jnp.where(own[None], slopes, 0).sum(axis=1)])

    return Total._make(
        x.sum(axis=0) for x in likelihood.each(of_block, (likelihood.blocks, chosen))
    )


def gradients(
    packed: Packed, theta: np.ndarray, quantity: Quantity
) -> Float[np.ndarray, "population coef"]:
    """The gradient in `theta` of each population's mean of a quantity."""
    found = np.asarray(_gradients(packed.likelihood, theta, quantity=quantity))
    return packed.unpack(found.swapaxes(0, 1)).T


@functools.partial(compiled, static_argnames="width")
def _window(
    likelihood: Closed, theta: Theta, sites: dict[str, Array], bound: float, tail: float, width: int
) -> tuple[Array, Array]:
    """The mode and the interval of N from a window around its mean, and the mass in the window."""
    block = jax.tree.map(lambda x: x[0], likelihood.blocks)
    eta = likelihood.predictors(theta, block)

    def around(mean: BySite) -> Float[Array, "site n"]:
        first = jnp.maximum(block.records.total.max(axis=0), jnp.floor(mean - width / 2))
        return first[:, None] + jnp.arange(width, dtype=first.dtype)[None]

    n, exposed = around(sites["mean"]), around(sites.get("exposed", sites["mean"]))
    emission = likelihood.observer.log_emission(eta, block.records, block.surveyed, exposed)
    emission = jnp.where(exposed <= bound, short_sum(emission), -jnp.inf)
    if "coverage" in eta:
        split = grid.log_binomial(exposed[:, None], n[..., None], eta["coverage"][:, None, None])
        emission = jax.nn.logsumexp(split + emission[:, None], axis=2)
    prior = likelihood.abundance._log_pmf(eta, n.T).T
    chance = jnp.exp(prior + emission - sites["loglik"][:, None])
    below = jnp.cumsum(chance, axis=1)
    ends = [(below < share).sum(axis=1) for share in (tail, 1 - tail)]
    return n[None, :, 0] + jnp.stack([chance.argmax(axis=1), *ends]), below[:, -1]


def summarise(
    binding: Binding, packed: Packed, theta: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Each population's posterior; NaN where a covariate is missing or no grid is wide enough."""
    likelihood, sites = packed.likelihood, by_population(packed, theta)
    bound = np.inf if likelihood.bound is None else float(likelihood.bound)
    covered, no_terms = "exposed" in sites, Terms(*[binding.seen] * 4)

    # The whole sum gives each window's mass, so a window that is too narrow is simply widened.
    found = np.full((3, len(binding.populations)), np.nan)
    pending, sd = binding.known.copy(), np.sqrt(sites["mean_variance"])
    width = 16 if len(pending) >= _MANY else 64

    def within(at: np.ndarray) -> Any:
        few = eqx.tree_at(lambda x: x.blocks, likelihood, blocks_of(binding, at[None], no_terms))
        own = {name: x[at] for name, x in sites.items()}
        return jax.device_get(_window(few, theta, own, bound, (1 - level) / 2, width=width))

    while pending.any() and width <= (_WIDEST_WITH_COVERAGE if covered else _WIDEST):
        ready = np.flatnonzero(pending & (12 * sd < width))
        size = _WINDOW_CELLS // width // (width // 16 if covered else 1)
        size = min(max(size, 1), round_up(len(pending), bits=1, least=32))
        lots = [np.resize(ready[i : i + size], size) for i in range(0, len(ready), size)]
        # The first goes alone, so that nothing is compiled twice.
        results = [*map(within, lots[:1]), *_batches.side_by_side(within, lots[1:])]
        for at, (values, mass) in zip(lots, results, strict=True):
            whole = mass > _MASS
            found[:, at[whole]], pending[at[whole]] = values[:, whole], False
        width *= 4
    columns = {
        "mean": sites["mean"],
        "sd": sd,
        **dict(zip(("mode", "lower", "upper"), found, strict=True)),
        "occurrence": sites["occurrence"],
    }
    if covered:
        columns |= {"exposed": sites["exposed"], "exposed_sd": np.sqrt(sites["exposed_variance"])}
    return columns
