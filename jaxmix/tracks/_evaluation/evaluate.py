"""`evaluate`: simulate, estimate by each method, and keep the estimates beside the truth."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmix import _batches
from jaxmix._arguments import positive_number, whole_number
from jaxmix._compile import lone_verb, verb
from jaxmix._errors import FitWarning, JaxmixError, ModelError, counted, suggestion, warn
from jaxmix._hardware import cluster
from jaxmix._hardware.settings import Precision, single
from jaxmix._inference import journal
from jaxmix.tracks._collars.distance import daily_distance
from jaxmix.tracks._collars.selection import habitat_weights
from jaxmix.tracks._density.estimate import METHODS, estimate
from jaxmix.tracks._density.result import Density
from jaxmix.tracks._evaluation.scores import COLUMNS, LEVELS, Evaluation
from jaxmix.tracks._geo.rasters import read_habitat
from jaxmix.tracks._geo.region import read_region
from jaxmix.tracks._simulator import scenario as scenarios_
from jaxmix.tracks._simulator.arena import Arena
from jaxmix.tracks._simulator.result import Simulation
from jaxmix.tracks._simulator.scenario import Scenario, scenario_of
from jaxmix.tracks._simulator.simulate import Simulator

_FORMAT = "jaxmix-track-study"
_MOST_AT_ONCE = 4  # replicates, whose fits take far longer than their walks


class _Method(NamedTuple):
    method: str
    priors: Any = None
    weighted: bool = True


_METHODS = {
    "fmp": _Method("fmp"),
    "temporal_tight": _Method("temporal", "tight"),
    "temporal": _Method("temporal"),
    "spatiotemporal": _Method("spatiotemporal"),
}
USUAL_METHODS = tuple(_METHODS)
_METHODS |= {f"{name}_unweighted": _Method(name, None, False) for name in METHODS}


@lone_verb
def evaluate(
    scenarios: Any = scenarios_.NAMES,
    *,
    seed: int,
    replicates: int = 50,
    methods: Any = USUAL_METHODS,
    region: Any = None,
    habitat: Any = None,
    cell: float = 100.0,
    path: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
    **changes: Any,
) -> Evaluation:
    """Score the methods on simulated populations, as Jousimo and Ovaskainen (2016) do.

    Each replicate's daily distance, and its habitat weights if the animals have preferences, are
    estimated from its own collars. Without collars, the scenario's own values are used.

    Args:
        scenarios: A scenario as for `simulate`, a list of names, or a mapping of your own names to
            scenarios.
        seed: Replicate i of a scenario is that of `simulate` with this seed.
        replicates: How many populations to simulate in each.
        methods: Any of `"fmp"`, `"temporal"`, `"temporal_tight"` and `"spatiotemporal"`. After any
            but the tight one, `"_unweighted"` ignores habitat, and runs only where that matters.
        region: As in `simulate`.
        habitat: As in `simulate`. The map is for the scenarios with preferences.
        cell: The side in km of the squares over which a map is compared with the true numbers.
        path: A file that keeps each replicate as it finishes. A study goes on from what is there.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: For both `simulate` and `estimate`.
        **changes: Settings of `Scenario`, for all the scenarios.
    """
    plan = planned(scenarios, seed, replicates, methods, region, habitat, cell, changes, precision)
    return plan.run(path, progress, precision=precision)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `evaluate`, checked."""

    scenarios: Mapping[Any, Scenario]
    simulators: list[Simulator]
    methods: list[list[str]]  # by scenario
    seed: int
    replicates: int
    cell: float

    @verb
    def run(
        self, path: Any, progress: bool | None, *, precision: Precision | None = None
    ) -> Evaluation:
        cluster.require_same(
            scenarios=list(self.scenarios.values()),
            methods=self.methods,
            region=[_digest(x.arena) for x in self.simulators],
            seed=self.seed,
            cell=self.cell,
            precision=(single(), self.simulators[0].exact),
        )
        with journal.Journal(path, self._settings, self._read, _FORMAT) as kept:
            records = kept.fill(
                len(self.scenarios), self.replicates, self._batches, progress, apart=True
            )
        found = Evaluation(self.scenarios, self.methods, records)
        if failed := [x for each in records for r in each for x in r["fits"] if x["fault"]]:
            warn(
                f"{counted(len(failed), 'fit')} failed. The first: {failed[0]['fault']}", FitWarning
            )
        return found

    def _settings(self) -> Any:
        places = [_digest(x.arena) for x in self.simulators]
        found = [list(self.scenarios.values()), self.methods, places, self.seed, self.cell]
        return found + ["float64"] * self.simulators[0].exact

    def _read(self, record: dict[str, Any]) -> dict[str, Any]:
        years = list(self.scenarios.values())[record["case"]].years
        fits = [
            {name: journal.numbers(fit[name], years) for name in COLUMNS}
            | {"fault": fit["fault"] + ""}
            for fit, _ in zip(record["fits"], self.methods[record["case"]], strict=True)
        ]
        return {"animals": journal.numbers(record["animals"], years), "fits": fits}

    def _batches(self, case: int, numbers: list[int]) -> Iterator[Any]:
        size = min(self.simulators[case].batch_size(len(numbers)), _MOST_AT_ONCE)
        for span in _batches.spans(len(numbers), size):
            yield functools.partial(self._work, case, numbers[span.start : span.stop])

    def _work(self, case: int, numbers: list[int]) -> list[dict[str, Any]]:
        return [
            {"case": case, "replicate": number, "animals": x.truth["animals"].tolist()}
            | {"fits": self._fits(x, self.methods[case], number)}
            for number, x in zip(numbers, self.simulators[case](numbers), strict=True)
        ]

    def _fits(self, simulation: Simulation, names: list[str], number: int) -> list[dict[str, Any]]:
        seed, found = int(np.random.default_rng([self.seed, number, 10]).integers(2**62)), []
        known = functools.cache(lambda: _from_collars(simulation, seed))
        for method, priors, weighted in (_METHODS[x] for x in names):
            try:
                distance, weights = known()
                given: Any = {"region": simulation.region, "habitat": weights if weighted else None}
                given |= {"method": method, "daily_distance": distance, "priors": priors}
                given |= {"precision": "float32" if single() else "float64"}
                found.append(
                    self._scored(estimate(simulation.surveys, **given, seed=seed), simulation)
                )
            except JaxmixError as error:
                nothing = [math.nan] * simulation.scenario.years
                found.append(dict.fromkeys(COLUMNS, nothing) | {"fault": str(error)})
        return found

    def _scored(self, density: Density, simulation: Simulation) -> dict[str, Any]:
        years, found = simulation.truth.index, dict[str, Any]()
        for name, level in LEVELS.items():
            table = density.by_year(level=level).reindex(years)
            found |= {f"{x}_{name}": table[f"total_{x}"].tolist() for x in ("lower", "upper")}
        found |= {"total": table["total"].tolist(), "rank_correlation": [math.nan] * len(years)}
        if len(density._years) == len(years):
            found["rank_correlation"] = _rank_correlations(density, simulation, self.cell)
        return found | {"fault": "" if density.converged else density.message}


