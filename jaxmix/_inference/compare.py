"""Fits side by side, ranked by AIC."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._errors import ModelError, counted
from jaxmix._inference import nesting
from jaxmix._likelihood.binding import Binding
from jaxmix._parts.histories import REMOVED
from jaxmix._parts.sheet import Layout
from jaxmix._results import ranking
from jaxmix._results.fit import Fit


def compare(
    fits: Mapping[str, Fit] | Iterable[Fit],
    *,
    criterion: ranking.Criterion | None = None,
    c_hat: float | None = None,
    tests: bool = False,
) -> pd.DataFrame:
    """An AIC table, best first, of fits to the same counts.

    Args:
        fits: Fits by name, or a sequence of fits, which are then numbered from 0.
        criterion: What to rank and weigh by: "aic", "aicc", "qaic" or "qaicc". The default is
            "aic", or "qaic" with `c_hat`. The column `delta_aic` is named after it.
        c_hat: The overdispersion, such as a bootstrap's `c_hat["chi_square"]` for the largest
            model. It adds `qaic` and `qaicc`. A value below 1 counts as 1.
        tests: Whether to add likelihood-ratio tests. Each model is tested `against` the largest
            of the others that is a special case of it, giving `lr`, `df` and `p_value`.

    Returns:
        A row for each fit, with `n_parameters`, `loglik`, `aic`, `aicc`, `delta_aic`, the Akaike
        `weight` and `status`. A fit without a likelihood comes last, with NaN.
    """
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = dict(enumerate(fits)) if isinstance(fits, Iterable) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise ModelError("compare takes a list of fits, or a mapping from names to fits.")
    criterion = ranking.checked(criterion, c_hat)
    bindings = {name: fit._found.binding for name, fit in named.items() if fit._found is not None}
    if not bindings:
        raise ModelError(f"None of the models was fitted. {next(iter(named.values())).message}")
    check_comparable(bindings)
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    columns = ("n_parameters", "loglik", "status")
    table = pd.DataFrame({x: [getattr(fit, x) for fit in named.values()] for x in columns})
    sizes = np.array([bindings[name].sample_size if name in bindings else 0 for name in named])
    table = ranking.ranked(table, sizes, criterion, c_hat)
    if tests:
        table = table.join(nesting.tests(named, ranking.inflation(c_hat)))
    return table.set_axis(index[table.index])


def check_comparable(bindings: Mapping[Any, Binding]) -> None:
    """Refuse models whose likelihoods are not of the same counts."""
    (first, one), *rest = bindings.items()
    for name, other in rest:
        if difference := _difference(one, other):
            raise ModelError(
                f"Models {first!r} and {name!r} {difference}, so their AICs cannot be compared."
            )
    if rest:
        _check_rows(bindings)


def _difference(one: Binding, other: Binding) -> str | None:
    """How two likelihoods are of different things, whichever rows they use."""
    if (one.model.abundance is None) != (other.model.abundance is None):
        return "differ in that one is conditional on the animals seen and the other is not"
    first, second = one.tally.layout, other.tally.layout
    edges = [np.r_[x.span or (), np.unique(x.marks.get("upper", []))] for x in (first, second)]
    if len(edges[0]) != len(edges[1]) or not np.allclose(edges[0], edges[1], rtol=1e-10, atol=0):
        return "have different distance breaks or truncations"
    if _split(first) != _split(second):
        return "split the counts into different cells"
    if (first.cell_of is None) != (second.cell_of is None):
        return "are of single animals and of their tallies"
    return None


def _split(layout: Layout) -> tuple[int, bool, bool]:
    """The occasions; whether only first detections count; and whether cells were counted."""
    history = layout.marks.get("history", np.empty(0))
    return len(history), REMOVED in history, layout.labels is None


def _check_rows(bindings: Mapping[Any, Binding]) -> None:
    # Sites are no part of a likelihood of single animals, so they need not have been read.
    placed = all(getattr(x.data, "_has_sites", True) for x in bindings.values())
    (first, one), *others = bindings.items()
    reference = _used_counts(one, placed)
    for name, other in others:
        # Two animals can look alike and still be different ones.
        apart = one.counts is other.counts and not np.array_equal(one.used, other.used)
        if apart or not _used_counts(other, placed).equals(reference):
            animals = one.tally.layout.cell_of is not None
            sizes = [int((x.seen if animals else x.used).sum()) for x in (one, other)]
            raise ModelError(
                f"Models {first!r} and {name!r} were fitted to different counts ({sizes[0]:,} and "
                f"{counted(sizes[1], 'animal' if animals else 'count')}), so their AICs cannot be "
                "compared. If a covariate has missing values, drop those rows from the data for "
                "every model: each fit's `left_out` lists them."
            )


def _used_counts(binding: Binding, placed: bool) -> pd.Series:
    """The counts that a likelihood is of, in a form that ignores their order and their reading."""
    tally, rows = binding.tally, np.flatnonzero(binding.used)
    keys = binding.row_index[rows].to_frame(index=False).astype(str)
    keys.columns = pd.RangeIndex(keys.shape[1])
    if tally.layout.cell_of is not None:
        keys = keys.iloc[:, : int(placed)].assign(
            cell=_meanings(tally.layout)[tally.layout.cell_of[rows]]
        )
    elif tally.counts is not None:
        # An empty cell adds nothing, so it does not matter whether the table lists it.
        cells = np.nan_to_num(tally.counts[:, rows], nan=-1).astype(np.int64).astype(np.uint64)
        keys["cells"] = _meanings(tally.layout) @ cells
    return pd.Series(tally.total[rows]).groupby(pd.util.hash_pandas_object(keys, index=False)).sum()


def _meanings(layout: Layout) -> np.ndarray:
    """A hash of what each cell stands for, wherever it lies among the cells."""
    marks = np.vstack([x for _, x in sorted(layout.marks.items()) if x.ndim]).astype(float)
    return pd.util.hash_pandas_object(pd.DataFrame(marks.T.round(10)), index=False).to_numpy()
