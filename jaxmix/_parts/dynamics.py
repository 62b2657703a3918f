"""How abundance changes from one period to the next.

The equations are those of Dail & Madsen (2011) as extended by Hostetler & Chandler (2015).
"""

import abc
import math
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import logit

from jaxmix._errors import ModelError
from jaxmix._kernels import draws
from jaxmix._kernels.transitions import Branch
from jaxmix._parts.abundance import Abundance
from jaxmix._parts.part import Group, Guess, Link, Part, Predictors

_N = Float[Array, "#site #n"]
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


class Dynamics(Part):
    """How abundance changes. Every kind takes these keywords:

    Args:
        zero: A formula for the logit of the chance that a step has no recruitment or growth at all.
            Survivors and immigrants are not affected.
        environment: Random variation in the log of the young that a step brings, as in Hostetler &
            Chandler's equation 10: "~ (1 | year)" for all sites alike, "~ (1 | site:year)" for each
            by itself, or "~ spatial(x, y, by=year)". It has no intercept.
        start: "study" gives the initial distribution to the study's first period at every site, and
            "first_visit" to each site's first count, as unmarked does.
        generations: The number of steps from one period to the next. Rates are for one step.
    """

    zero: str | None = eqx.field(default=None, kw_only=True)
    environment: str | None = eqx.field(default=None, kw_only=True)
    start: Literal["study", "first_visit"] = eqx.field(default="study", static=True, kw_only=True)
    generations: int = eqx.field(default=1, static=True, kw_only=True)

    @abc.abstractmethod
    def _own_groups(self) -> tuple[Group, ...]:
        """The groups that `_rates` reads."""

    @abc.abstractmethod
    def _rates(self, eta: Predictors, n: _N) -> Rates:
        """The rates of one step from abundance `n`."""

    @abc.abstractmethod
    def _own_guesses(self, trend: Trend) -> list[Guess]:
        """Starting values for `_own_groups`."""

    def _escapes(self, eta: dict[str, np.ndarray], trend: Trend) -> list[Guess]:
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
            groups.append(_group("immigration", immigration, Link.LOG, "immigration", advice))
        if self.zero is not None:
            advice = "Steps fail no more often than expected, so leave `zero` out of the dynamics."
            meaning = "the chance of a step without young"
            groups.append(_group("step_zero", self.zero, Link.LOGIT, meaning, advice))
        if self.environment is not None:
            meaning = "the environment's effect on the log of the young"
            groups.append(_group("environment", f"{self.environment} - 1", Link.IDENTITY, meaning))
        return tuple(groups)

    def _inputs(self, eta: Predictors, abundance: Abundance) -> Predictors:
        """The predictors as `_rates` reads them."""
        return {**eta, "log_mean": abundance._log_mean(eta)} if self._needs_mean() else eta

    def _branches(self, eta: Predictors, n: _N) -> tuple[Branch, ...]:
        """The distribution of the next N."""
        rates = self._rates(eta, n)
        none = jnp.zeros_like(next(iter(eta.values())))
        immigration = jnp.exp(eta["immigration"]) if "immigration" in eta else none
        per_capita = none if rates.per_capita is None else rates.per_capita
        recruits = rates.recruits
        if "environment" in eta:
            luck = jnp.exp(jnp.minimum(eta["environment"], 20))
            per_capita, recruits = per_capita * luck, None if recruits is None else recruits * luck
        arrivals = immigration if recruits is None else immigration + recruits
        if "step_zero" not in eta:
            return (Branch(None, rates.logit_survival, per_capita, arrivals),)
        return (
            Branch(jax.nn.sigmoid(-eta["step_zero"]), rates.logit_survival, per_capita, arrivals),
            Branch(jax.nn.sigmoid(eta["step_zero"]), rates.logit_survival, none, immigration),
        )

    def _expected(self, eta: Predictors, n: _N) -> _N:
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
        whole = isinstance(self.generations, int | np.integer) and self.generations is not True
        if not (whole and 1 <= self.generations <= _MOST_GENERATIONS):
            raise ModelError(
                f"generations must be a whole number from 1 to {_MOST_GENERATIONS}, but it is "
                f"{self.generations!r}."
            )


def _group(
    name: str, formula: Any, link: Link, meaning: str, low: str = "", high: str = ""
) -> Group:
    return Group(name, formula, link, meaning, "step", low, high)


def _survival(formula: Any) -> Group:
    advice = (
        "The counts do not tell survivors from recruits, so try Exponential, Ricker or Gompertz, "
        "or hold survival at a known value with `fixed`."
    )
    return _group("survival", formula, Link.LOGIT, "survival", advice, advice)


# Slow and fast turnover often give a maximum each.
_SURVIVALS = (0.8, 0.3)


@final
class Constant(Dynamics):
    """N' = Binomial(N, survival) + Poisson(recruitment): unmarked's `dynamics="constant"`.

    Coefficient groups: `survival` (logit; unmarked's omega) and `recruitment` (log; gamma).
    """

    survival: str = "~ 1"
    recruitment: str = "~ 1"

    def _own_groups(self) -> tuple[Group, ...]:
        recruitment = _group("recruitment", self.recruitment, Link.LOG, "recruitment")
        return (_survival(self.survival), recruitment)

    def _rates(self, eta: Predictors, n: _N) -> Rates:
        return Rates(eta["survival"], recruits=jnp.exp(eta["recruitment"]))

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [
            {"survival": logit(s), "recruitment": math.log(trend.mean * max(trend.ratio - s, 0.05))}
            for s in _SURVIVALS
        ]


