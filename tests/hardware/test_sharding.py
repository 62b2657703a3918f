"""Eight virtual devices, and two real processes on loopback, beside one device."""

import functools
import json
import time

import many_devices as work
import numpy as np
import pytest
from processes import by_hand, by_slurm, finished, started

import jaxmix as jm

alone = functools.cache(work.done)


def results(folder, task, each, *more):
    files = [folder / f"{task}-{i}.json" for i in range(len(each))]
    running = [
        started([work.__file__, task, file, *more], **x)
        for file, x in zip(files, each, strict=True)
    ]
    for process in running:
        finished(process)
    return [json.loads(file.read_text()) for file in files]


@pytest.fixture(scope="module")
def on_eight(tmp_path_factory):
    eight = {"XLA_FLAGS": "--xla_force_host_platform_device_count=8"}
    return results(tmp_path_factory.mktemp("devices"), "devices", [eight])[0]


@pytest.fixture(scope="module")
def on_two(tmp_path_factory):
    return results(tmp_path_factory.mktemp("cluster"), "cluster", by_slurm())


@pytest.mark.parametrize("name", work.WORK)
def test_eight_devices_give_the_result_of_one(on_eight, name):
    # Only the order of some sums differs.
    np.testing.assert_allclose(on_eight[name]["result"], alone(name)["result"], rtol=1e-9)
    if name == "species":
        assert on_eight[name]["homes"] == 3
    else:
        assert set(on_eight[name]["devices"].values()) == {8}


@pytest.mark.parametrize("name", work.WORK)
def test_each_of_two_processes_gets_the_result_of_one(on_two, name):
    for found in on_two:
        np.testing.assert_allclose(found[name]["result"], alone(name)["result"], rtol=1e-9)


def test_two_processes_share_the_work(on_two):
    assert sum(x["species"]["calls"] for x in on_two) == alone("species")["calls"]
    for name in ("sites", "open sites", "bootstrap"):
        # Some work is done twice, such as a bootstrap's own fit, and shares are uneven.
        shares = [x[name]["numbers"] / alone(name)["numbers"] for x in on_two]
        assert max(shares) < 1 and sum(shares) < 1.7, name


def replicates_in(path):
    lines = path.read_text().split("\n")[1:-1] if path.exists() else []
    return [json.loads(line)["replicate"] for line in lines]


def test_after_a_worker_is_killed_a_study_loses_and_repeats_no_replicate(tmp_path):
    path, arguments = tmp_path / "study.jsonl", [work.__file__, "journal", tmp_path / "none.json"]
    first, second = (started([*arguments, path, 100_000], **x) for x in by_hand())
    try:
        while len(replicates_in(path)) < 20:
            assert first.poll() is None, first.communicate()[1]
            time.sleep(0.02)
        second.kill()
        last_words = first.communicate(timeout=600)[1].splitlines()[-1]
        assert "Start them all again" in last_words and first.returncode == 1
    finally:
        for process in (first, second):
            process.kill()
            process.communicate()
    kept, before = path.read_text(), replicates_in(path)

    wanted = max(before) + 31
    found = results(tmp_path, "journal", by_hand(), path, wanted)
    assert path.read_text().startswith(kept)
    assert sorted(replicates_in(path)) == list(range(wanted))
    np.testing.assert_allclose(found, [work.study(wanted)] * 2, rtol=1e-9)


def test_the_command_speaks_once_and_refuses_processes_with_different_data(tmp_path):
    files = [tmp_path / f"{i}.csv" for i in range(2)]
    for i, file in enumerate(files):
        work.closed_counts(1100, i).to_frame().to_csv(file, index=False)

    def run(each):
        command = ["-m", "jaxmix", "fit", "--cluster", "--json", "--no-cache"]
        return [started([*command, file], **x) for file, x in zip(each, by_slurm(), strict=True)]

    first, second = map(finished, run(files[:1] * 2))
    expected = jm.fit(work.CLOSED, work.closed_counts(1100)).loglik
    assert (json.loads(first)["loglik"], second) == (pytest.approx(expected), "")
    for process in run(files):
        assert "not doing the same work" in process.communicate(timeout=200)[1]
