import os
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Self

import pytest
from beartype import BeartypeConf, FrozenDict, beartype
from hypothesis import HealthCheck, settings
from jaxtyping import install_import_hook


def checked(function):
    """Check a function's annotations on each call. Constructors have messages of their own."""
    if function.__name__ == "__init__":
        return function
    # beartype cannot resolve `Self` on a method apart from its class.
    return beartype(function, conf=BeartypeConf(hint_overrides=FrozenDict({Self: object})))


# The hook imports its checker by name, and pytest gives this file no name to rely on.
sys.modules["annotation_checks"] = SimpleNamespace(checked=checked)
# These layers have their array annotations checked on every call, which under `jit` is each trace.
with install_import_hook(["jaxmix._kernels", "jaxmix._parts"], "annotation_checks.checked"):
    import jaxmix  # noqa: F401

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real survey data, which is kept beside the project and not in it."""
    folder = SHARED / "data"
    if not folder.is_dir():
        if os.environ.get("JAXMIX_REQUIRE_SHARED"):
            pytest.fail(f"{folder} is missing")
        pytest.skip("needs ../shared/data")
    return folder
