"""The hot programs as an accelerator would get them: run here, and lowered for CUDA and a TPU."""

import functools
import re
import warnings
from types import SimpleNamespace

import jax
import many_devices as work
import numpy as np
import programs
import pytest
import track_twins

import jaxmix as jm
from jaxmix import _compile
from jaxmix._hardware import machine_code

SMALL = {"animals": 20, "transects": 10, "years": 1, "season": 2}
TRUTH = {"abundance[Intercept]": 1, "detection[Intercept]": 0.5, "growth[Intercept]": 0}


def open_study():
    return jm.study(work.OPEN, jm.survey_design(20, 2, 4), TRUTH, replicates=3, seed=1)


def open_bootstrap():
    fit = jm.fit(work.OPEN, jm.simulate(work.OPEN, jm.survey_design(20, 2, 4), TRUTH, seed=1))
    return jm.bootstrap(fit, replicates=3, seed=1).replicates["total"]


JOBS = {
    "closed fit": (lambda: work.WORK["sites"](), {"by_block"}),
    "open fit": (lambda: work.WORK["open sites"](), {"by_chunk"}),
    "bootstrap": (lambda: work.bootstrap(), {"_draw", "_climbs", "_fitted"}),
    "open study": (open_study, {"by_replicate"}),
    "open bootstrap": (open_bootstrap, {"by_replicate"}),
    "NUTS": (work.chains, {"_advance_all"}),
    "movement": (
        lambda: jm.tracks.simulate("A", seed=1, **SMALL).truth["animals"].tolist(),
        {"walk"},
    ),
    "track density": (
        lambda: jm.tracks.estimate(track_twins.table(), method="temporal", daily_distance=10),
        {"approximate", "draw"},
    ),
}


@functools.cache
def ran(name, precision):
    with (
        programs.as_on_an_accelerator(),
        programs.recorded() as calls,
        jm.using(precision=precision),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", jm.SamplingWarning)
        result = JOBS[name][0]()
    return result, {x.name: x for x in calls if x.single == (precision == "float32")}


def lowered(call, platform, single=True):
    function = functools.partial(call.program.plain, **call.kwargs)
    leaves, tree = jax.tree.flatten(call.args)
    with jax.enable_x64(not single):
        shapes = [jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)) for x in leaves]
        flat = jax.jit(lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(tree, x))))
        return jax.export.export(flat, platforms=[platform])(*shapes).mlir_module()


def faults(text, single=True):
    """Calls back to the host, float64, and matrix products that would drop bits."""
    code = "\n".join(x for x in text.splitlines() if not x.startswith("#loc"))
    found = re.findall(r"@\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", code)
    found += re.findall(r"[<x]f64>", code) if single else []
    products = re.findall(r"stablehlo\.dot_general.*", code)
    return set(found) | {"precision" for x in products if "[HIGHEST, HIGHEST]" not in x}


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize(("platform", "single"), [("cuda", True), ("tpu", True), ("cuda", False)])
def test_a_hot_program_lowers_without_callbacks_or_float64(name, platform, single):
    calls = ran(name, "float32")[1]
    assert JOBS[name][1] <= calls.keys()
    for call in (calls[x] for x in JOBS[name][1]):
        arguments = jax.tree.map(
            functools.partial(widened, single or name == "movement"), call.args
        )
        assert faults(lowered(call._replace(args=arguments), platform, single), single) == set()


def test_many_species_go_side_by_side_and_lower_for_cuda():
    with programs.as_on_an_accelerator(), programs.recorded() as calls:
        found = work.WORK["many species"]()
    np.testing.assert_allclose(found, work.WORK["many species"](), rtol=1e-9)
    assert {x.name for x in calls} == {"by_set"}
    assert faults(lowered(calls[-1], "cuda", False), False) == set()


def widened(single, x):
    """What was placed in float32, as float64 would have it. The walk is always in float32."""
    return x if single or getattr(x, "dtype", None) != np.float32 else np.asarray(x, float)


def test_the_check_sees_each_fault():
    def faulty(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(np.sin, shape, x) @ x

    with jax.enable_x64(True):
        text = jax.jit(faulty).lower(np.ones((2, 2))).as_text()
    assert {re.sub(r"@.*", "callback", x) for x in faults(text)} == {
        "callback",
        "xf64>",
        "precision",
    }


@pytest.mark.parametrize("name", ["closed fit", "open fit", "bootstrap", "open bootstrap"])
def test_work_side_by_side_in_float32_gives_the_results_of_a_cpu(name):
    np.testing.assert_allclose(ran(name, "float32")[0], JOBS[name][0](), rtol=2e-3, atol=2e-3)


def test_a_gpu_gets_options_that_this_xla_knows():
    program = _compile.hot(lambda x: x @ x)
    for_gpu = program._on((SimpleNamespace(platform="gpu"),))
    assert program._on((SimpleNamespace(platform="tpu"),)) is program.plain is not for_gpu
    # A CPU checks a GPU's options too, and raises on any that it does not know.
    assert for_gpu(np.ones((2, 2)), layout_=_compile.Layout()).tolist() == [[2, 2], [2, 2]]


def test_a_cpu_factorises_one_matrix_at_a_time():
    # jaxlib spreads a batch of them over the pool that runs it, so two batches at once can hang.
    with programs.recorded() as calls, warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.SamplingWarning)
        for name in ("bootstrap", "track density"):
            JOBS[name][0]()
    text = "".join(lowered(x, "cpu", False) for x in {x.name: x for x in calls}.values())
    shapes = re.findall(r"@lapack_\w+.*?: \(tensor<([\dx]+)xf64>", text)
    assert shapes and all(x.count("x") == 1 for x in shapes)


@pytest.mark.parametrize("bad", [{"xla_gone": True}, {"xla_cpu_prefer_vector_width": "wide"}])
def test_an_option_that_xla_refuses_costs_no_others_and_no_second_trace(monkeypatch, bad):
    good, traced, asked = {"xla_backend_optimization_level": 1}, [], []
    variant = machine_code.variant

    def noted(program, **options):
        asked.append(options["compiler_options"])
        return variant(program, **options)

    monkeypatch.setattr(machine_code, "variant", noted)
    monkeypatch.setattr(_compile, "_REFUSED", set())
    monkeypatch.setitem(_compile._OPTIONS, "usual", bad | good)
    assert _compile.hot(lambda x: traced.append(x) or 2 * x)(np.ones(1)) == 2
    assert _compile.hot(lambda x: 3 * x)(np.ones(1)) == 3
    assert asked == [bad | good, good, good] and len(traced) == 1
