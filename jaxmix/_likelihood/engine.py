"""What the verbs need of a bound model, whichever kernel computes it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmix._errors import DataError, ModelError
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector

# From `theta` to the log-likelihood, its gradient and its Hessian.
Objective = Callable[[Any], tuple[Any, Any, Any]]
# N itself, whether it is above zero, or the part of it that coverage exposes.
Quantity = Literal["mean", "occurrence", "exposed"]
Weights = Float[np.ndarray, "sum population"] | sparse.csr_array

# Cutting off this much probability, over all sites, shifts a log-likelihood by as much.
REAL_MASS = 1e-3
# The mass that a site may lose on the widest grid before that grid counts as too small.
CRAMPED = 1e-4
# The least mass, over all sites, whose loss could turn a slope into a peak.
FELT = 1e-10
# A climb is given up once this many of its steps have had to be turned back for want of room.
MOST_REFUSALS = 2


class OutOfRoom(Exception):
    """The likelihood keeps rising towards more animals than any allowed grid can hold."""


class Sums(NamedTuple):
    """Weighted sums over populations, given the counts."""

    mean: Float[np.ndarray, " sum"]
    variance: Float[np.ndarray, " sum"]  # at the given coefficients
    gradient: Float[np.ndarray, "sum coef"]
    with_first: Float[np.ndarray, " sum"]  # the covariance with the first sum, likewise

    @classmethod
    def of_independent(
        cls, weights: Weights, mean: np.ndarray, variance: np.ndarray, gradient: np.ndarray
    ) -> "Sums":
        """From each population's own. One without a weight may have any value."""
        rows = sparse.csr_array(weights)
        own, with_first = independent_spreads(rows, variance)
        return cls(rows @ mean, own, rows @ gradient, with_first)


def group_weights(group: np.ndarray, size: int) -> sparse.csr_array:
    """Weights that add up the members of each group. Those below 0 are in none."""
    inside = np.flatnonzero(group >= 0)
    return sparse.csr_array((np.ones(len(inside)), (group[inside], inside)), (size, len(group)))


def independent_spreads(weights: Weights, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each weighted sum of independent terms, and its covariance with the first."""
    rows = sparse.csr_array(weights)
    first = rows[[0]].toarray()[0]
    return rows.power(2) @ variance, rows @ (np.where(first != 0, variance, 0) * first)


class Truncation(NamedTuple):
    """The largest bound on N, or None, and the most posterior mass that a site loses to it."""

    bound: int | None
    lost_mass: float


class Room(NamedTuple):
    """The bounds that were chosen about a point, and the posterior mass that each site loses."""

    bounds: Int[np.ndarray, " site"]
    lost: Float[np.ndarray, " site"]
    lost_at: Callable[[Vector], Float[np.ndarray, " site"]]  # close by, on the same bounds
    widen: Callable[[np.ndarray], None] = lambda _: None  # sets the least bounds of later climbs


class Engine(Protocol):
    """A model's compiled programs, behind methods that take and give NumPy arrays."""

    binding: Binding
    bound: int | None  # the user's max_abundance
    ceiling: int  # the largest N that a grid may reach

    def objective(self, free: np.ndarray | None = None) -> Objective:
        """The function for one climb along `free` to maximise. It may raise `OutOfRoom`."""

    def sampled(self) -> Objective | None:
        """The same on a sample of the sites, if they are so many that it finds the way sooner."""

    def loglik(self, theta: Vector) -> float:
        """The log-likelihood."""

    def function(self, points: list[Vector]) -> Callable[[Any], Any]:
        """The log-likelihood as a pure pytree, sound at and around these points."""

    def truncation(self, theta: Vector) -> Truncation:
        """What the bound on N cuts off, with a warning if that is real."""

    def room(self, theta: Vector) -> Room | None:
        """That at the end of a climb, or None if the sum over N is exact."""

    def moments(self, theta: Vector) -> dict[str, np.ndarray]:
        """Each population's mean of every `Quantity`, and its variance as `<quantity>_variance`."""

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        """Each population's `mean`, `sd`, `mode`, `lower`, `upper` and `occurrence`.

        Under coverage, `exposed` and `exposed_sd` follow.
        """

    def sums(self, theta: Vector, weights: Weights, quantity: Quantity) -> Sums:
        """Weighted sums of a quantity. With dynamics, each takes a site in one period at most."""


def checked_bound(binding: Binding, bound: Any, limit: int) -> int | None:
    """A user's `max_abundance`, once it is known to be possible."""
    if bound is None:
        return None
    number = isinstance(bound, int | float | np.number) and not isinstance(bound, bool)
    if not (number and 0 <= bound <= limit and bound == int(bound)):
        raise ModelError(
            f"max_abundance must be a whole number from 0 to {limit:,}, but it is {bound!r}. "
            "It is best left out."
        )
    worst = int(binding.seen.argmax())
    if binding.seen[worst] > bound:
        raise DataError(
            f"{binding.seen[worst]} animals were counted at {binding.populations.describe(worst)}, "
            f"but max_abundance={bound}. Raise it, or leave it out."
        )
    return int(bound)


def refuse_bound(bound: Any) -> None:
    """Refuse a `max_abundance` for a model that is conditional on the animals seen."""
    if bound is not None:
        raise ModelError("A model without abundance has no sum over N: drop max_abundance.")
