"""jaxmix's programs through the real GPU and TPU compilers, which need no device.

Each job runs on the CPU in an accelerator's layout. Every program that it calls is also compiled
for the accelerator, which shows whether it can be, and how much memory it would take there.
"""

import contextlib
import functools
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from bench import closed, surveys
from bench import open as open_models
from bench.measure import fresh, line, read

_BUDGET = 2e9
# An NVIDIA A100 with 80 GB, as XLA describes a card.
_A100 = """
platform_name: "CUDA" device_description_str: "A100"
runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 80000000000 memory_bandwidth: 2039000000000
}
"""


class Target(NamedTuple):
    """An accelerator, and the package that has its compiler."""

    name: str
    package: str
    precision: Any


_TARGETS = (
    Target("A100", "jax_cuda12_plugin", "float64"),
    Target("A100", "jax_cuda12_plugin", "float32"),
    Target("TPU v5e", "libtpu", "float32"),
)


class Compiled(NamedTuple):
    """One program. Its `share` is of the memory that the budget gave it."""

    name: str
    share: float
    fault: str = ""


def _devices(target: Target) -> tuple[Any, ...]:
    """Four devices that can be compiled for, but cannot run anything."""
    import jax
    from jax.experimental.topologies import get_topology_desc

    jax.devices()
    if target.package == "libtpu":
        return tuple(get_topology_desc("v5e:2x2", "tpu").devices)
    return tuple(get_topology_desc("", "cuda", target_config=_A100, topology="1x1x4").devices)


def _compiled(program: Any, args: Any, kwargs: Any, some: tuple[Any, ...]) -> Compiled:
    import jax
    from jax.sharding import NamedSharding, PartitionSpec

    from jaxmix._compile import GPU_OPTIONS
    from jaxmix._hardware import layout, memory

    whole = NamedSharding(layout.sharding(some).mesh, PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), args
    )
    function = functools.partial(program.plain, **kwargs, layout_=layout.Layout.of(some))
    name = program.plain.__name__
    try:
        lowered = jax.jit(function, in_shardings=whole).lower(*shapes)
        options = GPU_OPTIONS if some[0].platform == "gpu" else None
        found = lowered.compile(options).memory_analysis()
    except Exception as error:
        return Compiled(name, 0, str(error).splitlines()[0][:200])
    size = found.argument_size_in_bytes + found.temp_size_in_bytes + found.output_size_in_bytes
    return Compiled(name, size / memory.room())


