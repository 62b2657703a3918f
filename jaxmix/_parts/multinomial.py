"""Protocols in which each animal that is counted falls in one cell (Royle & Dorazio 2006, 2.1).

Such a visit is a binomial total, times a split of that total which does not involve N.
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import expit

from jaxmix._kernels import draws
from jaxmix._parts.detection import ByRow, Detection, Marks, Records, Start, Thinning
from jaxmix._parts.part import Group, Link, Predictors
from jaxmix._parts.sheet import Layout

# The log of a chance that counts as none. It is finite so that zero times it is zero.
LOG_NEVER = -200.0
_FIRST_AVAILABILITY = 0.5


class Chances(NamedTuple):
    """The logs of one animal's chances on a visit. Both ends keep their digits near 0 and 1."""

    cells: Float[Array, "cell row"]
    seen: ByRow
    missed: ByRow


class Multinomial(Detection):
    """A protocol with cells, whose animals may be available on only some of the visits."""

    availability: eqx.AbstractVar[str | None]

    @abc.abstractmethod
    def _own_groups(self) -> tuple[Group, ...]:
        """The groups that `_own_chances` reads."""

    @abc.abstractmethod
    def _own_chances(self, eta: Predictors, marks: Marks) -> Chances:
        """The chances of an animal that is available."""

    @abc.abstractmethod
    def _own_starts(self, layout: Layout) -> list[Start]:
        """Starting values for `_own_groups`."""

    def _groups(self) -> tuple[Group, ...]:
        if self.availability is None:
            return self._own_groups()
        advice = "The animals seem to be there on every visit, so leave `availability` out."
        meaning = "availability"
        own = Group("availability", self.availability, Link.LOGIT, meaning, "visit", if_high=advice)
        return (*self._own_groups(), own)

    def _chances(self, eta: Predictors, records: Records, marks: Marks) -> Chances:
        """The chances, in which the animals of a cell without a count are among those missed."""
        cells, seen, missed = self._own_chances(eta, marks)
        if records.skipped is not None:
            lost = jax.nn.logsumexp(jnp.where(records.skipped, cells, LOG_NEVER), axis=0)
            seen = jax.nn.logsumexp(jnp.where(records.skipped, -jnp.inf, cells), axis=0)
            missed = jnp.logaddexp(missed, lost)
        if "availability" in eta:
            there = jax.nn.log_sigmoid(eta["availability"])
            cells, seen = cells + there[None], seen + there
            missed = jnp.logaddexp(there - eta["availability"], there + missed)
        # Where few are seen, abundance is large and multiplies any error in the chance of a miss.
        rare = seen < -math.log(2)
        missed = jnp.where(rare, jnp.log1p(-jnp.exp(jnp.where(rare, seen, -1))), missed)
        return Chances(cells, seen, jnp.maximum(missed, LOG_NEVER))

    def _thinning(self, eta: Predictors, records: Records, marks: Marks) -> Thinning:
        cells, _, missed = self._chances(eta, records, marks)
        assert records.counts is not None and records.log_orders is not None
        split = (cells * records.counts).sum(axis=0) + records.log_orders
        return Thinning(missed, split - missed * records.total)

    def _log_seen(self, eta: Predictors, records: Records, marks: Marks) -> ByRow:
        return self._chances(eta, records, marks).seen

    def _sample(
        self, eta: Predictors, marks: Marks, n: Int[Array, " row"], key: PRNGKeyArray
    ) -> Float[Array, "cell row"]:
        cells = jnp.exp(self._chances(eta, Records(jnp.zeros(len(n))), marks).cells)
        return draws.multinomial(key, jnp.asarray(n, cells.dtype), cells)

    def _fitted(
        self, eta: Predictors, records: Records, marks: Marks, mean: ByRow
    ) -> Float[Array, "cell row"]:
        return mean[None] * jnp.exp(self._chances(eta, records, marks).cells)

    def _starts(self, layout: Layout, chance: float) -> list[Start]:
        starts = self._own_starts(layout)
        if self.availability is None:
            return starts
        there = float(expit(_FIRST_AVAILABILITY))
        return [Start(x | {"availability": _FIRST_AVAILABILITY}, p * there) for x, p in starts]
