"""How jaxmix runs its own programs, without touching any global setting of JAX.

A hot program does the bulk of a verb's work: it runs on all the chosen devices, in the verb's
precision. The others run once or twice, in float64, on one device that has it.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import gc
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmix._hardware import cluster, devices, layout, machine_code, memory, settings, stopping
from jaxmix._hardware.isolation import isolated
from jaxmix._hardware.layout import Layout
from jaxmix._kernels.shapes import round_up

_P = ParamSpec("_P")
_R = TypeVar("_R")

# With XLA's older CPU code generator, lighter optimisation and fewer pieces, these programs compile
# in a third of the time and run as fast. Their sums are short, or are made by `pairwise_sum`, and
# cutting them up would only slow them.
_TUNING = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# On small arrays, handing work to other threads or to the YNNPACK library costs more than it saves.
_ON_ONE_CORE = _TUNING | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# YNNPACK's sums along a grid of N take up to twice the time of XLA's own, which are fused.
_FOR_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# XLA's Triton kernels fail to compile for some chains of thin products in float32, as in an open
# model's Hessian. This leaves all products to cuBLAS.
GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
Tuning = Literal["tiny", "small", "usual", "products", "small products", "thorough"]
_OPTIONS: dict[Tuning, dict[str, Any]] = {
    "tiny": _ON_ONE_CORE | {"xla_backend_optimization_level": 0},
    "small": _ON_ONE_CORE,
    "usual": _TUNING,
    "products": _TUNING | _FOR_PRODUCTS,
    "small products": _ON_ONE_CORE | _FOR_PRODUCTS,
    "thorough": {},
}
# The options that this release of XLA has refused. It gets all the others.
_REFUSED: set[str] = set()
_MOST_ROWS = _SMALL = 1 << 14
# Threads that trace at once only share the interpreter. In turn, the first can start to compile.
_TRACING = threading.RLock()


@contextlib.contextmanager
def _entered(single: bool, together: bool | None) -> Iterator[None]:
    chosen = devices.chosen()
    able = devices.for_float64(chosen)
    device = devices.as_choice(chosen if single else able)
    with (
        isolated(),
        settings.changed(device=device, single=single, together=together),
        jax.enable_x64(True),
        jax.default_device(able[0]),
    ):
        yield


def doubled() -> contextlib.AbstractContextManager[None]:
    """Run hot programs in float64, for work that float32 cannot settle."""
    return _entered(False, settings.current().together)


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run an entry point in 64-bit mode. It must return NumPy, as JAX arrays would lose bits."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _entered(single=False, together=False):
            return function(*args, **kwargs)

    return wrapper


def verb(function: Callable[_P, _R], shared: bool = True) -> Callable[_P, _R]:
    """`in_float64`, but hot programs follow the keyword `precision`, and a cluster shares them."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        given = kwargs.get("precision")
        precision = devices.usual_precision() if given is None else settings.read_precision(given)
        # A verb that a user's statistic calls is no part of the cluster's work.
        with _entered(precision == "float32", shared and settings.current().together is None):
            found = function(*args, **kwargs)
            # No process may leave while another still expects its part of a sum.
            cluster.exchanged("end", None)
            return found

    return wrapper


