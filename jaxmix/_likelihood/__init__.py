"""Binds a model to data, giving arrays and one pure function."""

from jaxmix._errors import ModelError
from jaxmix._hardware import cluster
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.conditional_engine import ConditionalEngine
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._likelihood.open_engine import OpenEngine


def engine_for(
    binding: Binding, max_abundance: int | None, repeated: bool = False, nodes: int | None = None
) -> Engine:
    """The engine that suits a bound model. `repeated` says that many like it will be needed."""
    cluster.exchanged((repr(max_abundance), repr(nodes)), None)
    if binding.coefficients.effects:
        return MixedEngine(binding, max_abundance, engine_for, nodes)
    if nodes is not None:
        raise ModelError("nodes= is for integrating out a random effect, and this model has none.")
    if binding.model.abundance is None:
        return ConditionalEngine(binding, max_abundance)
    if binding.model.dynamics is None:
        return ClosedEngine(binding, max_abundance)
    return OpenEngine(binding, max_abundance, repeated)
