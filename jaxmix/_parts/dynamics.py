"""The dynamics of Dail & Madsen (2011), and the growth models of Hostetler & Chandler (2015)."""

import abc
import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logit

from jaxmix._parts.part import Group, Guess, Link, Predictors
from jaxmix._parts.stepping import ByN, Dynamics, Rates, Trend, step_group


def _survival(formula: Any) -> Group:
    advice = (
        "The counts do not tell survivors from recruits, so try Exponential, Ricker or Gompertz, "
        "or hold survival at a known value with `fixed`."
    )
    return step_group("survival", formula, Link.LOGIT, "survival", advice, advice)


# Slow and fast turnover often give a maximum each.
_SURVIVALS = (0.8, 0.3)


@final
class Constant(Dynamics):
    """Survivors and a steady number of recruits. In unmarked it is `dynamics="constant"`.

        next N = Binomial(N, survival) + Poisson(recruitment)

    The model is that of Dail & Madsen (2011). The last four arguments are keywords, which the other
    dynamics take too.

    Args:
        survival: For the group `survival`: the logit of apparent survival, unmarked's omega.
        recruitment: For the group `recruitment`: the log of the mean recruits, unmarked's gamma.
        zero: For the group `step_zero`: the logit of the chance that a step has no recruitment or
            growth at all. Survivors and immigrants are not affected.
        environment: Random variation in the log of the young that a step brings, as in equation 10
            of Hostetler & Chandler (2015): `"~ (1 | year)"` for all sites alike,
            `"~ (1 | site:year)"` for each by itself, or `"~ spatial(x, y, by=year)"`. It has no
            intercept.
        start: `"study"` gives the initial distribution to the study's first period at every site,
            and `"first_visit"` to each site's first count, as unmarked does.
        generations: The number of steps from one period to the next. Rates are for one step.
    """

    survival: str = "~ 1"
    recruitment: str = "~ 1"

    def _own_groups(self) -> tuple[Group, ...]:
        recruitment = step_group("recruitment", self.recruitment, Link.LOG, "recruitment")
        return (_survival(self.survival), recruitment)

    def _rates(self, eta: Predictors, n: ByN) -> Rates:
        return Rates(eta["survival"], recruits=jnp.exp(eta["recruitment"]))

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [self._given_survival(survival, trend) for survival in _SURVIVALS]

    def _given_survival(self, survival: float, trend: Trend) -> Guess:
        recruits = trend.mean * max(trend.ratio - survival, 0.05)
        return {"survival": logit(survival), "recruitment": math.log(recruits)}


@final
class Autoregressive(Dynamics):
    """Survivors, and recruits in proportion to N. In unmarked it is `dynamics="autoreg"`.

        next N = Binomial(N, survival) + Poisson(recruitment * N + immigration)

    The model is that of Dail & Madsen (2011).
    It takes the keywords `zero`, `environment`, `start` and `generations` of `Constant`.

    Args:
        survival: For the group `survival`: the logit of apparent survival, unmarked's omega.
        recruitment: For the group `recruitment`: the log of the recruits for each animal,
            unmarked's gamma.
        immigration: For the group `immigration`: the log of the mean number of immigrants,
            unmarked's iota. By default there are none.
    """

    survival: str = "~ 1"
    recruitment: str = "~ 1"
    immigration: str | None = None

    def _own_groups(self) -> tuple[Group, ...]:
        recruitment = step_group(
            "recruitment", self.recruitment, Link.LOG, "recruitment per animal"
        )
        return (_survival(self.survival), recruitment)

    def _rates(self, eta: Predictors, n: ByN) -> Rates:
        return Rates(eta["survival"], per_capita=jnp.exp(eta["recruitment"]))

    def _fates(self) -> tuple[bool, bool]:
        return self.immigration is None, True

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"survival": 0.0, "recruitment": math.log(max(trend.ratio - 0.5, 0.05))}]


@final
class NoTrend(Dynamics):
    """Recruits replace the dead on average. In unmarked it is `dynamics="notrend"`.

        next N = Binomial(N, survival) + Poisson((1 - survival) * E[first N])

    The model is that of Dail & Madsen (2011). Expected abundance stays at its initial value, even
    with zero inflation, where unmarked recruits at the Poisson rate instead.
    It takes the keywords `zero`, `environment`, `start` and `generations` of `Constant`.

    Args:
        survival: For the group `survival`: the logit of apparent survival, unmarked's omega.
    """

    survival: str = "~ 1"

    def _own_groups(self) -> tuple[Group, ...]:
        return (_survival(self.survival),)

    def _needs_mean(self) -> bool:
        return True

    def _rates(self, eta: Predictors, n: ByN) -> Rates:
        # The steps that do have recruits make up for those that have none.
        boost = jax.nn.softplus(eta["step_zero"]) if "step_zero" in eta else 0
        log_recruits = eta["log_mean"] - jax.nn.softplus(eta["survival"]) + boost
        return Rates(eta["survival"], recruits=jnp.exp(log_recruits))

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [self._given_survival(survival, trend) for survival in _SURVIVALS]

    def _given_survival(self, survival: float, trend: Trend) -> Guess:
        return {"survival": logit(survival)}


