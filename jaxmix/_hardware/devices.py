"""The devices that work runs on, and the precision that suits them."""

import contextlib
import functools
import importlib.metadata
import os
import re
import shutil
import threading
from typing import Any

import jax

from jaxmix._errors import ConfigError, counted
from jaxmix._hardware import settings
from jaxmix._hardware.settings import Choice, Precision

EXTRAS = {"gpu": "cuda", "tpu": "tpu"}
# The packages that give JAX each kind of device.
_PLUGINS = {"gpu": r"jax[-_](cuda|rocm)\d*[-_]pjrt", "tpu": r"libtpu([-_]nightly)?"}
_SEVERAL = threading.RLock()
_started_in: int | None = None  # the process that has JAX's threads


@functools.cache
def local(platform: str | None) -> tuple[Any, ...]:
    """This process's devices of a kind, or of the kind that JAX prefers."""
    global _started_in
    _started_in = _started_in or os.getpid()
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        if platform is None:
            raise
        return ()


def refuse_fork() -> None:
    """Stop a program that would wait for ever, for threads that only this process's parent has."""
    if _started_in not in (None, os.getpid()):
        raise ConfigError(
            "This process is a fork of one that had already used JAX, and JAX cannot run in it. "
            "Start workers with multiprocessing.get_context('spawn'), or leave the work to "
            "fit_many, select, bootstrap or study, which use every core."
        )


def _has_plugin(platform: str) -> bool:
    names = (x.name or "" for x in importlib.metadata.distributions())
    return any(re.fullmatch(_PLUGINS[platform], name) for name in names)


def _has_card() -> bool:
    return bool(shutil.which("nvidia-smi")) and os.path.exists("/dev/nvidia0")  # noqa: PTH110


def missing(platform: str | None = None) -> str:
    """Why JAX may find no device of a kind, or no accelerator at all, and what to do."""
    if only := jax.config.jax_platforms:  # type: ignore[attr-defined]
        return f"JAX is held to {only!r} by JAX_PLATFORMS or jax_platforms."
    kind = platform or ("tpu" if _has_plugin("tpu") and not _has_card() else "gpu")
    if _has_plugin(kind):
        if kind == "gpu" and os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
            return "CUDA_VISIBLE_DEVICES hides every card from this process."
        return (
            f"Its {kind.upper()} support is installed, so this process has no such device, or no "
            "driver that suits it. On a cluster, run in a job that has asked for one."
        )
    install = f"pip install '.[{EXTRAS[kind]}]' in a clone of jaxmix"
    if kind == "gpu" and _has_card():
        return f"This machine has an NVIDIA card that JAX cannot use. Run {install}."
    return f"If this machine has {'one' if platform else 'an NVIDIA GPU'}, run {install}."


def chosen() -> tuple[Any, ...]:
    """The devices that hot programs are spread over."""
    choice = settings.asked("device") or Choice("auto")
    if choice == Choice("auto") and (own := jax.config.jax_default_device) is not None:  # type: ignore[attr-defined]
        return local(own) if isinstance(own, str) else (own,)
    if not (found := local(None if choice.platform == "auto" else choice.platform)):
        raise ConfigError(f"JAX finds no {choice.platform.upper()}. {missing(choice.platform)}")
    if max(choice.numbers, default=0) >= len(found):
        kind = counted(len(found), f"{found[0].platform.upper()} device")
        raise ConfigError(
            f"There is no {choice.platform}:{max(choice.numbers)}: JAX finds {kind} here, and "
            "numbers them from 0."
        )
    return tuple(found[i] for i in choice.numbers) or found


def as_choice(some: tuple[Any, ...]) -> Choice:
    """What names exactly these devices."""
    platform = some[0].platform
    return Choice(platform, tuple(map(local(platform).index, some)))


def in_turn(some: tuple[Any, ...]) -> contextlib.AbstractContextManager[Any]:
    """One at a time: two programs that each wait on several devices could wait for ever."""
    return _SEVERAL if len(some) > 1 else contextlib.nullcontext()


def on_cpu() -> bool:
    """Whether jobs should run one after another, and not side by side."""
    return bool(chosen()[0].platform == "cpu")


def has_float64(device: Any) -> bool:
    """Whether a device's arithmetic includes float64."""
    return device.platform in ("cpu", "gpu")


def usual_precision() -> Precision:
    """The precision of a verb that is given none."""
    return settings.asked("precision") or ("float64" if has_float64(chosen()[0]) else "float32")


def for_float64(some: tuple[Any, ...]) -> tuple[Any, ...]:
    """Where work in float64 runs: on these devices if they can, and otherwise on their host."""
    if has_float64(some[0]):
        return some
    if not (host := local("cpu")):
        raise ConfigError(f"jaxmix needs the CPU as well, for float64. {missing('cpu')}")
    return host[:1]


def cores() -> int:
    """How many cores this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1
