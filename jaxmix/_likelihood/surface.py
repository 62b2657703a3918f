"""A likelihood in its linear predictors, row by row, with its gradient in each.

That is all that random effects and a sampler need of a model. The likelihood is a sum over
independent units: closed populations, the sites of an open model, or the rows of a conditional one.
"""

import abc
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmix._compile import Resident, flattened, hot, placed
from jaxmix._hardware import layout, memory
from jaxmix._kernels.special import pairwise_sum
from jaxmix._likelihood import conditional, packing
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.blocks import places_of, rows_by_level
from jaxmix._likelihood.closed import Closed
from jaxmix._likelihood.conditional import Conditional
from jaxmix._likelihood.engine import checked_bound
from jaxmix._pickles import filling

_Data = Array | np.ndarray
Eta = Mapping[str, Float[_Data, " _row"]]
Places = Mapping[str, Int[_Data, "..."]]  # rows of each predictor, with -1 for padding

# On a small survey a call costs more than its work, so one call takes several sets of predictors.
_ROWS_AT_ONCE, _MOST_AT_ONCE = 1 << 15, 21
_COPIES = 50  # of the data, in the working memory of one set


class Scores(NamedTuple):
    """A likelihood at some predictors."""

    by_unit: Float[Any, " unit"]
    slopes: dict[str, Any]  # of the whole log-likelihood, on each predictor's rows
    lost: Float[Any, " unit"]  # the posterior mass of N beyond the bound


def gathered(xp: Any, eta: Eta, places: Places) -> dict[str, Any]:
    """The predictors at some places, and zero on padding."""
    return {name: xp.where(at < 0, 0, xp.asarray(eta[name])[at]) for name, at in places.items()}


def scattered(values: Array, places: Any, size: int) -> Array:
    """Values added up by their places, without those on padding."""
    at = jnp.where(places < 0, size, places).ravel()
    return jnp.zeros(size, values.dtype).at[at].add(values.ravel(), mode="drop")


class Pure(eqx.Module):
    """The likelihood with its data, as a pure function."""

    units: int = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, eta: Eta) -> Scores:
        """The likelihood at these predictors."""

    @property
    @abc.abstractmethod
    def widest(self) -> int | None:
        """The largest bound on N, or None for an exact sum."""


@jax.custom_jvp
def total(pure: Pure, eta: Eta) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood, for autodiff to take one derivative of; and the mass that it loses."""
    by_unit, _, lost = pure(eta)
    return pairwise_sum(by_unit), lost.sum()


@total.defjvp
def _total_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    by_unit, slopes, lost = primals[0](primals[1])
    change = sum((x * tangents[1][name]).sum() for name, x in slopes.items())
    return (pairwise_sum(by_unit), lost.sum()), (change, jnp.zeros((), lost.dtype))


@final
class PureClosed(Pure):
    """Closed populations."""

    likelihood: Closed  # without its columns and offsets
    places: Places
    members: Int[_Data, "block site"]

    @property
    def widest(self) -> int | None:
        return None if self.likelihood.bound is None else int(self.likelihood.bound)

    def __call__(self, eta: Eta) -> Scores:
        by_site, slopes, lost = self.likelihood.each(
            lambda each: self.likelihood.scores(*each),
            (gathered(jnp, eta, self.places), self.likelihood.blocks),
        )
        slopes = {x: scattered(slopes[x], at, len(eta[x])) for x, at in self.places.items()}
        by_unit, lost = (scattered(x, self.members, self.units) for x in (by_site, lost))
        return Scores(by_unit, slopes, lost)


@final
class PureConditional(Pure):
    """The animals that were seen. The pairs follow the likelihood's two sums."""

    likelihood: Conditional
    places: tuple[Places, Places]
    constants: Float[_Data, " unit"]

    @property
    def widest(self) -> None:
        return None

    def __call__(self, eta: Eta) -> Scores:
        by_unit, slopes = jnp.asarray(self.constants), jax.tree.map(jnp.zeros_like, dict(eta))
        for (term, rows), places in zip(self.likelihood.sums(), self.places, strict=True):

            def of_block(each: tuple, term: Any = term) -> tuple[Array, Any]:
                value, pull_back = jax.vjp(functools.partial(term, each[1]), each[0])
                return value, pull_back(jnp.ones_like(value))[0]

            value, own = self.likelihood.each(of_block, (gathered(jnp, eta, places), rows))
            by_unit += scattered(value, rows.row, self.units)
            slopes = {x: slopes[x] + scattered(own[x], places[x], len(eta[x])) for x in slopes}
        return Scores(by_unit, slopes, 0 * by_unit)


