"""The likelihood in each unit's own few random effects.

However many effects there are, one site meets only some: its own, its observers', its years'. Each
gets a slot there. Units are independent, so moving one slot at all of them at once gives a column
of every unit's Hessian, and the number of passes does not grow with the sites or the levels.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxmix._errors import ModelError
from jaxmix._hardware import settings
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.mixed.precision import Partition
from jaxmix._likelihood.mixed.terms import level_matrix
from jaxmix._likelihood.surface import Surface, sites_of_units, units_of_rows

Slots = Float[np.ndarray, "unit slot"]

_MOST_SLOTS, _MOST_ENTRIES = 500, 200_000_000
# Central differences of an exact gradient over this step are good to about nine digits.
_STEP = 1e-4
_STEP_IN_SINGLE = 2e-2  # four digits, in float32


def _step() -> float:
    return _STEP_IN_SINGLE if settings.single() else _STEP


class Slope(NamedTuple):
    """The log-likelihood at given effects, with its gradient."""

    by_unit: Float[np.ndarray, " unit"]
    by_slot: Slots
    by_row: dict[str, np.ndarray]
    lost: Float[np.ndarray, " unit"]


class Local:
    """A surface as a function of `theta` and the slots. A slot moves its predictor by about 1."""

    def __init__(self, binding: Binding, surface: Surface) -> None:
        self.binding, self.surface, self.coefficients = binding, surface, binding.coefficients
        self.owners, self.units = units_of_rows(binding), len(sites_of_units(binding))
        effects, taken, keys = self.coefficients.effects, np.zeros(self.units, dtype=int), []
        for effect in effects:
            rows, width = np.flatnonzero(effect.valid), len(effect.loadings.slopes)
            owner, level = self.owners[effect.group.name][rows], effect.loadings.level[rows]
            codes = owner * np.int64(len(effect.levels)) + level
            pairs, pair = np.unique(codes, return_inverse=True)
            unit, level = np.divmod(pairs, len(effect.levels))
            rank = np.arange(len(unit)) - np.searchsorted(unit, unit)
            keys.append((rows, pair, unit, level, taken[unit] + rank * width))
            taken += width * np.bincount(unit, minlength=self.units)
        self.taken, self.width = taken, int(taken.max())
        if self.width > _MOST_SLOTS or self.units * self.width**2 > _MOST_ENTRIES:
            raise ModelError(
                f"One site meets {self.width:,} random effects, which is too many to integrate "
                "out at this size. Drop a term, or group its levels."
            )

        size = self.units * self.width
        self._to_rows: dict[str, Any] = {}
        picks = []
        for effect, (rows, pair, unit, level, slot) in zip(effects, keys, strict=True):
            slopes, name = np.asarray(effect.loadings.slopes)[:, rows], effect.group.name
            each = np.arange(len(slopes))[:, None]
            slots = unit * self.width + slot + each
            scale = np.sqrt((slopes**2).mean(axis=1))[:, None]
            scale[scale == 0] = 1
            shape = (len(effect.valid), size)
            own = _matrix(slopes / scale, rows, slots[:, pair], shape)
            self._to_rows[name] = self._to_rows[name] + own if name in self._to_rows else own
            picks.append(
                _matrix(scale, slots, level * len(each) + each, (size, effect.loadings.own))
            )
        self._picks = picks
        self._to_slots = {name: x.T.tocsr() for name, x in self._to_rows.items()}

        def touches(pick: Any, spare: int) -> Any:
            found = sparse.coo_array(pick)
            shape = (self.units, pick.shape[1] + spare)
            return _matrix(np.ones(1), found.row // self.width, found.col, shape)

        spare = [x.loadings.size - x.loadings.own for x in effects]
        touched = sparse.hstack(list(map(touches, picks, spare)), format="csr")
        terms = [range(x.draws.start, x.draws.start + x.loadings.own) for x in effects]
        self.partition = Partition(touched, terms, self.width)

    def reach(self, theta: Vector) -> sparse.csr_array:
        """The matrix from the standard normal draws to the slots."""
        effects = zip(self._picks, self.coefficients.effects, strict=True)
        parts = [pick @ level_matrix(x.loadings, theta[x.span]) for pick, x in effects]
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    def predictors(self, theta: Vector, slots: Slots) -> dict[str, np.ndarray]:
        """Each group's linear predictor."""
        eta = self.coefficients.linear(theta)
        return eta | {name: eta[name] + x @ slots.ravel() for name, x in self._to_rows.items()}

    def __call__(self, theta: Vector, slots: Slots) -> Slope:
        """The likelihood."""
        return next(self.each([(theta, slots, 0)]))

    def each(self, jobs: Iterable[tuple[Vector, Slots, int]]) -> Iterator[Slope]:
        """The same at several places, perhaps without the units of fewer than so many slots."""
        arguments = (
            (self.predictors(theta, slots), self.taken >= least if least > self._fewest else None)
            for theta, slots, least in jobs
        )
        for by_unit, by_row, lost in self.surface.each(arguments):
            by_slot = sum(x @ by_row[name] for name, x in self._to_slots.items())
            yield Slope(by_unit, np.reshape(by_slot, (self.units, self.width)), by_row, lost)

    @functools.cached_property
    def _fewest(self) -> int:
        return int(self.taken.min())

    def either_side(
        self, theta: Vector, slots: Slots, moves: Iterable[tuple[Any, Any, int]]
    ) -> Iterator[tuple[Slope, Slope]]:
        """`each`, ahead of and behind a place, for moves of `theta` and of the slots."""
        found = self.each(
            (theta + side * step, slots + side * shift, least)
            for step, shift, least in moves
            for side in (1, -1)
        )
        return zip(found, found, strict=True)

    def curvature(self, theta: Vector, slots: Slots) -> Float[np.ndarray, "unit slot slot"]:
        """The negative Hessian of each unit's log-likelihood."""
        moves = ((0, x, least) for least, x in enumerate(_step() * np.eye(self.width), 1))
        columns = [b.by_slot - a.by_slot for a, b in self.either_side(theta, slots, moves)]
        found = np.stack(columns, axis=2) / (2 * _step())
        return np.asarray((found + found.swapaxes(1, 2)) / 2)

    def _change(self, ahead: Slope, behind: Slope) -> Vector:
        change = {name: x - behind.by_row[name] for name, x in ahead.by_row.items()}
        return self.coefficients.pulled_back(change)

    def mixed(self, theta: Vector, slots: Slots, along: Slots) -> Vector:
        """How the gradient in `theta` changes along a move of the slots."""
        step = _step() / max(np.abs(along).max(), 1e-300)
        (sides,) = self.either_side(theta, slots, [(0, step * along, 0)])
        return self._change(*sides) / (2 * step)

    def pulls(
        self, theta: Vector, slots: Slots
    ) -> tuple[Float[np.ndarray, "slot fixed"], Float[np.ndarray, "fixed fixed"]]:
        """How the gradients in every slot and fixed coefficient change with each of the latter."""
        size = self.coefficients.n_fixed
        by_slot, by_fixed = np.zeros((slots.size, size)), np.zeros((size, size))
        moves = ((x, 0, 0) for x in _step() * np.eye(len(theta))[:size])
        for i, (ahead, behind) in enumerate(self.either_side(theta, slots, moves)):
            by_slot[:, i] = (ahead.by_slot - behind.by_slot).ravel()
            by_fixed[:, i] = self._change(ahead, behind)[:size]
        return by_slot / (2 * _step()), by_fixed / (2 * _step())

    def shared_levels(self) -> np.ndarray | None:
        """Each unit's one draw, or -1, if the likelihood is a product of single integrals."""
        (effect, *others), level = self.coefficients.effects, np.full(self.units, -1)
        if others or self.width != 1 or effect.basis is not None:
            return None
        found = sparse.coo_array(self._picks[0])
        level[found.row] = found.col
        return level

    def describe(self, unit: int) -> str:
        """A unit in the user's labels."""
        binding = self.binding
        conditional = binding.model.abundance is None
        return (binding.counts._describe_row if conditional else binding.origins.describe)(unit)


def _matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (x.ravel() for x in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
