"""The threads of NumPy's and SciPy's linear algebra."""

import concurrent.futures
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


@functools.cache
def _is_shared(library: Any) -> bool:
    """Whether other threads have the limit that this one has just set.

    They do with the OpenBLAS of PyPI's NumPy, but not with MKL or an OpenMP build, as in conda.
    """
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return bool(pool.submit(library.get_num_threads).result() == library.get_num_threads())


def _restore(limits: dict[Any, int]) -> None:
    if limits:
        while limits:
            library, threads = limits.popitem()
            library.set_num_threads(threads)
        _let_go()


class _Single(contextlib.ContextDecorator):
    """Holds BLAS to one thread. A limit that threads share stays until the last of them is done.

    On small matrices its threads mostly spin, and take the cores from XLA's and from ours.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shared: dict[Any, int] = {}  # what each library had before
        self._own: dict[int, list[dict[Any, int]]] = {}  # the same by thread, for each open block

    def __enter__(self) -> None:
        own: dict[Any, int] = {}
        with self._lock:
            for library in libraries().lib_controllers:
                if library.user_api == "blas" and (before := library.get_num_threads() or 1) > 1:
                    library.set_num_threads(1)
                    (self._shared if _is_shared(library) else own).setdefault(library, before)
                    _let_go()
            self._own.setdefault(threading.get_ident(), []).append(own)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            _restore((blocks := self._own[threading.get_ident()]).pop())
            if not blocks:
                del self._own[threading.get_ident()]
            if not self._own:
                _restore(self._shared)


single = _Single()
