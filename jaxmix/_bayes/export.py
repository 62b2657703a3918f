"""A posterior as ArviZ holds one, in its 0.x and its 1.x releases alike."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._bayes.nuts import Trace
from jaxmix._likelihood.mixed.terms import Effect


def arviz() -> Any:
    """The library, without its notice of coming changes, which is not for jaxmix's users."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

    return arviz


def _labels(index: pd.Index) -> list[Any]:
    return [":".join(map(str, x)) if isinstance(x, tuple) else x for x in index.tolist()]


def to_arviz(
    trace: Trace,
    step: float,
    names: pd.Index,
    terms: Sequence[tuple[Effect, np.ndarray]],
    pointwise: pd.DataFrame | None,
) -> Any:
    """Each coefficient is a variable, and each random slope one with a value for each level."""
    posterior = {name: trace.coef[..., i].copy() for i, name in enumerate(names)}
    coords: dict[str, list[Any]] = {}
    dims = {}

    def axis(name: str, index: pd.Index) -> list[str]:
        labels = _labels(index)
        while name in ("chain", "draw", "counts") or coords.setdefault(name, labels) != labels:
            name += "_"
        return [name]

    statistics = {
        "diverging": trace.diverging,
        "energy": trace.energy,
        "lp": -trace.potential,
        "acceptance_rate": trace.acceptance,
        "n_steps": trace.steps,
        "tree_depth": np.ceil(np.log2(trace.steps + 1)).astype(int),
        "step_size": np.full(trace.steps.shape, step),
    }
    groups = {"posterior": posterior, "sample_stats": {k: x.copy() for k, x in statistics.items()}}
    if pointwise is not None:
        groups["log_likelihood"] = {"counts": np.array(pointwise).reshape(*trace.steps.shape, -1)}
        dims["counts"] = axis(str(pointwise.columns.name), pointwise.columns)
    for effect, values in terms:
        for i, slope in enumerate(effect.names):
            name = f"{effect.group.name}[{slope}|{effect.term.label}]"
            posterior[name], dims[name] = values[..., i], axis(effect.term.label, effect.levels)
    library = arviz()
    if library.__version__.startswith("0."):
        return library.from_dict(**groups, coords=coords, dims=dims)
    return library.from_dict(groups, coords=coords, dims=dims)
