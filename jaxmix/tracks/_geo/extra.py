"""The libraries of the `tracks` extra."""

import importlib
import threading
from typing import Any

from jaxmix._errors import ConfigError

# GEOS indexes a shape on first use, without the GIL, and crashes if two threads do so at once.
# Whatever works on a shape that is shared holds this.
SHAPES_LOCK = threading.RLock()


def need(name: str) -> Any:
    """A module of the extra."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise ConfigError(
            f"Regions, rasters and projections need {name.partition('.')[0]}, which is not "
            "installed. Install jaxmix with its extra: pip install '.[tracks]' in its clone."
        ) from None
