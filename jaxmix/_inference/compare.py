"""Fits side by side, ranked by AIC."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxmix._errors import ModelError, counted
from jaxmix._results.fit import Fit


def compare(fits: Mapping[str, Fit] | Iterable[Fit]) -> pd.DataFrame:
    """An AIC table, best first, of fits to the same counts.

    Args:
        fits: Fits by name, or a sequence of fits, which are then numbered from 0.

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
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table["status"] = [fit.status for fit in named.values()]
    return table.sort_values("aic", kind="stable")


def _used_counts(fit: Fit) -> pd.DataFrame:
    """The counts that a fit's likelihood is of, in a form that ignores how they were read."""
    binding = fit._solution.binding
    table = binding.row_index[binding.used].to_frame(index=False).astype(str)
    table.columns = pd.Index(["site", *map(str, range(1, table.shape[1]))])
    table["count"] = binding.counts._count[binding.used]
    return table.sort_values("site", kind="stable", ignore_index=True)
