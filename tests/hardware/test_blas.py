"""BLAS is held to one thread while ours work, and is then as the user had it."""

import concurrent.futures
import contextlib
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from jaxmix import _batches
from jaxmix._hardware import blas


def threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def elsewhere(function, *args):
    """On a thread that ends, so that none is left in charge of the limit."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


@pytest.fixture
def two_threads():
    if {x.get("threading_layer") for x in blas.libraries().select(user_api="blas").info()} != {
        "pthreads"
    }:
        pytest.skip("needs a BLAS whose limit all threads share")
    before = elsewhere(threadpoolctl.threadpool_limits, 2, "blas")
    yield
    elsewhere(before.restore_original_limits)


def test_the_last_to_leave_need_not_be_the_first_who_came(two_threads):
    came, may_go = threading.Event(), threading.Event()

    def later():
        with blas.single:
            came.set()
            may_go.wait()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with blas.single:
            job = pool.submit(later)
            came.wait()
        meanwhile = threads()
        may_go.set()
        job.result()
        assert (meanwhile, threads()) == ({1}, {2})


def test_jobs_in_threads_have_one_and_leave_the_user_in_charge(two_threads):
    def job(size):
        np.linalg.qr(np.ones((size, 50)))
        return threads()

    assert list(_batches.in_threads(job, [100, 20_000, 100, 5000])) == [{1}] * 4
    assert threads() == {2}
    with threadpoolctl.threadpool_limits(1):
        assert threads() == {1}


def test_an_error_lifts_the_limit(two_threads):
    with pytest.raises(ZeroDivisionError):
        list(_batches.in_threads(lambda x: 1 / x, [1, 0, 1]))
    assert threads() == {2}


def test_the_users_own_limit_stands_afterwards(two_threads):
    with threadpoolctl.threadpool_limits(1):
        list(_batches.in_threads(abs, range(4)))
        with blas.single:
            pass
        assert threads() == {1}
    assert threads() == {2}


class ByThread(threading.local):
    """As threadpoolctl shows MKL, and OpenBLAS built on OpenMP."""

    user_api, threads = "blas", 4

    def get_num_threads(self):
        return self.threads

    def set_num_threads(self, threads):
        self.threads = threads


def test_where_each_thread_has_its_own_limit_each_is_held_and_let_go(monkeypatch):
    library, together = ByThread(), threading.Barrier(2)
    libraries = SimpleNamespace(lib_controllers=[library], limit=contextlib.nullcontext)
    monkeypatch.setattr(blas, "libraries", lambda: libraries)

    def later():
        with blas.single:
            together.wait()
            together.wait()
            inside = library.threads
        return inside, library.threads

    library.threads = 3
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with blas.single:
            with blas.single:
                job = pool.submit(later)
                together.wait()
            inside = library.threads
        together.wait()
        assert (inside, library.threads, job.result()) == (1, 3, (1, 4))
