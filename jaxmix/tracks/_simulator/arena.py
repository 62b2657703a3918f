"""A region and its habitats as the grid that animals walk on, and random places in it."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from jaxmix._compile import placed
from jaxmix._errors import DataError, DataWarning, ModelError, warn
from jaxmix._kernels.field import Waves, spectrum
from jaxmix._kernels.walk import Ground
from jaxmix.tracks._geo.extra import need
from jaxmix.tracks._geo.habitat import Habitat
from jaxmix.tracks._geo.region import Region
from jaxmix.tracks._geo.system import Points, apart, convert, settle

# Cells along the longer side. A cell that the border touches counts as outside.
_SIDE, _LONGEST_SIDE = 4096, 8192
_BLOCKS, _WAVES = 256, 4096  # for the field of a clustered start
_MOST_TRIES = 300


@dataclasses.dataclass(frozen=True, eq=False)
class Arena:
    """Rows run northwards from the `corner`."""

    region: Region  # on the plane
    habitat: Habitat | None
    corner: Float[np.ndarray, " 2"]
    cell: float
    kinds: UInt8[np.ndarray, "row column"]  # 0 outside, and then as in the habitat map

    def kind(self, points: Points) -> np.ndarray:
        at = np.floor((points - self.corner) / self.cell).astype(np.intp)
        rows, columns = self.kinds.shape
        return np.asarray(self.kinds[at[..., 1].clip(0, rows - 1), at[..., 0].clip(0, columns - 1)])

    def in_km(self, cells: Points) -> Points:
        return self.corner + self.cell * cells.astype(float)

    @functools.lru_cache(maxsize=4)  # noqa: B019 - few arenas are ever made
    def ground(self, weights: tuple[float, ...]) -> Ground:
        return placed(Ground.of(self.kinds, np.array(weights)))

    @functools.cached_property
    def _blocks(self) -> tuple[int, Points]:
        """The size in cells of the squares that places are drawn from, and those in use."""
        size = math.ceil(max(self.kinds.shape) / _BLOCKS)
        found = self.kinds
        for axis in (0, 1):
            found = np.maximum.reduceat(found, np.arange(0, found.shape[axis], size), axis=axis)
        return size, np.argwhere(found)[:, ::-1]

    def field(self, random: np.random.Generator, variance: float, reach: float) -> np.ndarray:
        """A Matérn field of smoothness 1, at each of those squares."""
        size, blocks = self._blocks
        x, y = ((np.arange(n + 1) + 0.5) * size * self.cell for n in blocks.max(axis=0))
        waves = Waves.around(np.array([[0, 0], [x[-1], y[-1]]]), _WAVES)
        scales, rest = spectrum(np, waves.squares, 1.0, math.log(reach))
        smooth = waves.on_grid(x, y, scales * random.normal(size=len(scales)))
        own = rest * random.normal(size=len(blocks))
        return np.asarray(variance**0.5 * (smooth[blocks[:, 1], blocks[:, 0]] + own))

    def scatter(
        self, random: np.random.Generator, count: int, weights: np.ndarray, field: Any = None
    ) -> Points:
        """Places in cells, with a density of their habitat's weight times exp(field)."""
        (size, blocks), found = self._blocks, np.zeros((0, 2), np.float32)
        chances = None if field is None else np.exp(field - np.logaddexp.reduce(field))
        for attempt in range(_MOST_TRIES):
            tries = 2 * (count - len(found)) + (64 << min(attempt, 10))
            at = blocks[random.choice(len(blocks), tries, p=chances)] + random.random((tries, 2))
            at = (size * at).astype(np.float32)
            good = random.random(tries) * weights.max() < weights[self.kind(self.in_km(at))]
            if len(found := np.concatenate([found, at[good]])) >= count:
                return found[:count]
        raise ModelError("Almost none of the region has a habitat with a preference above 0.")


@functools.lru_cache(maxsize=4)
def arena_of(region: Region, habitat: Habitat | None) -> Arena:
    layers = [region._layer] if habitat is None else [region._layer, habitat._layer]
    plane, systems = settle(*layers)
    shape = region._on(systems[0], plane)
    low, high = np.reshape(shape.bounds, (2, 2))
    extent = float((high - low).max())
    cell, anchor = extent / _SIDE, low
    if habitat is not None:
        # The grid follows the map's own where it can, so that both put a place in one habitat.
        ends = np.array([[0, 0, 1], [1, 0, 1]]) @ habitat._transform.T
        ends = convert(ends, systems[1], plane)
        if np.isfinite(own := float(np.hypot(*(ends[1] - ends[0])))):
            cell, anchor = max(own / math.ceil(own / cell / 2), extent / _LONGEST_SIDE), ends[0]
    corner = anchor + cell * (np.floor((low - anchor) / cell) - 2)
    columns, rows = np.ceil((high - corner) / cell).astype(int) + 2
    kinds = _inside(shape, corner, cell, (rows, columns))
    if not kinds.any():
        raise DataError(f"Animals cannot walk in {region._name}, which is too thin or scattered.")
    if habitat is not None:
        inside, x = np.count_nonzero(kinds), corner[0] + cell * (np.arange(columns) + 0.5)
        for top in range(0, rows, 32):
            y = corner[1] + cell * (np.arange(top, min(top + 32, rows)) + 0.5)
            kinds[top : top + 32] *= habitat._at(np.stack(np.meshgrid(x, y), -1), plane, systems[1])
        if (lost := 1 - np.count_nonzero(kinds) / inside) > 0.5:
            raise apart(*layers)
        if lost > 0.01:
            warn(
                f"{lost:.0%} of {region._name} has no value in {habitat._name}, and animals keep "
                "out of that part.",
                DataWarning,
            )
        habitat = dataclasses.replace(habitat, _system=systems[1])
    return Arena(Region(shape, plane), habitat, corner, cell, kinds)


def _inside(shape: Any, corner: np.ndarray, cell: float, size: tuple[int, int]) -> np.ndarray:
    burn, affine = need("rasterio.features").rasterize, need("rasterio").Affine
    options = {"transform": affine(cell, 0, corner[0], 0, cell, corner[1]), "dtype": "uint8"}
    # The band is wider than float32's error in a position.
    border = shape.boundary.buffer(cell / 50, quad_segs=1)
    return np.asarray(
        burn([shape], size, **options) > burn([border], size, all_touched=True, **options)
    ).view(np.uint8)
