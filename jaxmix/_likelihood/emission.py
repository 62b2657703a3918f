"""How an open population's counts depend on its N in each period.

Either route gives the smoother some statistics of N, each with a strength, whose products are the
change in the log emission as the coefficients move. A total's tilt is one more strength.
"""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels import grid
from jaxmix._kernels.curvature import jets, rowwise
from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.special import largest
from jaxmix._likelihood.blocks import Spans, Theta, linear
from jaxmix._likelihood.engine import Quantity
from jaxmix._likelihood.observer import Observer
from jaxmix._parts import Records
from jaxmix._parts.coverage import log_exposed

_Data = Array | np.ndarray
_Strengths = Float[Array, "time site statistic"]
_ByTime = Float[Array, "time site"]


class Chunk(NamedTuple):
    """Some sites' data. A time is a period, or a generation between two periods."""

    columns: Mapping[str, Float[_Data, "..."]]  # by group: (column, [[*slot, visit,] time,] site)
    offsets: Mapping[str, Float[_Data, "..."]]
    # The same for the groups that the dynamics read: (column, step, site). An axis along which
    # nothing varies has length one, so that steps or sites can share a transition matrix.
    step_columns: Mapping[str, Float[_Data, "..."]]
    step_offsets: Mapping[str, Float[_Data, "..."]]
    records: Records
    surveyed: Bool[_Data, "... visit time site"]
    active: Bool[_Data, "... step site"]
    last: Int[_Data, "... site"]  # the time of the last count, or below zero if there is none
    present: Bool[_Data, "... site"]  # false for padding
    bound: Int[_Data, "..."]


class Route(abc.ABC):
    """A chunk's emissions at some coefficients, ready for a tilt on `quantity` if there is one."""

    def __init__(
        self,
        observer: Observer,
        spans: Spans,
        width: int,
        theta: Theta,
        chunk: Chunk,
        quantity: Quantity | None,
        lattice: Lattice | None = None,
    ) -> None:
        self.observer, self.spans, self.chunk, self.quantity = observer, spans, chunk, quantity
        self.theta, self.eta, self.lattice = theta, self._predictors(theta), lattice
        self.n = jnp.arange(width, dtype=theta.dtype) if lattice is None else jnp.asarray(lattice.n)

    def _predictors(self, theta: Theta) -> Mapping[str, Array]:
        return linear(theta, self.spans, self.chunk.columns, self.chunk.offsets)

    @abc.abstractmethod
    def strengths(self, theta: Theta, tilt: _ByTime | None) -> tuple[_Strengths, Array]:
        """The strengths, and the part of each site's log-likelihood that is free of N."""

    @abc.abstractmethod
    def statistics(self) -> Float[Array, "*each statistic n"]:
        """The functions of N that they multiply: the same for all, or by time and site."""

    @abc.abstractmethod
    def log_emission(self, strengths: _Strengths, t: Any) -> Float[Array, "site n"]:
        """The log emission at one time."""

    @abc.abstractmethod
    def keep(self, chance: Float[Array, "site n"]) -> Any:
        """What the smoother should keep of each time's posterior of N."""

    @abc.abstractmethod
    def animals(self, kept: Any) -> _ByTime:
        """The posterior mean of N."""

    @abc.abstractmethod
    def means(self, kept: Any) -> _Strengths:
        """The derivative of the log-likelihood in each strength."""

    @abc.abstractmethod
    def bends(self, kept: Any) -> Float[Array, "time site statistic statistic"]:
        """Its second derivatives within one time."""

    @abc.abstractmethod
    def emitted(self, strengths: _Strengths) -> Array:
        """All that the predictors change in the emissions."""

    @abc.abstractmethod
    def weights(self, kept: Any) -> Array:
        """The derivative of the log-likelihood in what is `emitted`."""


@final
class ByTotals(Route):
    """Visits with binomial totals: N itself is the one statistic, and log_missed its strength."""

    def strengths(self, theta: Theta, tilt: _ByTime | None) -> tuple[_Strengths, Array]:
        chunk = self.chunk
        own, rest = self.observer.thinning(self._predictors(theta), chunk.records, chunk.surveyed)
        if tilt is None:
            return own[..., None], rest.sum(axis=0)
        tilted = [own, tilt] if self.quantity == "occurrence" else [own + tilt]
        return jnp.stack(tilted, 2), rest.sum(axis=0)

    def emitted(self, strengths: _Strengths) -> Array:
        return strengths

    def weights(self, kept: Any) -> Array:
        return self.means(kept)

    def log_emission(self, strengths: _Strengths, t: Any) -> Float[Array, "site n"]:
        counts, lattice = jnp.asarray(self.chunk.records.total)[:, t], self.lattice
        ways = grid.log_ways(counts, len(self.n)) if lattice is None else lattice.log_ways(counts)
        return ways + self.n[None] * strengths[t, :, :1]

    def statistics(self) -> Float[Array, "statistic n"]:
        return jnp.stack([self.n, jnp.minimum(self.n, 1)][: 1 + (self.quantity == "occurrence")])

    def keep(self, chance: Float[Array, "site n"]) -> Any:
        return _moments(self.statistics()[None], chance)

    def animals(self, kept: Any) -> _ByTime:
        return self.means(kept)[..., 0]

    def means(self, kept: Any) -> _Strengths:
        return kept[0]

    def bends(self, kept: Any) -> Float[Array, "time site statistic statistic"]:
        return kept[1]


