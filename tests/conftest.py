import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
