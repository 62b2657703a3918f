"""The likelihood of closed populations, as a pure function of `theta`."""

import abc
import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmix._hardware import layout, memory
from jaxmix._kernels import exact, grid
from jaxmix._kernels.curvature import chain, curvature, rowwise
from jaxmix._kernels.special import pairwise_sum
from jaxmix._likelihood.blocks import Block, Spans, Theta, in_order, linear
from jaxmix._likelihood.observer import Observer
from jaxmix._parts import Abundance, Predictors
from jaxmix._parts.coverage import log_exposed
from jaxmix._parts.detection import Thinning
from jaxmix._pickles import filling

BySite = Float[Array, " site"]


class Closed(eqx.Module):
    """A closed model with its data. `blocks` holds every block, stacked along a first axis.

    Under coverage, every sum here is over the animals that are exposed.
    """

    abundance: Abundance
    observer: Observer
    blocks: Block
    bound: Int[Array | np.ndarray, ""] | None  # the largest N, or None for the exact sum
    spans: Spans = eqx.field(static=True)
    working: int = eqx.field(static=True)  # the numbers that one block's derivatives take

    __setstate__ = filling(working=lambda _: 1 << 20)

    @abc.abstractmethod
    def tilted(self, eta: Predictors, block: Block, tilt: BySite) -> BySite:
        """The log of the sum over N of f(N) P(counts | N) exp(N * tilt), with f as in `eta`."""

    @abc.abstractmethod
    def on_block(self, theta: Theta, block: Block) -> tuple[Array, Array, Array, Array]:
        """A block's log-likelihood, gradient and Hessian, and the shares of its sums lost."""

    @abc.abstractmethod
    def scores(self, eta: Predictors, block: Block) -> tuple[BySite, Predictors, BySite]:
        """Each population's log-likelihood, the gradient in `eta`, and the share of a sum lost."""

    @abc.abstractmethod
    def __call__(self, theta: Theta) -> Float[Array, ""]:
        """The log-likelihood."""

    def predictors(self, theta: Theta, block: Block) -> Predictors:
        """Each group's linear predictor on a block."""
        return linear(theta, self.spans, block.columns, block.offsets)

    def exposed(self, eta: Predictors) -> Predictors:
        """The predictors with the abundance of the exposed animals."""
        if "coverage" not in eta:
            return eta
        return self.abundance._thinned(eta, log_exposed(eta["coverage"]))

    def by_site(self, theta: Theta, block: Block) -> BySite:
        """Each population's log-likelihood; zero for one that has no counts."""
        return self._at(self.predictors(theta, block), block)

    def _at(self, eta: Predictors, block: Block) -> BySite:
        eta = self.exposed(eta)
        found = self.tilted(eta, block, jnp.zeros_like(eta["abundance"]))
        return jnp.where(block.surveyed[0], found, 0)

    def each(self, function: Callable[[Any], Any], blocks: Any = None) -> Any:
        """A function of each block, or of each of some things that go with the blocks."""
        blocks = self.blocks if blocks is None else blocks
        return layout.mapped(function, blocks, self.working * memory.itemsize())

    def summed(self, function: Callable[[Block], Any]) -> Any:
        """The sum of a function over the blocks."""
        return jax.tree.map(pairwise_sum, self.each(function))

    def derivatives(self, theta: Theta) -> tuple[Array, Array, Array, Array]:
        """The sum of `on_block`."""
        return self.summed(functools.partial(self.on_block, theta))  # type: ignore[no-any-return]


@final
class Thinned(Closed):
    """Visits with binomial totals, which enter the sum over N through one number for each site."""

    ratios: Float[Array | np.ndarray, " table"]
    width: int = eqx.field(static=True)  # the length of the grid of N, with its padding

    def _log_sum(self, eta: Predictors, log_missed: BySite, block: Block) -> BySite:
        """The log of the sum over N of f(N) exp(N * log_missed) prod C(N, y)."""
        if self.bound is None:
            series = exact.Series(block.terms, jnp.asarray(self.ratios), block.strips)
            return self.abundance._log_sum(eta, log_missed, series)
        n = np.arange(self.width, dtype=log_missed.dtype)[:, None]
        ways = grid.log_ways(jnp.asarray(block.records.total), self.width).T
        summand = self.abundance._log_pmf(eta, n) + n * log_missed[None] + ways
        return grid.log_sum(summand, jnp.asarray(self.bound) >= n[:, 0])

    def tilted(self, eta: Predictors, block: Block, tilt: BySite) -> BySite:
        log_missed, log_rest = self.observer.thinning(eta, block.records, block.surveyed)
        return self._log_sum(eta, log_missed + tilt, block) + log_rest

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.summed(lambda block: self.by_site(theta, block).sum())

    def scores(self, eta: Predictors, block: Block) -> tuple[BySite, Predictors, BySite]:
        value, pull_back = jax.vjp(lambda at: self._at(at, block), eta)
        return value, pull_back(jnp.ones_like(value))[0], jnp.zeros_like(value)

    def on_block(self, theta: Theta, block: Block) -> tuple[Array, Array, Array, Array]:
        """Autodiff in two stages, which meet at the one number that visits hand to a site."""
        eta = self.predictors(theta, block)
        of_visit = list(self.observer.groups)
        of_site = [name for name in eta if name not in of_visit]

        def thinning(by_group: Predictors) -> Thinning:
            return self.observer.thinning(by_group, block.records, block.surveyed)

        def site_stage(inputs: Array) -> Array:
            # The gradient of slices would be a sum of padded arrays, which has no vector code.
            *rest, last = jnp.unstack(inputs)
            own = self.exposed(dict(zip(of_site, rest, strict=True)))
            return jnp.where(block.surveyed[0], self._log_sum(own, last, block), 0).sum()

        by_visit = {name: eta[name] for name in of_visit}
        (log_missed, log_rest), pull_back = jax.vjp(thinning, by_visit)
        by_site = jnp.stack([*(eta[name] for name in of_site), log_missed])
        value, first, second = rowwise(site_stage, by_site)

        def visit_stage(by_group: Predictors) -> Array:
            log_missed, log_rest = thinning(by_group)
            return (first[-1] * log_missed + log_rest).sum()

        columns = {name: jnp.asarray(block.columns[name]) for name in of_visit}
        _, visit_gradient, visit_hessian = curvature(visit_stage, by_visit, columns, 2)
        (slopes,) = jax.lax.optimization_barrier(
            pull_back(Thinning(jnp.ones_like(log_missed), jnp.zeros_like(log_rest)))
        )
        through = [
            (x * slopes[name][None]).sum(axis=range(1, x.ndim - 1)) for name, x in columns.items()
        ]
        site_columns = [
            *(jnp.asarray(block.columns[name]) for name in of_site),
            jnp.concatenate(through),
        ]
        gradient, hessian = chain(site_columns, first, second)

        split = len(gradient) - len(visit_gradient)
        gradient = jnp.concatenate([gradient[:split], visit_gradient])
        hessian = hessian + jnp.pad(visit_hessian, (split, 0))
        ordered = in_order(self.spans, of_site + of_visit, gradient, hessian)
        return value + log_rest.sum(), *ordered, jnp.zeros_like(value)
