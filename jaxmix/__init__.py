"""Fast, exact N-mixture models: animal abundance from counts that miss some animals.

import jaxmix as jm

counts = jm.read_counts("counts.csv")
model = jm.Model(abundance=jm.Poisson("~ elev"), detection=jm.Binomial("~ date"))
print(jm.fit(model, counts).summary())
"""

from jaxmix._data import Counts, Detections, read_bbs, read_counts, read_detections
from jaxmix._errors import (
    ConfigError,
    DataError,
    DataWarning,
    FitWarning,
    FormulaError,
    FormulaWarning,
    JaxmixError,
    JaxmixWarning,
    ModelError,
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
from jaxmix._inference.compare import compare
from jaxmix._inference.evaluate import Likelihood, likelihood, loglik
from jaxmix._inference.fit import fit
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
from jaxmix._results.chi_square import ChiSquare
from jaxmix._results.estimate import Estimate
from jaxmix._results.fit import Fit
from jaxmix._results.forecast import Forecast

__version__ = "0.1.0"

__all__ = [
    "Autoregressive",
    "BetaBinomial",
    "Binomial",
    "CaptureHistory",
    "ChiSquare",
    "ConfigError",
    "Constant",
    "Counts",
    "Coverage",
    "DataError",
    "DataWarning",
    "DependentObservers",
    "Detections",
    "Distance",
    "DistanceRemoval",
    "Estimate",
    "Exponential",
    "Fit",
    "FitWarning",
    "Forecast",
    "FormulaError",
    "FormulaWarning",
    "Gompertz",
    "JaxmixError",
    "JaxmixWarning",
    "Likelihood",
    "Model",
    "ModelError",
    "NegativeBinomial",
    "NoTrend",
    "Poisson",
    "PoissonMixture",
    "PresenceAbsence",
    "Removal",
    "Ricker",
    "SingingRate",
    "SingingTimes",
    "TruncationWarning",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "chao",
    "compare",
    "correct_for_availability",
    "fit",
    "jackknife",
    "lee_chao",
    "likelihood",
    "loglik",
    "read_bbs",
    "read_counts",
    "read_detections",
    "removal_by_site",
    "singing_rate",
    "singing_times",
]
