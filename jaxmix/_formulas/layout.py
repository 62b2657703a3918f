"""Which columns a formula has, and their names, by formulaic's rank logic and contrasts.

All of it depends on the kinds and levels of the variables but not on their values, so it is cached.
"""

import itertools
import math
from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import ContrastsRegistry

from jaxmix._errors import FormulaError
from jaxmix._formulas.limits import MAX_COLUMNS
from jaxmix._formulas.values import Floats

Products = tuple[tuple[int, ...], ...]


class Coding(NamedTuple):
    """How one variable becomes columns."""

    name: str
    fields: tuple[str, ...] = ()
    """A factor's levels or the numbers of a basis's columns; none for plain numbers."""
    spans_intercept: bool = False
    contrast: str | None = None
    """Given for factors alone."""
    base: str | None = None


class Piece(NamedTuple):
    """One variable's share of one column."""

    factor: int
    name: str
    column: int | None = None
    """Which column of a basis."""
    by_level: Floats | None = None


class Layout(NamedTuple):
    names: tuple[str, ...]
    term_of: tuple[int, ...]
    columns: tuple[tuple[Piece, ...], ...]


@lru_cache(maxsize=64)
def lay_out(products: Products, codings: tuple[Coding, ...]) -> Layout:
    def check_width(blocks: list[tuple[tuple[int, bool], ...]]) -> None:
        widths = (
            math.prod(max(1, len(codings[factor].fields) - reduced) for factor, reduced in block)
            for block in blocks
        )
        if sum(widths) > MAX_COLUMNS:
            widest = max(codings, key=lambda coding: len(coding.fields))
            raise FormulaError(
                f"it gives more than {MAX_COLUMNS:,} coefficients; {widest.name} has "
                f"{len(widest.fields):,} levels or columns."
            )

    spans = tuple(coding.spans_intercept for coding in codings)
    blocks = _blocks(products, spans)
    check_width([block for _, block in blocks])
    needed = {part for _, block in blocks for part in block}
    pieces = {part: _pieces(codings[part[0]], *part) for part in needed}
    term_of, columns = [], []
    for term, block in blocks:
        # The first variable of an interaction varies fastest.
        for column in itertools.product(*(pieces[part] for part in reversed(block))):
            term_of.append(term)
            columns.append(column[::-1])
    names = tuple(":".join(piece.name for piece in column) or "Intercept" for column in columns)
    for name, count in Counter(names).items():
        if count > 1:
            raise FormulaError(f"two coefficients would be named {name!r}. Rename the column.")
    return Layout(names, tuple(term_of), tuple(columns))


@lru_cache(maxsize=1024)
def _blocks(
    products: Products, spans: tuple[bool, ...]
) -> list[tuple[int, tuple[tuple[int, bool], ...]]]:
    """Each term's blocks of columns: the variables in one, and whether each loses a column."""
    if not any(spans):
        return [(term, tuple((f, False) for f in product)) for term, product in enumerate(products)]
    # Two rows of stand-ins are enough for formulaic to say which factors it reduces.
    stand_ins = {
        f"v{factor}": pd.Categorical(["a", "b"]) if spanning else [0.0, 1.0]
        for factor, spanning in enumerate(spans)
    }
    terms = [":".join(f"v{factor}" for factor in product) or "1" for product in products]
    matrix: Any = formulaic.Formula(terms).get_model_matrix(
        pd.DataFrame(stand_ins), context={}, output="numpy"
    )
    return [
        (term, tuple((int(part.factor.expr[1:]), part.reduced) for part in block.factors))
        for term, structure in enumerate(matrix.model_spec.structure)
        for block in structure.scoped_terms
    ]


def _pieces(coding: Coding, factor: int, reduced: bool) -> list[Piece]:
    if not coding.fields:
        return [Piece(factor, coding.name)]
    if coding.contrast is None:
        fields = list(enumerate(coding.fields))[reduced:]
        return [Piece(factor, f"{coding.name}[{field}]", index) for index, field in fields]
    kind = getattr(ContrastsRegistry, coding.contrast)
    contrast = kind() if coding.base is None else kind(coding.base)
    levels = list(coding.fields)
    table = contrast.get_coding_matrix(levels, reduced_rank=reduced)
    template = contrast.get_factor_format(levels, reduced_rank=reduced)
    by_column = np.ascontiguousarray(table.to_numpy(np.float64).T)
    return [
        Piece(factor, template.format(name=coding.name, field=field), by_level=by_level)
        for field, by_level in zip(table.columns, by_column, strict=True)
    ]
