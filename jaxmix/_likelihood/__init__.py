"""Binds a model to data, giving arrays and one pure function."""

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.open_engine import OpenEngine


def engine_for(binding: Binding, max_abundance: int | None) -> Engine:
    """The engine that suits a bound model."""
    kind = ClosedEngine if binding.model.dynamics is None else OpenEngine
    return kind(binding, max_abundance)
