"""The parts that a model is built from, each defined once with its density and its sampler."""

from jaxmix._parts.abundance import (
    Abundance,
    NegativeBinomial,
    Poisson,
    PoissonMixture,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from jaxmix._parts.detection import Binomial, Detection
from jaxmix._parts.dynamics import (
    Autoregressive,
    Constant,
    Dynamics,
    Exponential,
    Gompertz,
    NoTrend,
    Ricker,
    Trend,
)
from jaxmix._parts.model import Model
from jaxmix._parts.part import Group, Link, Part, Predictors

__all__ = [
    "Abundance",
    "Autoregressive",
    "Binomial",
    "Constant",
    "Detection",
    "Dynamics",
    "Exponential",
    "Gompertz",
    "Group",
    "Link",
    "Model",
    "NegativeBinomial",
    "NoTrend",
    "Part",
    "Poisson",
    "PoissonMixture",
    "Predictors",
    "Ricker",
    "Trend",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
