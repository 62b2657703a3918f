"""Binds a model to data, giving arrays and one pure function."""

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.conditional_engine import ConditionalEngine
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.open_engine import OpenEngine


def engine_for(binding: Binding, max_abundance: int | None) -> Engine:
    """The engine that suits a bound model."""
    if binding.model.abundance is None:
        return ConditionalEngine(binding, max_abundance)
    kind = ClosedEngine if binding.model.dynamics is None else OpenEngine
    return kind(binding, max_abundance)
