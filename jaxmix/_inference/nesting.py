"""Likelihood-ratio tests between fits of which one is a special case of the other."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmix._parts import (
    BetaBinomial,
    Binomial,
    NegativeBinomial,
    Poisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import USABLE

# Parts that become another at the limit of one more group.
_WITHIN = {
    (Poisson, NegativeBinomial),
    (Poisson, ZeroInflatedPoisson),
    (Poisson, ZeroInflatedNegativeBinomial),
    (NegativeBinomial, ZeroInflatedNegativeBinomial),
    (ZeroInflatedPoisson, ZeroInflatedNegativeBinomial),
    (Binomial, BetaBinomial),
}


def _options(fit: Fit) -> list[tuple[type, dict[str, Any]]]:
    """Each part's kind, and those of its options that bear on the likelihood."""
    idle = ("unit", "length_unit", "orders", "adjustment", "truncation")
    return [
        (
            type(part),
            {
                f.name: getattr(part, f.name)
                for f in dataclasses.fields(part)
                if f.metadata.get("static") and f.name not in idle
            },
        )
        for part in fit.model._all_parts()
        if part is not fit.model.coverage
    ]


def _reach(fit: Fit, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A group's linear predictor where the likelihood reads it, and how it can move."""
    solution = fit._solution
    p, binding = solution.coefficients.predictors[name], solution.binding
    moves = solution.coefficients.free(solution.fixed)[p.span].T @ p.columns
    table = np.vstack([p(solution.theta), moves])
    if p.pattern is not None:
        return table[0][at := p.places(np.flatnonzero(binding.used))], table[1:, at]
    return table[0, p.used], table[1:, p.used]


def _spans(big: Fit, small: Fit, name: str) -> bool:
    """Whether the larger model can give a group any values that the smaller one can."""
    (value, moves), (own, own_moves) = _reach(big, name), _reach(small, name)
    if own.shape[-1] != value.shape[-1] or any(
        a > b for a, b in zip(own.shape, value.shape, strict=True)
    ):
        return False
    wanted = np.concatenate(
        [(own - value)[None], np.broadcast_to(own_moves, (len(own_moves), *value.shape))]
    )
    wanted, moves = (x.reshape(len(x), value.size).T for x in (wanted, moves))
    left = wanted - moves @ np.linalg.lstsq(moves, wanted, rcond=1e-9)[0]
    return bool(np.abs(left).max() < 1e-6)


def _limits(big: Fit, small: Fit) -> list[int] | None:
    """The sizes of the groups whose limits make `big` into `small`; None if it cannot be."""
    ours, theirs = _options(small), _options(big)
    if len(ours) != len(theirs) or small.n_parameters >= big.n_parameters:
        return None
    if not all(a == b or (a[0], b[0]) in _WITHIN for a, b in zip(ours, theirs, strict=True)):
        return None
    own, whole = (x._solution.coefficients.predictors for x in (small, big))
    if not (set(own) <= set(whole) and all(_spans(big, small, name) for name in own)):
        return None
    return [len(p.terms) for name, p in whole.items() if name not in own and name != "adjustment"]


def tests(fits: Mapping[Any, Fit], inflation: float) -> pd.DataFrame:
    """Each fit against the largest of the others that lies within it, the best if several do."""
    usable = {name: fit for name, fit in fits.items() if fit.status in USABLE}
    order = sorted(usable, key=lambda name: (-fits[name].n_parameters, -fits[name].loglik))
    rows: list[tuple[Any, ...]] = []
    for name, big in fits.items():
        nested = ((x, _limits(big, fits[x])) for x in (order if name in usable else ()))
        within, limits = next((pair for pair in nested if pair[1] is not None), (None, None))
        if limits is None:
            rows.append((None, np.nan, np.nan, np.nan))
            continue
        df = big.n_parameters - fits[within].n_parameters
        statistic = max(2 * (big.loglik - fits[within].loglik), 0) / inflation
        p_value = chdtrc(df, statistic)
        # One coefficient at its limit ends there half of the time (Self & Liang 1987).
        if limits == [1]:
            p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
        rows.append((within, statistic, df, p_value))
    table = pd.DataFrame(rows, columns=["against", "lr", "df", "p_value"])
    return table.assign(against=pd.Series([row[0] for row in rows], dtype=object))
