"""Fast, exact N-mixture models: animal abundance from counts that miss some animals.

import jaxmix as jm

counts = jm.read_counts("counts.csv")
model = jm.Model(abundance=jm.Poisson("~ elev"), detection=jm.Binomial("~ date"))
print(jm.fit(model, counts).summary())
"""

import importlib as _importlib
import typing as _typing

from jaxmix import tracks
from jaxmix._bayes.criteria import Elpd
from jaxmix._bayes.factor import Factor, numpyro_factor
from jaxmix._bayes.posterior import Posterior
from jaxmix._bayes.priors import Natural
from jaxmix._bayes.sample import sample
from jaxmix._data import (
    Counts,
    Detections,
    read_bbs,
    read_counts,
    read_detections,
    read_species,
    survey_design,
)
from jaxmix._errors import (
    ClusterError,
    ConfigError,
    DataError,
    DataWarning,
    FitWarning,
    FormulaError,
    FormulaWarning,
    JaxmixError,
    JaxmixWarning,
    MemoryBudgetError,
    ModelError,
    SamplingWarning,
    TruncationWarning,
)
from jaxmix._estimators import (
    SingingRate,
    SingingTimes,
    chao,
    correct_for_availability,
    jackknife,
    lee_chao,
    removal_by_site,
    singing_rate,
    singing_times,
)
from jaxmix._hardware.cluster import Cluster
from jaxmix._hardware.joining import join_cluster
from jaxmix._hardware.report import Devices, devices, using
from jaxmix._inference.bootstrap import bootstrap
from jaxmix._inference.compare import compare
from jaxmix._inference.evaluate import Likelihood, likelihood, loglik
from jaxmix._inference.fit import fit
from jaxmix._inference.many import fit_many
from jaxmix._inference.select import select
from jaxmix._inference.simulate import simulate
from jaxmix._inference.study import study
from jaxmix._output import write_tables
from jaxmix._parts import (
    Autoregressive,
    BetaBinomial,
    Binomial,
    CaptureHistory,
    Constant,
    Coverage,
    DependentObservers,
    Distance,
    DistanceRemoval,
    Exponential,
    Gompertz,
    Leslie,
    Model,
    NegativeBinomial,
    NoTrend,
    Poisson,
    PoissonMixture,
    PresenceAbsence,
    Removal,
    Ricker,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from jaxmix._results.bootstrap import Bootstrap
from jaxmix._results.chi_square import ChiSquare
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.fits import Fits
from jaxmix._results.forecast import Forecast
from jaxmix._results.model_set import Selection
from jaxmix._results.study import Study
from jaxmix._saving import load

if _typing.TYPE_CHECKING:
    from jaxmix import plots

__version__ = "0.1.0"

__all__ = [
    "Autoregressive",
    "BetaBinomial",
    "Binomial",
    "Bootstrap",
    "CaptureHistory",
    "ChiSquare",
    "Cluster",
    "ClusterError",
    "ConfigError",
    "Constant",
    "Counts",
    "Coverage",
    "DataError",
    "DataWarning",
    "DependentObservers",
    "Detections",
    "Devices",
    "Distance",
    "DistanceRemoval",
    "Elpd",
    "Estimate",
    "Exponential",
    "Factor",
    "Fit",
    "FitWarning",
    "Fits",
    "Forecast",
    "FormulaError",
    "FormulaWarning",
    "Gompertz",
    "JaxmixError",
    "JaxmixWarning",
    "Leslie",
    "Likelihood",
    "MemoryBudgetError",
    "Model",
    "ModelError",
    "Natural",
    "NegativeBinomial",
    "NoTrend",
    "Poisson",
    "PoissonMixture",
    "Posterior",
    "PresenceAbsence",
    "Removal",
    "Ricker",
    "SamplingWarning",
    "Selection",
    "SingingRate",
    "SingingTimes",
    "Study",
    "TruncationWarning",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "bootstrap",
    "chao",
    "compare",
    "correct_for_availability",
    "devices",
    "fit",
    "fit_many",
    "jackknife",
    "join_cluster",
    "lee_chao",
    "likelihood",
    "load",
    "loglik",
    "numpyro_factor",
    "plots",
    "read_bbs",
    "read_counts",
    "read_detections",
    "read_species",
    "removal_by_site",
    "sample",
    "select",
    "simulate",
    "singing_rate",
    "singing_times",
    "study",
    "survey_design",
    "tracks",
    "using",
    "write_tables",
]


if not _typing.TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> object:
        """`plots` is imported on first use."""
        if name != "plots":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _importlib.import_module("jaxmix.plots")

    def __dir__() -> list[str]:
        return sorted({*globals(), "plots"})
