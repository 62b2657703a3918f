"""Whether two machines hold the same values, although their processors round differently."""

import dataclasses
import enum
import hashlib
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

# No two are equal, so a change of order shows too.
_WEIGHTS = 1 + np.arange(64) * (5**0.5 - 1) / 2 % 1


class Sketch(NamedTuple):
    """A value in brief. It is small enough to send, even for a survey's columns."""

    digest: bytes  # of everything but its floats
    sums: np.ndarray  # of those, a few dozen at a time
    sizes: np.ndarray  # the largest in each sum's array
    spreads: np.ndarray

    @classmethod
    def of(cls, value: Any) -> "Sketch":
        """For numbers, text, arrays and dataclasses, in any collections or pytrees."""
        digest, rows = hashlib.sha256(), [np.zeros((3, 0))]
        for leaf in _leaves(value):
            if isinstance(leaf, bytes):
                digest.update(leaf + b"\0")
                continue
            finite = np.isfinite(leaf)
            digest.update(np.flatnonzero(~finite).tobytes() + repr(len(leaf)).encode())
            digest.update(np.nan_to_num(leaf[~finite]).tobytes())
            if finite.any():
                rows.append(_in_brief(leaf[finite]))
        return cls(digest.digest(), *np.concatenate(rows, axis=1))

    def is_like(self, other: "Sketch") -> bool:
        """Whether two inputs are the same but for rounding.

        A column is judged by its spread, as it has its own units and may be far from 0.
        """
        return self._is_within(other, 1e-6 * self.spreads + 1e-12 * self.sizes)

    def is_at(self, other: "Sketch") -> bool:
        """Whether two points of a climb are one. A finite difference takes far longer steps."""
        return self._is_within(other, 1e-9 * np.maximum(self.sizes, 1))

    def _is_within(self, other: "Sketch", most: np.ndarray) -> bool:
        if self.digest != other.digest:
            return False
        with np.errstate(invalid="ignore"):
            return bool(np.isclose(self.sums, other.sums, 0, most, equal_nan=True).all())


@np.errstate(over="ignore", invalid="ignore")
def _in_brief(values: np.ndarray) -> np.ndarray:
    size = np.abs(values).max()
    # A lone number is a coefficient or an option, and may be all but 0.
    spread = np.ptp(values) if len(values) > 1 else max(size, 1)
    groups = np.pad(values, (0, -len(values) % len(_WEIGHTS))).reshape(-1, len(_WEIGHTS))
    return np.array(np.broadcast_arrays(groups @ _WEIGHTS, size, spread))


def by_name(given: Any) -> Any:
    """A user's mapping whose order means nothing, in one order. Anything else stays as it is."""
    return sorted(given.items(), key=lambda x: repr(x[0])) if hasattr(given, "items") else given


def _leaves(value: Any) -> Iterator[bytes | np.ndarray]:
    """What must be equal, as bytes, and the floats, as flat arrays."""
    if isinstance(value, Integral):
        yield repr(int(value)).encode()
    elif isinstance(value, Real):
        yield np.array([float(value)])
    elif isinstance(value, np.ndarray | jax.Array | pd.api.extensions.ExtensionArray):
        yield repr(value.shape).encode()
        flat: Any = (np.asarray(value) if isinstance(value, jax.Array) else value).ravel()
        is_float = isinstance(flat, np.ndarray) and flat.dtype.kind == "f"
        yield flat.astype(float) if is_float else pd.util.hash_array(flat).tobytes()
    elif isinstance(value, pd.Series | pd.Index):
        yield from _leaves(value.to_numpy())
    elif (parts := _parts(value)) is not None:
        yield f"{type(value).__name__} {len(parts)}".encode()
        for part in parts:
            yield from _leaves(part)
    else:
        # Any other object's repr may hold its address.
        plain = value is None or isinstance(value, str | bytes | np.generic | enum.Enum)
        yield (repr(value) if plain else getattr(value, "__name__", type(value).__name__)).encode()


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, x.name) for x in dataclasses.fields(value)]
    children = jax.tree.leaves(value, is_leaf=lambda x: x is not value)
    if not children or children[0] is value:
        return None
    # The order of a NumPyro distribution's children changes from one process to the next.
    held = sorted(getattr(value, "__dict__", {}).items())
    return [x for x in held if any(x[1] is child for child in children)] or children
