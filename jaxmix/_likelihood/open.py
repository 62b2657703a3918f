"""The likelihood of open populations, as a pure function of `theta`, on one chunk of sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._kernels import forward, smoother
from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.special import pairwise_sum
from jaxmix._kernels.transitions import Branch
from jaxmix._likelihood.blocks import Spans, Theta, linear
from jaxmix._likelihood.emission import ByTotals, Chunk, General, Route
from jaxmix._likelihood.engine import Quantity
from jaxmix._likelihood.observer import Observer
from jaxmix._parts import Abundance, Dynamics
from jaxmix._parts.stepping import Family
from jaxmix._pickles import filling


class Drivers(NamedTuple):
    """Everything through which the coefficients act on a chunk."""

    log_initial: Float[Array, "site n"]
    strengths: Float[Array, "time site statistic"]  # of each statistic of N, in the log emission
    inputs: Float[Array, "step site input"] | None  # of the steps, or else of an influx, if any
    log_rest: Float[Array, " site"]

    def order(self, wanted: int) -> int:
        """How many derivatives the steps need."""
        return 0 if self.inputs is None else wanted


class _Moves(NamedTuple):
    """Zeros, with the derivatives that stand in for those of the steps."""

    shift: Float[Array, "time site"]  # in the strength of N
    influx: Float[Array, "step site 1"] | None
    log_rest: Float[Array, " site"]


class Derivatives(NamedTuple):
    """A chunk's log-likelihood with its derivatives, and how well its bound serves each site."""

    value: Float[Array, ""]
    gradient: Float[Array, " coef"]
    hessian: Float[Array, "coef coef"]
    lost: Float[Array, " site"]
    occupied: Float[Array, "site n"]  # the posterior of N, summed over time
    by_site: Float[Array, " site"]  # the log of each one's sum over paths
    animals: Float[Array, "_time site"]  # the posterior mean of N, at no time unless asked for


class Responses(NamedTuple):
    """A quantity at each time and site, given all the counts."""

    mean: Float[Array, "time site"]
    variance: Float[Array, "time site"]
    gradient: Float[Array, "time site coef"]  # of the mean
    with_tilt: Float[Array, "time site"]  # the covariance with the sum that is tilted


class ChunkScores(NamedTuple):
    """A chunk's log-likelihood, with its gradient in the offsets and in those of each step."""

    value: Float[Array, ""]
    by_site: Float[Array, " site"]
    slopes: dict[str, Array]
    steps: dict[str, Float[Array, "step site"]]
    lost: Float[Array, " site"]
    occupied: Float[Array, "site n"]


