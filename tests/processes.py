"""Starting the processes of a cluster on loopback."""

import os
import socket
import subprocess
import sys

QUIET = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def started(arguments, **variables):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=os.environ | variables, **QUIET
    )


def finished(process):
    out, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return out


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def by_slurm():
    """What srun would tell two tasks."""
    shared = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    shared["JAX_COORDINATOR_PORT"] = free_port()
    return [shared | {"SLURM_PROCID": x, "SLURM_LOCALID": x} for x in "01"]


def by_hand():
    shared = {"JAXMIX_COORDINATOR": f"127.0.0.1:{free_port()}", "JAXMIX_PROCESSES": "2"}
    return [shared | {"JAXMIX_RANK": x} for x in "01"]


def by_mpirun():
    """What Open MPI 5 would tell two processes on one machine."""
    shared = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    shared |= {"OMPI_VERSION": "5.0.11", "JAX_COORDINATOR_PORT": free_port()}
    return [shared | {"OMPI_COMM_WORLD_RANK": x, "OMPI_COMM_WORLD_LOCAL_RANK": x} for x in "01"]
