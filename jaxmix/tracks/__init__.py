"""Density from animal tracks that cross snow transects (Jousimo and Ovaskainen 2016).

from jaxmix import tracks

surveys = tracks.read_surveys("triangles.csv")
print(tracks.estimate(surveys, method="temporal", daily_distance=10.6).by_year())
"""

from jaxmix.tracks._collars.distance import daily_distance
from jaxmix.tracks._collars.selection import habitat_weights
from jaxmix.tracks._density.estimate import estimate
from jaxmix.tracks._density.maps import DensityMap
from jaxmix.tracks._density.result import Density
from jaxmix.tracks._evaluation.evaluate import evaluate
from jaxmix.tracks._evaluation.scores import Evaluation
from jaxmix.tracks._geo.habitat import Habitat, HabitatWeights
from jaxmix.tracks._geo.rasters import read_habitat
from jaxmix.tracks._geo.region import Region, read_region
from jaxmix.tracks._simulator.landscape import simple_region, simulate_habitat
from jaxmix.tracks._simulator.result import Simulation
from jaxmix.tracks._simulator.scenario import Scenario
from jaxmix.tracks._simulator.simulate import simulate
from jaxmix.tracks._tables.gps import Fixes, read_gps
from jaxmix.tracks._tables.read_surveys import read_surveys
from jaxmix.tracks._tables.surveys import Surveys

__all__ = [
    "Density",
    "DensityMap",
    "Evaluation",
    "Fixes",
    "Habitat",
    "HabitatWeights",
    "Region",
    "Scenario",
    "Simulation",
    "Surveys",
    "daily_distance",
    "estimate",
    "evaluate",
    "habitat_weights",
    "read_gps",
    "read_habitat",
    "read_region",
    "read_surveys",
    "simple_region",
    "simulate",
    "simulate_habitat",
]
