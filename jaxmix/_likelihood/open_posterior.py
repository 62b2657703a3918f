"""What an open model says about N in each site and period, given all the counts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmix._compile import compiled
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.emission import Chunk, General
from jaxmix._likelihood.engine import Quantity, Sums
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.runner import Pass, Program
from jaxmix._likelihood.series import Series

derivatives = compiled(Open.derivatives, static_argnames="quantity", tuning="products")


class _Marginals(NamedTuple):
    value: Any
    by_site: Any
    summary: dict[str, Any]  # each (time, site)
    lost: Any
    occupied: Any


@compiled
def _marginals(model: Open, theta: Any, chunk: Chunk, tail: float) -> _Marginals:
    covered = "coverage" in chunk.columns
    route = model.route(theta, chunk, "exposed" if covered else None)

    def summarise(chance: Any) -> dict[str, Any]:
        n = jnp.arange(model.width, dtype=chance.dtype)[None]
        mean, below = (chance * n).sum(axis=1), jnp.cumsum(chance, axis=1)
        return {
            "mean": mean,
            "sd": jnp.sqrt((chance * (n - mean[:, None]) ** 2).sum(axis=1)),
            "mode": chance.argmax(axis=1),
            "lower": (below < tail).sum(axis=1),
            "upper": (below < 1 - tail).sum(axis=1),
            "occurrence": jnp.clip(1 - chance[:, 0], 0, 1),
        } | ({"chance": chance} if covered else {})

    value, found = model.smooth(theta, route, summarise)
    if isinstance(route, General) and covered:
        mean, variance = route.tilt_moments(found.summaries.pop("chance"))
        found.summaries.update(exposed=mean, exposed_sd=jnp.sqrt(jnp.maximum(variance, 0)))
    return _Marginals(value, found.loglik, found.summaries, found.lost, found.occupied)


def smoothing(theta: Vector, level: float = 0.95) -> Program:
    """The program that gives each site's log-likelihood, and a summary of its N at each time."""
    return lambda model, chunk, _: _marginals(model, theta, chunk, (1 - level) / 2)


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The populations of a series, including those after each site's last count."""

    series: Series
    run: Callable[[Series, Vector, Program], Pass]  # runs a program on bounds that are wide enough

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        """As `Engine.posterior`."""
        series = self.series
        found = self.run(series, theta, smoothing(theta, level))
        period = np.arange(series.periods)
        known = (period >= series.binding.first[:, None]) & (period <= series.last[:, None])

        def column(name: str) -> np.ndarray:
            by_time = found.by_site(lambda result: result.summary[name].T)
            return np.where(known, by_time[:, :: series.generations], np.nan).ravel()

        names = ("mean", "sd", "mode", "lower", "upper", "occurrence", "exposed", "exposed_sd")
        return {name: column(name) for name in names if name in found.results[0].summary}

    def sums(self, theta: Vector, weights: np.ndarray, quantity: Quantity) -> Sums:
        """As `Engine.sums`."""
        series, size = self.series, len(theta)
        by_site = weights.reshape(len(weights), -1, series.periods)

        def program(model: Open, chunk: Chunk, members: np.ndarray) -> Any:
            tilts = np.zeros((len(weights), *chunk.surveyed.shape[1:]))
            tilts[:, :: series.generations] = by_site[:, members].swapaxes(1, 2) * chunk.present
            return derivatives(model, theta, chunk, tilts, quantity=quantity)

        found = self.run(series, theta, program)
        hessian = found.total("hessian")
        return Sums(found.total("gradient")[size:], hessian[size:, size:], hessian[size:, :size])
