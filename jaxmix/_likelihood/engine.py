"""A bound model's compiled programs, behind methods that take and give NumPy arrays."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmix._compile import compiled
from jaxmix._errors import DataError, ModelError, TruncationWarning, warn
from jaxmix._likelihood import closed, closed_posterior
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector

_LARGEST_BOUND = 1_000_000
# Cutting off this much probability, over all sites, shifts a log-likelihood by as much.
_REAL_MASS = 1e-3

_derivatives = compiled(closed.Closed.derivatives)


@compiled
def _by_site(likelihood: closed.Closed, theta: Any) -> Any:
    return jax.lax.map(functools.partial(likelihood.by_site, theta), likelihood.blocks)


class Engine:
    """The computations that every verb needs of a model and its data."""

    def __init__(self, binding: Binding, max_abundance: int | None) -> None:
        self.binding = binding
        self.bound = None if max_abundance is None else _checked_bound(binding, max_abundance)
        self.packed = closed.pack(binding, self.bound)

    @functools.cached_property
    def _on_device(self) -> closed.Closed:
        return jax.device_put(self.packed.likelihood)

    @functools.cached_property
    def _everyone(self) -> closed.Packed:
        if (self.binding.known == (self.binding.visits > 0)).all():
            return self.packed
        return closed.pack(self.binding, self.bound, unsurveyed=True)

    def objective(self, theta: Any) -> tuple[Any, Any, Any]:
        """The log-likelihood, its gradient and its Hessian."""
        return _derivatives(self._on_device, theta)

    def by_population(self, theta: Vector) -> np.ndarray:
        """Each population's log-likelihood."""
        values = self.packed.unpack(_by_site(self._on_device, theta))
        return np.where(self.binding.visits > 0, values, 0.0)

    def lost_mass(self, theta: Vector) -> float:
        """The most posterior probability that the bound cuts off anywhere; warns if it is real."""
        if self.bound is None:
            return 0.0
        wider = None if closed.has_exact_sum(self.binding) else min(4 * self.bound, _LARGEST_BOUND)
        whole = Engine(self.binding, wider).by_population(theta)
        lost = np.maximum(-np.expm1(self.by_population(theta) - whole), 0)
        if lost.sum() > _REAL_MASS:
            warn(
                f"max_abundance={self.bound} cuts off real probability: {lost.max():.2%} of the "
                f"probability mass of N at {self.binding.populations.describe(int(lost.argmax()))}"
                f", and {lost[self.binding.visits > 0].mean():.2%} on average. The results depend "
                "on the bound. Leave max_abundance out, and none is needed.",
                TruncationWarning,
            )
        return float(lost.max())

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        """The distribution of each population's N given the counts, in summary."""
        return closed_posterior.summarise(self.binding, self._everyone, theta, level)

    def moments(self, theta: Vector) -> dict[str, np.ndarray]:
        """Each population's `mean` and `variance` of N, `occurrence` and `chance_seen`."""
        return closed_posterior.by_population(self._everyone, theta)

    def gradient(
        self, theta: Vector, weights: np.ndarray, quantity: closed_posterior.Quantity
    ) -> Vector:
        """The gradient of a weighted sum of one of the `moments`."""
        return closed_posterior.gradient(self._everyone, theta, weights, quantity)


def _checked_bound(binding: Binding, bound: Any) -> int:
    number = isinstance(bound, int | float | np.number) and not isinstance(bound, bool)
    if not (number and 0 <= bound <= _LARGEST_BOUND and bound == int(bound)):
        raise ModelError(
            f"max_abundance must be a whole number from 0 to {_LARGEST_BOUND:,}, but it is "
            f"{bound!r}. Leave it out, and no bound is needed."
        )
    worst = int(binding.seen.argmax())
    if binding.seen[worst] > bound:
        raise DataError(
            f"{binding.seen[worst]} animals were counted at {binding.populations.describe(worst)}, "
            f"but max_abundance={bound}. Raise it, or leave it out, and no bound is needed."
        )
    return int(bound)
