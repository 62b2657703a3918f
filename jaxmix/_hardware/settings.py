"""What the user has asked of the hardware, and how the work in hand is being run."""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxmix._errors import ConfigError, suggestion

Precision = Literal["float64", "float32"]

_PLATFORMS = {"auto": "auto", "cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "tpu": "tpu"}
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_LEAST_MEMORY = 1000


class Choice(NamedTuple):
    """A kind of device, and which of this machine's to use; none named means all."""

    platform: str
    numbers: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.platform + f":{','.join(map(str, self.numbers))}" * bool(self.numbers)


class Settings(NamedTuple):
    """The user's choices come first. None leaves one to the environment, and then to jaxmix."""

    device: Choice | None = None
    precision: Precision | None = None
    memory: int | None = None
    single: bool = False  # whether hot programs run in float32
    # Whether a cluster's other processes are making the same call; None outside any entry point.
    together: bool | None = None
    shares: int = 1  # how many jobs are drawing on the memory budget at once


_CURRENT = contextvars.ContextVar("settings", default=Settings())  # noqa: B039 - it is immutable
current = _CURRENT.get


def single() -> bool:
    """Whether hot programs run in float32."""
    return current().single


@contextlib.contextmanager
def changed(**changes: Any) -> Iterator[None]:
    """Run with some settings replaced."""
    token = _CURRENT.set(current()._replace(**changes))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def read_device(given: Any, name: str = "device") -> Choice:
    """A user's name for some devices."""
    found = re.fullmatch(r"(\w+)(?::(\d{1,4}(?:,\d{1,4})*))?", str(given).replace(" ", "").lower())
    if not (isinstance(given, str) and found and found[1] in _PLATFORMS):
        raise ConfigError(
            f"{name} takes 'auto', 'cpu', 'gpu' or 'tpu', perhaps with numbers as in 'gpu:0' or "
            f"'gpu:0,1', but it is {given!r}."
        )
    numbers = dict.fromkeys(map(int, found[2].split(","))) if found[2] else ()
    return Choice(_PLATFORMS[found[1]], tuple(numbers))


def read_precision(given: Any, name: str = "precision") -> Precision:
    """A user's precision."""
    if isinstance(given, str) and given in ("float64", "float32"):
        return "float64" if given == "float64" else "float32"
    raise ConfigError(f"{name} cannot be {given!r}. {suggestion('', ('float64', 'float32'))}")


def read_memory(given: Any, name: str = "memory") -> int:
    """A user's amount of memory, in bytes."""
    size = 0.0
    if isinstance(given, int | float | np.integer | np.floating):
        size = float(given)
    elif found := re.fullmatch(
        r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?))?b?", str(given).strip().lower()
    ):
        size = float(found[1]) * (1024 if found[3] else 1000) ** _POWERS.get(found[2], 0)
    if not _LEAST_MEMORY <= size < 1e18:
        raise ConfigError(
            f"{name} takes an amount with its unit, such as '500 MB' or '8 GB', or a number of "
            f"bytes from {_LEAST_MEMORY:,} up, but it is {given!r}."
        )
    return int(size)


_READERS = {"device": read_device, "precision": read_precision, "memory": read_memory}


def asked(name: Literal["device", "precision", "memory"]) -> Any:
    """One of the user's choices, from `using` or else from the environment; None if neither."""
    if (given := getattr(current(), name)) is not None:
        return given
    variable = f"JAXMIX_{name.upper()}"
    return _READERS[name](text, variable) if (text := os.environ.get(variable)) else None


def read(**given: Any) -> dict[str, Any]:
    """Those of a user's choices that are not None, checked."""
    return {name: _READERS[name](x, name) for name, x in given.items() if x is not None}
