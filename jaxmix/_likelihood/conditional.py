"""The likelihood of the animals that were seen, given that they were (Huggins 1989)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._hardware import layout, memory
from jaxmix._kernels.curvature import curvature
from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.special import pairwise_sum
from jaxmix._likelihood import footprint, visits
from jaxmix._likelihood.binding import Binding, Kinds
from jaxmix._likelihood.blocks import Spans, Theta, blocks_first, dealt, linear, tables
from jaxmix._likelihood.slots import patterns
from jaxmix._likelihood.tally import gather
from jaxmix._parts import Multinomial, Predictors, Records
from jaxmix._pickles import filling

_BLOCK = 1024


class Rows(NamedTuple):
    """Blocks of rows, each standing for `weight` animals that the model cannot tell apart."""

    columns: Mapping[str, Any]  # by group: (block, column, *slot, row)
    offsets: Mapping[str, Any]
    row: Any  # one of the data's rows that it stands for
    weight: Any
    marks: Mapping[str, Any]  # of each row's own cell, if the rows have one
    skipped: Any = None


class Conditional(eqx.Module):
    """The sum over animals of the log of their cell's chance, less that of being seen at all."""

    detection: Multinomial
    animals: Rows
    kinds: Rows
    marks: Mapping[str, Any]
    constant: Float[Array | np.ndarray, ""]
    spans: Spans = eqx.field(static=True)
    working: int = eqx.field(static=True)  # the numbers that one block's derivatives take

    __setstate__ = filling(working=lambda _: 1 << 20)

    def _found(self, rows: Rows, eta: Predictors) -> Float[Array, " row"]:
        cells = self.detection._own_chances(eta, {**self.marks, **rows.marks}).cells[0]
        return rows.weight * cells

    def _seen(self, rows: Rows, eta: Predictors) -> Float[Array, " row"]:
        records = Records(rows.weight, skipped=rows.skipped)
        return -rows.weight * self.detection._log_seen(eta, records, self.marks)

    def sums(self) -> tuple[tuple[Callable[[Rows, Predictors], Array], Rows], ...]:
        """The two sums, each as its terms on a block, and its blocks."""
        return (self._found, self.animals), (self._seen, self.kinds)

    def each(self, function: Callable[[Any], Any], blocks: Any) -> Any:
        """A function of each of some blocks."""
        return layout.mapped(function, blocks, self.working * memory.itemsize())

    def by_block(self, which: int, theta: Theta, blocks: Rows, order: int) -> Any:
        """Each block's part of one of the `sums`, and at order two its gradient and Hessian."""

        def of_block(rows: Rows) -> Any:
            def term(at: Predictors) -> Array:
                return self.sums()[which][0](rows, at).sum()

            eta = linear(theta, self.spans, rows.columns, rows.offsets)
            columns = {name: jnp.asarray(rows.columns[name]) for name in eta}
            return curvature(term, eta, columns, 1) if order else term(eta)

        return self.each(of_block, blocks)

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        parts = [self.by_block(i, theta, rows, 0) for i, (_, rows) in enumerate(self.sums())]
        return self.constant + pairwise_sum(jnp.concatenate(parts))


def constants(binding: Binding) -> Float[np.ndarray, " row"]:
    """The part of each row's log-likelihood that no coefficient changes."""
    tally = binding.tally
    if tally.layout.cell_of is None:
        return np.asarray(tally.whole.log_orders)
    return np.where(tally.used, tally.layout.constant, 0.0)


def pack(binding: Binding, merged: bool = True) -> Conditional:
    """Deal the animals into blocks, with those that are alike `merged`."""
    tally, detection = binding.tally, binding.model.detection
    kinds = binding.kinds if merged else Kinds(*[np.arange(len(tally.used))] * 2)
    assert isinstance(detection, Multinomial)
    records, cell_of = tally.whole, tally.layout.cell_of
    if cell_of is not None:
        row = np.flatnonzero(tally.used)
        cell, number = cell_of[row], tally.total[row]
    else:
        counts = np.asarray(records.counts)
        cell, row = np.nonzero(counts)
        number = counts[cell, row]
    alike, example = patterns([kinds.of_row[row], cell], np.ones(len(row), dtype=bool))
    marks = {name: x[..., None, cell[example]] for name, x in tally.layout.marks.items() if x.ndim}
    animals = _rows(binding, row[example], np.bincount(alike, number), marks, None)

    weight = np.bincount(kinds.of_row[row], number, len(kinds.example))
    row = kinds.example[weight > 0]
    skipped = None if records.skipped is None else records.skipped[:, row]
    return Conditional(
        detection._without_formulas(),
        animals,
        _rows(binding, row, weight[weight > 0], {}, skipped),
        visits.few_marks(binding),
        np.asarray(constants(binding).sum(), dtype=float),
        binding.coefficients.spans,
        animals.weight.shape[1] * footprint.of_visit(binding),
    )


def _rows(binding: Binding, rows: np.ndarray, weight: np.ndarray, marks: Any, skipped: Any) -> Rows:
    size = min(round_up(len(rows), bits=1, least=32), _BLOCK)
    size = min(
        size,
        memory.fitting(32 * footprint.of_visit(binding), 4096, "An animal", "Use fewer terms."),
    )
    places = dealt(np.arange(len(rows)), size, len(rows))
    # Padding repeats a real row with no weight, so that its chances are as finite as that row's.
    own = blocks_first(jax.tree.map(lambda x: x[..., places], (marks, skipped)), 2)
    found = tables(binding.coefficients.predictors, {"visit": rows[places]})
    return Rows(*found, rows[places], gather(weight, places), *own)
