"""Two processes on loopback that round differently, or that are asked for different work."""

import json
import warnings

import numpy as np
import pytest
import unlike_machines as work
from processes import by_hand, finished, started

import jaxmix as jm


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    files = [tmp_path_factory.mktemp("unlike") / "found.json" for _ in range(2)]
    # With these seeds, NumPyro lists a distribution's parameters in different orders.
    running = [
        started([work.__file__, files[rank], rank], PYTHONHASHSEED=str(rank), **variables)
        for rank, variables in enumerate(by_hand())
    ]
    for process in running:
        finished(process)
    return [json.loads(file.read_text()) for file in files]


def alone(job, rank):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.SamplingWarning)
        return job(rank)


@pytest.mark.parametrize("name", work.SHARED)
def test_each_gets_the_result_of_one_machine(ranks, name):
    expected = alone(work.SHARED[name], 0)
    for found in ranks:
        np.testing.assert_allclose(found["shared"][name]["result"], expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["sites", "open sites"])
def test_they_share_every_sum_of_a_large_fit(ranks, name):
    assert [set(found["shared"][name]["shared"]) for found in ranks] == [{True}] * 2


@pytest.mark.parametrize("name", work.PARTED)
def test_climbs_that_go_different_ways_share_no_sum(ranks, name):
    for rank, found in enumerate(x["parted"][name] for x in ranks):
        np.testing.assert_allclose(found["result"], alone(work.PARTED[name], rank), rtol=1e-7)
        assert found["shared"] == [False]


def test_a_process_that_has_finished_lets_the_other_finish_alone(ranks):
    assert [found["steps"] for found in ranks] == [[[0, 1]], [[0, 1], None]]


def test_a_fit_on_a_ridge_ends_at_one_point_for_all(ranks):
    with pytest.warns(jm.FitWarning):
        first, second = map(work.on_a_ridge, range(2))
    assert first != pytest.approx(second, abs=1e-8)
    assert [found["ridge"] for found in ranks] == [pytest.approx(first, abs=1e-10)] * 2


@pytest.mark.parametrize("name", work.REFUSED)
def test_all_refuse_work_that_differs_and_name_the_difference(ranks, name):
    for found in ranks:
        assert f"processes 0 and 1 differ in '{name.split()[1]}'" in found["refused"][name]


def test_one_process_may_simulate_tracks_without_the_other(ranks):
    assert [found.get("walk") for found in ranks] == [1, None]