@final
class Autoregressive(Dynamics):
    """N' = Binomial(N, survival) + Poisson(recruitment * N + immigration): unmarked's `"autoreg"`.

    Coefficient groups: `survival` (logit), `recruitment` (log, for each animal) and, if it has a
    formula, `immigration` (log; unmarked's iota).
    """

    survival: str = "~ 1"
    recruitment: str = "~ 1"
    immigration: str | None = None

    def _own_groups(self) -> tuple[Group, ...]:
        recruitment = _group("recruitment", self.recruitment, Link.LOG, "recruitment per animal")
        return (_survival(self.survival), recruitment)

    def _rates(self, eta: Predictors, n: _N) -> Rates:
        return Rates(eta["survival"], per_capita=jnp.exp(eta["recruitment"]))

    def _fates(self) -> tuple[bool, bool]:
        return self.immigration is None, True

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"survival": 0.0, "recruitment": math.log(max(trend.ratio - 0.5, 0.05))}]


@final
class NoTrend(Dynamics):
    """N' = Binomial(N, survival) + Poisson((1 - survival) * E[N_1]): unmarked's `"notrend"`.

    Recruits replace the dead on average, so expected abundance stays at its initial value.
    Coefficient group: `survival` (logit).
    """

    survival: str = "~ 1"

    def _own_groups(self) -> tuple[Group, ...]:
        return (_survival(self.survival),)

    def _needs_mean(self) -> bool:
        return True

    def _rates(self, eta: Predictors, n: _N) -> Rates:
        # The steps that do have recruits make up for those that have none.
        boost = jax.nn.softplus(eta["step_zero"]) if "step_zero" in eta else 0
        log_recruits = eta["log_mean"] - jax.nn.softplus(eta["survival"]) + boost
        return Rates(eta["survival"], recruits=jnp.exp(log_recruits))

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"survival": logit(s)} for s in _SURVIVALS]


def _growing(log_rate: Array) -> Rates:
    # A step cannot multiply N by this and stay on any grid; the cap keeps derivatives finite.
    return Rates(per_capita=jnp.exp(jnp.minimum(log_rate, 20)))


@final
class Exponential(Dynamics):
    """N' = Poisson(N * exp(r) + immigration): unmarked's `dynamics="trend"`.

    Coefficient groups: `growth` (r itself) and, if it has a formula, `immigration` (log).
    """

    growth: str = "~ 1"
    immigration: str | None = None

    def _own_groups(self) -> tuple[Group, ...]:
        return (_group("growth", self.growth, Link.IDENTITY, "the growth rate r"),)

    def _rates(self, eta: Predictors, n: _N) -> Rates:
        return _growing(eta["growth"])

    def _fates(self) -> tuple[bool, bool]:
        return self.immigration is None, True

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"growth": math.log(trend.ratio)}]


class _DensityDependent(Dynamics):
    """N' = Poisson(N * exp(r * (1 - crowding)) + immigration), where crowding is 1 at N = K."""

    growth: str = "~ 1"
    capacity: str = "~ 1"
    immigration: str | None = None

    @abc.abstractmethod
    def _log_crowding(self, log_capacity: Array) -> Array:
        """The log of what divides `_size` to give crowding."""

    @abc.abstractmethod
    def _size(self, n: _N) -> _N:
        """Abundance on the scale on which it crowds."""

    def _own_groups(self) -> tuple[Group, ...]:
        falling = "The counts show no growth towards a capacity, so try Exponential."
        free = "The counts show no density dependence, so try Exponential."
        return (
            _group("growth", self.growth, Link.LOG, "the growth rate r", falling),
            _group("capacity", self.capacity, Link.LOG, "the capacity K", falling, free),
        )

    def _rates(self, eta: Predictors, n: _N) -> Rates:
        # r / K is formed in logs, because the two often go to zero together.
        log_braking = jnp.minimum(eta["growth"] - self._log_crowding(eta["capacity"]), 20)
        return _growing(
            jnp.exp(jnp.minimum(eta["growth"], 20)) - jnp.exp(log_braking) * self._size(n)
        )

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"growth": math.log(0.1), "capacity": math.log(trend.crowd)}]

    def _fates(self) -> tuple[bool, bool]:
        return self.immigration is None and self.zero is not None, False

    def _escapes(self, eta: dict[str, np.ndarray], trend: Trend) -> list[Guess]:
        # With r gone to zero, K has no pull on the climb. Yet r / K alone (a pure decline) or r
        # alone (pure growth) may still raise the likelihood.
        if max(eta["growth"].max(), (eta["growth"] - eta["capacity"]).max()) > -12:
            return []
        crowd = math.log(trend.crowd)
        return [{"growth": -10.0, "capacity": crowd - 6}, {"growth": -5.0, "capacity": crowd + 6}]


@final
class Ricker(_DensityDependent):
    """N' = Poisson(N * exp(r * (1 - N / K)) + immigration): unmarked's `dynamics="ricker"`.

    Coefficient groups: `growth` (log r), `capacity` (log K) and, if it has a formula,
    `immigration` (log).
    """

    def _log_crowding(self, log_capacity: Array) -> Array:
        return log_capacity

    def _size(self, n: _N) -> _N:
        return n


@final
class Gompertz(_DensityDependent):
    """N' = Poisson(N * exp(r * (1 - log(N + 1) / log(K + 1))) + immigration): `"gompertz"`.

    Coefficient groups: `growth` (log r), `capacity` (log K) and, if it has a formula,
    `immigration` (log).
    """

    def _log_crowding(self, log_capacity: Array) -> Array:
        return jnp.log(jax.nn.softplus(jnp.maximum(log_capacity, -80)))

    def _size(self, n: _N) -> _N:
        return jnp.log1p(n)
