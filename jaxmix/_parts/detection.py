"""What every way of counting has, and those that give one number for each visit."""

import abc
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import logit

from jaxmix._errors import DataError, DataWarning, ModelError, counted, warn
from jaxmix._kernels import draws, grid
from jaxmix._kernels.special import log_one_minus_exp, log_range, log_rising, softplus
from jaxmix._parts.part import Group, Guess, Link, Part, Predictors
from jaxmix._parts.sheet import Binning, Layout, Sheet, visits_listed

ByRow = Float[Array, " row"]
Axes = dict[str, tuple[str, ...]]  # the labels in each column of cells
Marks = Mapping[str, Array | np.ndarray]  # each (..., cell, #row), or one number
_ByN = Float[Array, "row n"]
_Support = Float[Array, "#row n"]

# Beyond this log concentration a beta-binomial is a binomial, or all or nothing, to every digit.
_LOG_CONCENTRATION_LIMIT = 60.0


class Records(NamedTuple):
    """What was counted on some visits. A protocol without cells has only the totals."""

    total: Float[Array | np.ndarray, "..."]
    counts: Float[Array | np.ndarray, "..."] | None = None  # with the cells in front
    skipped: Bool[Array | np.ndarray, "..."] | None = None  # cells with no count, if there are any
    log_orders: Float[Array | np.ndarray, "..."] | None = None  # the multinomial coefficient


class Thinning(NamedTuple):
    """A visit's likelihood in the form log C(N, total) + N * log_missed + log_rest."""

    log_missed: Float[Array, "..."]  # the log of the chance that one animal goes uncounted
    log_rest: Float[Array, "..."]


class Start(NamedTuple):
    """Predictors to set out from, with their rough chance of counting an animal on one visit."""

    guess: Guess
    chance: float


class Detection(Part):
    """How the animals were counted."""

    # Whether a visit's total is binomial. If not, `_log_emission` is the likelihood, and
    # `_thinning` only says how likely one animal is to be missed.
    _binomial: ClassVar[bool] = True
    # Why data can leave detection at zero and abundance without end.
    _why_unbounded: ClassVar[str] = (
        "Counts at the same site are too little alike to show how many animals were missed."
    )

    @abc.abstractmethod
    def _layout(self, sheet: Sheet) -> Layout:
        """The data as this protocol reads them, or an error if they do not suit it."""

    @abc.abstractmethod
    def _thinning(self, eta: Predictors, records: Records, marks: Marks) -> Thinning:
        """Each visit's likelihood, split into what depends on N and what does not."""

    @abc.abstractmethod
    def _sample(
        self, eta: Predictors, marks: Marks, n: Int[Array, " row"], key: PRNGKeyArray
    ) -> Float[Array, "*cell row"]:
        """A draw of the counts, given the number of animals."""

    @abc.abstractmethod
    def _starts(self, layout: Layout, chance: float) -> list[Start]:
        """Places to start a fit from. `chance` is what the repeated totals suggest."""

    def _log_emission(self, eta: Predictors, records: Records, marks: Marks, n: _Support) -> _ByN:
        """log P(counts | N), for values of N that are not below the visit's total."""
        log_missed, log_rest = self._thinning(eta, records, marks)
        ways = grid.log_choose(n, jnp.asarray(records.total)[:, None])
        return ways + n * log_missed[:, None] + log_rest[:, None]

    def _log_seen(self, eta: Predictors, records: Records, marks: Marks) -> ByRow:
        """The log of the chance that one animal is counted."""
        return log_one_minus_exp(self._thinning(eta, records, marks).log_missed)

    def _fitted(
        self, eta: Predictors, records: Records, marks: Marks, mean: ByRow
    ) -> Float[Array, "*cell row"]:
        """The counts that are expected where N has this mean."""
        return mean * jnp.exp(self._log_seen(eta, records, marks))

    def _cells_for(self, axes: Axes) -> Axes:
        """The cells that simulated counts need, given those of the design."""
        return axes

    def _trace(
        self, eta: Predictors, marks: Marks, luck: Float[Array, "draw row"]
    ) -> dict[str, Array]:
        """Whether each animal is `seen`, and its `history` or `distance`, from uniform draws.

        The first three draws are for its class, its place and its being noticed there, and the
        others for its occasions.
        """
        raise ModelError(f"{type(self).__name__} does not tell animals apart.")

    def _binning(self) -> Binning:
        """How to tally single animals by site."""
        raise ModelError(
            f"{type(self).__name__} is for counts from read_counts. For one row an animal, use "
            "CaptureHistory, Removal or Distance."
        )

    def _relabelled(self, eta: dict[str, np.ndarray]) -> Guess | None:
        """The same model with its classes in their standard order, if they are not."""
        return None

    def _choices(self) -> Iterator[Self]:
        """Ever richer forms of the part, among which `fit` goes on for as long as AICc falls."""
        yield self

    def _may_be_flawed(self) -> bool:
        """Whether `_flaws` has anything to look for."""
        return False

    def _flaws(self, eta: Predictors, marks: Marks) -> dict[str, Bool[Array, " row"]]:
        """For each way in which fitted values can be senseless, the rows on which they are."""
        return {}

    def _capacity(self, layout: Layout) -> tuple[int, str] | None:
        """How many quantities the cells of one visit can determine, and what the cells are."""
        return None

    def _plot(self) -> Any:
        """The `Distance` that gives each site an area, if there is one."""
        return None

    def _with_plot(self, plot: Any) -> Any:
        """The part with another `_plot`."""
        return plot


