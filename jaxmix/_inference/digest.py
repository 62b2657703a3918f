"""The warnings of many fits, passed on as a few."""

import contextlib
import warnings
from collections.abc import Iterator

from jaxmix._errors import JaxmixWarning, listing, warn

_MOST_TEXTS = 3


class Digest:
    """Gathers jaxmix's warnings under the names of the fits that gave them."""

    def __init__(self) -> None:
        self._heard: dict[type[JaxmixWarning], dict[str, list[str]]] = {}

    @contextlib.contextmanager
    def of(self, name: str) -> Iterator[None]:
        """Listen to some work. All threads share Python's filters, so no other may be at work."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxmixWarning)
            yield
        for x in caught:
            if issubclass(x.category, JaxmixWarning):
                names = self._heard.setdefault(x.category, {}).setdefault(str(x.message), [])
                names += [] if name in names[-1:] else [name]
            else:
                warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)

    def report(self) -> None:
        """One warning of each category, with its first few texts and the names behind them."""
        for category, heard in self._heard.items():
            texts = list(heard.items())
            lines = [f"For {listing(names, 3)}: {text}" for text, names in texts[:_MOST_TEXTS]]
            if rest := list(dict.fromkeys(x for _, names in texts[_MOST_TEXTS:] for x in names)):
                lines.append(f"There are more such warnings for {listing(rest)}.")
            warn("\n".join(lines), category)