def lone_verb(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A `verb` that each process of a cluster works out for itself."""
    return verb(function, shared=False)


def inherited(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A function for another thread to run as this one would, but without the cluster."""
    context = contextvars.copy_context()

    def run(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _entered(settings.single(), together=False):
            return function(*args, **kwargs)

    return lambda *args, **kwargs: context.copy().run(run, *args, **kwargs)


class Program:
    """`jax.jit` for a program that is called from Python, never from inside another program.

    Static arguments are given by keyword. A hot program returns NumPy, with its floats in float64.
    On a CPU, its `tuning` is one of these, or "small products", which is both:

        tiny       it has so few numbers that its machine code is not worth optimising
        small      it has small arrays and runs beside others, so it keeps to one core
        usual
        products   it is a loop of matrix products with short sums between them
        thorough   it needs XLA's full optimisation, without which loops lack vector code
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnames: str | tuple[str, ...] = (),
        hot: bool = False,
        tuning: Tuning = "usual",
    ) -> None:
        def traced(*args: Any, layout_: Layout, **kwargs: Any) -> Any:
            # A GPU or TPU would otherwise multiply matrices with 11 or 8 bits.
            with _TRACING, layout.tracing(layout_), jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        traced.__name__ = traced.__qualname__ = getattr(function, "__name__", "program")
        own = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
        self._static, self._hot = (*own, "layout_"), hot
        self.plain = machine_code.jit(traced, static_argnames=self._static)
        self._options: dict[str, dict[str, Any]] = {"cpu": _OPTIONS[tuning], "gpu": GPU_OPTIONS}
        self._variants: dict[tuple[str, int], Any] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        stopping.check()
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            # Nothing else would turn a `flattened` argument back into its tree.
            args = jax.tree.map(lambda x: x, args)
        if not self._hot:
            return self._run(devices.for_float64(devices.chosen())[:1], args, kwargs)
        some = devices.chosen()
        with _hot_context(some), devices.in_turn(some):
            return jax.tree.map(_on_host, self._run(some, args, kwargs))

    @contextlib.contextmanager
    def compiling(self, *args: Any) -> Iterator[None]:
        """Make a hot program's first call on another thread. Any error is left to the next call.

        Tracing needs the interpreter and the compiler does not, so the caller waits for the first.
        """
        some = devices.chosen()
        with contextlib.suppress(Exception), _hot_context(some), _garbage_left():
            self._on(some).lower(*args, layout_=Layout.of(some))
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(inherited(self), *args)
            yield

    def _on(self, some: tuple[Any, ...]) -> Any:
        devices.refuse_fork()
        key = some[0].platform, len(_REFUSED)
        if key not in self._variants:
            options = {k: x for k, x in self._options.get(key[0], {}).items() if k not in _REFUSED}
            found = self.plain
            if options:
                found = machine_code.variant(
                    found, static_argnames=self._static, compiler_options=options
                )
            self._variants.setdefault(key, found)
        return self._variants[key]

    def _run(self, some: tuple[Any, ...], args: Any, kwargs: dict[str, Any]) -> Any:
        kwargs["layout_"] = Layout.of(some)
        while True:
            known = len(_REFUSED)
            try:
                return self._on(some)(*args, **kwargs)
            except jax.errors.JaxRuntimeError as error:
                if not re.search("No such compile option|While setting option", str(error)):
                    raise
                options = set(self._options.get(some[0].platform, ()))
                _REFUSED.update(options.intersection(re.findall(r"\w+", str(error))) or options)
                if len(_REFUSED) == known:
                    raise


compiled = Program
hot = functools.partial(Program, hot=True)
hot_products = functools.partial(hot, tuning="products")


@contextlib.contextmanager
def _hot_context(some: tuple[Any, ...]) -> Iterator[None]:
    """Outside 64-bit mode, JAX narrows every NumPy argument as it sends it to the device."""
    wide = not settings.single()
    with jax.enable_x64(wide), jax.default_device(some[0]), np.errstate(over="ignore"):
        yield


@contextlib.contextmanager
def _garbage_left() -> Iterator[None]:
    """Put off Python's search for garbage, which tracing sets off, until the compiler is busy."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _on_host(values: Any) -> np.ndarray:
    found = np.asarray(values)
    return found.astype(np.float64) if found.dtype == np.float32 and settings.single() else found


def placed(tree: Any, sharded: bool = False) -> Any:
    """A hot program's argument on its device. If `sharded`, its first axis is cut among them."""
    some = devices.chosen()
    size = memory.stored_bytes(tree) // (len(some) if sharded else 1)
    memory.require(size, "Holding these data", "Take fewer sites, or fewer terms.")
    with _hot_context(some):
        if len(some) == 1 and not layout.wide():
            # A CPU takes a small array from NumPy many times over sooner than it could place it.
            return jax.tree.map(lambda x: x if np.size(x) < _SMALL else jax.device_put(x), tree)
        return jax.device_put(tree, layout.sharding(some) if sharded and len(some) > 1 else None)


class Resident:
    """What has been `placed` for each setting of the hardware. A pickle leaves it behind."""

    def __init__(self) -> None:
        self._found: dict[Any, Any] = {}

    def __call__(self, make: Callable[[], Any]) -> Any:
        key = devices.chosen(), settings.single(), cluster.place(), settings.asked("memory")
        if key not in self._found:
            self._found[key] = make()
        return self._found[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Resident, ()


class _Flat:
    """A pytree that has been flattened once. A program that is given it sees the tree itself."""

    def __init__(self, tree: Any) -> None:
        self.parts = jax.tree.flatten(tree)


jax.tree_util.register_pytree_node(_Flat, lambda flat: flat.parts, jax.tree.unflatten)


def flattened(tree: Any) -> Any:
    """An argument for a program's many calls. Flattening modules can take longer than the call."""
    return _Flat(tree)


def on_rows(program: Callable[..., Any], part: Any, rows: Any, **options: Any) -> Any:
    """Run a program on arrays whose last axis is rows, in pieces of a size that others share."""
    size = jax.tree.leaves(rows)[0].shape[-1]
    step = min(round_up(size, bits=2, least=256), _MOST_ROWS)
    found = []
    for start in range(0, max(size, 1), step):
        at = np.arange(start, start + step)
        piece = jax.tree.map(lambda x, at=at: _padded(x, at), rows)
        found.append(program(part, piece, **options))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :size], *found)


def _padded(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    if not values.shape[-1]:
        return np.zeros((*values.shape[:-1], len(at)), values.dtype)
    return np.take(values, at, axis=-1, mode="clip")
