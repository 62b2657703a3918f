"""Binds a model to data, giving arrays and one pure function.

`bind` makes a `Binding` of a model and its data, and `engine_for` picks the `Engine` that computes
with it. These words have one meaning throughout:

    theta        the coefficients, in the standardised coordinates of `coefficients`
    eta          the linear predictors, by the name of their group
    population   whatever has an N: a site, or a site in a period
    origin       whatever the abundance part describes: a population, or an open model's site
    marks        what a protocol's cells mean, such as each band's edges
    tilt         a multiple of N added to a log-likelihood, whose derivatives are then N's moments
    spread       a coefficient that is an SD, a correlation or a range of random effects
    block        some closed populations that are worked on together
    chunk        the same for the sites of an open model

The files, in the order in which to read them:

    binding       bind, binding, units, tally, slots, designs, coefficients, recount
    bounds on N   reach
    detection     observer, visits, capacity
    closed        closed_engine, packing, blocks, closed, tiled, closed_posterior
    open          open_engine, series, bounds, planner, runner, open, emission, open_posterior
    conditional   conditional_engine, conditional
    effects       surface, open_surface, mixed, secant, latent
    hardware      shards, footprint, own_code
"""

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
    cluster.require_same(max_abundance=max_abundance, nodes=nodes)
    if binding.coefficients.effects:
        return MixedEngine(binding, max_abundance, engine_for, nodes)
    if nodes is not None:
        raise ModelError("nodes= is for integrating out a random effect, and this model has none.")
    if binding.model.abundance is None:
        return ConditionalEngine(binding, max_abundance)
    if binding.model.dynamics is None:
        return ClosedEngine(binding, max_abundance)
    return OpenEngine(binding, max_abundance, repeated)
