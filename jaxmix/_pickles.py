"""A result that was pickled before one of its parts gained an attribute must still open."""

from collections.abc import Callable
from typing import Any


def filling(**defaults: Callable[[Any], Any]) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__` that works out, from the object, each attribute that a pickle lacks."""

    def restore(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).update({name: of(self) for name, of in defaults.items() if name not in state})

    return restore
