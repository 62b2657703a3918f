"""A model: one part for each question."""

import dataclasses
from typing import final

from jaxmix._errors import ModelError
from jaxmix._parts.abundance import Abundance
from jaxmix._parts.detection import Detection
from jaxmix._parts.part import Group


@final
@dataclasses.dataclass(frozen=True)
class Model:
    """How many animals there are (`abundance`), and how they were counted (`detection`).

    On counts with periods, each site and period is a population of its own.
    """

    abundance: Abundance
    detection: Detection

    def __post_init__(self) -> None:
        _require("abundance", self.abundance, Abundance, 'Poisson("~ elev")')
        _require("detection", self.detection, Detection, 'Binomial("~ date")')

    def _groups(self) -> tuple[Group, ...]:
        """Every group, with the means and detection ahead of the distribution's other groups."""
        mean, *others = self.abundance._groups()
        return (mean, *self.detection._groups(), *others)


def _require(role: str, part: object, kind: type, example: str) -> None:
    if not isinstance(part, kind):
        raise ModelError(f"{role}= takes a part such as jaxmix.{example}, but got {part!r}.")
