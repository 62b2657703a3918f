"""A study's file: going on from it, and leaving other files alone."""

import functools
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import pytest
from simulation import layouts
from simulation.layouts import DESIGN, PLAIN, VALUES

import jaxmix as jm
from jaxmix._simulation.simulators import Simulator

# Results must equal those of other processes to the last bit.
pytestmark = [layouts.quiet, pytest.mark.optimised]
# Written by release 0.1.0 for `run(path, 3)`. Every later release must go on from it, so never
# write it again.
VERSION_1 = Path(__file__).with_name("study_version_1.jsonl")
# The same, for `run(path, 2, coef=THIRDS)`. Its hash is that of the unrounded values.
UNROUNDED = VERSION_1.with_name("study_version_1_unrounded.jsonl")
THIRDS = VALUES | {"abundance[Intercept]": 4 / 3}
COEF = VALUES | {"abundance[Intercept]": [1.0, -3.0]}


def run(path, replicates=6, **options):
    usual = {"model": PLAIN, "design": DESIGN, "coef": COEF, "seed": 2}
    return jm.study(**usual | options, replicates=replicates, path=path)


@functools.cache
def whole():
    return run(None).estimates


def assert_whole(found):
    pd.testing.assert_frame_equal(found.estimates, whole(), check_exact=True)


def test_a_file_of_version_1_is_read_and_nothing_is_done_again(tmp_path, monkeypatch):
    (path := tmp_path / "study.jsonl").write_bytes(VERSION_1.read_bytes())
    with monkeypatch.context() as patch:
        patch.setattr(Simulator, "__call__", None)
        found = run(path, 3)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert {"converged", "unbounded"} == set(found.estimates["status"])
    # The seed must still give those surveys. Where a slope without end is left is arbitrary.
    found = run(path).estimates
    pd.testing.assert_frame_equal(
        *(x.drop(columns=["loglik", "aic"]) for x in (found, whole())), atol=2e-3
    )
    assert path.read_bytes().startswith(VERSION_1.read_bytes())
    assert len(path.read_text().splitlines()) == 1 + 2 * 6


def test_a_file_with_the_hash_of_unrounded_values_goes_on(tmp_path):
    (path := tmp_path / "study.jsonl").write_bytes(text := UNROUNDED.read_bytes())
    assert len(run(path, 3, coef=THIRDS).estimates) == 3
    assert path.read_bytes().startswith(text) and len(path.read_text().splitlines()) == 1 + 3
    path.write_bytes(text[:70])
    assert len(run(path, 1, coef=THIRDS).estimates) == 1


def test_a_study_goes_on_with_values_that_another_machine_has_rounded(tmp_path):
    run(path := tmp_path / "study.jsonl", 2, coef=THIRDS)
    text = path.read_bytes()
    run(path, 3, coef=THIRDS | {"abundance[Intercept]": 4 / 3 + 1e-10})
    assert path.read_bytes().startswith(text) and len(path.read_text().splitlines()) == 1 + 3
    assert_refused(path, text, "holds a study", coef=THIRDS | {"abundance[Intercept]": 1.3333})


