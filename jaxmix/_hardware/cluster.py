"""Several processes that make the same calls, and share the work of each.

They are joined by `jax.distributed`. Each computes on its own devices, and they pool what they
find. Whatever starts them, such as SLURM's `srun`, also starts them again after a failure.
"""

import atexit
import contextlib
import os
import pickle
import socket
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmix._errors import ClusterError, ConfigError, JaxmixError
from jaxmix._hardware import devices, settings

_T = TypeVar("_T")
_S = TypeVar("_S", bound=Sequence[Any])

_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_LEAST_MESSAGE = 1 << 12


class Cluster(NamedTuple):
    """The processes that `join_cluster` has joined.

    Attributes:
        rank: This process's number. That of 0 should be the one to print and to save.
        hosts: The machine of each process.
    """

    rank: int
    hosts: tuple[str, ...]

    @property
    def processes(self) -> int:
        """How many there are."""
        return len(self.hosts)


_joined: list[Cluster] = []
_broken = threading.Event()


def joined() -> Cluster | None:
    """The cluster, if this process is in one."""
    return _joined[0] if _joined else None


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return not (_joined and _joined[0].rank)


def neighbours() -> int:
    """How many of the cluster's processes are on this machine."""
    return 1 if (own := joined()) is None else own.hosts.count(own.hosts[own.rank])


def under_slurm() -> bool:
    """Whether `srun` started this process."""
    return all(name in os.environ for name in _SLURM)


def _whole(name: str, given: Any, least: int) -> int | None:
    variable = f"JAXMIX_{name.upper()}"
    if given is None and (text := os.environ.get(variable)):
        name, given = variable, int(text) if text.strip().isdecimal() else text
    if given is not None and (type(given) is not int or given < least):
        raise ConfigError(f"{name} must be a whole number from {least} up, but it is {given!r}.")
    return given


def join_cluster(
    coordinator: str | None = None,
    *,
    processes: int | None = None,
    rank: int | None = None,
    timeout: int = 300,
) -> Cluster:
    """Join this process to others, so that each verb's work is shared among them.

    Call it first, in every process. From then on all of them must call the same verbs on the same
    data, and each gets the whole result. Under SLURM's `srun` or Open MPI's `mpirun`, and on a TPU
    pod, it needs no arguments.

    Args:
        coordinator: A "host:port" of the process of rank 0; or else JAXMIX_COORDINATOR.
        processes: How many there are; or else JAXMIX_PROCESSES.
        rank: This one's number, from 0; or else JAXMIX_RANK.
        timeout: How many seconds to wait for the others.
    """
    if (own := joined()) is not None:
        return own
    coordinator = coordinator or os.environ.get("JAXMIX_COORDINATOR") or None
    processes, rank = _whole("processes", processes, 1), _whole("rank", rank, 0)
    if coordinator is not None and not str(coordinator).rpartition(":")[2].isdecimal():
        raise ConfigError(f"The coordinator is given as 'host:port', but it is {coordinator!r}.")
    if rank is not None and processes is not None and rank >= processes:
        raise ConfigError(
            f"Among {processes} processes the ranks end at {processes - 1}, not {rank}."
        )
    if not jax.distributed.is_initialized():
        _initialise(coordinator, processes, rank, _whole("timeout", timeout, 1) or 1)
    if jax.device_count() != jax.local_device_count() * jax.process_count():
        raise ClusterError("Every process of a cluster needs the same number of devices.")
    atexit.register(_leave_if_broken)
    hosts = _gathered(socket.gethostname()) if jax.process_count() > 1 else [socket.gethostname()]
    _joined.append(Cluster(jax.process_index(), tuple(hosts)))
    return _joined[0]


def _leave_if_broken() -> None:
    """JAX's own exit, which comes next, would wait 100 s for a dead process and then abort."""
    if _broken.is_set():
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
        os._exit(1)


def _own_cards() -> list[int] | None:
    """The cards that SLURM has given to this task alone, of which JAX would take only one."""
    if not under_slurm() or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    cards = [x for x in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if x]
    alone = os.environ.get("SLURM_STEP_NUM_NODES") == os.environ["SLURM_NTASKS"]
    bound = len(cards) == 1 or os.environ.get("SLURM_GPUS_PER_TASK", "").endswith(str(len(cards)))
    return list(range(len(cards))) if cards and (alone or bound) else None


def _initialise(
    coordinator: str | None, processes: int | None, rank: int | None, wait: int
) -> None:
    try:
        jax.distributed.initialize(
            coordinator, processes, rank, _own_cards(), initialization_timeout=wait
        )
    except ValueError:
        raise ConfigError(
            "Nothing says how to find the other processes. Start them with srun or mpirun, or give "
            "each JAXMIX_COORDINATOR (host:port), JAXMIX_PROCESSES and JAXMIX_RANK."
        ) from None
    except RuntimeError as error:
        if "must be called before" in str(error):
            raise ConfigError(
                "Call join_cluster first, before any other use of jaxmix or JAX."
            ) from None
        raise ClusterError(f"The processes could not be joined: {error}") from None


def _gathered(value: Any) -> list[Any]:
    """Every process's value. It travels as bytes, so float64 passes through any device."""
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        with devices.in_turn(devices.local(None)):
            sizes = process_allgather(np.int32(len(own))).tolist()
            # Each length of message is a program to compile.
            length = max(1 << (max(sizes) - 1).bit_length(), _LEAST_MESSAGE)
            found = process_allgather(np.pad(own, (0, length - len(own))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _broken.set()
        raise ClusterError(
            "Another process of the cluster has stopped. Start them all again: a study with a "
            "path goes on from its last replicate."
        ) from error
    return [pickle.loads(x[:size].tobytes()) for x, size in zip(found, sizes, strict=True)]


def place() -> tuple[int, int]:
    """This process's rank among those that share the work in hand, and their number."""
    own = joined()
    return (own.rank, own.processes) if own and settings.current().together else (0, 1)


def mine(jobs: _S) -> _S:
    """This process's share of some jobs."""
    rank, processes = place()
    return jobs[rank::processes]  # type: ignore[return-value]


def exchanged(label: Any, value: _T, point: Any = None) -> list[_T]:
    """What each process has found. An error that any of them gives is raised in all.

    Equal labels, and points that are equal but for rounding, show that they are at the same work.
    """
    own = label, 0 if point is None else point, value
    labels, points, values = zip(*([own] if place()[1] == 1 else _gathered(own)), strict=True)
    if any(x != labels[0] for x in labels[1:]) or not all(
        np.allclose(x, points[0], 1e-6, 1e-6, equal_nan=True) for x in points[1:]
    ):
        raise ClusterError(
            "The processes of the cluster are not doing the same work. All of them must make the "
            "same calls, on the same data, with the same settings and the same kind of device. "
            "If their machines differ in memory, give them one budget."
        )
    for error in (x for x in values if isinstance(x, BaseException)):
        raise error
    return list(values)


def pooled(label: Any, own: Iterable[_T]) -> Iterator[_T]:
    """The results of all processes, in turns. `own` is worked through without the others."""
    if place()[1] == 1:
        yield from own
        return
    own = iter(own)
    while True:
        found: Any
        try:
            with settings.changed(together=False):
                found = [next(own)]
        except StopIteration:
            found = []
        except JaxmixError as error:
            found = error
        except Exception as error:
            # It may not survive a pickle, so the others get its words.
            told = ClusterError(f"Process {place()[0]} has failed: {error!r}")
            with contextlib.suppress(ClusterError):
                exchanged(label, told)
            raise
        if not (turn := [x for each in exchanged(label, found) for x in each]):
            return
        yield from turn
