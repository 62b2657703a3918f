"""Which results are wanted of a fit, and which of them a model can give."""

import dataclasses

from jaxmix._data import Counts, Detections
from jaxmix._errors import DataError, ModelError, suggestion
from jaxmix._parts import Model, Multinomial


@dataclasses.dataclass(frozen=True)
class Wanted:
    """The settings of a report. One that is None follows `totals`, where it suits the model."""

    level: float = 0.95
    totals: bool = True
    trend: bool = False  # without the totals of every period, which take far longer
    profile: bool = False
    grid: str | None = None
    forecast: int = 0
    future: str | None = None
    exposed: bool | None = None
    density: bool | None = None
    per: str | None = None
    effective_distance: bool | None = None
    by: str | list[str] | None = None
    chi_square: bool | list[float] = False

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise ModelError(f"level should be between 0 and 1, but it is {self.level!r}.")
        if self.forecast < 0:
            raise ModelError(f"forecast should be 0 or more, but it is {self.forecast!r}.")
        if self.per is not None and self.density is False:
            raise ModelError("per is the unit of the density, but density is false.")

    @property
    def columns(self) -> list[str]:
        """The columns to give totals by."""
        return [self.by] if isinstance(self.by, str) else list(self.by or ())

    def gives(self, name: str, model: Model) -> bool:
        """Whether a result is both wanted and possible."""
        chosen = getattr(self, name)
        if chosen is None:
            chosen = self.totals or (name == "density" and self.per is not None)
        return chosen is not False and lacks(name, model) is None

    def unmet(self, models: list[Model]) -> tuple[str, str] | None:
        """A setting that suits none of the models, with what it needs."""
        for name in (
            "grid",
            "trend",
            "exposed",
            "density",
            "per",
            "effective_distance",
            "chi_square",
        ):
            needs = [lacks(name, model) for model in models]
            if getattr(self, name) not in (None, False) and all(needs):
                return name, str(needs[0])
        return None

    def check_units(self, model: Model) -> None:
        """Refuse an unknown unit of area before the fit, and not after it."""
        if self.per is not None and lacks("per", model) is None:
            model.detection._plot()._area((0.0, 1.0), self.per)

    def check_columns(self, data: Counts | Detections) -> None:
        """Refuse an unknown column likewise."""
        counts = data._counts if isinstance(data, Detections) else data
        for column in self.columns:
            if column not in counts._columns:
                advice = suggestion(column, counts._columns)
                raise DataError(f"There is no column {column!r} in {counts._source}. {advice}")


def lacks(name: str, model: Model) -> str | None:
    """What a model would need to give a result, if it cannot."""
    plot = model.detection._plot()
    if name == "grid":
        return None if model.abundance else "a model with abundance"
    if name == "trend":
        return None if model.dynamics else "a model with dynamics"
    if name == "exposed":
        return None if model.coverage else "a model with coverage"
    if name == "chi_square":
        has_cells = isinstance(model.detection, Multinomial)
        return None if has_cells else "a protocol with histories, passes or distances"
    if plot is None:
        return "a protocol with distances"
    if name in ("density", "per") and plot.transect == "line" and plot.length is None:
        return "`length`, the column of line lengths"
    return "`unit`, the unit of the distances" if name == "per" and plot.unit is None else None
