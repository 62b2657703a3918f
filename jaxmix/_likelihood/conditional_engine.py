"""The engine of models without an abundance part."""

import dataclasses
import functools
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float, Int

from jaxmix._compile import hot
from jaxmix._likelihood import conditional, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Objective, Quantity, Sums, Truncation, Weights, refuse_bound
from jaxmix._likelihood.shards import Shards

_value = hot(conditional.Conditional.__call__)


@functools.partial(hot, static_argnames="which")
def _by_block(likelihood: conditional.Conditional, theta: Any, blocks: Any, which: int) -> Any:
    return likelihood.by_block(which, theta, blocks, 2)


class ConditionalEngine:
    """An `Engine` in which each animal seen stands for 1 / p* animals (Horvitz & Thompson 1952)."""

    bound: int | None = None
    ceiling = 0

    def __init__(self, binding: Binding, max_abundance: int | None) -> None:
        refuse_bound(max_abundance)
        self.binding = binding
        self._likelihood = conditional.pack(binding)

    def objective(self, free: np.ndarray | None = None) -> Objective:
        whole = self._likelihood
        bare = dataclasses.replace(whole, animals=None, kinds=None)  # type: ignore[arg-type]
        found, seen = (
            Shards(functools.partial(_by_block, which=i), bare, rows)
            for i, (_, rows) in enumerate(whole.sums())
        )

        def objective(theta: Any) -> tuple[Any, Any, Any]:
            with np.errstate(all="ignore"):
                value, gradient, hessian = map(np.add, found(theta), seen(theta))
            return value + whole.constant, gradient, hessian

        return objective

    def sampled(self) -> None:
        return None

    def loglik(self, theta: Vector) -> float:
        return float(_value(self._likelihood, theta))

    def function(self, points: list[Vector]) -> conditional.Conditional:
        return self._likelihood

    def room(self, theta: Vector) -> None:
        return None

    def truncation(self, theta: Vector) -> Truncation:
        return Truncation(None, 0.0)

    def by_group(
        self, theta: Vector, group: Int[np.ndarray, " row"], size: int
    ) -> tuple[
        Float[np.ndarray, " group"], Float[np.ndarray, " group"], Float[np.ndarray, "group coef"]
    ]:
        """The estimate for each group of rows, its variance at known p*, and its gradient."""
        binding = self.binding
        seen, rows = visits.log_seen(binding, theta), np.flatnonzero(binding.used & (group >= 0))
        kind = binding.kinds.of_row[rows]
        each = np.exp(-seen.value[kind])
        animals = binding.tally.total[rows] * each

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(group[rows], values, size)

        gradient = np.array([summed(-animals * slope[kind]) for slope in seen.gradient])
        variance = summed(animals * np.maximum(each - 1, 0))
        return summed(animals), variance, gradient.reshape(len(theta), size).T

    def moments(self, theta: Vector) -> NoReturn:
        raise self.binding.without_abundance()

    def posterior(self, theta: Vector, level: float) -> NoReturn:
        raise self.binding.without_abundance()

    def sums(self, theta: Vector, weights: Weights, quantity: Quantity) -> Sums:
        if quantity != "mean":
            raise self.binding.without_abundance()
        populations = self.binding.populations
        own = self.by_group(theta, populations.of_row, len(populations))
        return Sums.of_independent(weights, *own)
