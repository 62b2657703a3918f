"""Draws of N given the counts, at given linear predictors."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmix._arguments import tails
from jaxmix._compile import compiled
from jaxmix._kernels import forward, grid, tiles
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.observer import Observer
from jaxmix._likelihood.open_surface import PureOpen
from jaxmix._likelihood.surface import Pure, PureClosed, closed_surface, gathered, scattered
from jaxmix._parts import Abundance, Dynamics

# Predictors with a first axis for the sets of them.
Etas = Mapping[str, Float[np.ndarray, "set _row"]]

_FURTHEST = 1 << 24
_CELLS = 1 << 19


class Animals(NamedTuple):
    """Draws of each population's N; NaN where the model cannot say."""

    all: Float[np.ndarray, "set copy population"]
    exposed: Float[np.ndarray, "set copy population"] | None  # under coverage


def _search(log_chance: Callable[[Array], Array], luck: Array, last: Any) -> Array:
    """The first N at which the chances have added up to `luck`, which is (set, copy, site)."""

    def add(state: tuple) -> tuple:
        tile, total, below, _ = state
        chance = jnp.exp(log_chance(tiles.values_of(tile, luck.dtype)))
        sums = total[..., None] + jnp.cumsum(jnp.broadcast_to(chance, (*luck.shape, tiles.TILE)), 3)
        # Rounding can leave a sum just short of its luck, so it also ends once it has died away.
        alive = (sums[..., -1] < luck) & ((total < 0.999) | (sums[..., -1] > total + 1e-13))
        return tile + 1, sums[..., -1], below + (sums < luck[..., None]).sum(axis=3), alive.any()

    start = jnp.zeros((), int), 0 * luck, 0 * luck, jnp.array(True)
    found = jax.lax.while_loop(lambda x: x[3] & (x[0] * tiles.TILE <= last), add, start)
    return jnp.where(found[1] < 0.999 * luck, jnp.nan, found[2])


@functools.partial(compiled, static_argnames="copies")
def _closed(pure: PureClosed, etas: Any, keys: PRNGKeyArray, copies: int) -> list[Array]:
    """Draws of N and, under coverage, then of the exposed animals: each (set, copy, population)."""
    model, last = pure.likelihood, _FURTHEST

    def of_block(each: tuple) -> list[Array]:
        places, block, members = each
        eta, present = jax.vmap(lambda x: gathered(jnp, x, places))(etas), members >= 0
        exposed = jax.vmap(model.exposed)(eta)
        logliks = jax.vmap(lambda x: model.tilted(x, block, 0 * x["abundance"]))(exposed)

        def uniform(key: Array, member: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(key, member), (2, copies))

        luck = jax.vmap(jax.vmap(uniform, (None, 0), 2), (0, None), 1)(keys, members)
        luck = jnp.where(present[None, None, None], luck, 0)

        def met(n: Array, own: Any, loglik: Array) -> Array:
            emission = model.observer.log_emission(own, block.records, block.surveyed, n)
            possible = n >= block.records.total.max(axis=0)[:, None]
            possible &= True if model.bound is None else n <= model.bound
            found = model.abundance._log_pmf(own, n.T).T + emission.sum(axis=0) - loglik[:, None]
            return jnp.where(possible, found, -jnp.inf)[None]

        first = _search(lambda n: jax.vmap(met, (None, 0, 0))(n, exposed, logliks), luck[0], last)
        if "coverage" not in eta:
            return [first]

        def whole(n: Array, own: Any, thinned: Any, known: Array) -> Array:
            split = grid.log_binomial(known[..., None], n[None], own["coverage"][None, :, None])
            prior = model.abundance._log_pmf(own, n.T).T[None]
            return prior + split - model.abundance._log_pmf(thinned, known)[..., None]

        given = eta | {"coverage": jnp.minimum(eta["coverage"], -1e-12)}, exposed, first
        return [
            _search(lambda n: jax.vmap(whole, (None, 0, 0, 0))(n, *given), luck[1], last),
            first,
        ]

    found = jax.lax.map(of_block, (pure.places, model.blocks, pure.members))
    unpack = functools.partial(scattered, places=pure.members, size=pure.units)
    return [jax.vmap(jax.vmap(unpack, 1), 1)(x) for x in found]


