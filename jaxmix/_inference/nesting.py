"""Likelihood-ratio tests between fits of which one is a special case of the other."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmix._errors import FitWarning, warn
from jaxmix._likelihood.coefficients import spread_link
from jaxmix._parts import (
    BetaBinomial,
    Binomial,
    Link,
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
# A climb towards a limit stops short of it by less than this, in log-likelihood.
_SHORTFALL = 1e-3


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


def _reach(fit: Fit, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A group's linear predictor, how it can move, and where the likelihood reads it."""
    solution = fit._solution
    p, binding = solution.coefficients.predictors[name], solution.binding
    at = p.used if p.pattern is None else p.places(np.flatnonzero(binding.used))
    moves = solution.coefficients.free(solution.fixed)[p.span].T @ p.columns
    return p(solution.theta)[at], moves[:, at], p.used[at]


def _within(wanted: np.ndarray, moves: np.ndarray) -> bool:
    """Whether each row of `wanted` is a combination of the rows of `moves`."""
    _, lengths, basis = np.linalg.svd(moves, full_matrices=False)
    # Columns are standardised, so anything shorter is the rounding error of a fixed coefficient.
    basis = basis[lengths > 1e-8]
    return bool(np.abs(wanted - wanted @ basis.T @ basis).max(initial=0) < 1e-6)


def _spans(big: Fit, small: Fit, name: str) -> bool:
    """Whether the larger model can give a group any values that the smaller one can."""
    if name == "adjustment":
        return _series_spans(big, small)
    (value, moves, read), (own, own_moves, _) = _reach(big, name), _reach(small, name)
    if own.shape[-1] != value.shape[-1]:
        return False
    # Either may have one slot where the other has one for each occasion or class.
    read = np.broadcast_to(read, np.broadcast_shapes(own.shape, value.shape))
    gap, own_moves, moves = (
        np.broadcast_to(x, (len(x), *read.shape))[:, read]
        for x in ((own - value)[None], own_moves, moves)
    )
    return _within(np.vstack([gap, own_moves]), moves)


def _series_spans(big: Fit, small: Fit) -> bool:
    """The same for an adjustment, whose terms go by name. One that a model lacks is held at 0."""
    terms = {x for fit in (big, small) for x in fit.coef.index if x.startswith("adjustment[")}
    theirs, ours = (
        {x: 0.0 for x in terms if x not in fit.coef} | fit.fixed for fit in (big, small)
    )
    return all(ours.get(x) == theirs[x] for x in terms if x in theirs)


def _has_limit(fit: Fit, name: str) -> bool:
    """Whether a group can go to its limit everywhere, which a fixed intercept prevents."""
    _, moves, read = _reach(fit, name)
    # Coverage goes to its limit by a slope, whatever the lengths.
    if name == "coverage":
        return bool(np.abs(moves).max(initial=0) > 1e-8)
    return _within(np.ones((1, read.sum())), moves[:, read])


def _limits(big: Fit, small: Fit) -> list[int] | None:
    """The sizes of the groups whose limits make `big` into `small`; None if it cannot be."""
    ours, theirs = _options(small), _options(big)
    if len(ours) != len(theirs) or small.n_parameters >= big.n_parameters:
        return None
    if not all(a == b or (a[0], b[0]) in _WITHIN for a, b in zip(ours, theirs, strict=True)):
        return None
    own, whole = (x._solution.coefficients.predictors for x in (small, big))
    extra = [name for name in whole if name not in own and name != "adjustment"]
    if not (set(own) <= set(whole) and all(_spans(big, small, x) for x in whole if x not in extra)):
        return None
    # The environment vanishes at coefficients of 0, which is no limit.
    if "environment" in extra:
        if any(x and name.startswith("environment[") for name, x in big.fixed.items()):
            return None
        extra.remove("environment")
    if (spreads := _extra_spreads(big, small)) is None:
        return None
    if not all(_has_limit(big, name) for name in extra):
        return None
    held = big._solution.fixed
    sizes = [len(set(range(whole[x].span.start, whole[x].span.stop)) - set(held)) for x in extra]
    return sizes + spreads


def _extra_spreads(big: Fit, small: Fit) -> list[int] | None:
    """A 1 for each SD or range that only `big` has; None unless it can match the other's terms."""

    def spreads(fit: Fit) -> dict[str, Any]:
        coefficients = fit._solution.coefficients
        return {
            name: x.term.field for x in coefficients.effects for name in coefficients.names[x.span]
        }

    ours, theirs = spreads(small), spreads(big)
    if not ours.items() <= theirs.items():
        return None
    if any(small.fixed.get(name) != x for name, x in big.fixed.items() if name in theirs):
        return None
    return [1 for name in theirs if name not in ours and spread_link(name) is Link.LOG]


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
        if big.loglik < fits[within].loglik - _SHORTFALL:
            warn(
                f"Model {name!r} fits worse than {within!r}, which is a special case of it, so it "
                "is not at its highest maximum. Fit it again with `restarts` or `start`.",
                FitWarning,
            )
        statistic = max(2 * (big.loglik - fits[within].loglik), 0) / inflation
        p_value = chdtrc(df, statistic)
        # One coefficient at its limit ends there half of the time (Self & Liang 1987).
        if limits == [1]:
            p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-6)) / 2
        rows.append((within, statistic, df, p_value))
    table = pd.DataFrame(rows, columns=["against", "lr", "df", "p_value"])
    return table.assign(against=pd.Series([row[0] for row in rows], dtype=object))
