"""A model: one part for each question."""

import dataclasses
from typing import final

from jaxmix._errors import ModelError
from jaxmix._parts.abundance import Abundance
from jaxmix._parts.detection import Detection
from jaxmix._parts.dynamics import Dynamics
from jaxmix._parts.part import Group


@final
@dataclasses.dataclass(frozen=True)
class Model:
    """How many animals there are, how they were counted, and how their number changes.

    With `dynamics`, `abundance` describes the first period. Without, on counts with periods, each
    site and period is a population of its own.
    """

    abundance: Abundance
    detection: Detection
    dynamics: Dynamics | None = None

    def __post_init__(self) -> None:
        _require("abundance", self.abundance, Abundance, 'Poisson("~ elev")')
        _require("detection", self.detection, Detection, 'Binomial("~ date")')
        if self.dynamics is not None:
            _require("dynamics", self.dynamics, Dynamics, "Exponential()")

    def _groups(self) -> tuple[Group, ...]:
        """Every group, with the means and detection ahead of the distribution's other groups."""
        mean, *others = self.abundance._groups()
        steps = () if self.dynamics is None else self.dynamics._groups()
        return (mean, *self.detection._groups(), *others, *steps)


def _require(role: str, part: object, kind: type, example: str) -> None:
    if not isinstance(part, kind):
        raise ModelError(f"{role}= takes a part such as jaxmix.{example}, but got {part!r}.")
