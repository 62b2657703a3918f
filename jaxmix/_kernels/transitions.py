"""One step of an open population, as a linear map on a grid of N.

Every dynamics is a mixture of branches of the form

    N' = Binomial(N, survival) + Poisson(per_capita * N + immigration).

`push` carries a distribution over N forwards through a branch, and `pull` carries a function of N'
back. Both add only positive numbers, so probabilities far out in a tail keep their digits.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._kernels.convolution import product
from jaxmix._kernels.grid import poisson_table
from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.special import is_single, log_factorial
from jaxmix._kernels.survivors import matrices

# A stack of functions of N for each site.
Stack = Float[Array, "site stack n"]
_BySite = Float[Array, "#site 1"]
_PANEL = 16  # a CPU takes up to twice as long over a right-hand factor whose columns leave a rest


class Branch(NamedTuple):
    """One way in which a step can go. A site axis of length one serves every site."""

    weight: _BySite | None  # None for the only branch
    logit_survival: _BySite | None  # None where no animal outlives the step
    per_capita: Float[Array, "#site #n"]  # may depend on N only where none survives
    immigration: _BySite
    breeds: bool = True  # False if `per_capita` is zero whatever the coefficients

    def arrivals(self, n: Float[Array, "#site n"]) -> Float[Array, "#site n"]:
        """The mean of the Poisson part."""
        return self.per_capita * n + self.immigration


class Dense(NamedTuple):
    """A map held as its matrix, with rows for N and columns for N', and as that transposed."""

    matrix: Float[Array, "#site n n"]
    transposed: Float[Array, "#site n n"]

    def push(self, stack: Stack) -> Stack:
        return _apply(stack, self.matrix, self.transposed)

    def pull(self, stack: Stack) -> Stack:
        return _apply(stack, self.transposed, self.matrix)


def _dense(matrix: Float[Array, "#site n n"]) -> Dense:
    # The barrier keeps XLA from moving the transposition into the loop over periods.
    return Dense(*jax.lax.optimization_barrier((matrix, matrix.swapaxes(1, 2))))


def _apply(stack: Stack, matrix: Array, transposed: Array) -> Stack:
    rows, width = stack.shape[0] * stack.shape[1], stack.shape[2]
    if len(matrix) > 1 or rows % _PANEL or width < np.clip(4 * rows, 256, 512):
        return product(stack, matrix)
    # On a CPU the right-hand factor is copied for each product, so a wide one goes on the left.
    columns = jax.lax.optimization_barrier(stack.reshape(-1, width).T)
    result = jnp.matmul(transposed[0], columns, precision="highest")
    return jax.lax.optimization_barrier(result).T.reshape(stack.shape)


class Factored(NamedTuple):
    """Poisson(m | mean) for a mean that differs by site or by step, without its matrix.

    Writing m = i + j, with i a multiple of a block length and j below it, the probability is
    Poisson(i | mean) * mean**j * i! / m!. Summing over N is then a matrix product of two thin
    tables, and takes a few exponentials for each N where the matrix would take one for each m.

    The heads are raised by a large factor, and the scale is lowered by it. A head would otherwise
    underflow where its block does not, and huge functions would overflow when pulled.
    """

    heads: Float[Array, "#site block n"]
    powers: Float[Array, "#site n within"]
    scale: Float[Array, "block within"]

    def push(self, stack: Stack) -> Stack:
        sites, _, width = stack.shape
        spread = (stack[:, :, None] * self.heads[:, None]).reshape(sites, -1, width)
        summed = product(spread, self.powers)
        return summed.reshape(stack.shape) * self.scale.reshape(1, 1, width)

    def pull(self, stack: Stack) -> Stack:
        sites, depth, width = stack.shape
        blocks = stack * self.scale.reshape(1, 1, width)
        blocks = blocks.reshape(sites, -1, self.scale.shape[1])
        summed = product(blocks, self.powers.swapaxes(1, 2))
        return (summed.reshape(sites, depth, -1, width) * self.heads[:, None]).sum(axis=2)


Map = Dense | Factored


def maps(branch: Branch, width: int, dense: bool, order: int) -> tuple[Map, ...]:
    """A branch's map and, if animals survive, the maps with up to `order` of them set aside.

    The further maps give the derivatives in survival. `width` is a multiple of 16, and of 32 above
    128. Without survivors, a matrix is built only if all sites share it and `dense` asks for it.
    """
    n = np.arange(width, dtype=branch.per_capita.dtype)[None]
    # No mean beyond this puts anything on the grid, and its powers would overflow.
    mean = jnp.minimum(branch.arrivals(jnp.asarray(n)), 4 * width + 1000)
    if branch.logit_survival is not None:
        young = branch.per_capita if branch.breeds else None
        return tuple(map(_dense, matrices(branch.logit_survival, young, mean, order)))
    if len(mean) == 1 and dense:
        return (_dense(poisson_table(n[0], mean)),)
    # float32 has room for few powers, and then only of a mean that is scaled to be about 1.
    block, unit = (8, 32.0) if is_single(mean) else (16 if width <= 128 else 32, 1.0)
    m = n.reshape(-1, block)
    powers = jnp.ones_like(mean)[..., None]
    for bit in range(block.bit_length() - 1):
        has_bit = (np.arange(block) >> bit & 1 == 1)[None, None]
        powers = powers * jnp.where(has_bit, ((mean / unit) ** (1 << bit))[..., None], 1)
    logs = np.asarray(log_factorial(m.astype(np.float64)))
    room = float(jnp.finfo(mean.dtype).max) ** 0.3
    scale = np.exp(logs[:, :1] - logs) * unit ** np.arange(block)[None] / room
    heads = poisson_table(m[:, 0], mean, logs[:, 0] - np.log(room))
    # float32 would lose digits by adding to a log. Its sites are checked for lost paths instead.
    heads = heads * room if is_single(mean) else heads
    return (Factored(heads.swapaxes(1, 2), powers, jnp.asarray(scale, mean.dtype)),)


def maps_on(lattice: Lattice, branch: Branch, order: int) -> tuple[Map, ...]:
    """The map of a branch without survivors, and its derivatives in the mean, up to `order`.

    A lattice's points have no neighbours to take a difference from, so the matrices hold it.
    """
    n = jnp.asarray(lattice.n)
    mean = jnp.minimum(branch.arrivals(n[None]), 4 * n[-1] + 1000)
    lowered = [
        poisson_table(n - k, mean, lattice.log_factorials[k] - lattice.log_gaps)
        for k in range(order + 1)
    ]
    found = []
    while lowered:
        found.append(_dense(lowered[0]))
        lowered = [lower - upper for upper, lower in itertools.pairwise(lowered)]
    return tuple(found)
