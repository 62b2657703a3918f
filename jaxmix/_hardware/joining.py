"""`join_cluster`: how processes find each other, and how they part.

They are joined by `jax.distributed`. Whatever starts them, such as SLURM's `srun`, also starts
them again after a failure.
"""

import atexit
import contextlib
import functools
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any

import jax

from jaxmix._errors import ClusterError, ConfigError
from jaxmix._hardware import cluster, launchers, memory
from jaxmix._hardware.cluster import Cluster
from jaxmix._hardware.launchers import Launch
from jaxmix._hardware.roll import Roll, is_loopback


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
        timeout: How many seconds to wait for the others to start. `ClusterError` names any that
            do not.
    """
    if (own := cluster.joined()) is not None:
        return own
    variables = (os.environ.get(x) for x in ("JAXMIX_COORDINATOR", "JAX_COORDINATOR_ADDRESS"))
    coordinator = next(filter(None, (coordinator, *variables)), None)
    given = _address(coordinator)
    given |= {"processes": _whole("processes", processes, 1), "rank": _whole("rank", rank, 0)}
    _check_rank(given["rank"], given["processes"])
    roll = None
    if not jax.distributed.is_initialized():
        roll = _initialise(coordinator, given, _whole("timeout", timeout, 1) or 1)
    atexit.register(_leave, roll, os.getpid())
    if jax.device_count() != jax.local_device_count() * jax.process_count():
        raise ClusterError("Every process of a cluster needs the same number of devices.")
    return cluster.enter(roll, memory.of_host()[0])


def _whole(name: str, given: Any, least: int) -> int | None:
    variable = f"JAXMIX_{name.upper()}"
    if given is None and (text := os.environ.get(variable)):
        name, given = variable, int(text) if text.strip().isdecimal() else text
    if given is not None and (type(given) is not int or given < least):
        raise ConfigError(f"{name} must be a whole number from {least} up, but it is {given!r}.")
    return given


def _address(coordinator: str | None) -> dict[str, Any]:
    if coordinator is None:
        return {}
    host, _, port = str(coordinator).rpartition(":")
    if not port.isdecimal() or int(port) >= 1 << 16:
        raise ConfigError(f"The coordinator is given as 'host:port', but it is {coordinator!r}.")
    return {"hosts": (host.strip("[]"),), "port": int(port)}


def _check_rank(rank: int | None, processes: int | None) -> None:
    if rank is not None and processes is not None and rank >= processes:
        raise ConfigError(
            f"Among {processes} processes the ranks end at {processes - 1}, not {rank}."
        )


def _initialise(coordinator: str | None, given: dict[str, Any], timeout: int) -> Roll | None:
    # JAX would take over SIGTERM, so that neither `kill` nor `scancel` could end the process.
    if "JAX_ENABLE_PREEMPTION_SERVICE" not in os.environ:
        jax.config.update("jax_enable_preemption_service", False)
    start = functools.partial(jax.distributed.initialize, initialization_timeout=timeout)
    with _in_our_words(), contextlib.suppress(ValueError):
        # There is no such rank, so this does nothing but ask JAX whether it is too late.
        start(num_processes=1, process_id=1, cluster_detection_method="deactivate")
    launched = launchers.launch(searching=coordinator is None)
    known = (launched._asdict() if launched else {}) | {
        name: x for name, x in given.items() if x is not None
    }
    if not known.get("hosts") or not known.keys() >= {"processes", "rank"}:
        # JAX knows of other ways to start a cluster, such as a TPU pod's.
        with _in_our_words():
            start(coordinator, given["processes"], given["rank"])
        return None
    own = Launch(**known)
    _check_rank(own.rank, own.processes)
    roll = Roll(own, timeout) if own.processes > 1 else None
    first = roll.first if roll else "127.0.0.1"
    coordinator = coordinator or (f"[{first}]:" if ":" in first else f"{first}:") + str(own.port)
    method = "deactivate" if launched else None
    with _in_our_words(), _without_proxies():
        start(coordinator, own.processes, own.rank, own.cards, cluster_detection_method=method)
    with _found_at(roll.own if roll else first):
        jax.device_count()
    return roll


@contextlib.contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except ValueError:
        raise ConfigError(
            "Nothing says how to find the other processes. Start them with SLURM's srun or Open "
            "MPI's mpirun, or give each JAXMIX_COORDINATOR (host:port), JAXMIX_PROCESSES and "
            "JAXMIX_RANK."
        ) from None
    except RuntimeError as error:
        if "must be called before" in str(error):
            raise ConfigError(
                "Call join_cluster first, before any other use of jaxmix or JAX."
            ) from None
        raise ClusterError(f"The processes could not be joined: {error}") from None


@contextlib.contextmanager
def _without_proxies() -> Iterator[None]:
    """JAX would call rank 0 through the web's proxy, though the roll call has reached it."""
    hidden = {x: os.environ.pop(x) for x in list(os.environ) if "_proxy" in x.lower()}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _name_will_do(address: str) -> bool:
    """Whether the machine's name reaches as far as an address of its own."""
    try:
        named = socket.getaddrinfo(socket.gethostname(), None, type=socket.SOCK_STREAM)[0][4][0]
    except (OSError, UnicodeError):
        return False
    return is_loopback(address) or not is_loopback(str(named))


@contextlib.contextmanager
def _found_at(address: str) -> Iterator[None]:
    """Have JAX give the others this address, if that of the machine's name would not do.

    Debian and Ubuntu tie a machine's name to 127.0.1.1, and JAX has no setting for another.
    """
    home, name = sys.modules.get("jaxlib._jax"), "make_gloo_tcp_collectives"
    with contextlib.ExitStack() as stack:
        if (maker := getattr(home, name, None)) and not _name_will_do(address):
            setattr(home, name, functools.partial(maker, hostname=address))
            stack.callback(setattr, home, name, maker)
        yield


def _leave(roll: Roll | None, process: int) -> None:
    """JAX's own exit, which comes next, would wait 100 s for a dead process and then abort."""
    if os.getpid() != process:
        return
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    in_order = False
    try:
        in_order = not cluster.is_broken() and (roll is None or roll.leave())
    finally:
        if not in_order:
            os._exit(1)
    if roll is not None:
        roll.close()