def test_a_study_goes_on_from_a_file_that_is_cut_anywhere(tmp_path):
    assert_whole(run(path := tmp_path / "new" / "study.jsonl"))
    text = path.read_bytes()
    header = text.index(b"\n")
    for size in (0, 9, header, header + 1, header + 30, len(text) // 2, len(text) - 1):
        path.write_bytes(text[:size])
        assert_whole(run(path))
        assert path.read_bytes() == text
    assert len(run(path, 2).estimates) == 4 and path.read_bytes() == text


def test_a_file_may_have_passed_through_an_editor(tmp_path):
    run(path := tmp_path / "study.jsonl")
    header, *lines = path.read_text().splitlines()
    for text in ("\ufeff" + header, "\r\n".join([header, "", *lines[:3:-1], lines[-1], "", ""])):
        path.write_bytes(text.encode())
        assert_whole(run(path))
        assert_whole(run(path))


@pytest.mark.skipif(sys.platform == "win32", reason="the home folder is named otherwise there")
def test_a_path_may_start_from_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    run("~/study.jsonl", 1)
    assert [x.name for x in tmp_path.iterdir()] == ["study.jsonl"]


def test_a_study_that_was_killed_comes_to_the_same_result(tmp_path):
    path, coef = tmp_path / "study.jsonl", VALUES
    script = (
        "import sys, jaxmix as jm\n"
        "model, design = jm.Model(jm.Poisson(), jm.Binomial()), jm.survey_design(48, visits=2)\n"
        f"jm.study(model, design, {coef}, replicates=200_000, seed=2, path=sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", script, path]) as child:
        try:
            deadline = time.monotonic() + 300
            while not (path.exists() and path.stat().st_size > 5000):
                assert child.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
        finally:
            child.kill()
    count = path.read_bytes().count(b"\n") + 100
    resumed, fresh = (run(x, count, coef=coef).estimates for x in (path, None))
    pd.testing.assert_frame_equal(resumed, fresh, check_exact=True)
    assert path.read_bytes().count(b"\n") == 1 + count


def assert_refused(path, text, message, **options):
    path.write_bytes(text)
    with pytest.raises(jm.DataError, match=message):
        run(path, **options)
    assert path.read_bytes() == text


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 3},
        {"coef": COEF | {"detection[Intercept]": 0.5}},
        {"design": jm.survey_design(48, visits=3)},
        {"design": jm.Counts.from_arrays([[0, 0]] * 47 + [[0, None]])},
        {"fits": jm.Model(jm.NegativeBinomial(), jm.Binomial())},
        {"total": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_file_of_another_study_is_left_alone(tmp_path, options):
    assert_refused(tmp_path / "x", VERSION_1.read_bytes()[:-9], "holds a study with", **options)


@pytest.mark.parametrize(
    "text", [b"site,count\n1,2\n", b"notes", b"[1]\n", b"\x89PNG\xff\n", b"\n"]
)
def test_a_file_of_another_kind_is_left_alone(tmp_path, text):
    assert_refused(tmp_path / "x", text, "not a study's file")


def test_a_later_version_is_left_alone(tmp_path):
    text = VERSION_1.read_bytes().replace(b'"version":1', b'"version":2')
    assert_refused(tmp_path / "x", text, "later release")
    assert_refused(tmp_path / "x", text.replace(b":2,", b':"1",', 1), "not a study's file")


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.pop("seen"),
        lambda x: x.update(case=2),
        lambda x: x.update(replicate=0.5),
        lambda x: x.update(fits=[]),
        lambda x: x["fits"][0].update(status="fine"),
        lambda x: x["fits"][0].update(coef=[1.0]),
        lambda x: x["fits"][0].update(se="12"),
        lambda x: x["fits"][0].update(total=[1.0]),
    ],
)
def test_a_damaged_line_is_named(tmp_path, change):
    lines = VERSION_1.read_text().splitlines(keepends=True)
    change(record := json.loads(lines[2]))
    lines[2] = json.dumps(record) + "\n"
    assert_refused(tmp_path / "x", "".join(lines).encode(), "Line 3 of .* is damaged")


def test_a_second_run_waits_for_the_first_and_repeats_nothing(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    run(path := tmp_path / "study.jsonl", 4)
    text, heard = path.read_bytes(), []
    path.write_bytes(text[:-50])

    with path.open("ab") as first, warnings.catch_warnings():
        # This also shows that the run above has let go of the file.
        fcntl.flock(first, fcntl.LOCK_EX | fcntl.LOCK_NB)

        def finish(message, *_):
            heard.append(str(message))
            first.write(text[-50:])
            first.close()

        warnings.filterwarnings("always", category=jm.DataWarning)
        warnings.showwarning = finish
        assert_whole(run(path))
    assert len(heard) == 1 and heard[0].startswith(f"Another run is writing {path}")
    assert path.read_bytes().startswith(text) and len(path.read_text().splitlines()) == 1 + 2 * 6
