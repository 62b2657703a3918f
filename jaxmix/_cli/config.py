"""The config file: what it may hold, and how it is read."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import pydantic

from jaxmix._data.files import read_text
from jaxmix._errors import ConfigError, JaxmixError, suggestion


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(
                    f"there is no setting {key!r}. {suggestion(key, cls.model_fields)}"
                )
        return given


def _as_table(part: Any) -> Any:
    return {"formula": part} if isinstance(part, str) else part


# A part's `kind` and its arguments. A bare formula stands for the default kind.
PartSection = Annotated[dict[str, Any], pydantic.BeforeValidator(_as_table)]


class DataSection(_Section):
    """The counts: `file`, and the arguments of `read_counts` or, with `species`, of `read_bbs`."""

    file: str | None = None
    count: str = "count"
    site: str = "site"
    visit: str | None = None
    period: str | None = None
    encoding: str | None = None
    species: str | int | None = None
    regions: list[str | int] | None = None
    years: list[int] | None = pydantic.Field(default=None, min_length=2, max_length=2)
    require: list[str] = []


class ModelSection(_Section):
    """One model, with the options of `fit`."""

    name: str | None = None
    stage: str | None = None
    abundance: PartSection | None = None
    detection: PartSection | None = None
    dynamics: dict[str, Any] | None = None
    max_abundance: int | None = None
    start: dict[str, float] | None = None
    fixed: dict[str, float] | None = None
    restarts: int = 0


class ReportSection(_Section):
    """What is printed beside each model's summary."""

    level: float = pydantic.Field(default=0.95, gt=0, lt=1)
    summaries: bool = True
    totals: bool = True
    profile: bool = False
    grid: str | None = None
    forecast: int = pydantic.Field(default=0, ge=0)
    future: str | None = None


class Config(_Section):
    """A whole analysis."""

    title: str | None = None
    data: DataSection = DataSection()
    model: list[ModelSection] = pydantic.Field(min_length=1)
    report: ReportSection = ReportSection()

    @pydantic.field_validator("model", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, dict) else given

    @property
    def models(self) -> dict[str, ModelSection]:
        """The models by name. One without a name is numbered."""
        return {model.name or f"model {i}": model for i, model in enumerate(self.model, 1)}


def read_config(path: Path) -> Config:
    """Read and check a config file."""
    try:
        config = Config.model_validate(tomllib.loads(read_text(path, None)))
    except JaxmixError as error:
        raise ConfigError(str(error)) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path.name} is not valid TOML: {error}.") from None
    except pydantic.ValidationError as error:
        raise ConfigError(f"In {path.name}, {_first_fault(error)}") from None
    if len(config.models) < len(config.model):
        raise ConfigError(f"In {path.name}, two models have the same name. Rename one.")
    return config


def _first_fault(error: pydantic.ValidationError) -> str:
    fault = error.errors()[0]
    place = " ".join(str(x + 1) if isinstance(x, int) else x for x in fault["loc"])
    if fault["type"] == "value_error":
        return (f"under {place}, " if place else "") + str(fault["ctx"]["error"])
    if fault["type"] in ("missing", "too_short") and fault["loc"] == ("model",):
        return "there is no model. Add a [[model]] section."
    wanted = "should be a table" if fault["type"] in ("model_type", "dict_type") else fault["msg"]
    wanted = wanted.removeprefix("Input ").removeprefix("List ")
    return f"{place} {wanted}, but it is {fault['input']!r}."
