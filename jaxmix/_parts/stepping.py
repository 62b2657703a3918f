"""What all dynamics share: one step from N to the next N, as a distribution and as a draw."""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmix._errors import ModelError
from jaxmix._kernels import draws
from jaxmix._kernels.transitions import Branch
from jaxmix._parts.abundance import Abundance
from jaxmix._parts.options import as_plain, is_whole
from jaxmix._parts.part import Group, Guess, Link, Part, Predictors

ByN = Float[Array, "#site #n"]
_MOST_GENERATIONS = 100


class Trend(NamedTuple):
    """What the raw counts suggest about change, for starting values."""

    ratio: float  # abundance over that of the step before
    mean: float  # the average abundance
    crowd: float  # the average abundance as an animal meets it, so weighted by abundance


class Rates(NamedTuple):
    """N' = Binomial(N, survival) + Poisson(per_capita * N + recruits + immigration)."""

    logit_survival: Array | None = None
    per_capita: Array | None = None
    recruits: Array | None = None


class Family(NamedTuple):
    """A step in which each animal leaves a Poisson or Bernoulli number, and others may arrive.

    An animal leaves k with a chance in proportion to exp(k * natural - cumulant).
    """

    natural: Array
    cumulant: Array
    arrivals: Array | None  # their Poisson mean


