"""One replicate through its years: births and deaths, counts and collars."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmix._errors import ModelError
from jaxmix._kernels.walk import Walkers
from jaxmix.tracks._geo import courses
from jaxmix.tracks._geo.system import Points
from jaxmix.tracks._simulator import triangles
from jaxmix.tracks._simulator.arena import Arena
from jaxmix.tracks._simulator.scenario import MOST_ANIMALS, MOST_PLACES, Scenario


class Season(NamedTuple):
    """What is kept of a year. Places are in cells."""

    sizes: Int[np.ndarray, " walker"]
    resident: np.ndarray
    middle: Points
    counted: Int[np.ndarray, " transect"]  # among the locations
    first_days: Int[np.ndarray, " transect"]  # from 0
    crossings: Int[np.ndarray, " transect"]
    collared: Int[np.ndarray, " collar"]
    fixes: Float[np.ndarray, "2 place collar"]
    paths: Float[np.ndarray, "2 place walker"] | None


class Population:
    """A walker is an animal, or a group that moves as one."""

    def __init__(
        self, arena: Arena, scenario: Scenario, weights: np.ndarray, seed: int, number: int
    ) -> None:
        # With a stream of their own, the animals do not depend on how they are surveyed.
        self._life, self._survey = (np.random.default_rng([seed, number, i]) for i in (5, 6))
        self._arena, self._scenario, field = arena, scenario, None
        if scenario.clustering:
            field = arena.field(self._life, scenario.clustering, scenario.cluster_range)
        count = max(round(scenario.animals / scenario.group_size), 1)
        self._places = arena.scatter(self._life, count, weights, field)
        self._sizes = self._new_sizes(count)
        self.triangles = triangles.place(arena, scenario, weights, self._survey)
        self.seasons: list[Season] = []

    def _new_sizes(self, count: int) -> np.ndarray:
        return 1 + self._life.poisson(self._scenario.group_size - 1, count)

    def set_out(self) -> Walkers:
        """The walkers of a new year."""
        scenario, random = self._scenario, self._life
        if self.seasons and scenario.turnover:
            left = random.poisson(random.lognormal(0, scenario.growth_sd), len(self._sizes))
            most = 2 * min(MOST_ANIMALS, MOST_PLACES // (scenario.season * scenario.steps_per_day))
            if left.sum() > most:
                raise ModelError(
                    f"The population has grown past {most:,}. Start with fewer animals, or lower "
                    "growth_sd."
                )
            parent = np.repeat(np.arange(len(left)), left)
            is_new = np.diff(parent, prepend=-1) == 0
            self._sizes = np.where(is_new, self._new_sizes(len(parent)), self._sizes[parent])
            self._places = self._places[parent]
        count = len(self._sizes)
        heading = (2 * np.pi * random.random(count)).astype(np.float32)
        self._resident = random.random(count) < scenario.residents
        keys = random.integers(2**32, size=(2, count), dtype=np.uint32)
        x, y = self._places.T
        return Walkers(keys, x, y, np.cos(heading), np.sin(heading), self._resident)

    def arrive(self, ends: Points, paths: np.ndarray, keep: bool) -> None:
        """Survey the year's paths."""
        scenario, random, arena, sizes = self._scenario, self._survey, self._arena, self._sizes
        centres, bearings = self.triangles
        counted = np.sort(random.choice(len(centres), scenario.transects, replace=False))
        first_days = random.integers(scenario.season - scenario.days + 1, size=len(counted))
        corners = courses.corners(centres[counted], scenario.length, bearings[counted])
        corners = (corners - arena.corner) / arena.cell
        found = triangles.crossings(
            paths, sizes, corners, first_days, scenario.days, scenario.steps_per_day
        )
        # The first groups to be met when animals are caught at random.
        collared = np.sort(np.argsort(random.exponential(1 / sizes))[: scenario.collars])
        middle = paths[:, paths.shape[1] // 2].T.copy()
        kept = paths[..., collared], paths.copy() if keep else None
        self.seasons.append(
            Season(sizes, self._resident, middle, counted, first_days, found, collared, *kept)
        )
        self._places = ends
