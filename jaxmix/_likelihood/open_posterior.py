"""What an open model says about N in each site and period, given all the counts."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmix._compile import compiled
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.emission import Chunk, General
from jaxmix._likelihood.engine import Quantity, Sums, Weights
from jaxmix._likelihood.open import Open, Responses
from jaxmix._likelihood.runner import Pass, Program
from jaxmix._likelihood.series import Series

_COLUMNS = ("mean", "sd", "mode", "lower", "upper", "occurrence", "exposed", "exposed_sd")


class _Marginals(NamedTuple):
    value: Any
    by_site: Any
    summary: dict[str, Any]  # each (time, site)
    lost: Any
    occupied: Any
    responses: Responses | None = None


def _summary(tail: float, chance: Any) -> dict[str, Any]:
    n = jnp.arange(chance.shape[1], dtype=chance.dtype)[None]
    mean, below = (chance * n).sum(axis=1), jnp.cumsum(chance, axis=1)
    return {
        "mean": mean,
        "sd": jnp.sqrt((chance * (n - mean[:, None]) ** 2).sum(axis=1)),
        "mode": chance.argmax(axis=1),
        "lower": (below < tail).sum(axis=1),
        "upper": (below < 1 - tail).sum(axis=1),
        "occurrence": jnp.clip(1 - chance[:, 0], 0, 1),
    }


@compiled
def _marginals(model: Open, theta: Any, chunk: Chunk, tail: float) -> _Marginals:
    covered = "coverage" in chunk.columns
    route = model.route(theta, chunk, "exposed" if covered else None)

    def summarise(chance: Any) -> dict[str, Any]:
        return _summary(tail, chance) | ({"chance": chance} if covered else {})

    value, found = model.smooth(theta, route, summarise)
    if isinstance(route, General) and covered:
        mean, variance = route.tilt_moments(found.summaries.pop("chance"))
        found.summaries.update(exposed=mean, exposed_sd=jnp.sqrt(jnp.maximum(variance, 0)))
    return _Marginals(value, found.loglik, found.summaries, found.lost, found.occupied)


@functools.partial(compiled, static_argnames="quantity", tuning="products")
def _responses(
    model: Open, theta: Any, chunk: Chunk, tilt: Any, tail: float | None, quantity: Quantity
) -> _Marginals:
    def summarise(chance: Any) -> dict[str, Any]:
        return {} if tail is None else _summary(tail, chance)

    value, found, responses = model.responses(theta, chunk, tilt, quantity, summarise)
    return _Marginals(value, found.loglik, found.summaries, found.lost, found.occupied, responses)


def smoothing(theta: Vector, level: float = 0.95) -> Program:
    """The program that gives each site's log-likelihood, and a summary of its N at each time."""
    return lambda model, chunk, _: _marginals(model, theta, chunk, (1 - level) / 2)


def by_population(series: Series, found: Pass, read: Callable[[Any], Any]) -> np.ndarray:
    """Something that each result has by time and site. It is NaN outside a site's chain."""
    values = found.by_site(lambda result: read(result).swapaxes(0, 1)[:, :: series.generations])
    period = np.arange(series.periods)
    values[(period < series.binding.first[:, None]) | (period > series.last[:, None])] = np.nan
    return values.reshape(-1, *values.shape[2:])


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The populations of a series, including those after each site's last count."""

    series: Series
    run: Callable[[Series, Vector, Program], Pass]  # runs a program on bounds that are wide enough

    def _table(self, found: Pass) -> dict[str, np.ndarray]:
        return {
            name: by_population(self.series, found, lambda result, name=name: result.summary[name])  # type: ignore[misc]
            for name in _COLUMNS
            if name in found.results[0].summary
        }

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        """As `Engine.posterior`."""
        return self._table(self.run(self.series, theta, smoothing(theta, level)))

    def sums(
        self, theta: Vector, weights: Weights, quantity: Quantity, level: float | None = None
    ) -> tuple[Sums, dict[str, np.ndarray]]:
        """As `Engine.sums`. With a `level`, the same pass gives the `posterior` of N too."""
        series, rows = self.series.for_responses(), sparse.csr_array(weights)
        first = rows[[0]].toarray().reshape(-1, series.periods)
        tail = None if level is None else (1 - level) / 2

        def program(model: Open, chunk: Chunk, members: np.ndarray) -> _Marginals:
            tilt = np.zeros(chunk.surveyed.shape[1:])
            tilt[:: series.generations] = first[members].T * chunk.present
            return _responses(model, theta, chunk, tilt, tail, quantity=quantity)  # type: ignore[no-any-return]

        found = self.run(series, theta, program)
        mean, variance, gradient, with_first = (
            by_population(self.series, found, operator.attrgetter(f"responses.{name}"))
            for name in Responses._fields
        )
        sums = Sums(rows @ mean, rows.power(2) @ variance, rows @ gradient, rows @ with_first)
        return sums, self._table(found)
