"""What a closed model says about each population's N, given its counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._compile import compiled
from jaxmix._kernels import exact, grid
from jaxmix._kernels.shapes import round_up
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed import Block, Closed, Packed, Theta
from jaxmix._likelihood.engine import Quantity
from jaxmix._parts import Abundance, Predictors

_WINDOW_CELLS = 1 << 17
_WIDEST = 1 << 22
_MASS = 1 - 1e-7


def _estimands(likelihood: Closed, theta: Theta, block: Block) -> dict[str, Array]:
    eta = likelihood.predictors(theta, block)
    log_missed, _ = likelihood.thinning(eta, block)
    log_sum, mean = exact.mean(lambda q: likelihood.log_sum(eta, q, block), log_missed)
    log_empty = likelihood.abundance._log_pmf(eta, np.zeros((1, 1)))[0] - log_sum
    return {
        "log_missed": log_missed,
        "log_sum": log_sum,
        "mean": mean,
        "occurrence": 1 - jnp.exp(jnp.where(block.terms.peak > 0, -jnp.inf, log_empty)),
    }


@compiled
def _all_sites(likelihood: Closed, theta: Theta) -> dict[str, Array]:
    def of_block(block: Block) -> dict[str, Array]:
        values, eta = _estimands(likelihood, theta, block), likelihood.predictors(theta, block)
        variance = exact.variance(lambda q: likelihood.log_sum(eta, q, block), values["log_missed"])
        return values | {"variance": variance, "occurrence": values["occurrence"].clip(0, 1)}

    return jax.lax.map(of_block, likelihood.blocks)


def by_population(packed: Packed, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The moments of each population's N, and its chance of occurring."""
    return {name: packed.unpack(x) for name, x in _all_sites(packed.likelihood, theta).items()}


@functools.partial(compiled, static_argnames="quantity")
def _gradient(
    likelihood: Closed, theta: Theta, weights: Float[Array, "block site"], quantity: Quantity
) -> Theta:
    def of_block(pair: tuple[Block, Array]) -> Theta:
        block, weight = pair
        # Populations outside the sum may hold values that overflow, and zero times that is NaN.
        columns, offsets = jax.tree.map(
            lambda x: jnp.where(jnp.broadcast_to(weight != 0, x.shape), x, 0), block[:2]
        )
        block = block._replace(columns=columns, offsets=offsets)
        return jax.grad(lambda at: weight @ _estimands(likelihood, at, block)[quantity])(theta)

    return jax.lax.map(of_block, (likelihood.blocks, weights)).sum(axis=0)


def gradient(
    packed: Packed, theta: np.ndarray, weights: np.ndarray, quantity: Quantity
) -> np.ndarray:
    """The gradient in `theta` of a weighted sum over populations."""
    placed = np.append(weights, 0.0)[packed.members]
    return np.asarray(_gradient(packed.likelihood, theta, placed, quantity=quantity))


@functools.partial(compiled, static_argnames="width")
def _window(
    abundance: Abundance,
    eta: Predictors,
    sites: dict[str, Array],
    counts: Float[Array, "visit site"],
    bound: float,
    tail: float,
    width: int,
) -> tuple[Array, Array]:
    """The mode and the interval of N from a window around its mean, and the mass in the window."""
    first = jnp.maximum(counts.max(axis=0), jnp.floor(sites["mean"] - width / 2))
    n = first[None] + jnp.arange(width, dtype=first.dtype)[:, None]
    summand = abundance._log_pmf(eta, n) + grid.log_ways_at(counts, n)
    summand = summand + n * sites["log_missed"][None] - sites["log_sum"][None]
    chance = jnp.where(n <= bound, jnp.exp(summand), 0)
    below = jnp.cumsum(chance, axis=0)
    ends = [(below < share).sum(axis=0) for share in (tail, 1 - tail)]
    return first[None] + jnp.stack([chance.argmax(axis=0), *ends]), below[-1]


def summarise(
    binding: Binding, packed: Packed, theta: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Each population's posterior; NaN where a covariate is missing or no grid is wide enough."""
    likelihood, sites = packed.likelihood, by_population(packed, theta)
    predictors = binding.coefficients.predictors
    eta = {group.name: predictors[group.name](theta) for group in binding.model.abundance._groups()}
    bound = np.inf if likelihood.bound is None else float(likelihood.bound)

    # The exact sum gives each window's mass, so a window that is too narrow is simply widened.
    found = np.full((3, len(binding.populations)), np.nan)
    pending, width, sd = binding.known.copy(), 64, np.sqrt(sites["variance"])
    while pending.any() and width <= _WIDEST:
        ready = np.flatnonzero(pending & (12 * sd < width))
        size = min(max(_WINDOW_CELLS // width, 1), round_up(len(pending), bits=1, least=32))
        for start in range(0, len(ready), size):
            at = np.resize(ready[start : start + size], size)
            own = jax.tree.map(lambda x, at=at: x[at], (eta, sites))
            counts = binding.totals[:, at].astype(float)
            arguments = (likelihood.abundance, *own, counts, bound, (1 - level) / 2)
            values, mass = jax.device_get(_window(*arguments, width=width))
            whole = mass > _MASS
            found[:, at[whole]], pending[at[whole]] = values[:, whole], False
        width *= 4
    return {
        "mean": sites["mean"],
        "sd": sd,
        **dict(zip(("mode", "lower", "upper"), found, strict=True)),
        "occurrence": sites["occurrence"],
    }