def planned(
    scenarios: Any,
    seed: Any,
    replicates: Any,
    methods: Any,
    region: Any,
    habitat: Any,
    cell: Any,
    changes: Mapping[str, Any],
    precision: Precision | None = None,
) -> Plan:
    if not isinstance(scenarios, Mapping):
        given = list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
        scenarios = {x if isinstance(x, str) else i: x for i, x in enumerate(given, 1)}
    for name in scenarios:
        if not isinstance(name, str | int | float):
            raise ModelError(f"A scenario's name is text or a number, not {name!r}.")
    chosen = {name: scenario_of(x, changes) for name, x in scenarios.items()}
    names = list(methods) if isinstance(methods, list | tuple) else [methods]
    for name in names:
        if not (isinstance(name, str) and name in _METHODS):
            raise ModelError(f"There is no method {name!r}. {suggestion(name, _METHODS)}")
    each = [
        [x for x in dict.fromkeys(names) if _METHODS[x].weighted or scenario.preferences]
        for scenario in chosen.values()
    ]
    if not any(each):
        raise ModelError("There is nothing to score. Give a scenario, and a method that suits it.")
    count, side = whole_number("replicates", replicates), positive_number("cell", cell)
    region = None if region is None else read_region(region)
    habitat = None if habitat is None else read_habitat(habitat)
    simulators = [Simulator(x, region, habitat, seed, precision) for x in chosen.values()]
    if side < (least := simulators[0].arena.cell * max(simulators[0].arena.kinds.shape) / 200):
        raise ModelError(f"In this region, cell must be at least {least:.2g} km, not {side:g}.")
    return Plan(chosen, simulators, each, int(seed), count, side)


def _digest(arena: Arena) -> list[Any]:
    """A region and a map, rounded so that another machine's projection gives the same."""
    shape, habitat = arena.region.geometry, arena.habitat
    found: list[Any] = [f"{x:.5g}" for x in (shape.area, shape.length, *shape.bounds)]
    if habitat is not None:
        cells = hashlib.sha256(np.ascontiguousarray(habitat._kinds).data).hexdigest()
        found += [cells, habitat.names, [f"{x:.5g}" for x in habitat._transform.ravel()]]
    return found


def _from_collars(simulation: Simulation, seed: int) -> tuple[Any, Any]:
    """The daily distance and the habitat weights."""
    scenario, habitat = simulation.scenario, simulation.habitat
    if not scenario.collars:
        return scenario.daily_distance, habitat and habitat.weighted(scenario.preferences or {})
    gps = simulation.gps
    return daily_distance(gps), habitat and habitat_weights(gps, habitat, seed=seed)


def _rank_correlations(density: Density, simulation: Simulation, cell: float) -> list[float]:
    """Spearman's, by year, between the true and the estimated numbers in squares of the region."""
    from scipy.spatial import KDTree
    from scipy.stats import spearmanr

    (points, numbers), found = density._by_node(cell), []
    low = np.array(simulation.region.geometry.bounds[:2])
    squares, square = np.unique((points - low) // cell, axis=0, return_inverse=True)
    centres = KDTree(low + cell * (squares + 0.5))
    for year, own in zip(simulation.truth.index, numbers, strict=True):
        animals = simulation.animals(year)
        at = centres.query(animals[["x", "y"]].to_numpy())[1]
        true = np.bincount(at, animals["size"], len(squares))
        # Rounding error must not rank the equal squares of a flat map.
        mapped = (np.bincount(square, own) / own.sum()).round(10)
        varies = np.ptp(true) and np.ptp(mapped)
        found.append(float(spearmanr(true, mapped)[0]) if varies else math.nan)
    return found