@functools.partial(compiled, static_argnames="copies")
def _open(pure: PureOpen, etas: Any, keys: PRNGKeyArray, copies: int) -> Array:
    """(set, copy, time, site). After a site's last count, N stays as it was."""

    def of_set(each: tuple) -> Array:
        eta, key = each
        parts = []
        for model, placed in pure.groups:

            def of_chunk(own: tuple, model: Any = model) -> Array:
                chunk, members = own
                shape = (len(chunk.active) + 1, copies)
                luck = jax.vmap(lambda i: jax.random.uniform(jax.random.fold_in(key, i), shape))
                return forward.paths(model.chain(chunk), luck(members).swapaxes(0, 1))

            found = jax.lax.map(of_chunk, (placed.filled(jnp, eta), placed.members))
            unpack = functools.partial(scattered, places=placed.members, size=pure.units)
            parts.append(jax.vmap(jax.vmap(unpack, 1), 3)(found))
        return sum(parts[1:], parts[0])

    return jax.lax.map(of_set, (etas, keys))  # type: ignore[no-any-return]


@compiled
def _exposed(
    observer: Observer, places: Any, records: Any, surveyed: Any, etas: Any, n: Array, keys: Any
) -> Float[Array, "set copy population"]:
    """Draws of the animals that coverage exposed, given N and the counts, by Gumbel's maximum."""

    def of_set(each: tuple) -> Array:
        (eta, whole, key), least = each, records.total.max(axis=0)[:, None]

        def better(tile: Array, best: tuple) -> tuple:
            m = tiles.values_of(tile, n.dtype)
            by_visit = observer.log_emission(gathered(jnp, eta, places), records, surveyed, m)
            own = by_visit.sum(axis=0)
            share = jnp.minimum(eta["coverage"], -1e-12)[None, :, None]
            weight = grid.log_binomial(m[None], whole[..., None], share) + own[None]
            weight = jnp.where((m >= least)[None] & (m[None] <= whole[..., None]), weight, -jnp.inf)
            weight += jax.random.gumbel(jax.random.fold_in(key, tile), weight.shape)
            top, place = weight.max(axis=2), m[0, weight.argmax(axis=2)]
            return jnp.maximum(top, best[0]), jnp.where(top > best[0], place, best[1])

        count = whole.max().astype(int) // tiles.TILE + 1
        return jax.lax.fori_loop(0, count, better, (0 * whole - jnp.inf, 0 * whole))[1]  # type: ignore[no-any-return]

    return jax.lax.map(of_set, (etas, n, keys))  # type: ignore[no-any-return]


@compiled
def onwards(
    parts: tuple[Abundance, Dynamics],
    initial: Mapping[str, Float[Array, "set site"]],
    steps: Mapping[str, Float[Array, "set step site"]],
    known: Float[Array, "set copy period site"],
    active: Bool[Array, "step site"],
    keys: PRNGKeyArray,
) -> Float[Array, "set copy period site"]:
    """Paths with every NaN that an active step reaches drawn from the model."""
    abundance, dynamics = parts

    def path(first: Any, later: Any, given: Array, key: Array) -> Array:
        def period(n: Array, each: tuple) -> tuple[Array, Array]:
            own, held, moves, own_key = each
            inputs, drawn = dynamics._inputs({**first, **own}, abundance), moves & jnp.isnan(held)

            def generation(i: Array, now: Array) -> Array:
                return dynamics._sample(inputs, now, jax.random.fold_in(own_key, i))

            start = jnp.where(drawn, n, 0).astype(int)
            after = jax.lax.fori_loop(0, dynamics.generations, generation, start)
            n = jnp.where(drawn, after, jnp.where(jnp.isnan(held), n, held))
            return n, n

        drawn = abundance._sample(first, jax.random.fold_in(key, 0))
        n = jnp.where(jnp.isnan(given[0]), drawn, given[0])
        each = later, given[1:], active, jax.random.split(jax.random.fold_in(key, 1), len(active))
        return jnp.concatenate([n[None], jax.lax.scan(period, n, each)[1]])

    def of_set(each: tuple) -> Array:
        own = jax.random.split(each[3], known.shape[1])
        return jax.vmap(path, (None, None, 0, 0))(each[0], each[1], each[2], own)

    return jax.lax.map(of_set, (initial, steps, known, keys))  # type: ignore[no-any-return]


