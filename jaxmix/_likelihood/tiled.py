"""The closed likelihood of visits whose totals are not binomial, summed over tiles of N."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmix._kernels import tiles
from jaxmix._kernels.curvature import chain, jets
from jaxmix._kernels.special import pairwise_sum
from jaxmix._likelihood.blocks import Block, Theta, in_order
from jaxmix._likelihood.closed import BySite, Closed
from jaxmix._parts import Predictors
from jaxmix._pickles import filling


@final
class Tiled(Closed):
    """A closed model on the general route. Its `bound` is reached only if the sum needs it."""

    # Whether each site's sum sets out where its mass begins, which pays only for large counts.
    starts_late: bool = eqx.field(static=True)

    __setstate__ = filling(working=lambda _: 1 << 20, starts_late=lambda _: False)

    def _possible(self, block: Block, n: Array) -> Array:
        assert self.bound is not None
        return (n >= block.terms.peak[:, None]) & (n <= self.bound)

    def _terms(self, eta: Predictors, block: Block, tilt: BySite, n: Array) -> tiles.Summand:
        emission = self.observer.log_emission(eta, block.records, block.surveyed, n).sum(axis=0)
        prior = self.abundance._log_pmf(eta, n.T).T
        return tiles.Summand(prior, emission + n * tilt[:, None], self._possible(block, n))

    def extent(self, eta: Predictors, block: Block) -> tiles.Extent:
        """How far the sum has to go. `eta` describes the exposed animals."""
        eta, zero = jax.lax.stop_gradient(eta), jnp.zeros_like(eta["abundance"])
        terms = functools.partial(self._terms, eta, block, zero)
        if not self.starts_late:
            return tiles.extent(terms, self.bound, tiles.from_zero(zero))
        likely = jnp.clip(jnp.floor(jnp.exp(eta["abundance"])), block.terms.peak, self.bound)
        return tiles.extent(terms, self.bound, tiles.late_start(terms, likely))

    def tilted(self, eta: Predictors, block: Block, tilt: BySite) -> BySite:
        terms = functools.partial(self._terms, eta, block, tilt)
        return tiles.log_sum(terms, self.extent(eta, block))

    def reach(self, theta: Theta) -> tiles.Extent:
        """The extent of every block."""

        def of_block(block: Block) -> tiles.Extent:
            return self.extent(self.exposed(self.predictors(theta, block)), block)

        return self.each(of_block)  # type: ignore[no-any-return]

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return _value(self, theta)

    def scores(self, eta: Predictors, block: Block) -> tuple[BySite, Predictors, BySite]:
        found, counted = self.extent(self.exposed(eta), block), block.surveyed[0]

        def add(tile: Array, total: Predictors) -> Predictors:
            def mean(at: Predictors) -> Array:
                own = self._terms(self.exposed(at), block, 0 * found.log_sum, found.values(tile))
                chance = jax.lax.stop_gradient(tiles.weights(own, found.log_sum))
                return jnp.where(counted[:, None], chance * (own[0] + own[1]), 0).sum()

            return jax.tree.map(jnp.add, total, jax.grad(mean)(eta))  # type: ignore[no-any-return]

        slopes = jax.lax.fori_loop(0, found.tiles, add, jax.tree.map(jnp.zeros_like, eta))
        return jnp.where(counted, found.log_sum, 0), slopes, jnp.where(counted, found.lost, 0)

    def on_block(self, theta: Theta, block: Block) -> tuple[Array, Array, Array, Array]:
        """The posterior mean of the complete-data Hessian, plus the covariance of its score."""
        eta, counted = self.predictors(theta, block), block.surveyed[0]
        found = self.extent(self.exposed(eta), block)
        of_visit = list(self.observer.groups)
        of_site = [name for name in eta if name not in of_visit]
        inputs = [jnp.stack([eta[name] for name in names]) for names in (of_site, of_visit)]
        columns = [[jnp.asarray(block.columns[x]) for x in names] for names in (of_site, of_visit)]

        def prior(n: Array, at: Array) -> Array:
            return self.abundance._log_pmf(self.exposed(dict(zip(of_site, at, strict=True))), n.T).T

        def emission(n: Array, at: Array) -> Array:
            own = dict(zip(of_visit, at, strict=True))
            return self.observer.log_emission(own, block.records, block.surveyed, n)

        def on_tile(tile: Any) -> Any:
            n = found.values(tile)
            stages = functools.partial(prior, n), functools.partial(emission, n)
            logs = stages[0](inputs[0]), stages[1](inputs[1]).sum(axis=0)
            summand = tiles.Summand(*logs, self._possible(block, n) & counted[:, None])
            slopes = [jets(stage, at, 2) for stage, at in zip(stages, inputs, strict=True)]
            chance, slopes = jax.lax.optimization_barrier(
                (tiles.weights(summand, found.log_sum), slopes)
            )
            score = jnp.concatenate(
                [
                    (x[..., None] * own[None]).sum(axis=range(1, x.ndim - 1))
                    for tables, (first, _) in zip(columns, slopes, strict=True)
                    for x, own in zip(tables, first, strict=True)
                ]
            )
            weighted = score * chance[None]
            outer = jnp.einsum("asn,bsn->ab", weighted, score, precision="highest")
            means = jax.tree.map(
                lambda x: (x * jnp.broadcast_to(chance, x.shape)).sum(axis=-1), slopes
            )
            return weighted.sum(axis=2), outer, means

        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_tile, 0))
        by_site, outer, means = jax.lax.fori_loop(
            0, found.tiles, lambda i, sums: jax.tree.map(jnp.add, sums, on_tile(i)), start
        )
        bends = block_diag(*(chain(x, *own)[1] for x, own in zip(columns, means, strict=True)))
        hessian = bends + outer - jnp.matmul(by_site, by_site.T, precision="highest")
        ordered = in_order(self.spans, of_site + of_visit, by_site.sum(axis=1), hessian)
        value, lost = (jnp.where(counted, x, 0).sum() for x in (found.log_sum, found.lost))
        return value, *ordered, lost


# A loop of run-time length cannot be run backwards, so the derivatives are supplied.
@jax.custom_jvp
def _value(model: Tiled, theta: Theta) -> Float[Array, ""]:
    by_block = jnp.where(model.blocks.surveyed[:, 0], model.reach(theta).log_sum, 0).sum(axis=1)
    return pairwise_sum(by_block)


@jax.custom_jvp
def _value_and_gradient(model: Tiled, theta: Theta) -> tuple[Array, Array]:
    return model.derivatives(theta)[:2]


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, (gradient * tangents[1]).sum()


@_value_and_gradient.defjvp
def _value_and_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, gradient, hessian, _ = primals[0].derivatives(primals[1])
    step = tangents[1]
    return (value, gradient), ((gradient * step).sum(), (hessian * step[None]).sum(axis=1))