class Open(eqx.Module):
    """An open model on a grid of `width` values of N: the integers, or a `lattice`."""

    abundance: Abundance
    observer: Observer
    dynamics: Dynamics
    spans: Spans = eqx.field(static=True)
    width: int = eqx.field(static=True)
    segment: int = eqx.field(static=True)  # the most steps that a pass keeps at once; 0 for all
    lattice: Lattice | None = None

    __setstate__ = filling(segment=lambda _: 0, lattice=lambda _: None)

    def _inputs(self, theta: Theta, chunk: Chunk) -> Float[Array, "#step input #site"]:
        eta = linear(theta, self.spans, chunk.step_columns, chunk.step_offsets)
        return jnp.stack([eta[name] for name in sorted(eta)], axis=1)

    def route(self, theta: Theta, chunk: Chunk, quantity: Quantity | None = None) -> Route:
        """The emissions, ready for a tilt on the quantity if there is one."""
        plain = self.observer.detection._binomial and "coverage" not in chunk.columns
        kind = ByTotals if plain else General
        return kind(self.observer, self.spans, self.width, theta, chunk, quantity, self.lattice)

    def drivers(self, theta: Theta, route: Route, tilt: Array | None = None) -> Drivers:
        """The part of the likelihood that comes before the sum over paths."""
        chunk = route.chunk
        eta = linear(theta, self.spans, chunk.columns, chunk.offsets)
        strengths, log_rest = route.strengths(theta, tilt)
        log_initial, inputs = self._log_initial(eta, theta.dtype), self._each_input(theta, chunk)
        if (moves := self._moves(route, inputs)) is None:
            return Drivers(log_initial, strengths, inputs, log_rest)
        shift = jnp.pad(moves.shift[..., None], [(0, 0), (0, 0), (0, strengths.shape[2] - 1)])
        return Drivers(log_initial, strengths + shift, moves.influx, log_rest + moves.log_rest)

    def _log_initial(self, eta: Mapping[str, Array], dtype: Any) -> Float[Array, "site n"]:
        if self.lattice is None:
            return self.abundance._log_pmf(eta, np.arange(self.width, dtype=dtype)[:, None]).T
        return self.abundance._log_pmf(eta, self.lattice.n[:, None]).T + self.lattice.log_gaps[None]

    def _each_input(self, theta: Theta, chunk: Chunk) -> Float[Array, "step site input"]:
        inputs = self._inputs(theta, chunk).swapaxes(1, 2)
        return jnp.broadcast_to(inputs, (*chunk.active.shape, inputs.shape[2]))

    def _family(self, route: Route, inputs: Array) -> Family | None:
        """The steps as a `Family`, if the route can then stand in for their derivatives."""
        names = sorted(route.chunk.step_columns)
        eta = {name: inputs[..., i].reshape(-1, 1) for i, name in enumerate(names)}
        found = self.dynamics._family(self.dynamics._inputs(eta, self.abundance))
        if found is None or not isinstance(route, ByTotals):
            return None
        if found.arrivals is not None and self.lattice is not None:
            return None
        return jax.tree.map(lambda x: x.reshape(inputs.shape[:2]), found)  # type: ignore[no-any-return]

    def _moves(self, route: Route, inputs: Array) -> _Moves | None:
        """What moves the chains as the inputs would, with no derivative of a step's own map.

        Weighing N' by exp(a N') adds a to the natural parameter, and multiplies the arrivals by
        exp(a). An influx makes up the rest of their change. Each step then takes one matrix product
        forwards, and one backwards for each function.
        """
        if (moved := self._family(route, inputs)) is None:
            return None
        # The steps follow the route's own coefficients, so a move is measured from those. With
        # `stop_gradient` in their place, a derivative of the gradient would count each one twice.
        base = self._family(route, self._each_input(route.theta, route.chunk))
        assert base is not None
        active = route.chunk.active
        after = jnp.where(active, moved.natural - base.natural, 0)
        before = jnp.where(active, moved.cumulant - base.cumulant, 0)
        shift = jnp.pad(after, [(1, 0), (0, 0)]) - jnp.pad(before, [(0, 1), (0, 0)])
        if moved.arrivals is None or base.arrivals is None:
            return _Moves(shift, None, jnp.zeros_like(shift[0]))
        gap = jnp.where(active, moved.arrivals, 0) * jnp.expm1(-after)
        influx = jnp.where(active, moved.arrivals - base.arrivals, 0) + gap
        return _Moves(shift, influx[..., None], gap.sum(axis=0))

    def _chain(self, theta: Theta, route: Route, drivers: Drivers) -> forward.Chain:
        chunk = route.chunk

        def log_emission(t: Any) -> Array:
            kept = np.arange(self.width)[None] <= jnp.asarray(chunk.bound)
            return jnp.where(kept, route.log_emission(drivers.strengths, t), -jnp.inf)

        def law(inputs: Array, n: Array) -> tuple[Branch, ...]:
            eta = dict(zip(sorted(chunk.step_columns), inputs, strict=True))
            return self.dynamics._branches(self.dynamics._inputs(eta, self.abundance), n)

        beyond = jnp.arange(len(chunk.active))[:, None] >= jnp.asarray(chunk.last)[None]
        inputs, active = self._inputs(theta, chunk), jnp.asarray(chunk.active)
        bound = jnp.asarray(chunk.bound)
        influx = self._family(route, self._each_input(theta, chunk)) is not None
        rest = inputs, active, beyond, bound, self.segment, self.lattice, influx
        return forward.Chain(drivers.log_initial, log_emission, law, *rest)

    def _value(self, chunk: Chunk, drivers: Drivers, by_site: Array) -> Float[Array, ""]:
        return pairwise_sum(jnp.where(chunk.present, by_site, 0) + drivers.log_rest)

    def _scores(self, route: Route, found: smoother.Smoothed) -> Drivers:
        """The derivative of the log-likelihood in each driver."""
        first = jnp.where(route.chunk.present[:, None], found.first, 0)
        means = route.means(found.summaries)
        return Drivers(first, means, found.input_scores, jnp.ones(len(first), means.dtype))

    def value(self, theta: Theta, chunk: Chunk) -> Float[Array, ""]:
        """The log-likelihood."""
        route = self.route(theta, chunk)
        drivers = self.drivers(theta, route)
        by_site = forward.log_likelihood(self._chain(theta, route, drivers))
        return self._value(chunk, drivers, by_site)

    def by_site(self, theta: Theta, chunk: Chunk) -> Float[Array, " site"]:
        """The log of each site's sum over paths."""
        route = self.route(theta, chunk)
        return forward.log_likelihood(self._chain(theta, route, self.drivers(theta, route)))

    def smooth(
        self, theta: Theta, route: Route, summarise: Callable[[Array], Any]
    ) -> tuple[Float[Array, ""], smoother.Smoothed]:
        """The log-likelihood, and a summary of N at each time given all the counts."""
        drivers = self.drivers(theta, route)
        found = smoother.smooth(self._chain(theta, route, drivers), summarise, 0)
        return self._value(route.chunk, drivers, found.loglik), found

    def value_and_gradient(self, theta: Theta, chunk: Chunk) -> tuple[Float[Array, ""], Theta]:
        """The log-likelihood and its gradient, from one pass each way."""
        route = self.route(theta, chunk)
        drivers, pull_back = jax.vjp(lambda at: self.drivers(at, route), theta)
        found = smoother.smooth(self._chain(theta, route, drivers), route.keep, drivers.order(1))
        return self._value(chunk, drivers, found.loglik), pull_back(self._scores(route, found))[0]

    def chain(self, chunk: Chunk) -> forward.Chain:
        """The chains of a chunk whose offsets are its whole predictors."""
        route = self.route(none := jnp.zeros(0, _dtype(chunk)), chunk)
        return self._chain(none, route, self.drivers(none, route))

    def scores(self, chunk: Chunk) -> ChunkScores:
        """The likelihood of such a chunk, and its gradient."""
        none = jnp.zeros(0, _dtype(chunk))

        def drive(offsets: Any) -> tuple[Array, Array, Array]:
            route = self.route(none, chunk._replace(offsets=offsets))
            log_initial, strengths, _, log_rest = self.drivers(none, route)
            return log_initial, route.emitted(strengths), log_rest

        (*_, log_rest), pull_back = jax.vjp(drive, chunk.offsets)
        route = self.route(none, chunk)
        drivers = self.drivers(none, route)
        found = smoother.smooth(self._chain(none, route, drivers), route.keep, drivers.order(1))
        moves, through = jax.vjp(
            functools.partial(self._moves, route), self._each_input(none, chunk)
        )
        by_input = found.input_scores
        if moves is not None:
            means = route.means(found.summaries)[..., 0]
            (by_input,) = through(_Moves(means, by_input, jnp.ones_like(log_rest)))
        assert by_input is not None
        first = jnp.where(chunk.present[:, None], found.first, 0)
        (slopes,) = pull_back((first, route.weights(found.summaries), jnp.ones_like(log_rest)))
        steps = dict(zip(sorted(chunk.step_columns), jnp.moveaxis(by_input, 2, 0), strict=True))
        by_site = jnp.where(chunk.present, found.loglik, 0) + log_rest
        return ChunkScores(by_site.sum(), by_site, slopes, steps, found.lost, found.occupied)

    def _lasting(self, chunk: Chunk) -> list[int]:
        """The coefficients that act after the first period. No other needs a tangent backwards."""
        lasting = {*chunk.step_columns, *(g for g, x in chunk.offsets.items() if x.ndim > 1)}
        return [i for name, a, b in self.spans if name in lasting for i in range(a, b)]

    def responses(
        self,
        theta: Theta,
        chunk: Chunk,
        tilt: Float[Array, "time site"],
        quantity: Quantity,
        summarise: Callable[[Array], Any],
    ) -> tuple[Float[Array, ""], smoother.Smoothed, Responses]:
        """`smooth`, with a quantity's posterior at each time and site and how its mean moves.

        The `tilt` weights a sum of the quantity. It joins the coefficients as a multiple of that
        sum in the log-likelihood, so a mean's slope in it is the covariance with that sum.
        """
        route, size = self.route(theta, chunk, quantity), len(theta)
        slopes, drivers = _with_jacobian(
            lambda at: self.drivers(at[:size], route, at[size] * tilt), jnp.pad(theta, (0, 1))
        )
        carried, statistics = np.array([*self._lasting(chunk), size]), route.statistics()
        every = _tangents(statistics, slopes, np.arange(size + 1))
        found = smoother.smooth(
            self._chain(theta, route, drivers),
            lambda chance: (route.keep(chance), summarise(chance)),
            drivers.order(2),
            _tangents(statistics, slopes, carried),
            forward.Onward(every, slopes.log_initial.swapaxes(1, 2)),
        )
        assert found.statistics_ahead is not None and found.statistics_behind is not None
        # On either route, the quantity is the last statistic.
        kept, summaries = found.summaries
        within = route.bends(kept)[:, :, -1]
        moves = (within[..., None] * slopes.strengths).sum(axis=2)
        moves += found.statistics_behind[..., -1]
        moves = moves.at[..., carried].add(found.statistics_ahead[..., -1])
        mean, variance = route.means(kept)[..., -1], within[..., -1]
        own = Responses(mean, variance, moves[..., :-1], moves[..., -1])
        return self._value(chunk, drivers, found.loglik), found._replace(summaries=summaries), own

    def derivatives(self, theta: Theta, chunk: Chunk, with_means: bool = False) -> Derivatives:
        """The log-likelihood with its gradient and Hessian."""
        route, carried = self.route(theta, chunk), np.array(self._lasting(chunk), dtype=int)
        drive = functools.partial(self.drivers, route=route)
        slopes, drivers = _with_jacobian(drive, theta)
        tangents = _tangents(route.statistics(), slopes, carried)
        chain = self._chain(theta, route, drivers)
        found = smoother.smooth(chain, route.keep, drivers.order(2), tangents)

        scores = self._scores(route, found)
        direct, gradient = _with_jacobian(lambda at: jax.vjp(drive, at)[1](scores)[0], theta)
        hessian = direct + _score_covariance(
            found, route.bends(found.summaries), scores, slopes, carried
        )
        value = self._value(chunk, drivers, found.loglik)
        animals = route.animals(found.summaries)[: None if with_means else 0]
        by_site = found.lost, found.occupied, found.loglik, animals
        return Derivatives(value, gradient, hessian, *by_site)


