"""Simulation-based calibration (Talts et al. 2018).

Draw coefficients from the prior and counts from them. If the sampler is right, each true value's
rank among the posterior's draws is uniform.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxmix import _batches
from jaxmix._arguments import whole_number
from jaxmix._bayes import priors as prior_terms
from jaxmix._bayes.sample import checked, sampled
from jaxmix._compile import verb
from jaxmix._errors import JaxmixError, MemoryBudgetError, ModelError
from jaxmix._hardware import cluster
from jaxmix._hardware.likeness import by_name
from jaxmix._hardware.settings import changed
from jaxmix._inference.progress import Counter
from jaxmix._likelihood.recount import recounted
from jaxmix._parts import Model
from jaxmix._simulation import designs
from jaxmix._simulation.simulators import Simulator

RANKS = 100  # the truth is ranked among one fewer draws


@verb
def ranks(
    model: Model,
    design: Any,
    priors: Any,
    *,
    surveys: int,
    seed: int,
    draws: int = 300,
    warmup: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each survey: the rank of each coefficient and of the total, and the divergences.

    A survey that cannot be simulated or sampled has NaN.
    """
    if model.abundance is None:
        raise ModelError("Calibration needs a model with an abundance part.")
    binding = designs.at_fitted_reach(designs.bound(model, design, None))
    coefficients, draws = binding.coefficients, whole_number("draws", draws, RANKS)
    # Without data, a default prior on a log is centred on 0.
    terms = prior_terms.read(coefficients, priors, {}, np.zeros(len(coefficients.names)))
    truths, settings = (
        terms.draw(seed, surveys),
        checked(bool(binding.coefficients.effects), seed, 1, draws, warmup, 0.8),
    )
    cluster.require_same(priors=by_name(priors), surveys=surveys, **settings._asdict())
    thetas = truths @ coefficients.inverse.T
    seeds = np.random.default_rng([seed, 6]).integers(2**62, size=surveys).tolist()

    def one(i: int) -> list[float]:
        try:
            survey = Simulator(binding, thetas[i], seed, batch_size=1)([i])
            data = recounted(binding, *survey.data(0))
            # The true values come from the prior, whose classes are in no order.
            own = settings._replace(seed=seeds[i])
            found = sampled(data, terms, {}, None, own, False, ordered=False)
        except MemoryBudgetError:
            raise
        except JaxmixError:
            return [np.nan] * (len(truths[i]) + 2)
        picks, random = found._sets.picks(RANKS - 1), np.random.default_rng(seeds[i])
        totals = found._sets.only(picks).sums(1.0 * data.known[None])[:, 0]
        true = np.nansum(survey.animals[0])
        total = (totals < true).sum() + random.integers((totals == true).sum() + 1)
        return [*(found.draws.to_numpy()[picks] < truths[i]).sum(axis=0), total, found.divergences]

    # The first goes alone, so that nothing is compiled twice.
    with changed(together=False):
        rows = {0: one(0)}
    with Counter(progress, surveys, "Surveys", 1) as counter:
        for i, row in _batches.everywhere("sbc", one, range(1, surveys), apart=True):
            rows[i + 1] = row
            counter(1)
    columns = [*coefficients.names, "total", "divergences"]
    return pd.DataFrame(
        [rows[i] for i in range(surveys)],
        pd.RangeIndex(surveys, name="survey"),
        columns,
        dtype=float,
    )


def uniformity(table: pd.DataFrame) -> pd.DataFrame:
    """For each quantity, the coverage of its central intervals and three tests of its ranks."""
    rows = {}
    for name, column in table.drop(columns="divergences").items():
        shares = (column.dropna().to_numpy() + 0.5) / RANKS
        size, away = len(shares), np.abs(shares - 0.5)
        bins = 10 if size >= 50 else 4
        counts = np.bincount((shares * bins).astype(int), minlength=bins)
        rows[name] = {
            "used": size,
            "failed": len(column) - size,
            "coverage_50": (away < 0.25).mean(),
            "coverage_90": (away < 0.45).mean(),
            "p_uniform": chdtrc(bins - 1, ((counts - size / bins) ** 2).sum() * bins / size),
            "p_bias": 2 * ndtr(-abs(shares.mean() - 0.5) * np.sqrt(12 * size)),
            "p_width": 2 * ndtr(-abs(away.mean() - 0.25) * np.sqrt(48 * size)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