class _Repeated(Detection):
    """One count for each visit, with the logit of the chance of finding each animal."""

    formula: str = "~ 1"

    def _groups(self) -> tuple[Group, ...]:
        advice = "The counts behave as if no animal was ever missed: check for copied visits."
        meaning = "the detection probability"
        return (Group("detection", self.formula, Link.LOGIT, meaning, "visit", if_high=advice),)

    def _layout(self, sheet: Sheet) -> Layout:
        if sheet.axes:
            raise DataError(
                f"{type(self).__name__} takes one count for each visit, but {sheet.source} has one "
                f"for each {sheet.axes[0].name!r}. Use Removal, CaptureHistory or Distance, or add "
                "the cells up."
            )
        return Layout(sheet.total)

    def _thinning(self, eta: Predictors, records: Records, marks: Marks) -> Thinning:
        return Thinning(-softplus(eta["detection"]), records.total * eta["detection"])

    def _starts(self, layout: Layout, chance: float) -> list[Start]:
        return [Start({"detection": float(logit(chance))}, chance)]


def _found(n: Int[Array, " row"], chance: ByRow, key: PRNGKeyArray) -> ByRow:
    return draws.binomial(key, jnp.asarray(n, chance.dtype), chance)


@final
class Binomial(_Repeated):
    """Repeated counts (Royle 2004). In unmarked it is `pcount`, or with dynamics `pcountOpen`.

        count ~ Binomial(N, p) on each visit

    Args:
        formula: For the group `detection`: the logit of p, the chance of counting each animal.
    """

    def _sample(
        self, eta: Predictors, marks: Marks, n: Int[Array, " row"], key: PRNGKeyArray
    ) -> ByRow:
        return _found(n, jax.nn.sigmoid(eta["detection"]), key)


@final
class BetaBinomial(_Repeated):
    """Repeated counts in which each visit draws its own p (Martin et al. 2011).

        count ~ Binomial(N, p), with p ~ Beta(a, b) on each visit

    The animals at a site are then found or missed together, as when they sing in chorus. Two
    animals' detections have the correlation 1 / (1 + a + b). It is not in `pcount`.

    Args:
        formula: For the group `detection`: the logit of the mean p, a / (a + b).
        concentration: For the group `concentration`: the log of a + b.
    """

    concentration: str = "~ 1"
    _binomial: ClassVar[bool] = False

    def _groups(self) -> tuple[Group, ...]:
        advice = "Detection varies no more than a binomial allows, so use Binomial."
        meaning = "the concentration of p"
        own = Group("concentration", self.concentration, Link.LOG, meaning, "visit", if_high=advice)
        return (*super()._groups(), own)

    def _log_shapes(self, eta: Predictors) -> tuple[ByRow, ByRow, ByRow]:
        """The logs of the beta's a, b and a + b."""
        limit = min(_LOG_CONCENTRATION_LIMIT, log_range(eta["detection"]))
        both, odds = (jnp.clip(eta[x], -limit, limit) for x in ("concentration", "detection"))
        return both - jax.nn.softplus(-odds), both - jax.nn.softplus(odds), both

    def _log_emission(self, eta: Predictors, records: Records, marks: Marks, n: _Support) -> _ByN:
        found, missed, both = (x[:, None] for x in self._log_shapes(eta))
        total = jnp.asarray(records.total)[:, None]
        excess = log_rising(found, total) + log_rising(missed, n - total) - log_rising(both, n)
        return super()._log_emission(eta, records, marks, n) + excess

    def _sample(
        self, eta: Predictors, marks: Marks, n: Int[Array, " row"], key: PRNGKeyArray
    ) -> ByRow:
        chance_key, count_key = jax.random.split(key)
        found, missed, _ = self._log_shapes(eta)
        return _found(n, jax.random.beta(chance_key, jnp.exp(found), jnp.exp(missed)), count_key)

    def _starts(self, layout: Layout, chance: float) -> list[Start]:
        # The moments put the extra spread down to a low p, so the truth is somewhat higher.
        chance = (1 + 2 * chance) / 3
        return [Start({"detection": float(logit(chance)), "concentration": math.log(8)}, chance)]


@final
class PresenceAbsence(_Repeated):
    """Whether each visit found the species (Royle & Nichols 2003). In unmarked it is `occuRN`.

        P(found) = 1 - (1 - p)^N

    A count above 1 is taken as a plain detection, with a warning.

    Args:
        formula: For the group `detection`: the logit of p, the chance of finding one animal.
    """

    _binomial: ClassVar[bool] = False

    def _layout(self, sheet: Sheet) -> Layout:
        total = super()._layout(sheet).total
        if not len(many := np.flatnonzero(total > 1)):
            return Layout(total)
        notice = (
            f"Took {counted(len(many), 'count')} above 1 as a plain detection: "
            f"{visits_listed(sheet, many)}. Binomial would use the numbers."
        )
        warn(notice, DataWarning)
        return Layout(np.minimum(total, 1), notices=(notice,))

    def _log_emission(self, eta: Predictors, records: Records, marks: Marks, n: _Support) -> _ByN:
        log_missed = self._thinning(eta, records, marks).log_missed[:, None]
        log_found = log_one_minus_exp(jnp.maximum(n, 1) * log_missed)
        return jnp.where(records.total[:, None] > 0, log_found, n * log_missed)

    def _sample(
        self, eta: Predictors, marks: Marks, n: Int[Array, " row"], key: PRNGKeyArray
    ) -> ByRow:
        return jnp.minimum(_found(n, jax.nn.sigmoid(eta["detection"]), key), 1)

    def _fitted(self, eta: Predictors, records: Records, marks: Marks, mean: ByRow) -> ByRow:
        # This is exact where N is Poisson.
        return -jnp.expm1(-super()._fitted(eta, records, marks, mean))

    def _starts(self, layout: Layout, chance: float) -> list[Start]:
        return super()._starts(layout, 0.3)
