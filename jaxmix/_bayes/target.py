"""The posterior as NUTS sees it: in coordinates in which it is close to a standard normal.

Random effects are neither centred nor non-centred, but follow the normal form of their posterior
as the coefficients move. An effect that its counts pin down stays put when its SD changes, and one
that they say nothing of scales with it, so neither makes a funnel. Any such map is exact: a poor
one costs only time.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxmix._bayes.space import Space
from jaxmix._kernels.effects import Loadings
from jaxmix._kernels.special import pairwise_sum
from jaxmix._likelihood.blocks import Spans, linear
from jaxmix._likelihood.coefficients import Coefficients
from jaxmix._likelihood.mixed.integral import Integral
from jaxmix._likelihood.surface import Pure

_Data = Array | np.ndarray


class Linear(eqx.Module):
    """`Coefficients.linear` as a pure function."""

    columns: Mapping[str, Float[_Data, "_column _row"]]
    offsets: Mapping[str, Float[_Data, " _row"]]
    terms: tuple[Loadings, ...]
    spans: Spans = eqx.field(static=True)
    # Each term's group, and the ends of its spreads and of its draws.
    places: tuple[tuple[str, int, int, int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coefficients: Coefficients) -> "Linear":
        predictors, effects = coefficients.predictors.items(), coefficients.effects
        return cls(
            {name: p.columns for name, p in predictors},
            {name: p.offset for name, p in predictors},
            tuple(x.loadings for x in effects),
            coefficients.spans,
            tuple(
                (x.group.name, x.span.start, x.span.stop, x.draws.start, x.draws.stop)
                for x in effects
            ),
        )

    def __call__(self, theta: Any, draws: Any) -> dict[str, Array]:
        eta = dict(linear(theta, self.spans, self.columns, self.offsets))
        for term, (name, a, b, c, d) in zip(self.terms, self.places, strict=True):
            eta[name] += jax.tree.map(jnp.asarray, term).by_row(jnp, theta[a:b], draws[c:d])
        return eta

    def scales(self, xp: Any, theta: Any) -> Any:
        """What each draw is multiplied by."""
        pairs = zip(self.terms, self.places, strict=True)
        return xp.concatenate([term.scales(xp, theta[x[1] : x[2]]) for term, x in pairs])


class Follower(eqx.Module):
    """The map from standard normal noise to the draws of the effects."""

    theta: Float[_Data, " coef"]
    scales: Float[_Data, " draw"]
    informed: Float[_Data, " draw"]  # the counts' precision over the prior's
    mean: Float[_Data, " draw"]
    moves: Float[_Data, "draw fixed"]
    places: Int[_Data, "2 entry"]
    values: Float[_Data, " entry"]
    shared: Float[_Data, "draw shared"]

    @classmethod
    def of(cls, integral: Integral, form: Linear) -> "Follower":
        theta, (own, shared) = integral.mode.theta, integral.mode.precision.root()
        variances = (own * own).sum(axis=1) + (shared**2).sum(axis=1)
        entries, fixed = sparse.coo_array(own), integral.local.coefficients.n_fixed
        return cls(
            theta,
            form.scales(np, theta),
            np.maximum(1 / variances - 1, 0),
            integral.mode.draws,
            integral.moves[:, :fixed],
            np.array([entries.row, entries.col], dtype=int),
            entries.data,
            shared,
        )

    def __call__(self, theta: Array, scales: Array, noise: Array) -> tuple[Array, Array]:
        """The draws, and the log of the map's determinant up to a constant."""
        ratio = scales / self.scales
        shrink = (1 + self.informed) / (1 + ratio**2 * self.informed)
        mean = self.mean + self.moves @ (theta - self.theta)[: self.moves.shape[1]]
        own = jnp.zeros_like(noise).at[self.places[0]].add(self.values * noise[self.places[1]])
        away = own + self.shared @ noise[len(noise) - self.shared.shape[1] :]
        return ratio * shrink * mean + jnp.sqrt(shrink) * away, jnp.log(shrink).sum() / 2


class Target(eqx.Module):
    """A position holds the whitened coefficients, and then the noise of the effects."""

    pure: Pure
    form: Linear
    space: Space
    centre: Float[_Data, " free"]
    root: Float[_Data, "free free"]
    follower: Follower | None
    # What is taken off each unit's log-likelihood, so that their sum keeps its digits in float32.
    baseline: Float[_Data, " unit"]

    def unpacked(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """The point, `theta`, the draws, and the log density of the draws' noise."""
        point = jnp.asarray(self.centre) + self.root @ position[: len(self.centre)]
        theta, noise = self.space.theta(jnp, point), position[len(self.centre) :]
        if self.follower is None:
            return point, theta, noise, noise.sum()
        draws, log_slope = self.follower(theta, self.form.scales(jnp, theta), noise)
        return point, theta, draws, log_slope - draws @ draws / 2

    def __call__(self, position: Array) -> tuple[Array, Array, Array]:
        """The potential energy, its gradient, and the posterior mass of N that the bounds lose."""

        def inputs(at: Array) -> tuple[dict[str, Array], Array]:
            point, theta, draws, log_density = self.unpacked(at)
            return self.form(theta, draws), log_density + self.space.log_prior(point)

        (eta, log_prior), pull_back = jax.vjp(inputs, position)
        by_unit, slopes, lost = self.pure(eta)
        (gradient,) = pull_back((slopes, jnp.ones_like(log_prior)))
        return -pairwise_sum(by_unit - self.baseline) - log_prior, -gradient, lost.sum()
