"""How a cluster's processes find each other, wait for each other, and part."""

import os
import signal
import socket
import textwrap

import pytest
from processes import by_hand, by_mpirun, finished, free_port, started

import jaxmix as jm
from jaxmix._hardware import joining, launchers

SRUN = {"SLURM_JOB_ID": "77", "SLURM_STEP_NODELIST": "node[01-02]", "SLURM_NTASKS": "4"}
SRUN |= {"SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_STEP_NUM_NODES": "2"}
MPIRUN = {"OMPI_COMM_WORLD_SIZE": "6", "OMPI_COMM_WORLD_LOCAL_SIZE": "3"}
MPIRUN |= {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_LOCAL_RANK": "2"}
FIVE = {"PMIX_NAMESPACE": "prterun-log-in-1-32440@1"}


@pytest.fixture
def launched(monkeypatch):
    def under(variables):
        monkeypatch.setattr(os, "environ", variables)
        monkeypatch.setattr(launchers, "_from_mpi4py", lambda _: [])
        return launchers.launch()

    return under


@pytest.mark.parametrize(
    ("nodes", "first"),
    [
        ("big", "big"),
        ("big,node[1-2]", "big"),
        ("node[007,010-015],big", "node007"),
        ("rack[2-3]-n[07,09]", "rack2-n07"),
        ("gpu[1-4]-ib", "gpu1-ib"),
    ],
)
def test_rank_0_is_on_the_first_node_of_a_step(launched, nodes, first):
    assert launched(SRUN | {"SLURM_STEP_NODELIST": nodes}).hosts == (first,)


def test_steps_of_one_job_have_ports_of_their_own(launched):
    ports = {launched(SRUN | {"SLURM_STEP_ID": str(i)}).port for i in range(100)}
    assert len(ports) == 100 and min(ports) > 61000 and max(ports) < 65536


@pytest.mark.parametrize(
    ("more", "cards"),
    [
        ({}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_STEP_NUM_NODES": "4"}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "0"}, None),
    ],
)
def test_a_task_takes_the_cards_that_are_its_own(launched, more, cards):
    assert launched(SRUN | more)[2:] == (4, 3, cards)


@pytest.mark.parametrize(
    ("more", "hosts"),
    [
        ({"OMPI_MCA_orte_hnp_uri": "81.0;tcp://10.0.0.9,10.1.0.9:349"}, ("10.0.0.9", "10.1.0.9")),
        ({"OMPI_MCA_orte_hnp_uri": "81.0;tcp6://[fd00::9,fd01::9]:433"}, ("fd00::9", "fd01::9")),
        (FIVE, ("log-in-1",)),
        (FIVE | SRUN | {"SLURM_JOB_NODELIST": "node[01-02]"}, ("log-in-1", "node01")),
        (FIVE | {"OMPI_COMM_WORLD_LOCAL_SIZE": "6"}, ("127.0.0.1",)),
    ],
)
def test_open_mpi_says_where_to_look_for_rank_0(launched, more, hosts):
    found = launched(MPIRUN | more)
    assert (found.hosts, found.processes, found.rank, found.cards) == (hosts, 6, 5, [2])
    assert "Open MPI has started 6" in repr(jm.devices())


def test_a_batch_script_is_no_launcher(launched):
    assert launched({x: SRUN[x] for x in SRUN if "STEP" not in x}) is None


@pytest.mark.parametrize(
    ("named", "own", "will_do"),
    [
        ("127.0.1.1", "10.0.0.9", False),
        ("127.0.1.1", "127.0.0.1", True),
        ("10.1.0.9", "10.0.0.9", True),
        (None, "127.0.0.1", False),
    ],
)
def test_a_name_that_others_cannot_use_is_passed_over(monkeypatch, named, own, will_do):
    def looked_up(*_, **__):
        if named is None:
            raise socket.gaierror
        return [(0, 0, 0, "", (named, 0))]

    monkeypatch.setattr(socket, "getaddrinfo", looked_up)
    assert joining._name_will_do(own) is will_do


def running(script, each, **variables):
    code = "import jaxmix as jm\nfrom jaxmix._hardware import cluster\n" + textwrap.dedent(script)
    return [started(["-c", code], **x, **variables) for x in each]


def test_processes_join_past_a_proxy_and_a_useless_name_and_outwait_jax():
    script = """
        import functools, os, time, jax, jaxlib._jax as inner
        from jaxmix._hardware import joining

        given, maker, start = [], inner.make_gloo_tcp_collectives, jax.distributed.initialize
        inner.make_gloo_tcp_collectives = lambda **x: given.append(x["hostname"]) or maker(**x)
        joining._name_will_do = lambda _: False
        soon = {"shutdown_timeout_seconds": 5}
        jax.distributed.initialize = lambda *x, **options: start(*x, **options | soon)

        rank = jm.join_cluster(timeout=120).rank
        time.sleep(6 * rank)
        found = cluster._gathered("long" * 5000 * rank)
        time.sleep(6 * (1 - rank))
        print(given, list(map(len, found)), os.environ["https_proxy"])
    """
    proxy = f"http://127.0.0.1:{free_port()}"
    hurried = {"XLA_FLAGS": "--xla_cpu_collective_timeout_seconds=5"}
    for process in running(script, by_mpirun(), https_proxy=proxy, no_proxy="", **hurried):
        assert finished(process).endswith(f"['127.0.0.1'] [0, 20000] {proxy}\n")


def test_a_process_that_ends_early_keeps_its_status_and_is_named():
    script = """
        if jm.join_cluster(timeout=120).rank:
            raise SystemExit(3)
        try:
            cluster._gathered(None)
        except jm.ClusterError as error:
            print(error)
    """
    first, second = running(script, by_hand())
    assert f"rank 1, on {socket.gethostname()}, has ended early" in finished(first)
    second.communicate(timeout=120)
    assert second.returncode == 3


def test_a_joined_process_can_be_terminated():
    script = """
        import os, signal, time
        if jm.join_cluster(timeout=120).rank:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(20)
        cluster._gathered(None)
    """
    first, second = running(script, by_hand())
    words = [x.communicate(timeout=200)[1] for x in (first, second)]
    assert (first.returncode, second.returncode) == (1, -signal.SIGTERM)
    assert "has stopped. Start them all again" in words[0].splitlines()[-1]


def test_a_process_that_finds_no_others_can_go_on_alone():
    script = """
        try:
            jm.join_cluster(timeout=1)
        except jm.ClusterError as error:
            print(error, jm.devices().processes)
    """
    words = finished(running(script, by_hand()[:1])[0])
    assert words.startswith("After 1 s, rank 1 had not joined") and words.endswith(" 1\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "JAXMIX_COORDINATOR|Call join_cluster first"),
        ({"coordinator": "127.0.0.1:9", "processes": 2, "rank": 0}, "Call join_cluster first"),
        ({"coordinator": "127.0.0.1:99999"}, "'host:port'"),
        ({"coordinator": "nowhere"}, "'host:port'"),
        ({"processes": 2, "rank": 2}, "end at 1, not 2"),
        ({"rank": "first"}, "whole number"),
    ],
)
def test_a_cluster_that_cannot_be_is_refused(options, message):
    jm.devices()
    with pytest.raises(jm.ConfigError, match=message):
        jm.join_cluster(**options)


def test_machines_that_differ_in_cores_and_memory_share_a_fit():
    script = """
        import os, numpy as np
        from jaxmix._hardware import devices, memory

        rank = int(os.environ["JAXMIX_RANK"])
        devices.cores = lambda: (1, 6)[rank]
        memory.of_host = lambda: ((10**10, 10**7)[rank], "")
        if "JAXMIX_PROCESSES" in os.environ:
            jm.join_cluster(timeout=120)
        random = np.random.default_rng(1)
        animals = random.poisson(random.poisson(3, (300, 1, 1)), (300, 12, 1))
        counts = jm.Counts.from_arrays(random.binomial(animals, 0.8, (300, 12, 2)))
        model = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
        print(jm.fit(model, counts).loglik)
    """
    each = [*by_hand(), {"JAXMIX_RANK": "0"}]
    *shared, alone = (float(finished(x).split()[-1]) for x in running(script, each))
    assert shared == [pytest.approx(alone, rel=1e-9)] * 2
