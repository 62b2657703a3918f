"""Transforms that learn from the training data: summaries, scaling, polynomials and splines.

Each fills its `state` when that is empty, and otherwise only reads it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxmix._errors import FormulaError, counted
from jaxmix._formulas.values import Basis, Floats, State

Numbers = tuple[float, ...]
_CHUNK = 1 << 16


def summary(statistic: Callable[..., Any], state: State, x: Floats, **options: Any) -> np.float64:
    if not state:
        options.pop("na_rm", None)
        known = _known(x)
        if known.size <= options.get("ddof", 0):
            raise FormulaError(f"needs more than {counted(known.size, 'known value')}.")
        state["value"] = float(statistic(known, **options))
    return np.float64(state["value"])


def scale(
    state: State, x: Floats, center: bool | float = True, scale: bool | float = True, ddof: int = 1
) -> Floats:
    if not state:
        known = _known(x)
        middle = known.mean() if center is True else center
        spread = scale or 1.0
        if scale is True:
            spread = np.sqrt(np.square(known - middle).sum() / (known.size - ddof))
            # Rounding in the mean leaves a constant with a tiny spread rather than none.
            if not 1e-14 * abs(middle) < spread < np.inf:
                raise FormulaError("cannot be scaled, because its values do not vary.")
        state.update(center=float(middle), scale=float(spread))
    return (x - state["center"]) / state["scale"]


def poly(state: State, x: Floats, degree: int = 1, raw: bool = False) -> Basis:
    if raw:
        return Basis(np.stack([x**power for power in range(1, degree + 1)]))
    if not state:
        learnt: State = {}
        TRANSFORMS["poly"](_known(x, distinct=degree + 1), degree, _state=learnt)
        if not all(0 < norm < np.inf for norm in learnt["norms2"].values()):
            raise FormulaError("overflows. Rescale its values, or lower the degree.")
        for name, by_degree in learnt.items():
            state[name] = [float(by_degree[k]) for k in range(len(by_degree))]
    return Basis(_columns(lambda part: TRANSFORMS["poly"](part, degree, _state=state).T, x, degree))


def bs(
    state: State,
    x: Floats,
    df: int | None = None,
    knots: Numbers | None = None,
    degree: int = 3,
    intercept: bool = False,
    **bounds: Any,
) -> Basis:
    """B-splines, whose outer pieces carry on beyond the boundary knots."""
    if not state:
        _place_knots(state, x, df, knots, degree + intercept, **bounds)
    lower, *inner, upper = state["knots"]

    def basis(part: Floats) -> Any:
        arguments = (None, inner, degree, intercept, lower, upper, "extend")
        return list(TRANSFORMS["bs"](part, *arguments).values())

    return Basis(_columns(basis, x, len(inner) + degree + intercept), 1 - intercept, intercept)


def ns(
    state: State,
    x: Floats,
    df: int | None = None,
    knots: Numbers | None = None,
    intercept: bool = False,
    **bounds: Any,
) -> Basis:
    """Cubic B-splines combined to have no curvature at the boundary knots, and straight beyond."""
    from scipy.interpolate import BSpline  # Slow to import, and formulaic has no such basis.

    if not state:
        _place_knots(state, x, df, knots, 1 + intercept, **bounds)
    lower, *_, upper = state["knots"]
    padded = np.pad(state["knots"], 3, mode="edge")
    kept = np.eye(len(padded) - 4)[:, 1 - intercept :]
    curvature = BSpline(padded, kept, 3)([lower, upper], nu=2)
    straight = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    spline = BSpline(padded, kept @ straight, 3)

    def basis(part: Floats) -> Any:
        inside = part.clip(lower, upper)
        return spline(inside).T + (part - inside) * spline(inside, nu=1).T

    return Basis(_columns(basis, x, straight.shape[1]), 1 - intercept, intercept)


def cubic(name: str, state: State, x: Floats, **options: Any) -> Basis:
    """mgcv's cubic regression splines: natural (`cr`) or cyclic (`cc`)."""
    if not state:
        learnt: State = {}
        known = _known(x, distinct=max(2, options.get("df", 0)))
        try:
            width = len(TRANSFORMS[name](known, **options, _state=learnt))
        except ValueError as error:
            raise FormulaError(f"cannot be built. {error}") from None
        state.update({key: np.asarray(item).tolist() for key, item in learnt.items()}, width=width)
    centred = state["constraints"] is not None
    learnt = {**state, "constraints": np.array(state["constraints"]) if centred else None}
    columns = _columns(
        lambda part: list(TRANSFORMS[name](part, _state=learnt).values()), x, state["width"]
    )
    # Unless centred, the columns sum to 1, so one must go when the model has an intercept.
    return Basis(columns, spans_intercept=not centred)


def _known(x: Floats, distinct: int = 1) -> Floats:
    """The finite values, of which so many must differ."""
    finite = np.isfinite(x)
    known = x if finite.all() else x[finite]
    if not known.size:
        raise FormulaError("has no known, finite value to learn from.")
    # The first few rows nearly always settle it.
    if distinct > 1 and len(pd.unique(known[:1000])) < distinct:
        found = len(pd.unique(known))
        if found < distinct:
            raise FormulaError(f"needs at least {distinct} distinct values, but has {found}.")
    return known


def _place_knots(
    state: State,
    x: Floats,
    df: int | None,
    knots: Numbers | None,
    least_df: int,
    boundary_knots: Numbers | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> None:
    """Put one knot at a quantile for each degree of freedom above the least."""
    known = _known(x, distinct=2)
    lower, upper = boundary_knots or (
        known.min() if lower_bound is None else lower_bound,
        known.max() if upper_bound is None else upper_bound,
    )
    inner = np.sort(knots or ())
    if df is not None:
        if df < least_df:
            raise FormulaError(f"needs df to be at least {least_df}.")
        inside = _known(known[(lower <= known) & (known <= upper)])
        inner = np.quantile(inside, np.linspace(0, 1, df - least_df + 2)[1:-1])
    if not (lower < upper and np.all((lower < inner) & (inner < upper))):
        raise FormulaError(
            f"needs its knots {inner.tolist()} to lie strictly between {lower:g} and {upper:g}. "
            "Lower df, or choose other knots."
        )
    state["knots"] = [float(knot) for knot in (lower, *inner, upper)]


def _columns(basis: Callable[[Floats], Any], x: Floats, width: int) -> Floats:
    """Evaluate a basis at the finite values, in chunks because its temporaries are many."""
    columns = np.full((width, x.size), np.nan)
    for start in range(0, x.size, _CHUNK):
        rows = start + np.flatnonzero(np.isfinite(x[start : start + _CHUNK]))
        if rows.size:
            columns[:, rows] = basis(x[rows])
    return columns
