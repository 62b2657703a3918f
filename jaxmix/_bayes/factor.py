"""The likelihood as a factor in a user's own NumPyro model."""

from collections.abc import Mapping
from typing import Any, final

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmix._bayes.target import Linear
from jaxmix._compile import verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import ModelError, listing, suggestion
from jaxmix._hardware import machine_code, settings
from jaxmix._hardware.settings import Precision
from jaxmix._inference.maximise import maximise
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.mixed.marginal import surface_for
from jaxmix._likelihood.own_code import called
from jaxmix._likelihood.surface import Pure, total
from jaxmix._parts import Model
from jaxmix._results.prediction import fitted_places

# An open model's bounds are this much wider than its maximum needs, for the user's own terms.
_ROOM = 1.5


@final
class Factor:
    """A model's likelihood with N summed out, to call inside a NumPyro model.

    It works in the precision of the caller's JAX, so call `numpyro.enable_x64()` first.

    Attributes:
        names: The coefficients that it takes, in the order of a fit's `coef`.
        max_abundance: The largest bound on N, or None if the sum is exact.
    """

    def __init__(self, binding: Binding, pure: Pure, precision: Precision | None = None) -> None:
        self._precision = precision
        self._binding, self._pure, self._form = binding, pure, Linear.of(binding.coefficients)
        self.names, self.max_abundance = binding.coefficients.names, pure.widest

    def _places(self, group: str) -> tuple[pd.Index, np.ndarray]:
        predictors = self._binding.coefficients.predictors
        if group not in predictors:
            raise ModelError(f"This model has no group {group!r}. {suggestion(group, predictors)}")
        index, at = fitted_places(self._binding, {group: predictors[group]})
        return index, np.arange(len(predictors[group].used))[at[group]]

    def rows(self, group: str) -> pd.Index:
        """The sites, visits or steps that a group's offsets are given for, in their order."""
        return self._places(group)[0]

    def _vector(self, coef: Any) -> Array:
        if isinstance(coef, Mapping | pd.Series):
            given = dict(coef)
            for name in given:
                self._binding.coefficients.position(name, "coef")
            if absent := [repr(name) for name in self.names if name not in given]:
                raise ModelError(f"coef has no value for {listing(absent)}.")
            coef = [given[name] for name in self.names]
        if (vector := jnp.asarray(coef)).shape != (len(self.names),):
            raise ModelError(
                f"coef takes one number for each of {listing(self.names)}, but has the shape "
                f"{vector.shape}."
            )
        return vector

    def __call__(
        self, name: str, coef: Any, offsets: Mapping[str, Any] | None = None
    ) -> Float[Array, ""]:
        """Add the log-likelihood to the model under a name, and return it.

        Any random terms are sampled here, as standard normals under `<name>_effects`. If N has a
        bound, `<name>_lost_mass` records what it cuts off, which should stay below 0.001.

        Args:
            name: The name of the factor.
            coef: Every coefficient on its link scale: by name, or as a vector.
            offsets: What to add to a group's linear predictor, with a value for each of its `rows`.
        """
        import numpyro

        coefficients, draws = self._binding.coefficients, jnp.zeros(0)
        if coefficients.effects:
            noise = numpyro.distributions.Normal().expand((coefficients.n_draws,)).to_event()
            draws = jnp.asarray(numpyro.sample(f"{name}_effects", noise))
        theta = jnp.matmul(coefficients.inverse, self._vector(coef), precision="highest")
        eta = self._form(theta, draws)
        for group, values in (offsets or {}).items():
            at = self._places(group)[1]
            if jnp.shape(values) not in ((), at.shape):
                raise ModelError(
                    f"The offsets of {group} need {len(at):,} values, one for each of "
                    f"rows({group!r}), but have the shape {jnp.shape(values)}."
                )
            eta[group] = eta[group].at[at].add(jnp.asarray(values))
        value, lost = called(_total, self._precision, self._pure, eta)
        numpyro.factor(name, value)
        if self.max_abundance is not None:
            numpyro.deterministic(f"{name}_lost_mass", lost)
        return value  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"Factor({', '.join(self.names)})"


_total = machine_code.jit(total)


@verb
def numpyro_factor(
    model: Model,
    data: Counts | Detections,
    *,
    max_abundance: int | None = None,
    precision: Precision | None = None,
) -> Factor:
    """The likelihood, for a NumPyro model with priors and terms of your own.

    Args:
        model: The model's parts.
        data: Counts from `read_counts`, or animals from `read_detections`.
        max_abundance: Cut the sum over N here. By default a closed model's sum is exact, and an
            open model is fitted once, without random effects, to choose generous bounds.
        precision: As in `likelihood`.
    """
    binding = bind(model, data, merged=False)
    surface, plain = surface_for(binding, max_abundance), binding.without_effects()
    if model.dynamics is not None:
        theta = np.zeros(len(plain.coefficients.names))
        if max_abundance is None:
            theta = maximise(engine_for(plain, None), {}, progress=None)[0].theta
        surface.settle(plain.coefficients.linear(theta))
    return Factor(binding, surface.pure(_ROOM), precision or settings.asked("precision"))
