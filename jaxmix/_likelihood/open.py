"""The likelihood of open populations, as a pure function of `theta`, on one chunk of sites."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels import grid, smoother
from jaxmix._kernels.transitions import Branch
from jaxmix._likelihood.closed import Theta, linear
from jaxmix._parts import Abundance, Detection, Dynamics

_Data = Array | np.ndarray


class Chunk(NamedTuple):
    """Some sites' data. A time is a period, or a generation between two periods."""

    columns: Mapping[str, Float[_Data, "..."]]  # by group: (column, [visit, time,] site)
    offsets: Mapping[str, Float[_Data, "..."]]
    # The same for the groups that the dynamics read: (column, step, site). An axis along which
    # nothing varies has length one, so that steps or sites can share a transition matrix.
    step_columns: Mapping[str, Float[_Data, "..."]]
    step_offsets: Mapping[str, Float[_Data, "..."]]
    counts: Float[_Data, "... visit time site"]
    surveyed: Bool[_Data, "... visit time site"]
    active: Bool[_Data, "... step site"]
    last: Int[_Data, "... site"]  # the time of the last count, or below zero if there is none
    present: Bool[_Data, "... site"]  # false for padding
    bound: Int[_Data, "..."]


class Drivers(NamedTuple):
    """Everything through which the coefficients act on a chunk."""

    log_initial: Float[Array, "site n"]
    strengths: Float[Array, "time site statistic"]  # of each statistic of N, in the log emission
    inputs: Float[Array, "step site input"]
    log_rest: Float[Array, ""]


class Derivatives(NamedTuple):
    """A chunk's log-likelihood with its derivatives, and how well its bound serves each site."""

    value: Float[Array, ""]
    gradient: Float[Array, " coef"]
    hessian: Float[Array, "coef coef"]
    lost: Float[Array, " site"]
    occupied: Float[Array, "site n"]  # the posterior of N, summed over time


class Open(eqx.Module):
    """An open model on a grid of `width` values of N."""

    abundance: Abundance
    detection: Detection
    dynamics: Dynamics
    spans: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def _inputs(self, theta: Theta, chunk: Chunk) -> Float[Array, "#step input #site"]:
        eta = linear(theta, self.spans, chunk.step_columns, chunk.step_offsets)
        return jnp.stack([eta[name] for name in sorted(eta)], axis=1)

    def drivers(self, theta: Theta, chunk: Chunk) -> Drivers:
        """The part of the likelihood that comes before the sum over paths."""
        eta = linear(theta, self.spans, chunk.columns, chunk.offsets)
        by_visit = self.detection._thinning(eta, jnp.asarray(chunk.counts))
        log_missed, log_rest = (jnp.where(chunk.surveyed, x, 0).sum(axis=0) for x in by_visit)
        n = np.arange(self.width, dtype=log_missed.dtype)[:, None]
        inputs = self._inputs(theta, chunk).swapaxes(1, 2)
        inputs = jnp.broadcast_to(inputs, (*chunk.active.shape, inputs.shape[2]))
        log_initial = self.abundance._log_pmf(eta, n).T
        return Drivers(log_initial, log_missed[..., None], inputs, log_rest.sum())

    def _chain(self, theta: Theta, chunk: Chunk, drivers: Drivers) -> smoother.Chain:
        n, counts = jnp.arange(self.width, dtype=theta.dtype)[None], jnp.asarray(chunk.counts)

        def log_emission(t: Any) -> Array:
            summand = grid.log_ways(counts[:, t], self.width) + n * drivers.strengths[t, :, :1]
            return jnp.where(n <= chunk.bound, summand, -jnp.inf)

        def law(inputs: Array, n: Array) -> tuple[Branch, ...]:
            eta = dict(zip(sorted(chunk.step_columns), inputs, strict=True))
            return self.dynamics._branches(self.dynamics._inputs(eta, self.abundance), n)

        beyond = jnp.arange(len(chunk.active))[:, None] >= jnp.asarray(chunk.last)[None]
        inputs, active = self._inputs(theta, chunk), jnp.asarray(chunk.active)
        bound = jnp.asarray(chunk.bound)
        return smoother.Chain(drivers.log_initial, log_emission, law, inputs, active, beyond, bound)

    def _value(self, chunk: Chunk, drivers: Drivers, by_site: Array) -> Float[Array, ""]:
        return jnp.where(chunk.present, by_site, 0).sum() + drivers.log_rest

    def _scores(self, chunk: Chunk, found: smoother.Smoothed) -> Drivers:
        """The derivative of the log-likelihood in each driver."""
        first, means = jnp.where(chunk.present[:, None], found.first, 0), found.summaries[0]
        assert found.input_scores is not None
        return Drivers(first, means, found.input_scores, jnp.ones((), means.dtype))

    def value(self, theta: Theta, chunk: Chunk) -> Float[Array, ""]:
        """The log-likelihood."""
        drivers = self.drivers(theta, chunk)
        by_site = smoother.log_likelihood(self._chain(theta, chunk, drivers))
        return self._value(chunk, drivers, by_site)

    def smooth(
        self, theta: Theta, chunk: Chunk, summarise: Callable[[Array], Any]
    ) -> tuple[Float[Array, ""], smoother.Smoothed]:
        """The log-likelihood, and a summary of N at each time given all the counts."""
        drivers = self.drivers(theta, chunk)
        found = smoother.smooth(self._chain(theta, chunk, drivers), summarise, 0)
        return self._value(chunk, drivers, found.loglik), found

    def value_and_gradient(self, theta: Theta, chunk: Chunk) -> tuple[Float[Array, ""], Theta]:
        """The log-likelihood and its gradient, from one pass each way."""
        drivers, pull_back = jax.vjp(lambda at: self.drivers(at, chunk), theta)
        moments = functools.partial(_moments, jnp.arange(self.width, dtype=theta.dtype)[None])
        found = smoother.smooth(self._chain(theta, chunk, drivers), moments, 1)
        return self._value(chunk, drivers, found.loglik), pull_back(self._scores(chunk, found))[0]

    def derivatives(
        self,
        theta: Theta,
        chunk: Chunk,
        tilts: Float[Array, "sum time site"] | None = None,
        occurrence: bool = False,
    ) -> Derivatives:
        """The log-likelihood with its gradient and Hessian.

        Each of the `tilts` weights a sum of N, or of its `occurrence`, over times and sites. It
        joins the coefficients as a multiple of that sum in the log-likelihood, so its derivatives
        are the sum's posterior mean, that mean's gradient, and its covariance with the others.
        """
        n = jnp.arange(self.width, dtype=theta.dtype)
        statistics = jnp.stack([n, jnp.minimum(n, 1)][: 1 + occurrence])
        size, sums = len(theta), 0 if tilts is None else len(tilts)
        point = jnp.pad(theta, (0, sums))

        def drive(at: Array) -> Drivers:
            drivers = self.drivers(at[:size], chunk)
            if tilts is None:
                return drivers
            tilt, own = jnp.tensordot(at[size:], tilts, 1)[..., None], drivers.strengths
            strengths = jnp.concatenate([own, tilt], axis=2) if occurrence else own + tilt
            return drivers._replace(strengths=strengths)

        # Coefficients that act only on the first period need no tangent through the others.
        lasting = {*chunk.step_columns, *(g for g, x in chunk.offsets.items() if x.ndim > 1)}
        own = [i for name, a, b in self.spans if name in lasting for i in range(a, b)]
        carried = np.array([*own, *range(size, size + sums)], dtype=int)
        slopes, drivers = jax.jacfwd(lambda at: (drive(at),) * 2, has_aux=True)(point)
        moved = (x[..., carried].swapaxes(2, 3) for x in (slopes.strengths, slopes.inputs))
        tangents = smoother.Tangents(statistics, *moved)
        moments = functools.partial(_moments, statistics)
        found = smoother.smooth(self._chain(theta, chunk, drivers), moments, 2, tangents)

        scores = self._scores(chunk, found)
        direct, gradient = jax.jacfwd(lambda at: jax.vjp(drive, at)[1](scores) * 2, has_aux=True)(
            point
        )
        hessian = direct + _score_covariance(found, scores, slopes, carried)
        value = self._value(chunk, drivers, found.loglik)
        return Derivatives(value, gradient, hessian, found.lost, found.occupied)


