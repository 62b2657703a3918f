"""The checks of annotations that these tests add to the kernels."""

import concurrent.futures
import sys
import warnings

import pytest
from annotation_checks import checked


def wrap_some(_):
    for _ in range(50):

        def double(x: int, y: float) -> float:
            return 2 * x + y

        assert checked(double)(1, 0.5) == 2.5


def test_a_warning_is_still_heard_after_threads_have_wrapped_functions():
    usual = sys.getswitchinterval()
    with pytest.warns(UserWarning, match="heard"):
        sys.setswitchinterval(1e-6)
        try:
            with concurrent.futures.ThreadPoolExecutor(4) as pool:
                list(pool.map(wrap_some, range(8)))
        finally:
            sys.setswitchinterval(usual)
        warnings.warn("heard", UserWarning, stacklevel=1)
