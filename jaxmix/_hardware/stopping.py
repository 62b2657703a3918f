"""Ends the jobs of other threads once an interrupt or an error has left nobody to wait for them."""

import contextvars
import threading

_SIGNALS = contextvars.ContextVar[tuple[threading.Event, ...]]("signals", default=())


class Abandoned(BaseException):
    """Not an `Exception`, which a job would take for a fit that has failed, and go on."""


def stop_at(signal: threading.Event) -> None:
    """Have the work of this context, and any that it hands on, end once the signal is set."""
    _SIGNALS.set((*_SIGNALS.get(), signal))


def check() -> None:
    """Raise if nobody wants the work in hand. No program can be stopped once it has begun."""
    for signal in _SIGNALS.get():
        if signal.is_set():
            raise Abandoned
