"""The likelihood itself, as a number or as a function for the user's own JAX code."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._compile import doubled, verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import ModelError, listing
from jaxmix._hardware import machine_code, settings
from jaxmix._hardware.settings import Precision
from jaxmix._inference.maximise import check_scale, maximise
from jaxmix._inference.starts import starts
from jaxmix._likelihood import engine_for, jumps, visits
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.own_code import called
from jaxmix._parts import Model


@verb
def loglik(
    model: Model,
    data: Counts | Detections,
    coef: Mapping[str, float],
    *,
    max_abundance: int | None = None,
    precision: Precision | None = None,
) -> float:
    """The log-likelihood, with all its constants, at the given coefficients.

    Args:
        model: The model's parts.
        data: Counts from `read_counts`, or animals from `read_detections`.
        coef: A value for every coefficient, by name, such as a fit's `coef`.
        max_abundance: Cut the sum over N here, as unmarked's `K` does. By default a closed
            model's sum is exact, and an open model's bound is chosen to suit the coefficients.
        precision: As in `fit`.
    """
    binding = bind(model, data)
    theta = binding.coefficients.read_all(coef, "coef")
    check_scale(binding, theta, "coef")
    engine = engine_for(binding, max_abundance)
    value = engine.loglik(theta)
    if settings.single() and not np.isfinite(value):
        with doubled():
            value = engine.loglik(theta)
    if np.isnan(value) and (flaws := visits.flaws(binding, theta)):
        raise ModelError(f"There is no likelihood at these coefficients: {listing(flaws)}.")
    if np.isnan(value) or (np.isinf(value) and model.dynamics):
        message = (
            "The likelihood is beyond floating point here. Coefficients are on the link scale: the "
            "log of an abundance, and the logit of a probability."
        )
        raise ModelError(jumps.explained(message, binding))
    if np.isfinite(value):
        engine.truncation(theta)
    return value


@final
class Likelihood(eqx.Module):
    """A pure function from a coefficient vector to the log-likelihood.

    It works under `jit`, `grad`, `hessian` and `vmap`, in the precision of the caller's JAX:
    float32 unless 64-bit mode is on, or if that was asked for.

    Attributes:
        names: The coefficient at each position of the vector, in the order of a fit's `coef`.
        start: Starting values from the data.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    start: Float[Array | np.ndarray, " coef"]
    _standardise: Float[Array | np.ndarray, "coef coef"]
    _inner: Any
    _precision: Precision | None = eqx.field(static=True, default=None)

    def __call__(self, coef: Any) -> Float[Array, ""]:
        vector = jnp.asarray([] if isinstance(coef, Mapping) else coef)
        if vector.shape != (len(self.names),):
            raise ModelError(
                f"The likelihood takes a vector of {len(self.names)} coefficients "
                f"({listing(self.names)}), but got a {type(coef).__name__} of shape {vector.shape}."
            )
        theta = jnp.matmul(self._standardise, vector, precision="highest")
        return called(_evaluate, self._precision, self._inner, theta)  # type: ignore[no-any-return]

    # `jax.jit` hashes the function that it is given, and arrays cannot be hashed.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return f"Likelihood({', '.join(self.names)})"


@machine_code.jit
def _evaluate(inner: Any, theta: Array) -> Array:
    return inner(theta)  # type: ignore[no-any-return]


@verb
def likelihood(
    model: Model,
    data: Counts | Detections,
    *,
    max_abundance: int | None = None,
    precision: Precision | None = None,
) -> Likelihood:
    """The log-likelihood as an Equinox module, for use in JAX, Optax or NumPyro code.

    Args:
        model: The model's parts.
        data: Counts from `read_counts`, or animals from `read_detections`.
        max_abundance: Cut the sum over N here, as unmarked's `K` does. By default a closed
            model's sum is exact, and an open model is fitted once to choose bounds that suit the
            starting values, the maximum and its surroundings.
        precision: "float32" computes in that, even in 64-bit mode. By default, and with "float64",
            it computes in the precision of your own JAX code.
    """
    binding = bind(model, data)
    coefficients = binding.coefficients
    engine, points = engine_for(binding, max_abundance), starts(binding)[:1]
    if model.dynamics is not None and max_abundance is None:
        # A pure function cannot widen its bounds later, so they must suit the maximum too.
        points.append(maximise(engine, {}, progress=None)[0].theta)
    start = coefficients.transform @ points[0]
    inner, precision = engine.function(points), precision or settings.asked("precision")
    return Likelihood(coefficients.names, start, coefficients.inverse, inner, precision)
