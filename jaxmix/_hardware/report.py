"""`using` and `devices`: choosing the hardware, and seeing what has been chosen."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import final

import jax

from jaxmix._errors import counted
from jaxmix._hardware import cluster, launchers, memory, settings
from jaxmix._hardware import devices as found
from jaxmix._hardware.settings import Precision


@contextlib.contextmanager
def using(
    *,
    device: str | None = None,
    precision: Precision | None = None,
    memory: str | float | None = None,
) -> Iterator[None]:
    """Choose the hardware for the calls inside a `with` block.

    What is left out comes from JAXMIX_DEVICE, JAXMIX_PRECISION or JAXMIX_MEMORY, or else is chosen.

    Args:
        device: "cpu", "gpu" or "tpu" for all of that kind here, or some of them as in "gpu:0,1".
            By default, all of the best kind that JAX finds.
        precision: For verbs that are given none. By default "float64", but "float32" on a TPU.
        memory: The budget of each accelerator or of the CPU, such as "8 GB". By default, three
            quarters of what it has.
    """
    with settings.changed(**settings.read(device=device, precision=precision, memory=memory)):
        if device is not None:
            found.chosen()
        yield


@final
@dataclasses.dataclass(frozen=True)
class Devices:
    """What a verb would run on, as `devices` returns it. Print it for the reasons.

    Attributes:
        platform: "cpu", "gpu" or "tpu".
        names: The model of each device that this process would use.
        precision: That of a verb that is given none.
        memory: The budget in bytes: of each accelerator, or of the CPU.
        processes: How many processes share the work.
        reasons: Why each of "device", "precision", "memory" and "processes" is as it is.
    """

    platform: str
    names: tuple[str, ...]
    precision: str
    memory: int
    processes: int
    reasons: dict[str, str]

    def _in_brief(self) -> str:
        if self.platform != "cpu":
            return f"{len(self.names)} x {self.names[0]}"
        split = f" as {len(self.names)} devices" * (len(self.names) > 1)
        return f"CPU, {counted(found.cores(), 'core')}{split}"

    def __repr__(self) -> str:
        values = self._in_brief(), self.precision, memory.shown(self.memory), self.processes
        return "\n".join(
            f"{name.capitalize() + ':':<11}{value}. {reason}"
            for (name, reason), value in zip(self.reasons.items(), values, strict=True)
        )


def _asked(name: str) -> str | None:
    if getattr(settings.current(), name) is not None:
        return "It was asked for."
    variable = f"JAXMIX_{name.upper()}"
    return f"{variable} asks for it." if os.environ.get(variable) else None


def _why_device() -> str:
    if settings.asked("device") not in (None, settings.Choice("auto")):
        return _asked("device") or ""
    if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return "It is JAX's default device."
    if not found.on_cpu():
        return "It is the best kind that JAX finds."
    return f"JAX finds no GPU or TPU. {found.missing()}"


def _why_precision() -> str:
    able, asked = found.has_float64(found.chosen()[0]), _asked("precision")
    if able:
        return asked or "It is the default, and this device has it."
    if found.usual_precision() == "float64":
        return f"{asked} This device has no float64, so the CPU will do the work."
    return asked or "This device has no float64."


def _why_processes() -> str:
    if (own := cluster.joined()) is not None:
        return (
            f"This is rank {own.rank}, and they are on {counted(len(set(own.hosts)), 'machine')}."
        )
    if (started := launchers.started()) and started[1] > 1:
        name, tasks = started
        return f"{name} has started {tasks}: join them with --cluster or jaxmix.join_cluster()."
    return "No cluster has been joined."


def devices() -> Devices:
    """The devices, precision and memory budget that a verb would use here, and why."""
    chosen, (budget, source), own = found.chosen(), memory.source(), cluster.joined()
    reasons = {
        "device": _why_device(),
        "precision": _why_precision(),
        "memory": _asked("memory") or f"It is {source}.",
        "processes": _why_processes(),
    }
    names = tuple(str(x.device_kind) for x in chosen)
    processes = 1 if own is None else own.processes
    return Devices(chosen[0].platform, names, found.usual_precision(), budget, processes, reasons)
