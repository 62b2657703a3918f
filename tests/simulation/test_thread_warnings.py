"""Work in threads leaves Python's warnings as it found them."""

import contextlib
import gc
import threading
import warnings
from unittest import mock

import pytest

from jaxmix import FitWarning, _batches
from jaxmix._errors import warn


def out_of_turn(record):
    """Two jobs that hide warnings for a moment, as pandas does. The first in is the first out."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def job(second):
        assert not second or first_in.wait(60)
        with warnings.catch_warnings(record=record):
            warnings.simplefilter("always" if record else "ignore", UserWarning)
            (second_in if second else first_in).set()
            assert (first_out if second else second_in).wait(60)
        first_out.set()
        return second

    return job


@pytest.mark.parametrize("record", [False, True])
@pytest.mark.parametrize("fails", [False, True])
def test_a_warning_is_heard_after_jobs_have_hidden_them_out_of_turn(record, fails):
    hiding = out_of_turn(record)

    def job(second):
        if hiding(second) and fails:
            raise KeyError(second)

    with mock.patch.object(_batches, "workers", lambda: 2), pytest.warns(FitWarning, match="heard"):
        with pytest.raises(KeyError) if fails else contextlib.nullcontext():
            list(_batches.in_threads(job, [False, True]))
        warn("heard", FitWarning)


def test_abandoned_work_does_not_undo_filters_that_are_set_later():
    results = _batches.in_threads(abs, [-1, -2])
    assert next(results) == 1
    with pytest.warns(FitWarning, match="heard"):
        del results
        gc.collect()
        warn("heard", FitWarning)
