"""A smoothing model as NUTS sees it.

The latent values follow their normal approximation as the spreads move, with the counts' own part
of it held as it is at the centre. The map is exact however poor that is, and leaves no funnel.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._bayes.nuts import Trace
from jaxmix._bayes.space import Space
from jaxmix._compile import Tuning, compiled, doubled
from jaxmix._kernels import banded, crossings
from jaxmix.tracks._density.laplace import Evidence, Peak

_Data = Array | np.ndarray


class _Target(eqx.Module):
    """A position holds the whitened spreads, and then the noise of the latent values."""

    survey: crossings.Survey
    space: Space
    centre: Float[_Data, " spread"]
    root: Float[_Data, "spread spread"]
    information: Float[_Data, "year both both"]
    pull: Float[_Data, " latent"]  # the precision times the mean, less the prior's centre

    def unpacked(self, position: Array) -> tuple[Array, Array, Array, Array]:
        """The point, the spreads, the latent values, and the log density of their noise."""
        size = len(self.centre)
        point = jnp.asarray(self.centre) + self.root @ position[:size]
        prior = crossings.prior_of(self.survey, spreads := self.space.coef(jnp, point))
        own = prior.precision.own + self.information
        factor = banded.factorise(prior.precision._replace(own=own))
        whitened = banded.whiten(factor, jnp.asarray(self.pull)[:, None]) + position[size:, None]
        latent = prior.centre + banded.colour(factor, whitened)[:, 0]
        return point, spreads, latent, prior.log_density(latent) - factor.log_determinant

    def __call__(self, position: Array) -> tuple[Array, Array, Array]:
        """The potential energy and its gradient. No sum is cut short, so no mass is lost."""

        def potential(at: Array) -> Array:
            point, spreads, latent, log_density = self.unpacked(at)
            fit = crossings.log_likelihood(self.survey, spreads, self.survey.predictor(latent))
            return -fit - log_density - self.space.log_prior(point)

        value, gradient = jax.value_and_grad(potential)(position)
        return value, gradient, jnp.zeros_like(value)


@compiled
def _pull(survey: crossings.Survey, spreads: Any, mean: Array, information: Array) -> Array:
    prior = crossings.prior_of(survey, spreads)
    precision = prior.precision._replace(own=prior.precision.own + information)
    return prior._replace(precision=precision).pull(mean)


class SmootherGuide:
    """A `Guide` for the chains."""

    def __init__(self, evidence: Evidence, peak: Peak) -> None:
        self._evidence, (years, size) = evidence, evidence.survey.shape
        self.n_draws = years * size + len(evidence.survey.centre)
        self.target = self._at(peak.centre, peak.root)[0]

    def _at(self, centre: Any, root: Any) -> tuple[_Target, bool]:
        survey, space = self._evidence.survey, self._evidence.space
        with doubled():
            normal = self._evidence.normal(centre)
        pull = _pull(survey, space.coef(np, centre), normal.mean, normal.information)
        target = _Target(survey, space, centre, root, normal.information, np.asarray(pull))
        return target, bool(np.isfinite(normal.log_evidence))

    def tuning(self, chains: int) -> Tuning:
        return "thorough"  # its loops need the vector instructions

    def followed(self, target: _Target) -> _Target:
        new, sound = self._at(target.centre, target.root)
        return new if sound else target

    def widened(self, target: _Target, trace: Trace, only_if_real: bool = False) -> None:
        """There are no bounds."""
