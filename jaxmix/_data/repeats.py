"""Two rows for one count, and the argument that would tell them apart."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmix._data.keys import Key, combined, describe
from jaxmix._data.labels import CellColumn, describe_label
from jaxmix._data.table import Table
from jaxmix._errors import DataError

_WORDS = {
    "period": re.compile("year|yr|season|period|session"),
    "cell": re.compile(r"interval|pass|band|hist|removal|dist|cell|(?<![a-z])(bins?|ch)(?![a-z])"),
    "visit": re.compile("visit|survey|rep|round|occasion|date"),
}
_MEANINGS = {
    "period": "the year or season",
    "cell": "the removal interval, history or distance band",
    "visit": "the visit",
}


def check_repeats(
    table: Table,
    keys: dict[str, Key],
    order: np.ndarray | None,
    others: list[str],
    cells: Sequence[CellColumn] = (),
    *,
    could_split: bool = False,
) -> None:
    """Refuse two rows with the same keys and cell. Both are already sorted by the keys' `order`.

    `could_split` says that one of the `others` could be the cell.
    """
    codes = combined(keys)
    for cell in cells:
        codes = codes * (len(cell.labels) + 1) + cell.codes + 1
    ranked = np.sort(codes) if cells else codes
    repeats = ranked[1:] == ranked[:-1]
    if not repeats.any():
        return
    order = np.arange(len(table)) if order is None else order
    first, second = np.flatnonzero(codes == ranked[repeats.argmax()])[:2]
    labels = [
        describe_label(c.name, c.labels, c.codes[first]) for c in cells if c.codes[first] >= 0
    ]
    free = {
        "period": "period" not in keys,
        "cell": could_split or len(cells) == 1,
        "visit": bool(cells) and "visit" not in keys,
    }
    remedy = "Remove one of them, or correct its labels."
    if found := _likely_key(table, codes, order, others, [role for role in free if free[role]]):
        column, role = found
        value = (cells[0].name, column) if role == "cell" and cells else column
        remedy = (
            f"They differ in {column!r}: if that is {_MEANINGS[role]}, pass {role}={value!r}. "
            "Otherwise remove one of them, or correct its labels."
        )
    raise DataError(
        f"There are two rows for {', '.join([describe(keys, int(first)), *labels])}: "
        f"{table.describe_row(order[first])} and {table.describe_row(order[second])}. {remedy}"
    )


def _likely_key(
    table: Table, codes: np.ndarray, order: np.ndarray, others: list[str], roles: list[str]
) -> tuple[str, str] | None:
    """A column that tells repeated rows apart, and the one of `roles` that it seems to play."""
    repeated = pd.Index(codes).duplicated(keep=False)
    groups, distinct = pd.factorize(codes[repeated])
    candidates = []
    for column in others:
        try:
            values, texts = table.labels(column)
        except DataError:
            continue
        values = values[order][repeated]
        pairs = len(pd.unique(groups * (len(texts) + 1) + values + 1))
        apart = values.min() >= 0 and pairs == len(values)
        role = next((role for role in roles if _WORDS[role].search(column.lower())), None)
        if role == "cell" and not apart and pairs >= 2 * len(distinct):
            # One of a pair of cell columns tells only some of the rows apart.
            candidates.append((1, len(texts), column, role))
        elif role and apart:
            candidates.append((0, len(texts), column, role))
        # With one stray duplicate, any column that happens to differ would pass.
        elif apart and repeated.mean() > 0.5:
            histories = len(texts[0]) > 1 and not "".join(texts).strip("01")
            guesses = ["cell"] * histories + ["visit", "period", "cell"]
            if role := next((role for role in guesses if role in roles), None):
                candidates.append((2, len(texts), column, role))
    return min(candidates)[2:] if candidates else None