@compiled
def unsurveyed(abundance: Abundance, eta: Any, key: PRNGKeyArray) -> Array:
    """A draw of N at places without counts."""
    return abundance._sample(eta, key)


def keys_for(seed: int, stream: int, numbers: np.ndarray) -> PRNGKeyArray:
    """A key for each numbered set, which no other set's number or size changes."""
    words = [np.random.SeedSequence([seed, stream, int(i)]).generate_state(2) for i in numbers]
    return jax.random.wrap_key_data(jnp.asarray(np.array(words)), impl="threefry2x32")


def initial_predictors(binding: Binding, etas: Etas) -> dict[str, np.ndarray]:
    """The abundance part's predictors, tamed at the sites that lack them."""
    return {
        g.name: np.where(binding.reach >= 0, etas[g.name], 0) for g in binding.abundance._groups()
    }


def batch(binding: Binding, copies: int) -> int:
    """How many sets to work on at once."""
    return int(np.clip(_CELLS // (16 * copies * min(len(binding.origins), 512)), 1, 32))


class Latent:
    """Draws N. The bounds of an open model's `pure` must hold at the predictors."""

    def __init__(self, binding: Binding, pure: Pure, bound: int | None) -> None:
        self.binding = binding
        if not isinstance(pure, PureOpen):
            pure = closed_surface(binding, bound, drawing=True).pure()
        self._pure = jax.device_put(pure)

    def __call__(self, etas: Etas, seed: int, numbers: np.ndarray, copies: int = 1) -> Animals:
        binding, keys = self.binding, keys_for(seed, 0, numbers)
        if binding.model.dynamics is None:
            found = [
                np.where(binding.known, x, np.nan)
                for x in _closed(self._pure, dict(etas), keys, copies=copies)
            ]
            if (coverage := binding.coefficients.predictors.get("coverage")) is None:
                return Animals(found[0], None)
            return Animals(found[0], np.where(coverage.valid, found[1], np.nan))
        dynamics, sites = binding.model.dynamics, len(binding.origins)
        known = np.asarray(_open(self._pure, dict(etas), keys, copies=copies))
        known = known[:, :, :: dynamics.generations]
        period, active = np.arange(known.shape[2])[:, None], binding.active
        if (binding.reach > binding.last).any():
            steps = {
                g.name: np.where(
                    active, etas[g.name].reshape(len(keys), sites, -1).swapaxes(1, 2), 0
                )
                for g in dynamics._groups()
            }
            parts = binding.abundance._without_formulas(), dynamics._without_formulas()
            known = np.where(period <= binding.last, known, np.nan)
            initial, keys = initial_predictors(binding, etas), keys_for(seed, 1, numbers)
            known = np.asarray(onwards(parts, initial, steps, known, active, keys))
        animals = np.where(
            binding.known, known.swapaxes(2, 3).reshape(len(keys), copies, -1), np.nan
        )
        if (coverage := binding.coefficients.predictors.get("coverage")) is None:
            return Animals(animals, None)
        exposed = _exposed(
            *self._visits, dict(etas), np.nan_to_num(animals), keys_for(seed, 4, numbers)
        )
        return Animals(animals, np.where(binding.known & coverage.valid, exposed, np.nan))

    @functools.cached_property
    def _visits(self) -> tuple[Any, ...]:
        """What `_exposed` needs of an open model's counts."""
        binding, rows = self.binding, self.binding.rows
        places = {p.group.name: p.places(rows) for p in binding.visit_predictors}
        return Observer.of(binding), places, binding.tally.records(rows), rows >= 0


def described(draws: Float[np.ndarray, "draw population"], level: float) -> dict[str, np.ndarray]:
    """The `mode`, `lower` and `upper` of each population's draws."""
    # The mode is the longest run of equal draws. SciPy's would load all of `scipy.stats`.
    ordered = np.sort(draws, axis=0)
    place = np.arange(len(ordered))[:, None]
    starts = np.where(np.diff(ordered, axis=0, prepend=-1) != 0, place, 0)
    longest = (place - np.maximum.accumulate(starts, axis=0)).argmax(axis=0)
    ends = np.quantile(draws, tails(level), axis=0, method="inverted_cdf")
    mode = np.where(np.isnan(ends[0]), np.nan, ordered[longest, np.arange(draws.shape[1])])
    return {"mode": mode, "lower": ends[0], "upper": ends[1]}
