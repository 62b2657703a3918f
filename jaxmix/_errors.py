"""The errors and warnings that jaxmix raises, and the wording that they share."""

import contextlib
import contextvars
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_SILENCED = contextvars.ContextVar("silenced", default=False)
_NOTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("noted", default=None)


class JaxmixError(Exception):
    """The base of every error about a user's input."""


class DataError(JaxmixError, ValueError):
    """A file, table or array cannot be read or used as it is."""


class FormulaError(JaxmixError, ValueError):
    """A formula cannot be understood, or does not suit the data."""


class ModelError(JaxmixError, ValueError):
    """A model, coefficient or option is not valid."""


class ConfigError(JaxmixError, ValueError):
    """A config file, or a choice of hardware, is not valid."""


class MemoryBudgetError(JaxmixError):
    """Some work does not fit the memory budget.

    Attributes:
        needed: The budget that it would fit, in bytes.
        start: If a fit's bounds on N outgrew the budget, the coefficients that it had reached.
            Give them to `fit` as its `start`. Otherwise None.
    """

    start: dict[str, float] | None = None

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed


class ClusterError(JaxmixError):
    """The processes of a cluster cannot work together."""


class JaxmixWarning(UserWarning):
    """The base of every warning from jaxmix."""


class DataWarning(JaxmixWarning):
    """Some of the data was left out, or was read in a way that deserves a look."""


class FormulaWarning(JaxmixWarning):
    """A formula is valid but probably does not mean what was intended."""


class FitWarning(JaxmixWarning):
    """A fit has no ordinary maximum, so some of its estimates cannot be trusted."""


class SamplingWarning(JaxmixWarning):
    """Draws from a posterior, or something made from them, cannot be trusted."""


class TruncationWarning(JaxmixWarning):
    """The bound on abundance cuts off real probability."""


@contextlib.contextmanager
def silenced(on: bool = True) -> Iterator[None]:
    """Hold back jaxmix's warnings, in work that repeats what the user has been told of."""
    token = _SILENCED.set(on or _SILENCED.get())
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Keep the text of each of jaxmix's warnings in some work, even if it is `silenced`."""
    token = _NOTED.set(texts := list[str]())
    try:
        yield texts
    finally:
        _NOTED.reset(token)


def warn(message: str, category: type[JaxmixWarning]) -> None:
    """Warn from the first line outside jaxmix, which is the one that the user can change."""
    if (texts := _NOTED.get()) is not None:
        texts.append(message)
    if _SILENCED.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quoted(label: Any) -> str:
    """A user's label as they wrote it: text in quotes, and numbers without NumPy's wrapping."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def listing(items: Sequence[str], limit: int = 6, total: int | None = None) -> str:
    """Join items in prose, cutting a long list short. `total` counts items not passed in."""
    total = len(items) if total is None else total
    shown = list(items[:limit])
    if total > len(shown):
        return f"{', '.join(shown)} and {total - len(shown):,} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(number: int, noun: str) -> str:
    """A number with its noun in the singular or the plural: '1 site', '3 sites'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """The sentence that follows an unknown name: the closest known one, or else the choices."""
    by_lower = {str(choice).lower(): str(choice) for choice in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.75)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    if not by_lower:
        return "There are none to choose from."
    return f"The choices are {listing([repr(choice) for choice in by_lower.values()], 12)}."
