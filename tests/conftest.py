import gc
import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import Self
from unittest import mock

import pytest
from beartype import BeartypeConf, FrozenDict, beartype
from hypothesis import HealthCheck, settings
from jaxtyping import install_import_hook

# Tracing makes objects by the million, and at its usual pace the collector would slow it.
gc.set_threshold(50_000)
# beartype diverts all warnings while it wraps a function, and kernels define functions as threads
# trace them. Two such threads at once could leave the diversion in place, and lose later warnings.
_WRAPPING = threading.RLock()


def checked(function):
    """Check a function's annotations on each call. Constructors have messages of their own."""
    if function.__name__ == "__init__":
        return function
    # beartype cannot resolve `Self` on a method apart from its class.
    conf = BeartypeConf(hint_overrides=FrozenDict({Self: object}))
    with _WRAPPING:
        return beartype(function, conf=conf)


# The hook imports its checker by name, and pytest gives this file no name to rely on.
sys.modules["annotation_checks"] = SimpleNamespace(checked=checked)
# These layers have their array annotations checked on every call, which under `jit` is each trace.
with install_import_hook(["jaxmix._kernels", "jaxmix._parts"], "annotation_checks.checked"):
    import programs

    from jaxmix._hardware import machine_code

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Nearly all the time of these folders would go on compiling programs for tiny surveys.
UNOPTIMISED = {"closed", "effects", "individuals", "open", "protocols", "selection", "simulation"}
# A worker takes a folder at a time, as its tests share fits and programs. These go by themselves.
APART = {"test_float32_on_references.py"}
# The longest start first, and the shortest fill in at the end. None stands for all the others.
ORDER = [*APART, "hardware", "test_docs.py", "cli", "protocols", "open", "simulation", "tracks"]
ORDER += ["bayes", "effects", None, "individuals", "selection", "data", "estimators", "formulas"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def unit_of(nodeid):
    """The folder, or else the file, with which a test is sent to a worker."""
    parts = nodeid.partition("::")[0].removeprefix("tests/").split("/")
    return parts[-1] if parts[-1] in APART else parts[0]


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="Compile all programs as for users.")


def pytest_configure(config):
    config.addinivalue_line("markers", "optimised: needs the machine code that users get")


def pytest_collection_modifyitems(items):
    rank = {unit: i for i, unit in enumerate(ORDER)}
    items.sort(key=lambda item: rank.get(unit_of(item.nodeid), rank[None]))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Under `--dist loadfile`, deal out whole units in the order of their collection."""
    from xdist.scheduler import LoadFileScheduling

    class ByUnit(LoadFileScheduling):
        _split_scope = staticmethod(unit_of)

    if config.getoption("dist") != "loadfile":
        return None
    config.option.loadscopereorder = False
    return ByUnit(config, log)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    asked = item.config.getoption("optimised") or item.get_closest_marker("optimised")
    if asked or unit_of(item.nodeid) not in UNOPTIMISED:
        return (yield)
    with programs.unoptimised():
        return (yield)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Programs are dropped only between files, as some tests count compilations."""
    machine_code.make_room()
    with mock.patch.object(machine_code, "make_room", lambda: None):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real survey data, which is kept beside the project and not in it."""
    folder = SHARED / "data"
    if not folder.is_dir():
        if os.environ.get("JAXMIX_REQUIRE_SHARED"):
            pytest.fail(f"{folder} is missing")
        pytest.skip("needs ../shared/data")
    return folder
