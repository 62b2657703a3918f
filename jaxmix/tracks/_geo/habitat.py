"""A map of habitats, and how much animals favour each."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float, UInt8

from jaxmix._data.values import text_of
from jaxmix._errors import ModelError, listing, suggestion
from jaxmix.tracks._geo.system import Layer, Points, System, convert


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Habitat:
    """A grid of habitat types. `read_habitat` makes one.

    Attributes:
        names: The types, by name if they were given one and otherwise by their value in the grid.
    """

    names: tuple[Any, ...]
    _kinds: UInt8[np.ndarray, "row column"]  # 0 where the map has no value, and then the names
    _transform: Float[np.ndarray, "2 3"]  # from a column, a row and 1 to x and y
    _system: System
    _name: str = "the habitat map"

    @property
    def shares(self) -> pd.Series:
        """Each type's share of the cells that have a value."""
        counts = np.sum([np.bincount(x, minlength=len(self.names) + 1) for x in self._kinds], 0)
        return pd.Series(counts[1:] / counts[1:].sum(), self._index, name="share")

    def weighted(self, weights: Mapping[Any, float]) -> "HabitatWeights":
        """Weights that are known, as in `{"forest": 1, "field": 0.1}`, for `estimate`."""
        table = pd.DataFrame({"weight": self._in_order(weights, "weights")}, self._index)
        return HabitatWeights(table, self, table["weight"].to_numpy()[None], "They were given.")

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, name="habitat")

    @property
    def _layer(self) -> Layer:
        rows, columns = self._kinds.shape
        corners = np.array([[0, 0, 1], [columns, 0, 1], [0, rows, 1], [columns, rows, 1]])
        return Layer.of(self._name, self._system, corners @ self._transform.T)

    def _position(self, name: Any, argument: str) -> int:
        known = [text_of(x) for x in self.names]
        if text_of(name) not in known:
            raise ModelError(
                f"{argument} names {name!r}, which is no habitat of {self._name}. "
                f"{suggestion(name, known)}"
            )
        return known.index(text_of(name))

    def _in_order(self, weights: Any, argument: str) -> Float[np.ndarray, " habitat"]:
        if not isinstance(weights, Mapping | pd.Series):
            raise ModelError(f"{argument} takes a mapping such as {{'forest': 1, 'field': 0.1}}.")
        found = np.full(len(self.names), np.nan)
        for name, weight in weights.items():
            if not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
                raise ModelError(f"{argument} must be 0 or more, but {name!r} has {weight!r}.")
            found[self._position(name, argument)] = float(weight)
        if lacking := [repr(x) for x, w in zip(self.names, found, strict=True) if np.isnan(w)]:
            raise ModelError(f"{argument} has no value for {listing(lacking)} of {self._name}.")
        if not found.any():
            raise ModelError(f"{argument} must be above 0 for some habitat.")
        return found

    def _at(self, points: Points, plane: System, own: System) -> UInt8[np.ndarray, "*point"]:
        """The kind at points of a plane: 0 off the map, and then each name's position plus 1."""
        x, y = np.moveaxis(convert(points, plane, own), -1, 0)
        x, y = x - self._transform[0, 2], y - self._transform[1, 2]
        inverse = np.linalg.inv(self._transform[:, :2])
        with np.errstate(invalid="ignore"):
            column, row = (np.floor(a * x + b * y) for a, b in inverse)
        rows, columns = self._kinds.shape
        inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
        row, column = (np.where(inside, at, 0).astype(np.intp) for at in (row, column))
        return np.asarray(self._kinds[row, column] * inside)

    def __repr__(self) -> str:
        rows, columns = self._kinds.shape
        names = listing([repr(x) for x in self.names])
        return f"<Habitat of {rows:,} by {columns:,} cells, in {self._system.name}: {names}>"


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HabitatWeights:
    """Each habitat's density, relative to a reference habitat in the same neighbourhood.

    `habitat_weights` estimates them, and `Habitat.weighted` takes them as known.

    Attributes:
        table: By habitat, its `weight`. Estimates also have `lower`, `upper`, and the shares of
            steps that were `used` and `available`.
        habitat: The map.
    """

    table: pd.DataFrame
    habitat: Habitat
    _draws: Float[np.ndarray, "draw habitat"]
    _note: str

    def __repr__(self) -> str:
        return (
            f"Habitat weights. {self._note}\n{self.table.to_string(float_format='{:.3f}'.format)}"
        )