class Surface(Protocol):
    """The likelihood behind methods that take and give NumPy arrays."""

    ceiling: int  # the largest N that a grid may reach

    def __call__(self, eta: Eta, only: np.ndarray | None = None) -> Scores:
        """The likelihood, on the bounds as they stand. Units not among `only` may be left out."""

    def each(self, jobs: Iterable[tuple[Eta, np.ndarray | None]]) -> Iterator[Scores]:
        """The same for several sets of arguments, of which few are held at once."""

    def settle(self, eta: Eta, narrowing: bool = False) -> bool:
        """Make the bounds on N wide enough here, and say whether that changed them."""

    def cover(self, etas: list[Eta]) -> None:
        """Make the bounds just wide enough for these, and for all that were covered before."""

    def pure(self, room: float = 1.25) -> Pure:
        """The likelihood, on bounds this much wider than those that it has been found to need."""

    def bounds(self) -> Int[np.ndarray, " unit"]:
        """How far each unit's sum may go as things stand."""

    def widen(self, least: Int[np.ndarray, " unit"]) -> None:
        """Keep the bounds at least so wide from now on."""

    def widest(self) -> int | None:
        """The largest bound in use, or None for an exact sum."""


@functools.partial(hot, tuning="small")
def _scores(pure: Pure, etas: Eta, count: Any) -> Scores:
    return layout.mapped(pure, etas, _COPIES * memory.stored_bytes(pure), count)  # type: ignore[no-any-return]


class Direct:
    """A `Surface` with no bounds to choose."""

    def __init__(self, pure: Pure, ceiling: int) -> None:
        self._pure, self.ceiling, self._resident = pure, ceiling, Resident()

    __setstate__ = filling(_resident=lambda _: Resident())

    def __call__(self, eta: Eta, only: np.ndarray | None = None) -> Scores:
        return next(self.each([(eta, only)]))

    def each(self, jobs: Iterable[tuple[Eta, np.ndarray | None]]) -> Iterator[Scores]:
        argument, etas = self._resident(lambda: flattened(placed(self._pure))), (x for x, _ in jobs)
        for first in etas:
            size = min(max(_ROWS_AT_ONCE // sum(map(len, first.values())), 1), _MOST_AT_ONCE)
            own = [first, *itertools.islice(etas, size - 1)]
            stacked = {name: np.zeros((size, len(x))) for name, x in first.items()}
            for name, x in stacked.items():
                x[: len(own)] = [eta[name] for eta in own]
            by_unit, slopes, lost = _scores(argument, stacked, len(own))
            for i in range(len(own)):
                yield Scores(by_unit[i], {name: x[i] for name, x in slopes.items()}, lost[i])

    def settle(self, eta: Eta, narrowing: bool = False) -> bool:
        return False

    def cover(self, etas: list[Eta]) -> None:
        pass

    def pure(self, room: float = 1.25) -> Pure:
        return self._pure

    def bounds(self) -> Int[np.ndarray, " unit"]:
        return np.full(self._pure.units, self.ceiling)

    def widen(self, least: Int[np.ndarray, " unit"]) -> None:
        pass

    def widest(self) -> int | None:
        return self._pure.widest


def closed_surface(binding: Binding, max_abundance: int | None, drawing: bool = False) -> Direct:
    """The surface of closed populations. For `drawing` N, those without counts have a place too."""
    bound = checked_bound(binding, max_abundance, packing.LARGEST_BOUND)
    # A block's search for N runs as far as its largest population needs.
    options: Any = {"unsurveyed": True, "block": 16} if drawing else {"repeated": True}
    likelihood, members, units = packing.pack(binding, bound, **options)
    blocks = likelihood.blocks._replace(columns={}, offsets={})
    places = places_of(binding.coefficients.predictors, rows_by_level(binding, members))
    pure = PureClosed(units, eqx.tree_at(lambda x: x.blocks, likelihood, blocks), places, members)
    return Direct(pure, packing.ceiling(binding) if bound is None else bound)


def conditional_surface(binding: Binding, by_row: bool) -> Direct:
    """The surface of single animals. Those that are alike share a unit, unless it is `by_row`."""
    found = conditional.pack(binding, merged=not by_row)
    predictors = binding.coefficients.predictors
    places = [places_of(predictors, {"visit": x.row}) for x in (found.animals, found.kinds)]
    bare = [x._replace(columns={}, offsets={}) for x in (found.animals, found.kinds)]
    likelihood = eqx.tree_at(lambda x: [x.animals, x.kinds], found, bare)
    constants = conditional.constants(binding)
    pure = PureConditional(len(binding.used), likelihood, (places[0], places[1]), constants)
    return Direct(pure, 0)


def sites_of_units(binding: Binding) -> Int[np.ndarray, " unit"]:
    """The site that each unit belongs to."""
    return binding.counts._site if binding.model.abundance is None else binding.origins.site


def units_of_rows(binding: Binding) -> dict[str, Int[np.ndarray, " _row"]]:
    """The unit of each row of each predictor, in a binding whose visits are not merged."""
    conditional = binding.model.abundance is None
    origin = np.arange(len(binding.origins))
    by_level = {
        "visit": np.arange(len(binding.used)) if conditional else binding.origins.of_row,
        "population": origin,
        "survey": origin if binding.steps is None else binding.populations.site,
        "step": origin if binding.steps is None else binding.steps.site,
    }
    return {
        name: np.resize(by_level[p.group.level], len(p.used))
        for name, p in binding.coefficients.predictors.items()
    }
