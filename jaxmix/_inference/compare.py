"""Fits side by side, ranked by AIC."""

from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from jaxmix._errors import ModelError, counted
from jaxmix._likelihood.binding import Binding
from jaxmix._parts.histories import REMOVED
from jaxmix._results.fit import Fit


def compare(
    fits: Mapping[str, Fit] | Iterable[Fit], *, criterion: Literal["aic", "aicc"] = "aic"
) -> pd.DataFrame:
    """An AIC table, best first, of fits to the same counts.

    Args:
        fits: Fits by name, or a sequence of fits, which are then numbered from 0.
        criterion: What to rank and weigh by. With "aicc", `delta_aic` becomes `delta_aicc`.

    Returns:
        A row for each fit, with `n_parameters`, `loglik`, `aic`, `aicc`, `delta_aic`, the Akaike
        `weight` and `status`.
    """
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = dict(enumerate(fits)) if isinstance(fits, Iterable) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise ModelError("compare takes a list of fits, or a mapping from names to fits.")
    if criterion not in ("aic", "aicc"):
        raise ModelError(f"criterion must be 'aic' or 'aicc', but it is {criterion!r}.")
    (first, model), *rest = named.items()
    for name, fit in rest:
        if difference := _difference(model._solution.binding, fit._solution.binding):
            raise ModelError(
                f"Models {first!r} and {name!r} {difference}, so their AICs cannot be compared."
            )
    (first, reference), *others = ((name, _used_counts(fit)) for name, fit in named.items())
    for name, counts in others:
        if not counts.equals(reference):
            sizes = f"{len(reference):,} and {counted(len(counts), 'count')}"
            raise ModelError(
                f"Models {first!r} and {name!r} were fitted to different counts ({sizes}), so "
                "their AICs cannot be compared. If a covariate has missing values, drop those "
                "rows from the data for every model: each fit's `left_out` lists them."
            )

    columns = ("n_parameters", "loglik", "aic", "aicc")
    table = pd.DataFrame(
        {column: [getattr(fit, column) for fit in named.values()] for column in columns},
        index=pd.Index(list(named), name="model", tupleize_cols=False),
    )
    values = table[criterion]
    if np.isposinf(values).all():
        raise ModelError(
            f"No model has a finite {criterion}: the data are too few for any of them."
        )
    table[f"delta_{criterion}"] = values - values.min()
    support = np.exp((values.min() - values) / 2)
    table["weight"] = support / support.sum()
    table["status"] = [fit.status for fit in named.values()]
    return table.sort_values(criterion, kind="stable")


def _difference(one: Binding, other: Binding) -> str | None:
    """How two likelihoods are of different things, whichever rows they use."""
    if (one.model.abundance is None) != (other.model.abundance is None):
        return "differ in that one is conditional on the animals seen and the other is not"
    layouts = one.tally.layout, other.tally.layout
    edges = [np.unique(x.marks.get("upper", [])).tolist() for x in layouts]
    if layouts[0].span != layouts[1].span or edges[0] != edges[1]:
        return "have different distance breaks or truncations"
    histories = [x.marks.get("history", np.empty(0)) for x in layouts]
    if histories[0].shape != histories[1].shape or (REMOVED in histories[0]) != (
        REMOVED in histories[1]
    ):
        return "split the counts into different cells"
    if (layouts[0].cell_of is None) != (layouts[1].cell_of is None):
        return "are of single animals and of their tallies"
    return None


def _used_counts(fit: Fit) -> pd.DataFrame:
    """The counts that a fit's likelihood is of, in a form that ignores how they were read."""
    binding = fit._solution.binding
    table = binding.row_index[binding.used].to_frame(index=False).astype(str)
    table.columns = pd.Index(["site", *map(str, range(1, table.shape[1]))])
    tally = binding.tally
    table["count"] = tally.total[binding.used]
    if tally.layout.cell_of is not None:
        table["cell"] = tally.layout.cell_of[binding.used]
    elif tally.counts is not None:
        cells = pd.DataFrame(tally.counts[:, binding.used].T)
        table["cells"] = pd.util.hash_pandas_object(cells, index=False)
    return table.sort_values("site", kind="stable", ignore_index=True)
