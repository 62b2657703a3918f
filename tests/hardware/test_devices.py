"""Choosing the hardware, and being told what was chosen."""

import json
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import jaxmix as jm
from jaxmix._cli import main
from jaxmix._hardware import devices, memory


def command(*arguments):
    return CliRunner().invoke(main, list(arguments))


class Card(SimpleNamespace):
    __hash__ = object.__hash__

    def memory_stats(self):
        return {"bytes_limit": 16e9}


@pytest.fixture
def with_a_tpu(monkeypatch):
    cards, local = (
        tuple(Card(platform="tpu", device_kind="TPU v5e", id=i) for i in range(4)),
        devices.local,
    )
    monkeypatch.setattr(devices, "local", lambda x: cards if x in (None, "tpu") else local(x))


def test_the_report_gives_each_choice_with_its_reason():
    found = jm.devices()
    assert (found.platform, found.precision, found.processes) == ("cpu", "float64", 1)
    assert "75% of" in found.reasons["memory"] and "no GPU or TPU" in repr(found)
    assert command("devices").stdout.strip() == repr(found)


def test_flags_come_before_the_environment(monkeypatch):
    monkeypatch.setenv("JAXMIX_MEMORY", "2GB")
    monkeypatch.setenv("JAXMIX_PRECISION", "float32")
    found = json.loads(command("devices", "--json", "--precision", "float64").stdout)
    assert (found["memory"], found["precision"]) == (2e9, "float64")
    assert found["reasons"]["memory"] == "JAXMIX_MEMORY asks for it."


def test_a_tpu_gets_float32_and_its_own_memory_by_default(with_a_tpu):
    found = jm.devices()
    assert (found.platform, found.precision, found.memory) == ("tpu", "float32", 12e9)
    assert "4 x TPU v5e" in repr(found) and "no float64" in found.reasons["precision"]
    with jm.using(device="tpu:1,3", precision="float64"):
        assert len(jm.devices().names) == 2 and "the CPU will do the work" in repr(jm.devices())
    with jm.using(device="cpu"):
        assert jm.devices().precision == "float64"


def test_float64_on_a_tpu_runs_on_its_host(with_a_tpu):
    counts = jm.Counts.from_arrays([[3, 4, 5], [1, 2, 1], [0, 0, 1], [7, 8, 6]])
    fit = jm.fit(jm.Model(jm.Poisson(), jm.Binomial()), counts, precision="float64")
    assert fit.converged and fit.total().estimate > 16


def test_a_slurm_job_sets_the_default_budget(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    monkeypatch.setattr(memory, "of_host", memory.of_host.__wrapped__)
    assert jm.devices().memory == 0.75 * 2**30 and "SLURM" in repr(jm.devices())


@pytest.mark.parametrize(
    ("own", "limits", "reason"),
    [
        ("0::/job/step", {"job/memory.max": 2**30, "job/step/memory.max": "max"}, "this job"),
        ("0::/job", {"memory.max": 2**30, "job/memory.max": 2**31}, "container"),
        ("5:cpu:/\n4:memory:/a:b\n0::/", {"memory/a:b/memory.limit_in_bytes": 2**30}, "this job"),
        ("4:memory:/on/the/host", {"memory/memory.limit_in_bytes": 2**30}, "container"),
        ("unreadable", {"memory.max": 2**30}, "container"),
    ],
)
def test_the_tightest_control_group_sets_the_default_budget(
    monkeypatch, tmp_path, own, limits, reason
):
    for name, text in (limits | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "of_host", memory.of_host.__wrapped__)
    assert jm.devices().memory == 0.75 * 2**30 and reason in repr(jm.devices())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "gpu"], "JAX finds no GPU"),
        (["--device", "auto:3"], "There is no auto:3"),
        (["--device", "abacus"], "--device takes"),
        (["--memory", "8"], "--memory takes an amount with its unit"),
    ],
)
def test_hardware_that_is_not_there_is_refused_before_the_file_is_read(flags, message):
    found = command("fit", "absent.csv", *flags)
    assert found.exit_code == 1 and message in found.stderr


@pytest.mark.parametrize(
    ("package", "device", "cards", "advice"),
    [
        ("jaxlib", "gpu", "0", r"run pip install '.\[cuda\]'"),
        ("jax-cuda12-pjrt", "tpu", "0", r"run pip install '.\[tpu\]'"),
        ("jax-cuda12-pjrt", "gpu", "0", "GPU support is installed"),
        ("jax_cuda13_pjrt", "gpu", "", "CUDA_VISIBLE_DEVICES hides"),
        ("libtpu", "tpu", "0", "TPU support is installed"),
    ],
)
def test_an_extra_is_advised_only_where_it_is_missing(monkeypatch, package, device, cards, advice):
    monkeypatch.setattr("importlib.metadata.distributions", lambda: [SimpleNamespace(name=package)])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", cards)
    with pytest.raises(jm.ConfigError, match=advice), jm.using(device=device):
        pass
    assert ("pip install" in jm.devices().reasons["device"]) == (package == "jaxlib")
