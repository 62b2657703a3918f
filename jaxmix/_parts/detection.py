"""The ways in which animals are counted."""

import abc
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import logit

from jaxmix._parts.part import Group, Guess, Link, Part, Predictors

_ByVisit = Float[Array, "visit *site"]


class Thinning(NamedTuple):
    """A visit's likelihood in the form log C(N, total) + N * log_missed + log_rest."""

    log_missed: _ByVisit  # the log of the chance that one animal goes uncounted
    log_rest: _ByVisit


class Detection(Part):
    """How the animals were counted."""

    @abc.abstractmethod
    def _thinning(self, eta: Predictors, counts: _ByVisit) -> Thinning:
        """Each visit's likelihood, split into what depends on N and what does not."""

    @abc.abstractmethod
    def _sample(self, eta: Predictors, n: Int[Array, "*site"], key: PRNGKeyArray) -> _ByVisit:
        """A draw of the counts, given the number of animals."""

    @abc.abstractmethod
    def _guess(self, chance: float) -> Guess:
        """Predictors that give about this chance of counting an animal on one visit."""


@final
class Binomial(Detection):
    """Repeated counts: each visit finds each animal with probability p (unmarked's `pcount`).

    Coefficient group: `detection` (logit p).
    """

    formula: str = "~ 1"

    def _groups(self) -> tuple[Group, ...]:
        advice = "The counts behave as if no animal was ever missed: check for copied visits."
        meaning = "the detection probability"
        return (Group("detection", self.formula, Link.LOGIT, meaning, "visit", if_high=advice),)

    def _thinning(self, eta: Predictors, counts: _ByVisit) -> Thinning:
        return Thinning(-jax.nn.softplus(eta["detection"]), counts * eta["detection"])

    def _sample(self, eta: Predictors, n: Int[Array, "*site"], key: PRNGKeyArray) -> _ByVisit:
        chance = jax.nn.sigmoid(eta["detection"])
        return jax.random.binomial(key, jnp.asarray(n, chance.dtype)[None], chance)

    def _guess(self, chance: float) -> Guess:
        return {"detection": float(logit(chance))}
