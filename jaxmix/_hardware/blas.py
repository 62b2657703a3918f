"""The threads of NumPy's and SciPy's linear algebra, which the whole process shares."""

import contextlib
import functools
import threading
from typing import Any


@functools.cache
def libraries() -> Any:
    import scipy.linalg  # noqa: F401 - JAX's factorisations use its BLAS, which must be loaded
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def _let_go() -> None:
    """Let another thread change the limit.

    threadpoolctl heeds only the thread that last set it, until that one leaves a `with` block.
    """
    with libraries().limit():
        pass


class _Single(contextlib.ContextDecorator):
    """Holds BLAS to one thread until the last who asked for that is done.

    On small matrices its threads mostly spin, and take the cores from XLA's and from ours.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = libraries().limit(limits=1, user_api="blas")
                _let_go()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()
                _let_go()


single = _Single()
