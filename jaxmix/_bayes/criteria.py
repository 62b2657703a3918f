"""How well a posterior predicts a site that it has not seen: WAIC and leave-one-out."""

import dataclasses
import functools
import math
import warnings
from typing import Any, final

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxmix import _batches
from jaxmix._bayes import export
from jaxmix._compile import compiled, flattened
from jaxmix._display import Caution, as_html
from jaxmix._errors import SamplingWarning, counted, listing, quoted, warn
from jaxmix._likelihood.surface import Pure, conditional_surface, sites_of_units
from jaxmix._results.ensemble import Ensemble

# The limits that Vehtari, Gelman & Gabry (2017) advise.
_PARETO_K, _VARIANCE = 0.7, 0.4


@final
@dataclasses.dataclass(frozen=True)
class Elpd:
    """The expected log predictive density, summed over sites. Higher is better.

    Attributes:
        method: "loo" or "waic".
        p: The effective number of parameters.
        pointwise: Each site's `elpd` and `p`, and for "loo" its `pareto_k`.
    """

    method: str
    elpd: float
    se: float
    p: float
    pointwise: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"elpd_{self.method} {self.elpd:.2f} (SE {self.se:.2f}), with {self.p:.1f} effective "
            f"parameters; {-2 * self.elpd:.2f} on the scale of AIC. See .pointwise."
        )

    def _repr_html_(self) -> str:
        return as_html(
            f"Expected log predictive density, by {self.method.upper()}",
            repr(self),
            Caution(text) if (text := _doubt(self)) else None,
            self.pointwise,
        )


@functools.partial(compiled, tuning="small products")
def _by_unit(pure: Pure, etas: Any) -> Any:
    """The compiler leaves out the work for the slopes."""
    return jax.lax.map(lambda eta: pure(eta).by_unit, etas)


def pointwise(sets: Ensemble) -> pd.DataFrame:
    """The log-likelihood of each site with counts, or of each animal if there is only one site."""
    binding = sets.binding
    conditional = binding.model.abundance is None
    pure = conditional_surface(binding, by_row=True).pure() if conditional else sets.pure
    owner, labels = sites_of_units(binding), binding.counts.sites
    kept = np.bincount(binding.counts._site[binding.used], minlength=len(labels)) > 0
    if conditional and kept.sum() == 1:
        owner, kept = np.arange(len(owner)), binding.used
        labels = pd.RangeIndex(len(owner), name="row")

    argument = flattened(jax.device_put(pure))

    def of_sets(numbers: np.ndarray) -> np.ndarray:
        each = np.asarray(_by_unit(argument, sets.etas(_batches.filled(numbers, sets.size))))
        return np.array([np.bincount(owner, x, len(labels))[kept] for x in each[: len(numbers)]])

    found = [table for _, table in sets.in_batches(of_sets)]
    return pd.DataFrame(np.concatenate(found), columns=labels[kept])


def _fit_of(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(logsumexp(table.to_numpy(), axis=0) - math.log(len(table)))


def _result(method: str, table: pd.DataFrame, elpd: np.ndarray, **more: np.ndarray) -> Elpd:
    p = _fit_of(table) - elpd
    by_site = pd.DataFrame({"elpd": elpd, "p": p, **more}, index=table.columns)
    found = Elpd(method, float(elpd.sum()), math.sqrt(len(p) * elpd.var()), float(p.sum()), by_site)
    if doubt := _doubt(found):
        warn(doubt, SamplingWarning)
    return found


def _doubt(found: Elpd) -> str | None:
    """Why a criterion cannot be trusted. WAIC's `p` is the variance of the log-likelihood."""
    if found.method == "waic":
        poor = found.pointwise["p"] > _VARIANCE
        fault = f"WAIC is unreliable: the log-likelihood has a variance above {_VARIANCE}"
        advice = "Use `loo`."
    else:
        poor = found.pointwise["pareto_k"] > _PARETO_K
        fault = f"LOO is unreliable: Pareto's k is above {_PARETO_K}"
        advice = "Each has much sway over the posterior, as a site with an effect of its own does."
    if not len(sites := poor.index[poor]):
        return None
    where = listing([quoted(x) for x in sites[:4]], total=len(sites))
    return f"{fault} at {counted(len(sites), 'site')} ({where}). {advice}"


def waic(table: pd.DataFrame) -> Elpd:
    """Watanabe's criterion, with the variance of the log-likelihood as its penalty."""
    return _result("waic", table, _fit_of(table) - table.to_numpy().var(axis=0))


def loo(table: pd.DataFrame, exported: Any) -> Elpd:
    """ArviZ's estimate, with its warning put in the user's labels."""
    library = export.arviz()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A coefficient that is held would make the relative efficiency NaN, so 1 stands for it.
        found = library.loo(exported, pointwise=True, reff=1.0)
    elpd = found.loo_i if hasattr(found, "loo_i") else found.elpd_i
    return _result("loo", table, np.asarray(elpd), pareto_k=np.asarray(found.pareto_k))
