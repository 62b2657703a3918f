"""A closed model's data, dealt into blocks of populations.

Populations are sorted by the length of their sums and dealt into blocks of one size. A block fits
the cache, pads its sums little, and bounds the memory that derivatives need.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.strips import Strips
from jaxmix._kernels.terms import Terms
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Predictor
from jaxmix._likelihood.tally import gather
from jaxmix._parts import Predictors, Records

Theta = Float[Array, " coef"]
Spans = tuple[tuple[str, int, int], ...]


class Block(NamedTuple):
    """Some populations' data. Padding has no visits and zeros everywhere."""

    columns: Mapping[str, Any]  # by group: (column, [*slot, visit,] site)
    offsets: Mapping[str, Any]  # by group: ([*slot, visit,] site)
    records: Records
    surveyed: Bool[Array | np.ndarray, "... visit site"]
    terms: Terms
    strips: Strips | None = None


def linear(
    theta: Theta, spans: Spans, columns: Mapping[str, Any], offsets: Mapping[str, Any]
) -> Predictors:
    """The linear predictor of each group that has columns here."""
    return {
        name: jnp.tensordot(theta[start:stop], columns[name], 1, precision="highest")
        + offsets[name]
        for name, start, stop in spans
        if name in columns
    }


def dealt(members: np.ndarray, size: int, most: int) -> Int[np.ndarray, "block member"]:
    """Members in blocks of one size, with room for `most` of them. -1 pads the front."""
    room = round_up(-(-most // size), bits=4) * size
    return np.append(np.full(room - len(members), -1), members).reshape(-1, size)


def blocks_first(tree: Any, rank: int) -> Any:
    """Arrays whose last `rank` axes begin with the blocks, with that axis moved to the front."""
    return jax.tree.map(lambda x: np.ascontiguousarray(np.moveaxis(x, -rank, 0)), tree)


def tables(
    predictors: Mapping[str, Predictor], rows: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each predictor's columns and offset, on blocks of rows that are given for each level."""
    columns, offsets = {}, {}
    for name, places in places_of(predictors, rows).items():
        p = predictors[name]
        offsets[name] = gather(p.offset, places)
        columns[name] = np.empty((len(places), len(p.columns), *places.shape[1:]))
        for i, column in enumerate(p.columns):
            columns[name][:, i] = column[places]
        np.moveaxis(columns[name], 1, 0)[:, places < 0] = 0
    return columns, offsets


def rows_by_level(binding: Binding, members: Int[np.ndarray, "block site"]) -> dict[str, Any]:
    """Where the predictors of each level are read for these populations."""
    rows = np.where(members[:, None] >= 0, binding.rows[:, members].swapaxes(0, 1), -1)
    return {"population": members, "survey": members, "visit": rows}


def places_of(
    predictors: Mapping[str, Predictor], rows: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each predictor's own rows, on blocks of rows that are given for each level."""
    own = {name: (p, rows[p.group.level]) for name, p in predictors.items()}
    return {name: np.moveaxis(p.places(at), -at.ndim, 0) for name, (p, at) in own.items()}


def blocks_of(binding: Binding, members: Int[np.ndarray, "block site"], terms: Any) -> Block:
    """The blocks of these populations, stacked along a first axis. `terms` may be None."""
    places = rows_by_level(binding, members)
    rows = places["visit"]
    return Block(
        *tables(binding.coefficients.predictors, places),
        blocks_first(binding.tally.records(rows), rows.ndim),
        rows >= 0,
        jax.tree.map(lambda values: gather(values, members), terms),
    )


def in_order(
    spans: Spans, names: list[str], gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """Derivatives that follow the groups in `names`, put in the order of `theta`."""
    places = {name: np.arange(start, stop) for name, start, stop in spans}
    order = np.argsort(np.concatenate([places[name] for name in names]))
    if (np.diff(order) > 0).all():
        return gradient, hessian
    return gradient[order], hessian[np.ix_(order, order)]
