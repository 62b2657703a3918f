"""Records of the programs that some work runs or compiles, and other ways to run them."""

import contextlib
import copy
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
            found = (
                self.program._on(self.devices)
                .lower(*self.args, **self.kwargs)
                .compile()
                .memory_analysis()
            )
        return found.temp_size_in_bytes + found.output_size_in_bytes


@contextlib.contextmanager
def recorded(hot=True):
    calls, run = [], _compile.Program._run

    def noting(program, some, args, kwargs):
        found = run(program, some, args, kwargs)
        if program._hot == hot:
            calls.append(Call(program, args, kwargs, settings.single(), some))
        return found

    with mock.patch.object(_compile.Program, "_run", noting):
        yield calls


@contextlib.contextmanager
def traces():
    """Collect an entry for each function that JAX traces or compiles."""
    seen = []

    def listener(event, duration, **details):
        if event.startswith("/jax/core/compile/"):
            seen.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        jax.jit(lambda x: x + 1)(0)
        assert compilations(seen), "the listener hears nothing"
        seen.clear()
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def compilations(seen):
    return [details for event, details in seen if event.endswith("backend_compile_duration")]


_UNOPTIMISED = {}


def unoptimised():
    """Run the same XLA programs without optimising their machine code.

    They then compile in a third of the time, and take about twice as long to run. Only the last
    bits of a result can differ. Work outside this context never gets these copies.
    """
    run, options = _compile.Program._run, _compile._TUNING | {"xla_backend_optimization_level": 0}

    def run_a_copy(program, some, args, kwargs):
        if program not in _UNOPTIMISED:
            own = copy.copy(program)
            own._options, own._variants = {"cpu": options}, {}
            _UNOPTIMISED.setdefault(program, own)
        return run(_UNOPTIMISED[program], some, args, kwargs)

    return mock.patch.object(_compile.Program, "_run", run_a_copy)


def as_on_an_accelerator():
    """Lay work out side by side, in large chunks."""
    return mock.patch.object(layout, "side_by_side", lambda device: True)


def objective_at(engine, coef):
    """The value, gradient and Hessian that the optimiser gets, by the user's coefficients."""
    inverse = engine.binding.coefficients.inverse
    with jax.enable_x64(True):
        value, gradient, hessian = jax.device_get(engine.objective()(inverse @ coef))
    return value, gradient @ inverse, inverse.T @ hessian @ inverse
