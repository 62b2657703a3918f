"""`estimate`: density from track counts, by any of the three methods."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxmix._arguments import critical_value, positive_number
from jaxmix._bayes.sample import checked
from jaxmix._compile import lone_verb
from jaxmix._errors import FitWarning, ModelError, SamplingWarning, suggestion, warn
from jaxmix._hardware import blas
from jaxmix._hardware.settings import Precision
from jaxmix._results.estimate import Estimate
from jaxmix.tracks._density import smoother
from jaxmix.tracks._density.covariates import Covariates, read_formula, with_covariates
from jaxmix.tracks._density.effort import Effort, effort_of
from jaxmix.tracks._density.fmp import fmp
from jaxmix.tracks._density.land import Land
from jaxmix.tracks._density.result import Density
from jaxmix.tracks._density.surface import Surface
from jaxmix.tracks._tables.read_surveys import read_surveys
from jaxmix.tracks._tables.surveys import Surveys

METHODS = ("fmp", "temporal", "spatiotemporal")
INFERENCES = ("laplace", "nuts", "plugin")
_FURTHEST = 200.0  # km a day


@lone_verb
@blas.single
def estimate(
    surveys: Any,
    *,
    method: str,
    daily_distance: float | Estimate | tuple[float, float],
    region: Any = None,
    habitat: Any = None,
    priors: Any = None,
    level: float = 0.95,
    seed: int = 0,
    formula: str = "~ 1",
    grid: Any = None,
    inference: str = "laplace",
    draws: int | None = None,
    chains: int = 4,
    warmup: int = 300,
    target_accept: float = 0.8,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Density:
    """Estimate the density of animals from the tracks that cross transects.

        expected crossings = (2 / pi) * length * days * daily distance * density

    This is equation 1 of Jousimo and Ovaskainen (2016), whose three methods these are.

    Args:
        surveys: Counts from `read_surveys`, or a table that it reads without options.
        method: `"fmp"` takes each year alone. `"temporal"` smooths over years, and
            `"spatiotemporal"` over space as well.
        daily_distance: The km that an animal moves in a day. An `Estimate` from `daily_distance`,
            or a pair of a mean and its standard error, carries its uncertainty into the result.
        region: The study area, as for `read_region`. It gives totals, and effort outside it is
            not counted. Without one, density is the mean over the transects.
        habitat: Weights from `habitat_weights` or `Habitat.weighted`.
        priors: `"loose"`, the default, `"tight"`, or NumPyro distributions by parameter.
        level: The intervals' coverage.
        seed: The same seed gives the same result.
        formula: Covariates of log density. A `spatial(x, y, ...)` term sets the field's options.
        grid: A table of the covariates by x, y and perhaps year, for totals and maps.
        inference: `"laplace"`, `"nuts"`, or `"plugin"` to hold the variances at their mode.
        draws: How many resamples or posterior draws to make: 4,000, or 500 in each NUTS chain.
        chains: For NUTS, as in `jaxmix.sample`.
        warmup: For NUTS, as in `jaxmix.sample`.
        target_accept: For NUTS, as in `jaxmix.sample`.
        progress: For NUTS, as in `jaxmix.sample`.
        precision: As in `jaxmix.fit`. `"fmp"` is a ratio of sums, and is always in float64.

    Returns:
        A `Density`. If it cannot be trusted, a warning says why.
    """
    for name, value, known in (("method", method, METHODS), ("inference", inference, INFERENCES)):
        if not (isinstance(value, str) and value in known):
            raise ModelError(f"There is no {name} {value!r}. {suggestion(value, known)}")
    critical_value(level)
    distance, error = _distance(daily_distance)
    count = (500 if inference == "nuts" else 4000) if draws is None else draws
    settings = checked(True, seed, chains, count, warmup, target_accept)
    parsed = read_formula(formula, method == "spatiotemporal")
    if method == "fmp":
        unused = {
            "priors": priors is not None,
            "grid": grid is not None,
            "formula": parsed.terms != ("1",) or bool(parsed.offsets),
            "inference": inference != "laplace",
        }
        for name, given in unused.items():
            if given:
                raise ModelError(f"method='fmp' has no use for {name}=. Use method='temporal'.")

    surveys = with_covariates(
        surveys if isinstance(surveys, Surveys) else read_surveys(surveys), parsed
    )
    land = Land(surveys, region, habitat)
    effort = effort_of(surveys, land, distance)
    if method == "fmp":
        surface = fmp(effort, settings.draws, settings.seed)
    else:
        covariates = Covariates(parsed, effort.surveys, land, grid)
        field = smoother.basis_for(effort, land, parsed) if method == "spatiotemporal" else None
        run = smoother.Run(inference, settings, progress)
        surface = smoother.smooth(effort, land, covariates, field, priors, run)
    if not surface.converged:
        warn(surface.message, SamplingWarning if inference == "nuts" else FitWarning)
    weights = _add_uncertainty(surface, effort, land, error / distance, settings.seed)
    return Density(method, surface, effort, land, weights, (distance, error), level)


def _distance(given: Any) -> tuple[float, float]:
    """A mean and its standard error."""
    given = (given.estimate, given.se) if isinstance(given, Estimate) else given
    mean, error = given if isinstance(given, tuple | list) and len(given) == 2 else (given, 0)
    mean = positive_number("daily_distance", mean)
    if mean > _FURTHEST:
        raise ModelError(f"daily_distance is in km, so it cannot be {mean:g}. Is that in metres?")
    if isinstance(error, int | float) and error == 0:
        return mean, 0.0
    return mean, positive_number("The standard error of daily_distance", error)


def _add_uncertainty(
    surface: Surface, effort: Effort, land: Land, variation: float, seed: int
) -> np.ndarray:
    """Give each draw its own daily distance and habitat weights, which only scale its effort.

    It returns those weights, after the estimate's own.
    """
    count, random = len(surface.blocks), np.random.default_rng([seed, 9])
    normal = random.permutation(ndtri((np.arange(count) + 0.5) / count))
    shift, known = math.sqrt(math.log1p(variation**2)) * normal, land.weight_draws
    weights = known[np.r_[0, random.integers(min(len(known) - 1, 1), len(known), count)]]
    if effort.habitats is not None:
        each = weights @ (effort.expected / (effort.habitats @ weights[0]) @ effort.habitats)
        shift = shift + np.log(np.maximum(each[1:] / each[0], 1e-6))
    surface.blocks[..., 0] -= shift[:, None]
    return np.asarray(weights)