def _moments(statistics: Float[Array, "statistic n"], chance: Float[Array, "site n"]) -> tuple:
    """The means of the statistics and their covariance."""
    means = (chance[:, None] * statistics[None]).sum(axis=2)
    centred = statistics[None] - means[..., None]
    return means, ((chance[:, None] * centred)[:, :, None] * centred[:, None]).sum(axis=3)


def _score_covariance(
    found: smoother.Smoothed, scores: Drivers, slopes: Drivers, carried: np.ndarray
) -> Float[Array, "coef coef"]:
    """The Hessian of the sum over paths in the drivers, taken through their slopes in `theta`."""

    def through(slope: Array, matrix: Array | None) -> Array:
        """A (time, site, source, coef) slope, mixed over its sources."""
        assert matrix is not None
        return (matrix[..., None] * slope[:, :, None]).sum(axis=3)

    # Each row is one source of variation, paired with itself and with all that comes after it.
    sources = [slopes.log_initial, slopes.strengths, slopes.inputs]
    itself = [
        scores.log_initial[..., None] * slopes.log_initial,
        through(slopes.strengths, found.summaries[1]),
        through(slopes.inputs, found.input_bends),
    ]
    ahead = (found.initial_ahead, found.statistics_ahead, found.inputs_ahead)
    after = [x.swapaxes(-1, -2) for x in ahead if x is not None]
    source, own, later = (
        jnp.concatenate([x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x in parts])
        for parts in (sources, itself, after)
    )
    by_site = (scores.log_initial[..., None] * slopes.log_initial).sum(axis=1)
    by_site = by_site + (scores.inputs[..., None] * slopes.inputs).sum(axis=(0, 2))
    placed = np.eye(source.shape[1], dtype=source.dtype)[carried]
    half = source.T @ own / 2 + source.T @ later @ placed
    return half + half.T - by_site.T @ by_site


class Chunks(eqx.Module):
    """A whole open likelihood: for each width of grid, its chunks stacked along a first axis."""

    groups: tuple[tuple[Open, Chunk], ...]

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        values = [
            jax.lax.map(functools.partial(_value, model, theta=theta), chunks)
            for model, chunks in self.groups
        ]
        return jnp.concatenate(values).sum()


@jax.custom_jvp
def _value(model: Open, chunk: Chunk, theta: Theta) -> Float[Array, ""]:
    return model.value(theta, chunk)


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    model, chunk, theta = primals
    value, gradient = model.value_and_gradient(theta, chunk)
    return value, (gradient * tangents[2]).sum()
