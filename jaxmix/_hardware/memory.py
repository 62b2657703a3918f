"""The one memory budget, from which every chunk takes its size.

It covers the arrays that a verb makes: its programs' inputs and working space, and its results.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmix._errors import MemoryBudgetError
from jaxmix._hardware import cluster, devices, settings

# The rest is left to Python, the compiler, and the user's own tables.
_SHARE = 0.75
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller's name in each version of Linux's control groups.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def shown(size: float) -> str:
    """An amount as a user would write it, rounded up to two digits."""
    unit = 10 ** max(math.floor(math.log10(max(size, 1))) - 1, 0)
    size = math.ceil(size / unit) * unit
    power = min(max(len(str(size)) - 1, 3) // 3, 4)
    return f"{size / 1000**power:,g} {' kMGT'[power]}B"


def _group_limits() -> Iterator[tuple[int, str]]:
    """The limits of this process's control group and those above it, at which Linux kills it."""
    own = {}
    with contextlib.suppress(OSError, ValueError):
        rows = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        own = {name: Path(path.lstrip("/")) for _, names, path in rows for name in names.split(",")}
    for name, file in _LIMIT_FILES.items():
        for group in (leaf := own.get(name, Path()), *leaf.parents):
            with contextlib.suppress(OSError, ValueError):
                size = int((_GROUPS / name / group / file).read_text())
                yield size, "the limit on this job" if group.parts else "the container's limit"


@functools.cache
def of_host() -> tuple[int, str]:
    """The memory that this process can count on, and what sets that."""
    import psutil

    found = [(psutil.virtual_memory().total, "this machine's memory"), *_group_limits()]
    with contextlib.suppress(KeyError, ValueError):
        each = os.environ.get("SLURM_MEM_PER_NODE") or (
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        )
        # SLURM's 0 stands for all that the node has.
        found += [(int(each) << 20, "the SLURM job's memory")] * (int(each) > 0)
    return min(found)


@functools.cache
def _of_accelerator(device: Any) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def source() -> tuple[int, str]:
    """The budget of each device, and where it comes from."""
    if (given := settings.asked("memory")) is not None:
        return given, "as asked"
    if not devices.on_cpu() and (own := _of_accelerator(devices.chosen()[0])):
        return int(_SHARE * own), f"{_SHARE:.0%} of what JAX has on the device"
    if (common := cluster.common()) is not None:
        return int(_SHARE * common.memory), f"{_SHARE:.0%} of the least that any process has"
    size, reason = of_host()
    if (neighbours := cluster.neighbours()) > 1:
        reason += f", shared by {neighbours} processes"
    return int(_SHARE * size / neighbours), f"{_SHARE:.0%} of {reason}"


def _sharers() -> int:
    """A CPU's devices all draw on the same memory."""
    return settings.current().shares * (len(devices.chosen()) if devices.on_cpu() else 1)


def room() -> int:
    """The bytes that the job in hand may take on each of its devices."""
    return source()[0] // _sharers()


def fitting(bytes_each: int, fixed: int, what: str, advice: str) -> int:
    """The largest power of two of some things that has `room` beside a `fixed` amount."""
    require(fixed + bytes_each, what, advice)
    return 1 << ((room() - fixed) // bytes_each).bit_length() - 1


def itemsize() -> int:
    """The bytes of one number in a hot program."""
    return 4 if settings.single() else 8


def stored_bytes(tree: Any) -> int:
    """What some arrays take as arguments of a hot program."""
    most = itemsize()
    return sum(np.size(x) * min(getattr(x, "itemsize", most), most) for x in jax.tree.leaves(tree))


def _refuse(needed: float, budget: int, what: str, advice: str) -> None:
    if needed > budget:
        raise MemoryBudgetError(
            f"{what} needs {shown(needed)} of memory, and the budget is {shown(budget)}. {advice} "
            "Or raise the budget with jaxmix.using(memory=...) or --memory, if there is more.",
            math.ceil(needed),
        )


def budget_for(size: float) -> float:
    """The budget that leaves the job in hand so much `room`."""
    return size * _sharers()


def require(size: float, what: str, advice: str) -> None:
    """Refuse work whose smallest chunk is larger than its `room`."""
    _refuse(budget_for(size), source()[0], what, advice)


def require_on_host(size: float, what: str, advice: str) -> None:
    """Refuse results that are too large to keep."""
    _refuse(size, source()[0] if devices.on_cpu() else int(_SHARE * of_host()[0]), what, advice)


def pass_on(error: Exception) -> None:
    """Raise a refusal again if it was of a share of the budget, so that its job gets all of it."""
    if isinstance(error, MemoryBudgetError) and settings.current().shares > 1:
        raise error