@final
class General(Route):
    """Any emission, coverage included. The strengths are its coefficients themselves."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        own = (*self.observer.groups, "coverage")
        self._spans = [span for span in self.spans if span[0] in own]
        self._own = np.concatenate([np.arange(start, stop) for _, start, stop in self._spans])
        size = len(self._own) + (self.quantity is not None)
        self._still = jnp.zeros((size, *self.chunk.surveyed.shape[1:]), self.n.dtype)
        self._possible = self.n[None, None] >= self.chunk.records.total.max(axis=0)[..., None]
        if "coverage" in self.eta:
            self._base = jnp.minimum(jax.lax.stop_gradient(self.eta["coverage"]), -1e-9)
            self._split = grid.binomial_matrix(self._base, len(self.n))
        self._table = jnp.where(self._possible, self._moved(self._still), -jnp.inf)

    def _moved(self, moves: Float[Array, "statistic time site"]) -> Float[Array, "time site n"]:
        """The log emission, with the strengths moved separately at each time and site."""
        chunk, eta, n, first = self.chunk, dict(self.eta), self.n[None, None], 0
        for name, start, stop in self._spans:
            columns, last = chunk.columns[name], first + stop - start
            own = jnp.expand_dims(moves[first:last], range(1, columns.ndim - 2))
            eta[name], first = eta[name] + (own * columns).sum(axis=0), last
        found = self.observer.log_emission(eta, chunk.records, chunk.surveyed, n).sum(axis=0)
        tilt = moves[-1:].sum(axis=0)[..., None]
        if self.quantity == "exposed":
            found = found + tilt * n
        if "coverage" in eta:
            found = self._covered(found, log_exposed(eta["coverage"]) - self._base)
        if self.quantity in ("mean", "occurrence"):
            found = found + tilt * (n if self.quantity == "mean" else jnp.minimum(n, 1))
        return found

    def _covered(self, log_emission: Array, change: _ByTime) -> Float[Array, "time site n"]:
        """From the exposed number to N. `change` is in log coverage, from that of the matrix.

        The mean e of any function of Binomial(N, g) has the derivative N (e[N] - e[N - 1]) in
        log g, so two terms of a Taylor series spare the matrix from being differentiated.
        """
        log_emission = jnp.where(self._possible, log_emission, -jnp.inf)
        top = largest(log_emission, 2)[..., None]
        shared = len(self._split) == 1
        mean = jnp.einsum(
            "snm,tsm->tsn" if shared else "tsnm,tsm->tsn",
            self._split[0] if shared else self._split,
            jnp.exp(log_emission - top),
            precision="highest",
        )

        def step(e: Array) -> Array:
            below = jnp.pad(e[..., :-1], [(0, 0), (0, 0), (1, 0)])
            return change[..., None] * self.n[None, None] * (e - below)

        mean = mean + step(mean + step(mean) / 2)
        return top + jnp.log(jnp.maximum(mean, float(jnp.finfo(mean.dtype).tiny) ** 0.45))

    def strengths(self, theta: Theta, tilt: _ByTime | None) -> tuple[_Strengths, Array]:
        own = jnp.broadcast_to(theta[self._own], (*self._still.shape[1:], len(self._own)))
        own = own if tilt is None else jnp.concatenate([own, tilt[..., None]], axis=2)
        return own, jnp.zeros(own.shape[1], theta.dtype)

    def emitted(self, strengths: _Strengths) -> Array:
        return self._table

    def weights(self, kept: Any) -> Array:
        return jnp.asarray(kept)

    def log_emission(self, strengths: _Strengths, t: Any) -> Float[Array, "site n"]:
        return self._table[t]

    def statistics(self) -> Float[Array, "time site statistic n"]:
        return jnp.moveaxis(jets(self._moved, self._still, 1)[0], 0, 2)

    def keep(self, chance: Float[Array, "site n"]) -> Any:
        return chance

    def animals(self, kept: Any) -> _ByTime:
        return (self.n[None, None] * kept).sum(axis=2)

    def means(self, kept: Any) -> _Strengths:
        pull_back = jax.vjp(self._moved, self._still)[1]
        return jnp.moveaxis(pull_back(kept)[0], 0, 2)

    def bends(self, kept: Any) -> Float[Array, "time site statistic statistic"]:
        own = rowwise(lambda moves: (kept * self._moved(moves)).sum(), self._still)[2]
        return own.transpose(2, 3, 0, 1) + jax.vmap(_moments)(self.statistics(), kept)[1]

    def tilt_moments(self, kept: Any) -> tuple[_ByTime, _ByTime]:
        """The posterior mean and variance of the quantity that is tilted."""

        def tilted(tilt: Array) -> Array:
            return self._moved(self._still.at[-1].set(tilt[0]))

        first, second = jets(tilted, self._still[-1:], 2)
        mean = (kept * first[0]).sum(axis=2)
        return mean, (kept * (second[0, 0] + (first[0] - mean[..., None]) ** 2)).sum(axis=2)


def _moments(
    statistics: Float[Array, "#site statistic n"], chance: Float[Array, "site n"]
) -> tuple:
    """The means of the statistics and their covariance."""
    means = (chance[:, None] * statistics).sum(axis=2)
    centred = statistics - means[..., None]
    return means, ((chance[:, None] * centred)[:, :, None] * centred[:, None]).sum(axis=3)