def _with_jacobian(function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    """A function's Jacobian and its value, from one evaluation."""
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(at)  # type: ignore[no-any-return]


def _tangents(statistics: Array, slopes: Drivers, which: np.ndarray) -> forward.Tangents:
    own = jax.tree.map(lambda x: x[..., which].swapaxes(2, 3), (slopes.strengths, slopes.inputs))
    return forward.Tangents(statistics, *own)


def _dtype(chunk: Chunk) -> Any:
    return chunk.offsets["abundance"].dtype


def _score_covariance(
    found: smoother.Smoothed, bends: Array, scores: Drivers, slopes: Drivers, carried: np.ndarray
) -> Float[Array, "coef coef"]:
    """The Hessian of the sum over paths in the drivers, taken through their slopes in `theta`."""

    def through(slope: Array, matrix: Array | None) -> Array:
        """A (time, site, source, coef) slope, mixed over its sources."""
        assert matrix is not None
        return (matrix[..., None] * slope[:, :, None]).sum(axis=3)

    # Each row is one source of variation, paired with itself and with all that comes after it.
    sources = [slopes.log_initial, slopes.strengths]
    itself = [scores.log_initial[..., None] * slopes.log_initial, through(slopes.strengths, bends)]
    by_site = itself[0].sum(axis=1)
    if slopes.inputs is not None and scores.inputs is not None:
        sources.append(slopes.inputs)
        itself.append(through(slopes.inputs, found.input_bends))
        by_site = by_site + (scores.inputs[..., None] * slopes.inputs).sum(axis=(0, 2))
    ahead = (found.initial_ahead, found.statistics_ahead, found.inputs_ahead)
    after = [x.swapaxes(-1, -2) for x in ahead if x is not None]
    placed = np.eye(by_site.shape[1], dtype=by_site.dtype)[carried]
    half = -by_site.T @ by_site / 2
    for source, own, later in zip(sources, itself, after, strict=True):
        rows = (tuple(range(source.ndim - 1)),) * 2
        half += jnp.tensordot(source, own, rows) / 2 + jnp.tensordot(source, later, rows) @ placed
    return half + half.T


class Chunks(eqx.Module):
    """A whole open likelihood: for each width of grid, its chunks stacked along a first axis."""

    groups: tuple[tuple[Open, Chunk], ...]

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        values = [
            jax.lax.map(functools.partial(_value, model, theta=theta), chunks)
            for model, chunks in self.groups
        ]
        return pairwise_sum(jnp.concatenate(values))


@jax.custom_jvp
def _value(model: Open, chunk: Chunk, theta: Theta) -> Float[Array, ""]:
    return model.value(theta, chunk)


@_value.defjvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    model, chunk, theta = primals
    value, gradient = model.value_and_gradient(theta, chunk)
    return value, (gradient * tangents[2]).sum()
