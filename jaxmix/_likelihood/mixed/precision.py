"""The precision of the random effects given the counts: its solves, and pieces of its inverse.

The largest terms usually fall into many small blocks that do not touch, as site effects do. Those
are eliminated first, all at once, which leaves a dense matrix for the rest. So the cost is linear
in the sites. SciPy has no sparse Cholesky factor that would do this for us.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from jaxmix._errors import ModelError

MOST_DENSE = 6000
_LARGEST_BLOCK = 256


class Partition:
    """Which draws fall into small blocks, and which are left for the dense matrix."""

    def __init__(self, touches: Any, terms: Sequence[range], width: int) -> None:
        """`touches` has a row for each unit. `terms` are the draws that may form blocks."""
        terms, size = sorted(terms, key=len), touches.shape[1]
        while True:
            self.first = np.sort(np.concatenate([np.arange(0), *terms])).astype(int)
            own = sparse.csc_array(touches)[:, self.first]
            pairs: Any = [[None, own.T], [own, None]]
            links: Any = sparse.block_array(pairs)
            block = connected_components(links, directed=False)[1][: len(self.first)]
            sizes = np.bincount(block)
            if sizes.max(initial=0) <= max(_LARGEST_BLOCK, width):
                break
            terms = terms[1:]
        self.rest = np.setdiff1d(np.arange(size), self.first)
        if len(self.rest) > MOST_DENSE:
            raise ModelError(
                f"{len(self.rest):,} of these random effects are crossed with each other, and the "
                f"limit is {MOST_DENSE:,}. Drop a term, or give a field a smaller basis."
            )
        order = np.argsort(block, kind="stable")
        self.blocks: list[Int[np.ndarray, "block draw"]] = [
            order[sizes[block[order]] == n].reshape(-1, n) for n in np.unique(sizes[sizes > 0])
        ]


class Precision:
    """I + reach' curvature reach, where `curvature` has a block for each unit's slots.

    Its inverse is root root' for root = [[own, through], [0, shared]], in the partition's order.
    Raises `LinAlgError` unless it is positive definite.
    """

    def __init__(
        self,
        partition: Partition,
        reach: tuple[Any, Any],
        curvature: Float[np.ndarray, "unit slot slot"],
    ) -> None:
        self._partition, self._reach, self._shape = partition, reach, curvature.shape
        (first, rest), units = reach, np.arange(len(curvature) + 1)
        blocks = sparse.bsr_array((curvature, units[:-1], units), shape=(first.shape[0],) * 2)
        weights = blocks.tocsr()
        self._own, self.log_determinant = _block_root(first.T @ (weights @ first), partition.blocks)
        weighted = weights @ rest
        crossed = self._own.T @ _dense(first.T @ weighted)
        remaining = np.eye(rest.shape[1]) + _dense(rest.T @ weighted) - crossed.T @ crossed
        lower = np.linalg.cholesky(remaining)
        self.log_determinant += 2 * float(np.log(lower.diagonal()).sum())
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError
        inverse = linalg.lapack.dtrtri(lower, lower=1)[0] if len(lower) else lower
        self._shared = np.empty((first.shape[1] + len(lower), len(lower)))
        self._shared[partition.rest] = inverse.T
        self._shared[partition.first] = -self._own @ (crossed @ inverse.T)
        places = (np.ones(first.shape[1]), (partition.first, np.arange(first.shape[1])))
        self._root = sparse.csr_array(places, shape=(len(self._shared), first.shape[1])) @ self._own

    @property
    def reach(self) -> tuple[Any, Any]:
        """What `split` gave."""
        return self._reach

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse, times a vector or a matrix."""
        return np.asarray(
            self._root @ (self._root.T @ values) + self._shared @ (self._shared.T @ values)
        )

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Some entries of the inverse."""
        own = (self._root[rows] * self._root[columns]).sum(axis=1)
        return np.asarray(own + np.einsum("ij,ij->i", self._shared[rows], self._shared[columns]))

    def variances(self, loadings: Any) -> np.ndarray:
        """The variance of each row's combination of the draws."""
        own = loadings @ self._root
        return np.asarray((own * own).sum(axis=1) + ((loadings @ self._shared) ** 2).sum(axis=1))

    def correlated(self, noise: Float[np.ndarray, "draw copy"]) -> Float[np.ndarray, "draw copy"]:
        """Standard normal noise, given the inverse as its covariance."""
        first, rest = self._partition.first, self._partition.rest
        return np.asarray(self._root @ noise[first] + self._shared @ noise[rest])

    def root(self) -> tuple[sparse.csr_array, Float[np.ndarray, "draw shared"]]:
        """A square root of the inverse, as its sparse columns and its dense ones."""
        return self._root, self._shared

    def by_unit(self) -> Float[np.ndarray, "unit slot slot"]:
        """The covariance of each unit's slots."""
        (first, rest), (units, width, _) = self._reach, self._shape
        shared = first @ self._shared[self._partition.first]
        shared = (shared + rest @ self._shared[self._partition.rest]).reshape(units, width, -1)
        found = shared @ shared.swapaxes(1, 2)
        if not first.nnz:
            return np.asarray(found)
        # A slot loads on a few draws, and all those of a unit lie in one block.
        (inverse, starts, places), counts = self._of_blocks(), np.diff(first.indptr)
        loads = []
        for k in range(counts.max()):
            at = np.where(k < counts, first.indptr[:-1] + k, 0).reshape(units, width)
            real, draw = (k < counts).reshape(units, width), first.indices[at]
            loads.append((real * first.data[at], real * starts[draw], real * places[draw]))
        for (left, start, _), (right, _, place) in itertools.product(loads, repeat=2):
            found += left[:, :, None] * right[:, None] * inverse[start[:, :, None] + place[:, None]]
        return np.asarray(found)

    def _of_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks' inverses in a line; where each draw's row starts, and its place in a row."""
        inverses, (starts, places) = [np.zeros(0)], np.zeros((2, self._own.shape[0]), int)
        for members in self._partition.blocks:
            size = members.shape[1]
            starts[members.ravel()] = sum(map(len, inverses)) + size * np.arange(members.size)
            places[members] = np.arange(size)
            root = self._own[_pairs(members)].reshape(-1, size, size)
            inverses.append((root @ root.mT).ravel())
        return np.concatenate(inverses), starts, places


def split(reach: Any, partition: Partition) -> tuple[Any, Any]:
    """The columns of the blocks and of the rest. Those of a field are faster as a dense array."""
    first, rest = reach[:, partition.first], reach[:, partition.rest]
    return first, rest.toarray() if rest.nnz >= 0.05 * np.prod(rest.shape) else rest


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _pairs(members: Int[np.ndarray, "block draw"]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each entry of some blocks."""
    size = members.shape[1]
    return members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()


def _block_root(matrix: Any, blocks: list[np.ndarray]) -> tuple[sparse.csr_array, float]:
    """For I + a matrix of blocks: a root of its inverse, and its log determinant."""
    matrix, log_determinant = sparse.csr_array(matrix), 0.0
    values, rows, columns = [np.zeros(0)], [np.arange(0)], [np.arange(0)]
    for members in blocks:
        size, (row, column) = members.shape[1], _pairs(members)
        lower = np.linalg.cholesky(np.eye(size) + matrix[row, column].reshape(-1, size, size))
        log_determinant += 2 * float(np.log(lower.diagonal(axis1=1, axis2=2)).sum())
        upper: Bool[np.ndarray, " entry"] = row <= column
        values.append(np.linalg.inv(lower).swapaxes(1, 2).ravel()[upper])
        rows.append(row[upper])
        columns.append(column[upper])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=matrix.shape), log_determinant
