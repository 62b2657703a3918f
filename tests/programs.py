"""A record of the hot programs that some work runs, and an accelerator's layout on the CPU."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import jax

from jaxmix import _compile
from jaxmix._hardware import layout, settings


class Call(NamedTuple):
    program: Any
    args: tuple
    kwargs: dict
    single: bool
    devices: tuple

    @property
    def name(self):
        return self.program.plain.__name__

    def working_bytes(self):
        """What XLA sets aside for it, beside its arguments."""
        with jax.enable_x64(not self.single):
            found = self.program._tuned.lower(*self.args, **self.kwargs).compile().memory_analysis()
        return found.temp_size_in_bytes + found.output_size_in_bytes


@contextlib.contextmanager
def recorded():
    calls, run = [], _compile.Program._run

    def noting(program, some, args, kwargs):
        found = run(program, some, args, kwargs)
        if program._hot:
            calls.append(Call(program, args, kwargs, settings.single(), some))
        return found

    with mock.patch.object(_compile.Program, "_run", noting):
        yield calls


def as_on_an_accelerator():
    """Lay work out side by side, in large chunks."""
    return mock.patch.object(layout, "side_by_side", lambda device: True)
