"""An interrupt or an error ends the work of other threads, without waiting for whole jobs."""

import threading
import warnings
from unittest import mock

import pytest
import surveys

import jaxmix as jm
from jaxmix import _batches
from jaxmix._bayes.nuts import Team
from jaxmix._compile import compiled
from jaxmix._hardware import stopping

STEP = compiled(lambda x: x + 1)
# No job comes near this many unless it is left to run to its end.
STEPS = 200_000


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, KeyError])
def test_a_job_ends_at_its_next_program_once_nobody_waits_for_it(error, nested):
    begun, taken = threading.Event(), []

    def long(_):
        for step in range(STEPS):
            try:
                taken.append(STEP(step) is not None)
            except Exception:  # as with a fit that fails
                taken.append(False)
            begun.set()

    def job(number):
        if not number:
            assert begun.wait(60)
            raise error
        return list(_batches.in_threads(long, [0])) if nested else long(0)

    with mock.patch.object(_batches, "workers", lambda: 2), pytest.raises(error):
        list(_batches.in_threads(job, [0, 1]))
    assert 0 < len(taken) < STEPS and all(taken)
    assert [int(x) for x in [STEP(0), *_batches.in_threads(STEP, [1, 2])]] == [1, 2, 3]


def test_chains_end_when_one_is_interrupted():
    begun, ends = threading.Event(), []

    def advance(team, *_):
        if 0 in team.numbers:
            assert begun.wait(60)
            raise KeyboardInterrupt
        try:
            for step in range(STEPS):
                STEP(step)
                begun.set()
        except stopping.Abandoned:
            ends.append(step)
            raise

    counts = jm.read_counts(surveys.survey(ragged=False))
    with mock.patch.object(Team, "advance", advance), pytest.raises(KeyboardInterrupt):
        jm.sample(surveys.poisson(), counts, seed=1, chains=2)
    assert len(ends) == 1


def test_a_bootstrap_sees_its_threads_to_their_end():
    """Threads that are let go of early leave Python's warnings on a copy of their filters."""
    fit, filters = surveys.fitted()[0], warnings.filters
    jm.bootstrap(fit, replicates=4, seed=1)
    assert warnings.filters is filters
