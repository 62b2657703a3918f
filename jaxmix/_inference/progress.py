"""A line that shows how a long fit is getting on."""

import math
import sys
import time
from typing import Any, Self

_QUIET_SECONDS = 2.0


def _watched() -> bool:
    """Whether someone is likely to be looking: standard error is a terminal, or a notebook's."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Called after each step. If `show` is None it appears only where watched, after a while."""

    def __init__(self, show: bool | None) -> None:
        wait = 0.0 if show else _QUIET_SECONDS if show is None and _watched() else math.inf
        self._due = time.monotonic() + wait
        self._steps, self._best = 0, -math.inf
        self._bar: Any = None

    def __call__(self, loglik: float) -> None:
        self._steps, self._best = self._steps + 1, max(self._best, loglik)
        if self._bar is None and time.monotonic() >= self._due:
            # The text bar works in notebooks too, and needs no widgets there.
            from tqdm import tqdm

            layout = "Fitting: step {n}{postfix} [{elapsed}]"
            self._bar = tqdm(initial=self._steps - 1, bar_format=layout, leave=False)
        if self._bar is not None:
            self._bar.update()
            self._bar.set_postfix_str(f"log-likelihood {self._best:.3f}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
