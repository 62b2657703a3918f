"""The engine of closed models."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmix._compile import compiled
from jaxmix._likelihood import closed, closed_posterior
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import (
    Objective,
    Quantity,
    Sums,
    Truncation,
    checked_bound,
    report_loss,
)

_LARGEST_BOUND = 1_000_000

_derivatives = compiled(closed.Closed.derivatives)


@compiled
def _by_site(likelihood: closed.Closed, theta: Any) -> Any:
    return jax.lax.map(functools.partial(likelihood.by_site, theta), likelihood.blocks)


class ClosedEngine:
    """An `Engine` that sums over N exactly, or on a grid up to `max_abundance`."""

    def __init__(self, binding: Binding, max_abundance: int | None) -> None:
        self.binding = binding
        self._bound = checked_bound(binding, max_abundance, _LARGEST_BOUND)
        self._packed = closed.pack(binding, self._bound)

    @functools.cached_property
    def _on_device(self) -> closed.Closed:
        return jax.device_put(self._packed.likelihood)

    @functools.cached_property
    def _everyone(self) -> closed.Packed:
        if (self.binding.known == (self.binding.visits > 0)).all():
            return self._packed
        return closed.pack(self.binding, self._bound, unsurveyed=True)

    def __getstate__(self) -> dict[str, Any]:
        # JAX arrays would come back from a pickle in float32.
        return {name: value for name, value in vars(self).items() if name != "_on_device"}

    def _by_population(self, theta: Vector) -> np.ndarray:
        return self._packed.unpack(_by_site(self._packed.likelihood, theta))

    def objective(self) -> Objective:
        return functools.partial(_derivatives, self._on_device)

    def loglik(self, theta: Vector) -> float:
        return float(self._by_population(theta)[self.binding.visits > 0].sum())

    def function(self, points: list[Vector]) -> closed.Closed:
        return self._packed.likelihood

    def truncation(self, theta: Vector) -> Truncation:
        if self._bound is None:
            return Truncation(None, 0.0)
        wider = None if closed.has_exact_sum(self.binding) else min(4 * self._bound, _LARGEST_BOUND)
        whole = ClosedEngine(self.binding, wider)._by_population(theta)
        lost = np.maximum(-np.expm1(self._by_population(theta) - whole), 0)
        return report_loss(self._bound, lost, self.binding.populations.describe)

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        return closed_posterior.summarise(self.binding, self._everyone, theta, level)

    def sums(self, theta: Vector, weights: np.ndarray, quantity: Quantity) -> Sums:
        moments = closed_posterior.by_population(self._everyone, theta)
        mean = np.where(weights.any(axis=0), moments[quantity], 0)
        variance = moments["variance"] if quantity == "mean" else mean * (1 - mean)
        variance = np.where(weights.any(axis=0), variance, 0)
        gradients = [closed_posterior.gradient(self._everyone, theta, w, quantity) for w in weights]
        return Sums(weights @ mean, (weights * variance) @ weights.T, np.array(gradients))
