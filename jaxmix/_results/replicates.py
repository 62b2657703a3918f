"""What the results of many refits share: which ones count, and why the others do not."""

from collections.abc import Iterable

import pandas as pd

from jaxmix._errors import listing

# A replicate without a single animal. Nothing is fitted to it.
EMPTY = "empty"
STATUSES = ("converged", "boundary", "unbounded", "unidentifiable", "failed", EMPTY)
# The statuses under which abundance has an estimate.
USABLE = ("converged", "boundary")

_WHY = {
    "boundary": "at a boundary",
    "unbounded": "with abundance unbounded",
    "unidentifiable": "unidentifiable",
    "failed": "with no maximum found",
    EMPTY: "with all counts zero",
}


def tallied(statuses: Iterable[str]) -> pd.Series:
    """How many replicates have each status."""
    counts = pd.Series(list(statuses), dtype=object).value_counts()
    return counts.reindex(pd.Index(STATUSES, name="status"), fill_value=0).rename("replicates")


def reasons(counts: pd.Series, among: Iterable[str]) -> str:
    """Some of those numbers in words: "3 with all counts zero and 1 unidentifiable"."""
    return listing([f"{counts[status]:,} {_WHY[status]}" for status in among if counts[status]])
