"""The libraries of the `tracks` extra."""

import importlib
from typing import Any

from jaxmix._errors import ConfigError


def need(name: str) -> Any:
    """A module of the extra."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise ConfigError(
            f"Regions, rasters and projections need {name.partition('.')[0]}, which is not "
            "installed. Install jaxmix with its extra: pip install '.[tracks]' in its clone."
        ) from None
