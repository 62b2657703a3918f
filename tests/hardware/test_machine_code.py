"""A process that goes on compiling stays within the system's limit on memory mappings."""

import contextlib
import gc
import importlib
import mmap
import pkgutil
import sys
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix import _compile
from jaxmix._hardware import machine_code
from jaxmix._hardware.machine_code import make_room, mappings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings")
SPARE = 400
SIZES = range(2, 52)


@pytest.fixture
def limit(monkeypatch):
    """A limit that is near. The other tests' programs are left alone."""
    _compile.compiled(wavy)(np.ones(1))  # XLA starts its threads
    gc.collect()
    most = mappings() + SPARE
    monkeypatch.setattr(machine_code, "limit", lambda: most)
    monkeypatch.setattr(machine_code, "make_room", make_room)
    monkeypatch.setattr(machine_code, "_level", None)
    monkeypatch.setattr(machine_code, "_KEPT", weakref.WeakSet())
    return most


def wavy(x):
    return jnp.cumsum(jnp.sin(x))[::-1] + jnp.sort(x)


def most_held(program):
    held = []
    for size in SIZES:
        x = np.linspace(0, 1, size)
        assert_allclose(program(x), np.cumsum(np.sin(x))[::-1] + x, rtol=1e-5)
        held.append(mappings())
    return max(held)


def test_ever_new_shapes_stay_within_the_limit(limit):
    assert most_held(_compile.hot(wavy)) < limit


def test_the_same_shapes_pass_it_if_no_room_is_made(limit):
    program = _compile.hot(wavy)
    with mock.patch.object(machine_code, "make_room", lambda: None):
        assert most_held(program) > limit


def test_the_users_own_programs_are_kept(limit):
    own, x = jax.jit(lambda x: x + 2), np.ones(3)
    own(x)
    most_held(_compile.hot(wavy))
    with programs.traces() as seen:
        own(x)
    assert not seen


def test_the_users_own_mappings_cost_one_round_of_compiling(limit):
    program, shapes = _compile.hot(wavy), [np.ones(2), np.ones(3)]
    program(np.ones(1))
    with contextlib.ExitStack() as stack:
        while mappings() < limit - SPARE * 0.4:
            stack.enter_context(mmap.mmap(-1, mmap.PAGESIZE))
        for x in shapes * 2:
            program(x)
        with programs.traces() as seen:
            for x in shapes:
                program(x)
    assert not seen


def test_programs_are_kept_where_the_system_does_not_tell(limit):
    program = _compile.hot(wavy)
    with mock.patch.object(machine_code, "mappings", side_effect=FileNotFoundError):
        assert most_held(program) > limit


def test_every_program_of_the_package_can_be_dropped():
    names = [x.name for x in pkgutil.walk_packages(jm.__path__, "jaxmix.")]
    modules = [importlib.import_module(x) for x in names if x != "jaxmix.__main__"]
    found = [x for module in modules for x in vars(module).values()]
    ours = [x for x in found if type(x) is _compile.Program]
    found += [x for own in ours for x in (own.plain, own._on(jax.devices()))]
    kind = type(jax.jit(wavy))
    jitted = [x for x in found if type(x) is kind and x.__module__.startswith("jaxmix")]
    assert len(jitted) > 80
    assert [x for x in jitted if x not in machine_code._KEPT] == []
