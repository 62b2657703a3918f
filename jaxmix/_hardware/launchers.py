"""What SLURM's `srun` and Open MPI's `mpirun` tell a process about its cluster."""

import os
import re
import socket
import zlib
from typing import NamedTuple

_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK")
_FIRST_PORT, _PORTS = 61440, 4096  # above those that Linux hands out by itself


class Launch(NamedTuple):
    """A process's place in its cluster."""

    hosts: tuple[str, ...]  # rank 0 should be on one of these
    port: int
    processes: int
    rank: int
    cards: list[int] | None = None  # the GPUs that are its own


def started() -> tuple[str, int] | None:
    """The launcher of this process, and how many it has started."""
    # In a SLURM job, mpirun's processes inherit the variables of the srun that started its daemons.
    for name, variables, count in (("Open MPI", _MPI, _MPI[0]), ("SLURM", _SLURM, "SLURM_NTASKS")):
        if all(x in os.environ for x in variables):
            return name, int(os.environ[count])
    return None


def launch(searching: bool = True) -> Launch | None:
    """This process's place, if a launcher has given it one. `searching` for rank 0 may load MPI."""
    if (found := started()) is None:
        return None
    own = _by_srun(found[1]) if found[0] == "SLURM" else _by_mpirun(found[1], searching)
    if (port := os.environ.get("JAX_COORDINATOR_PORT", "")).isdecimal():
        own = own._replace(port=int(port))
    return own._replace(cards=None) if "JAX_LOCAL_DEVICE_IDS" in os.environ else own


def first_node(nodes: str) -> str:
    """The first of a SLURM list, such as "rack[2-3]-n[07,09],big"."""
    return re.sub(r"\[(\d+)[^]]*\]", r"\1", nodes).split(",")[0]


def _by_srun(processes: int) -> Launch:
    job, nodes, _, rank, local = (os.environ[x] for x in _SLURM)
    # Steps of one job may run at the same time, and jobs with close numbers too.
    port = _FIRST_PORT + (int(job) + 997 * int(os.environ.get("SLURM_STEP_ID", 0))) % _PORTS
    return Launch((first_node(nodes),), port, processes, int(rank), _own_cards() or [int(local)])


def _own_cards() -> list[int]:
    """The cards that SLURM has given to this task alone."""
    cards = [x for x in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if x]
    alone = os.environ.get("SLURM_STEP_NUM_NODES") == os.environ["SLURM_NTASKS"]
    bound = len(cards) == 1 or os.environ.get("SLURM_GPUS_PER_TASK", "").endswith(str(len(cards)))
    return list(range(len(cards))) if alone or bound else []


def _by_mpirun(processes: int, searching: bool) -> Launch:
    """Open MPI names only the machine of `mpirun`: up to version 4 by address, and then by name."""
    rank, local = (int(os.environ[x]) for x in _MPI[1:])
    uri, space = (os.environ.get(x, "") for x in ("OMPI_MCA_orte_hnp_uri", "PMIX_NAMESPACE"))
    if os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(processes):
        hosts = ["127.0.0.1"]
    elif uri:
        lists = re.findall(r"tcp6?://\[?([^;\]]+)\]?:\d+", uri)
        hosts = [x for each in lists for x in each.split(",")]
    else:
        exact = _from_mpi4py(processes) if searching else []
        hosts = exact or re.findall(r"^\w+-(.+)-\d+@", space)
    # From a login node, `mpirun` starts rank 0 on the first node of its job.
    if nodes := os.environ.get("SLURM_JOB_NODELIST"):
        hosts.append(first_node(nodes))
    port = _FIRST_PORT + zlib.crc32((uri or space).encode()) % _PORTS
    return Launch(tuple(dict.fromkeys(hosts)), port, processes, rank, [local])


def _from_mpi4py(processes: int) -> list[str]:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return []
    # One that was built for another MPI finds itself alone.
    world = MPI.COMM_WORLD
    return [world.bcast(socket.gethostname())] if world.size == processes else []
