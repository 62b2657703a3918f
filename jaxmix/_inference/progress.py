"""A line that shows how a long job is getting on."""

import math
import sys
import time
from typing import Any, Self

from jaxmix._hardware import cluster

_QUIET_SECONDS = 2.0


def _watched() -> bool:
    """Whether someone is likely to be looking: standard error is a terminal, or a notebook's."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Line:
    """If `show` is None it appears only where it is watched, and after a while."""

    def __init__(self, show: bool | None) -> None:
        wait = 0.0 if show else _QUIET_SECONDS if show is None and _watched() else math.inf
        self._due = time.monotonic() + (wait if cluster.is_first() else math.inf)
        self._bar: Any = None

    def _shown(self, **options: Any) -> bool:
        if self._bar is None and time.monotonic() >= self._due:
            # The text bar works in notebooks too, and needs no widgets there.
            from tqdm import tqdm

            self._bar = tqdm(leave=False, **options)
        return self._bar is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


class Progress(_Line):
    """Called after each step of a fit."""

    _steps, _best = 0, -math.inf

    def __call__(self, loglik: float) -> None:
        if self._shown(initial=self._steps, bar_format="Fitting: step {n}{postfix} [{elapsed}]"):
            self._bar.update()
            self._bar.set_postfix_str(f"log-likelihood {max(self._best, loglik):.3f}")
        self._steps, self._best = self._steps + 1, max(self._best, loglik)


class Counter(_Line):
    """Called with the number of things that have just been finished."""

    def __init__(self, show: bool | None, total: int, label: str, done: int = 0) -> None:
        super().__init__(show)
        self._total, self._label, self._done = total, label, done

    def __call__(self, more: int) -> None:
        if self._shown(initial=self._done, total=self._total, desc=self._label, unit=""):
            self._bar.update(more)
        self._done += more