def _jobs() -> dict[str, Callable[[], Any]]:
    import jaxmix as jm

    def fitted(model: Any, table: Any, **options: Any) -> Any:
        return jm.fit(model, read(table), **options)

    def routes(ricker: bool) -> Any:
        table, truth = surveys.continental(250, 20, ricker), open_models.truth(ricker)
        return fitted(open_models.continental_model(ricker), table, start=truth).trend()

    plain, sites = (jm.Poisson(), jm.Binomial()), surveys.closed(250, 0)
    drifting, design = jm.Model(*plain, jm.Exponential()), jm.survey_design(100, 10)
    truth = {"abundance[Intercept]": 1.5, "detection[Intercept]": 0.3, "growth[Intercept]": 0.0}
    removal = jm.Model(jm.NegativeBinomial(), jm.Removal(), jm.Constant())
    bands = jm.Distance("~ wind", key="hazard_rate", breaks=surveys.BREAKS)
    effects = jm.Model(jm.Poisson("~ (1 | site)"), jm.Binomial())
    animals = jm.Model(detection=jm.CaptureHistory("~ size + recapture"))
    presence = jm.Model(jm.Poisson(closed.ABUNDANCE), jm.PresenceAbsence(closed.DETECTION))
    short = {"seed": 1, "warmup": 20, "draws": 10}
    return {
        "Closed fit, on four devices": lambda: fitted(closed.model(), surveys.closed(200_000, 0)),
        "Closed totals": lambda: fitted(closed.model(), sites).total(),
        "Presence": lambda: fitted(presence, sites),
        "Single animals": lambda: fitted(animals, surveys.animals("history", 20_000, 0)),
        "Random effects": lambda: fitted(effects, sites),
        "Ricker": lambda: routes(True),
        "Growth by site and year": lambda: routes(False),
        "Open removal": lambda: fitted(removal, surveys.turnover(True, 0)),
        "Open distances": lambda: fitted(
            jm.Model(jm.Poisson(), bands, jm.Exponential("~ forest")), surveys.wooded(False, 0)
        ),
        "Bootstrap, on four devices": lambda: jm.bootstrap(
            fitted(closed.model(), sites), replicates=1000, seed=1
        ),
        "Species, on four devices": lambda: jm.fit_many(
            closed.model(), {seed: read(surveys.closed(250, seed)) for seed in range(20)}
        ),
        "Open study": lambda: jm.study(drifting, design, truth, replicates=8, seed=1),
        "Open bootstrap": lambda: jm.bootstrap(
            jm.fit(drifting, jm.simulate(drifting, design, truth, seed=1)), replicates=8, seed=1
        ),
        "NUTS, on four devices": lambda: jm.sample(closed.model(), read(sites), **short),
        "Open NUTS": lambda: jm.sample(
            drifting, jm.simulate(drifting, jm.survey_design(20, 5), truth, seed=1), **short
        ),
        "Tracks": lambda: jm.tracks.estimate(
            jm.tracks.simulate("A", seed=1, years=3, transects=100, animals=500).surveys,
            method="spatiotemporal",
            daily_distance=10,
        ),
    }


def _programs(target: Target) -> dict[str, list[Compiled]]:
    """By job, the first shape of each program that would run on the accelerator."""
    # libtpu would otherwise ask a cloud's servers what machine this is.
    os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")
    import jax

    import jaxmix as jm
    from jaxmix._compile import Program
    from jaxmix._hardware import layout, settings

    warnings.simplefilter("ignore", jm.JaxmixWarning)
    devices, run, lock = _devices(target), Program._run, threading.Lock()
    found: dict[str, dict[Any, Compiled]] = {}

    def also_compiled(job: str, program: Any, some: Any, args: Any, kwargs: Any) -> Any:
        # A TPU leaves float64 to its host.
        there = target.package != "libtpu" or (program._hot and settings.single())
        # One at a time: on a CPU, two batches of factorisations can wait on each other for ever.
        with lock:
            if there and program not in found[job]:
                ways = 4 if program._hot and "four" in job else 1
                found[job][program] = _compiled(program, args, kwargs, devices[:ways])
            return jax.block_until_ready(run(program, some, args, kwargs))

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(layout, "side_by_side", lambda _: True))
        stack.enter_context(jm.using(precision=target.precision, memory=_BUDGET))
        for name, job in _jobs().items():
            found[name], noting = {}, functools.partial(also_compiled, name)
            with mock.patch.object(Program, "_run", lambda *x, noting=noting: noting(*x)):
                job()
    return {name: list(x.values()) for name, x in found.items()}


def compilers() -> None:
    """Compile for each accelerator whose extra is installed."""
    for target in _TARGETS:
        work = f"Compiling for one {target.name} or four, in {target.precision}"
        if importlib.util.find_spec(target.package) is None:
            line(work, "-", "-", "Its extra is not installed", "-", None, "-")
            continue
        found = [(job, x) for job, own in fresh(_programs, target).items() for x in own]
        faults = [f"{job}, {x.name}: {x.fault}" for job, x in found if x.fault]
        share = max(x.share for _, x in found)
        line(
            work,
            f"{len(found) - len(faults)} of {len(found)} programs",
            "-",
            f"The largest takes {share:.0%} of its budget",
            "All, within the budget",
            not faults and share <= 1,
            "; ".join(faults) or "-",
        )