class Dynamics(Part):
    """How abundance changes from one period to the next.

    Every kind takes the keywords below. Their meaning is given with `Constant`, where users see it.
    """

    zero: str | None = eqx.field(default=None, kw_only=True)
    environment: str | None = eqx.field(default=None, kw_only=True)
    start: Literal["study", "first_visit"] = eqx.field(
        default="study", static=True, kw_only=True, converter=as_plain
    )
    generations: int = eqx.field(default=1, static=True, kw_only=True, converter=as_plain)

    @abc.abstractmethod
    def _own_groups(self) -> tuple[Group, ...]:
        """The groups that `_rates` reads."""

    @abc.abstractmethod
    def _rates(self, eta: Predictors, n: ByN) -> Rates:
        """The rates of one step from abundance `n`."""

    @abc.abstractmethod
    def _own_guesses(self, trend: Trend) -> list[Guess]:
        """Starting values for `_own_groups`."""

    def _given_survival(self, survival: float, trend: Trend) -> Guess | None:
        """The `_own_groups` that go with a survival, if recruits do not depend on N."""
        return None

    def _escapes(self, eta: Callable[[str], np.ndarray], trend: Callable[[], Trend]) -> list[Guess]:
        """Where to climb again from, if a fit has ended at a limit that can hide a better one."""
        return []

    def _fates(self) -> tuple[bool, bool]:
        """Whether some coefficients would give an equilibrium of 0, and whether some give none."""
        return False, False

    def _needs_mean(self) -> bool:
        """Whether `_rates` reads the log of expected initial abundance, as eta["log_mean"]."""
        return False

    def _groups(self) -> tuple[Group, ...]:
        groups = list(self._own_groups())
        if (immigration := getattr(self, "immigration", None)) is not None:
            advice = "There is no sign of immigration, so leave it out."
            groups.append(step_group("immigration", immigration, Link.LOG, "immigration", advice))
        if self.zero is not None:
            advice = "Steps fail no more often than expected, so leave `zero` out of the dynamics."
            meaning = "the chance of a step without young"
            groups.append(step_group("step_zero", self.zero, Link.LOGIT, meaning, advice))
        if self.environment is not None:
            meaning = "the environment's effect on the log of the young"
            groups.append(
                step_group("environment", f"{self.environment} - 1", Link.IDENTITY, meaning)
            )
        return tuple(groups)

    def _inputs(self, eta: Predictors, abundance: Abundance) -> Predictors:
        """The predictors as `_rates` reads them."""
        return {**eta, "log_mean": abundance._log_mean(eta)} if self._needs_mean() else eta

    def _branches(self, eta: Predictors, n: ByN) -> tuple[Branch, ...]:
        """The distribution of the next N."""
        rates = self._rates(eta, n)
        none = jnp.zeros_like(next(iter(eta.values())))
        immigration = jnp.exp(eta["immigration"]) if "immigration" in eta else none
        per_capita = none if rates.per_capita is None else rates.per_capita
        recruits, breeds = rates.recruits, rates.per_capita is not None
        if "environment" in eta:
            luck = jnp.exp(jnp.minimum(eta["environment"], 20))
            per_capita, recruits = per_capita * luck, None if recruits is None else recruits * luck
        arrivals = immigration if recruits is None else immigration + recruits
        usual = Branch(None, rates.logit_survival, per_capita, arrivals, breeds)
        if "step_zero" not in eta:
            return (usual,)
        return (
            usual._replace(weight=jax.nn.sigmoid(-eta["step_zero"])),
            Branch(
                jax.nn.sigmoid(eta["step_zero"]), rates.logit_survival, none, immigration, False
            ),
        )

    def _family(self, eta: Predictors) -> Family | None:
        """The step as a `Family`, if it is one."""
        n = jnp.zeros((1, 2), next(iter(eta.values())).dtype)
        (survival, young, recruits), (branch, *others) = self._rates(eta, n), self._branches(eta, n)
        if others or (young is not None and (survival is not None or young.shape[-1] > 1)):
            return None
        arrivals = None if recruits is None and "immigration" not in eta else branch.immigration
        if survival is not None:
            return Family(survival, jax.nn.softplus(survival), arrivals)
        least = float(jnp.finfo(n.dtype).tiny) ** 0.3
        return Family(jnp.log(jnp.maximum(branch.per_capita, least)), branch.per_capita, arrivals)

    def _expected(self, eta: Predictors, n: ByN) -> ByN:
        """The mean of the next N."""
        total = jnp.zeros_like(n)
        for branch in self._branches(eta, n):
            mean = branch.arrivals(n)
            if branch.logit_survival is not None:
                mean = mean + n * jax.nn.sigmoid(branch.logit_survival)
            total = total + (mean if branch.weight is None else branch.weight * mean)
        return total

    def _sample(self, eta: Predictors, n: Int[Array, " site"], key: PRNGKeyArray) -> Array:
        """A draw of the next N at each site."""
        columns = {name: values[:, None] for name, values in eta.items()}
        before = n[:, None].astype(next(iter(eta.values())).dtype)
        branch, *barren = self._branches(columns, before)
        zero_key, arrival_key, survival_key = jax.random.split(key, 3)
        mean = branch.arrivals(before)
        if branch.weight is not None:
            mean = jnp.where(draws.bernoulli(zero_key, branch.weight), mean, barren[0].immigration)
        after = draws.poisson(arrival_key, jnp.broadcast_to(mean, before.shape))
        if branch.logit_survival is not None:
            after += draws.binomial(survival_key, before, jax.nn.sigmoid(branch.logit_survival))
        return after[:, 0].astype(n.dtype)

    def _begin(self, n: Int[Array, " site"], key: PRNGKeyArray) -> Array:
        """The state that `_sample` steps on, for a first N. Its last axis is the sites."""
        return n

    def _census(self, state: Array) -> Int[Array, " site"]:
        """The N of a state."""
        return state

    def _guesses(self, trend: Trend) -> list[Guess]:
        """Places to start a fit from."""
        shared: Guess = {}
        ratio = trend.ratio ** (1 / self.generations)
        if getattr(self, "immigration", None) is not None:
            shared["immigration"], ratio = math.log(0.02 * trend.mean), ratio - 0.02
        if self.zero is not None:
            shared["step_zero"] = -3.0
        return [guess | shared for guess in self._own_guesses(trend._replace(ratio=ratio))]

    def _check_options(self) -> None:
        given = self.environment
        if given is not None and not (isinstance(given, str) and given.lstrip()[:1] in "~("):
            raise ModelError(
                f"environment takes a formula in your own columns, but got {given!r}. Write "
                '"~ (1 | year)" for regional variation, "~ (1 | site:year)" for independent, or '
                '"~ spatial(x, y, by=year)" for spatially correlated.'
            )

    def __check_init__(self) -> None:
        if self.start not in ("study", "first_visit"):
            raise ModelError(f"start must be 'study' or 'first_visit', but it is {self.start!r}.")
        if not (is_whole(self.generations) and 1 <= self.generations <= _MOST_GENERATIONS):
            raise ModelError(
                f"generations must be a whole number from 1 to {_MOST_GENERATIONS}, but it is "
                f"{self.generations!r}."
            )


def step_group(
    name: str, formula: Any, link: Link, meaning: str, low: str = "", high: str = ""
) -> Group:
    """A group with a value for each site and step. `low` and `high` are its advice at a limit."""
    return Group(name, formula, link, meaning, "step", low, high)
