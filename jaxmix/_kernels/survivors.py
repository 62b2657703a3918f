"""The matrix of a step with survivors, N' = Binomial(N, survival) + Poisson(mean).

Row N + k is row N convolved with what k animals leave, so a few rows seed all the others.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import bdtrc

from jaxmix._kernels.convolution import convolver
from jaxmix._kernels.grid import poisson_table

_SEED_ROWS = 16
# On a narrower grid, the reach of the young saves less than its further loops cost.
_STAGED_FROM = 512
_NEGLIGIBLE = 1e-17


def _with_arrivals(
    survivors: Float[Array, "#site row few"], means: Float[Array, "#site row"], width: int
) -> Float[Array, "site row n"]:
    """The chances of so many survivors, convolved with a Poisson.

    A CPU has vector code for this sum of slices, but not for one along an axis of shifted copies.
    """
    most = survivors.shape[2] - 1
    m = np.arange(-most, width, dtype=means.dtype)
    arrivals = jnp.where(m[None, None] >= 0, poisson_table(m.clip(0), means), 0)
    terms = (
        survivors[..., k, None] * arrivals[..., most - k :][..., :width] for k in range(most + 1)
    )
    return functools.reduce(operator.add, terms)


def _stages(width: int) -> list[tuple[int, int]]:
    """Runs of blocks of rows: how many, and how much of any N' their further animals can leave.

    Whatever the rates, the young of k animals among N are at most Binomial(N', k / N). So a reach
    that leaves out `_NEGLIGIBLE` of that keeps the digits of every entry, however small it is.
    """
    stages, end = [], width // _SEED_ROWS
    while width >= _STAGED_FROM and (first := end // 4) > 1:
        young = int((bdtrc(np.arange(width), width, 1 / first) > _NEGLIGIBLE).sum())
        if 2 * young > width:
            break
        stages.append((end - first, young + _SEED_ROWS))
        end = first
    return [(end - 1, width), *reversed(stages)]


def _repeated(convolved: Callable[[Array], Array], block: Array, count: int) -> tuple[Array, Array]:
    """The last of so many further blocks of rows, and all of them."""
    last, blocks = jax.lax.scan(lambda x, _: (convolved(x),) * 2, block, length=count)
    return last, blocks.swapaxes(0, 1).reshape(len(block), -1, block.shape[2])


def matrices(
    logit: Float[Array, "#site 1"],
    per_capita: Float[Array, "#site 1"] | None,
    mean: Float[Array, "#site n"],
    aside: int,
) -> list[Float[Array, "#site n n"]]:
    """Those with 0, 1, ... and `aside` animals set aside. `per_capita` is the mean's slope in N."""
    width, seeds = mean.shape[1], _SEED_ROWS
    # The first rows, with some animals set aside, and last the offspring of `seeds` animals.
    trials = np.arange(-aside, seeds + 1).clip(0)[None, :, None]
    offspring = jnp.full(
        (len(mean), 1), 0 if per_capita is None else seeds * per_capita, mean.dtype
    )
    means = jnp.concatenate([mean[:, : seeds + aside], offspring], axis=1)
    alive = np.arange(seeds + 1)[None, None]
    ways = np.vectorize(math.comb)(trials, alive).astype(mean.dtype)
    survivors = ways * jnp.exp(
        -alive * jax.nn.softplus(-logit)[..., None]
        - np.maximum(trials - alive, 0) * jax.nn.softplus(logit)[..., None]
    )
    rows = _with_arrivals(survivors, means, width)

    pieces, block = [rows[:, :-1]], rows[:, aside:-1]
    for count, reach in [(width // seeds - 1, seeds)] if per_capita is None else _stages(width):
        block, later = _repeated(convolver(rows[:, -1], reach), block, count)
        pieces.append(later)
    found = [jnp.concatenate(pieces, axis=1)[:, :width]]
    lives, dies = jax.nn.sigmoid(logit)[..., None], jax.nn.sigmoid(-logit)[..., None]
    for least in range(aside, 0, -1):
        moved = jnp.pad(found[-1][..., :-1], [(0, 0), (0, 0), (1, 0)])
        restored = dies * found[-1] + lives * moved
        found.append(jnp.where(np.arange(width)[None, :, None] >= least, restored, found[-1]))
    return found[::-1]
