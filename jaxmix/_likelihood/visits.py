"""What the detection part says about each visit, apart from any abundance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._compile import compiled, on_rows
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._parts import Detection, Predictors


@compiled
def _log_missed(detection: Detection, eta: Predictors) -> tuple[Any, Any]:
    counts = jnp.zeros_like(next(iter(eta.values())))
    value, pull_back = jax.vjp(lambda at: detection._thinning(at, counts).log_missed, eta)
    return value, pull_back(jnp.ones_like(value))[0]


def log_missed(binding: Binding, theta: Vector) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's log chance of missing an animal, and its slope in each detection predictor."""
    detection, predictors = binding.model.detection, binding.coefficients.predictors
    eta = {group.name: predictors[group.name](theta) for group in detection._groups()}
    return on_rows(_log_missed, detection._without_formulas(), eta)


def chance_seen(binding: Binding, theta: Vector) -> np.ndarray:
    """Each population's chance that an animal is counted on at least one visit."""
    by_row = np.where(binding.used, log_missed(binding, theta)[0], 0)
    return -np.expm1(np.bincount(binding.populations.of_row, by_row, len(binding.populations))) + 0


def chance_seen_gradient(binding: Binding, theta: Vector, weights: np.ndarray) -> Vector:
    """The gradient of a weighted sum of `chance_seen`."""
    by_row = (weights * (chance_seen(binding, theta) - 1))[
        binding.populations.of_row
    ] * binding.used
    gradient = np.zeros_like(theta)
    for name, slope in log_missed(binding, theta)[1].items():
        predictor = binding.coefficients.predictors[name]
        gradient[predictor.span] = predictor.columns @ (by_row * slope)
    return gradient
