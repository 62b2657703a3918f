"""Users' files, frames and arrays, read and checked once. This layer knows no JAX."""

from jaxmix._data.bbs import read_bbs
from jaxmix._data.cells import CellTable
from jaxmix._data.counts import Counts
from jaxmix._data.design import survey_design
from jaxmix._data.detections import Detections
from jaxmix._data.levels import Level
from jaxmix._data.newdata import read_newdata
from jaxmix._data.read import read_counts
from jaxmix._data.read_animals import read_detections
from jaxmix._data.sources import read_table
from jaxmix._data.species import read_species
from jaxmix._data.table import Table
from jaxmix._data.values import Values

__all__ = [
    "CellTable",
    "Counts",
    "Detections",
    "Level",
    "Table",
    "Values",
    "read_bbs",
    "read_counts",
    "read_detections",
    "read_newdata",
    "read_species",
    "read_table",
    "survey_design",
]
