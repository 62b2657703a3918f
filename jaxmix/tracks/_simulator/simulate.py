"""`simulate`: populations, their tracks and their collars."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmix import _batches
from jaxmix._arguments import checked_seed, whole_number
from jaxmix._compile import lone_verb
from jaxmix._errors import ModelError, counted
from jaxmix._hardware import layout, memory, settings
from jaxmix._hardware.settings import Precision
from jaxmix._inference.progress import Counter
from jaxmix.tracks._geo.habitat import Habitat
from jaxmix.tracks._geo.rasters import read_habitat
from jaxmix.tracks._geo.region import Region, read_region
from jaxmix.tracks._simulator.arena import arena_of
from jaxmix.tracks._simulator.landscape import simple_region, simulate_habitat
from jaxmix.tracks._simulator.movement import Movement
from jaxmix.tracks._simulator.population import Population
from jaxmix.tracks._simulator.result import Simulation
from jaxmix.tracks._simulator.scenario import MOST_PLACES, Scenario, scenario_of

_WALKERS_AT_ONCE = 2000  # on a CPU; they only need to fill its programs


@lone_verb
def simulate(
    scenario: str | Scenario = "A",
    *,
    seed: int,
    region: Any = None,
    habitat: Any = None,
    replicates: int | None = None,
    paths: bool = False,
    progress: bool | None = None,
    precision: Precision | None = None,
    **changes: Any,
) -> Any:
    """Simulate animals that walk all year, and winter counts of their tracks.

    Args:
        scenario: A letter from `"A"` to `"F"`, a mix such as `"BC"`, or a `Scenario`.
        seed: A replicate depends on the seed and its own number alone.
        region: As for `read_region`; by default `simple_region()`. Its border turns animals back.
        habitat: The map for a scenario with preferences; by default `simulate_habitat(region)`.
        replicates: How many populations to simulate.
        paths: Whether to keep every animal's path through each season.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: Animals walk in "float32", to within a tenth of a metre, unless this is
            "float64". The two soon part ways, so a seed gives other counts in each.
        **changes: Any settings of `Scenario`, as in `years=5`.

    Returns:
        A `Simulation`, or with `replicates` a list of them.
    """
    count = 1 if replicates is None else whole_number("replicates", replicates)
    chosen = scenario_of(scenario, changes)
    if habitat is not None and chosen.preferences is None:
        raise ModelError("These animals ignore habitat. Give preferences=, or leave habitat= out.")
    simulator, found = Simulator(chosen, region, habitat, seed, precision), list[Simulation]()
    simulator.require(count, bool(paths))
    run = functools.partial(simulator, paths=bool(paths))
    spans = _batches.spans(count, simulator.batch_size(count))
    with Counter(progress, count, "Populations") as tick:
        for batch in _batches.in_threads(run, spans, True) if len(spans) > 1 else [run(spans[0])]:
            found += batch
            tick(len(batch))
    return found[0] if replicates is None else found


@functools.lru_cache(maxsize=2)
def _usual_habitat(region: Region) -> Habitat:
    return simulate_habitat(region)


class Simulator:
    """A scenario in its region. Called with replicates' numbers, it walks them side by side."""

    def __init__(
        self, scenario: Scenario, region: Any, habitat: Any, seed: Any, precision: Precision | None
    ) -> None:
        self._seed = checked_seed(seed)
        self.exact = precision is not None and settings.read_precision(precision) == "float64"
        self._bytes = 16 if self.exact else 8  # of a place
        self._walkers = math.ceil(scenario.animals / scenario.group_size)
        self._places = self._walkers * scenario.season * scenario.steps_per_day
        if self._places > MOST_PLACES:
            raise ModelError(
                f"A season would have {self._places:,} steps, and the limit is {MOST_PLACES:,}. "
                "Lower animals, season or steps_per_day."
            )
        region = simple_region() if region is None else read_region(region)
        self._scenario, self._weights, mapped = scenario, np.array([0.0, 1.0]), None
        if scenario.preferences is not None:
            mapped = _usual_habitat(region) if habitat is None else read_habitat(habitat)
            self._weights = np.r_[0, mapped._in_order(scenario.preferences, "preferences")]
        self.arena = arena_of(region, mapped)
        if scenario.step_scale > (reach := self.arena.region.area**0.5) / 2:
            raise ModelError(
                f"Steps of {scenario.step_scale:g} km do not fit a region that is {reach:.3g} km "
                "across. Lower step_scale, or check the region's unit."
            )
        self._move = Movement(self.arena, scenario, self._weights, self.exact)

    def require(self, replicates: int, paths: bool) -> None:
        """Refuse more results than the memory budget holds."""
        years = self._scenario.years
        each = years * (
            64 * (self._walkers + self._scenario.transects) + self._bytes * self._places * paths
        )
        what = f"Keeping {counted(replicates, 'population')}{' with their paths' * paths}"
        memory.require_on_host(replicates * each, what, "Ask for fewer replicates or years.")

    def batch_size(self, replicates: int) -> int:
        most = _batches.batch_size(None, 4 * self._bytes * self._places)
        if not layout.wide():
            most = min(most, math.ceil(_WALKERS_AT_ONCE / self._walkers))
        rounds = math.ceil(replicates / most / _batches.workers())
        return math.ceil(replicates / rounds / _batches.workers())

    def __call__(self, numbers: Sequence[int], paths: bool = False) -> list[Simulation]:
        scenario = self._scenario
        each = [Population(self.arena, scenario, self._weights, self._seed, i) for i in numbers]
        for year in range(scenario.years, 0, -1):
            steps = scenario.steps_per_day * (365 if year > 1 else scenario.season)
            for population, walked in zip(
                each, self._move([x.set_out() for x in each], steps), strict=True
            ):
                population.arrive(*walked, paths)
        return [Simulation(self.arena, scenario, x) for x in each]
