"""What a fit is made of, for the modules that derive results from it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxmix._errors import ModelError
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Coefficients, Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._optimise.geometry import Geometry
from jaxmix._optimise.search import Summit


@dataclasses.dataclass(frozen=True)
class Solution:
    """A likelihood with its maximum."""

    engine: Engine
    summit: Summit
    geometry: Geometry
    origin: Vector  # the default starting point
    fixed: Mapping[int, float]

    @property
    def binding(self) -> Binding:
        return self.engine.binding

    @property
    def coefficients(self) -> Coefficients:
        return self.engine.binding.coefficients

    @property
    def theta(self) -> Vector:
        return self.summit.theta

    def se(self, gradients: np.ndarray) -> np.ndarray:
        """The standard errors of sums over populations, from their gradients."""
        # A sum that all but stands still along a flat direction has reached its limit there,
        # unless it stands still only because nothing was ever seen.
        if self.geometry.flat.size and not self.binding.seen.any():
            return np.full(len(gradients), np.inf)
        return self.geometry.se(gradients, negligible=1e-5)


def critical_value(level: Any) -> float:
    """The normal quantile that bounds a two-sided interval of this coverage."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
    return float(ndtri(0.5 + level / 2))