def _growing(log_rate: Array) -> Rates:
    # A step cannot multiply N by this and stay on any grid; the cap keeps derivatives finite.
    return Rates(per_capita=jnp.exp(jnp.minimum(log_rate, 20)))


@final
class Exponential(Dynamics):
    """Growth or decline at a steady rate. In unmarked it is `dynamics="trend"`.

        next N = Poisson(N * exp(r) + immigration)

    This is equation 7 of Hostetler & Chandler (2015).
    It takes the keywords `zero`, `environment`, `start` and `generations` of `Constant`.

    Args:
        growth: For the group `growth`: r itself, which is the log of unmarked's gamma.
        immigration: For the group `immigration`: the log of the mean number of immigrants,
            unmarked's iota. By default there are none.
    """

    growth: str = "~ 1"
    immigration: str | None = None

    def _own_groups(self) -> tuple[Group, ...]:
        return (step_group("growth", self.growth, Link.IDENTITY, "the growth rate r"),)

    def _rates(self, eta: Predictors, n: ByN) -> Rates:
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
    def _size(self, n: ByN) -> ByN:
        """Abundance on the scale on which it crowds."""

    def _own_groups(self) -> tuple[Group, ...]:
        falling = "The counts show no growth towards a capacity, so try Exponential."
        free = "The counts show no density dependence, so try Exponential."
        return (
            step_group("growth", self.growth, Link.LOG, "the growth rate r", falling),
            step_group("capacity", self.capacity, Link.LOG, "the capacity K", falling, free),
        )

    def _rates(self, eta: Predictors, n: ByN) -> Rates:
        # r / K is formed in logs, because the two often go to zero together.
        log_braking = jnp.minimum(eta["growth"] - self._log_crowding(eta["capacity"]), 20)
        return _growing(
            jnp.exp(jnp.minimum(eta["growth"], 20)) - jnp.exp(log_braking) * self._size(n)
        )

    def _own_guesses(self, trend: Trend) -> list[Guess]:
        return [{"growth": math.log(0.1), "capacity": math.log(trend.crowd)}]

    def _fates(self) -> tuple[bool, bool]:
        return self.immigration is None and self.zero is not None, False

    def _escapes(self, eta: Callable[[str], np.ndarray], trend: Callable[[], Trend]) -> list[Guess]:
        # With r gone to zero, K has no pull on the climb. Yet r / K alone (a pure decline) or r
        # alone (pure growth) may still raise the likelihood.
        if max(eta("growth").max(), (eta("growth") - eta("capacity")).max()) > -12:
            return []
        crowd = math.log(trend().crowd)
        return [{"growth": -10.0, "capacity": crowd - 6}, {"growth": -5.0, "capacity": crowd + 6}]


@final
class Ricker(_DensityDependent):
    """Growth that slows in proportion to N. In unmarked it is `dynamics="ricker"`.

        next N = Poisson(N * exp(r * (1 - N / K)) + immigration)

    This is equation 5 of Hostetler & Chandler (2015).
    It takes the keywords `zero`, `environment`, `start` and `generations` of `Constant`.

    Args:
        growth: For the group `growth`: the log of r, unmarked's gamma.
        capacity: For the group `capacity`: the log of K, unmarked's omega.
        immigration: For the group `immigration`: the log of the mean number of immigrants,
            unmarked's iota. By default there are none.
    """

    def _log_crowding(self, log_capacity: Array) -> Array:
        return log_capacity

    def _size(self, n: ByN) -> ByN:
        return n


@final
class Gompertz(_DensityDependent):
    """Growth that slows with the log of N. In unmarked it is `dynamics="gompertz"`.

        next N = Poisson(N * exp(r * (1 - log(N + 1) / log(K + 1))) + immigration)

    This is equation 6 of Hostetler & Chandler (2015).
    It takes the keywords `zero`, `environment`, `start` and `generations` of `Constant`.

    Args:
        growth: For the group `growth`: the log of r, unmarked's gamma.
        capacity: For the group `capacity`: the log of K, unmarked's omega.
        immigration: For the group `immigration`: the log of the mean number of immigrants,
            unmarked's iota. By default there are none.
    """

    def _log_crowding(self, log_capacity: Array) -> Array:
        return jnp.log(jax.nn.softplus(jnp.maximum(log_capacity, -80)))

    def _size(self, n: ByN) -> ByN:
        return jnp.log1p(n)
