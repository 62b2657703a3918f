"""The roll call, with threads for processes."""

import concurrent.futures
import socket
import time

import pytest
from processes import free_port

import jaxmix as jm
from jaxmix._hardware.launchers import Launch
from jaxmix._hardware.roll import Roll

HERE = ("127.0.0.1",)


def called(work, ranks=(0, 1, 2), sizes=None, timeout=60, port=None, hosts=HERE):
    """What each process gives, or the words of its error."""
    port = port or int(free_port())

    def run(rank, processes):
        try:
            roll = Roll(Launch(hosts, port, processes, rank), timeout)
        except jm.ClusterError as error:
            return str(error)
        try:
            return work(roll, rank)
        finally:
            roll.close()

    with concurrent.futures.ThreadPoolExecutor(len(ranks)) as pool:
        return list(pool.map(run, ranks, sizes or [len(ranks)] * len(ranks)))


def refused(roll):
    with pytest.raises(jm.ClusterError) as caught:
        roll.largest(0)
    return str(caught.value)


def test_all_learn_the_largest_number_and_part_in_order():
    def work(roll, rank):
        found = [roll.largest(10 * (rank == i) + i) for i in range(3)]
        return found, roll.hosts, roll.first, roll.own, roll.leave()

    assert called(work) == [([10, 11, 12], [socket.gethostname()] * 3, *HERE * 2, True)] * 3


def test_nobody_leaves_before_the_slowest():
    def work(roll, rank):
        time.sleep(0.3 * (rank == 1))
        return time.monotonic(), roll.leave(), time.monotonic()

    ready, _, left = zip(*called(work), strict=True)
    assert min(left) >= max(ready)


@pytest.mark.parametrize("early", [0, 1, 2])
@pytest.mark.parametrize("killed", [False, True])
def test_the_others_are_told_who_has_gone_and_how(early, killed):
    def work(roll, rank):
        if rank == early:
            return killed or roll.leave()
        words = {refused(roll), refused(roll)}
        return words, roll.leave()

    found = called(work)
    assert found.pop(early) is True
    for (words,), in_order in found:
        assert f"rank {early}," in words and ("has stopped" if killed else "ended early") in words
        assert in_order is not killed


@pytest.mark.parametrize(
    ("ranks", "sizes", "message"),
    [
        ((0, 2), (4, 4), "After 2 s, ranks 1 and 3 had not joined"),
        ((0, 1, 1), (3, 3, 3), "Two processes have rank 1"),
        ((0, 1), (2, 3), "expects 3 processes, and rank 0 expects 2"),
        ((1,), (2,), "had not found rank 0 at 127.0.0.1:"),
    ],
)
def test_a_cluster_that_does_not_add_up_is_refused_to_all(ranks, sizes, message):
    assert all(message in x for x in called(None, ranks, sizes, timeout=2))


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert f"cannot take port {port}" in called(None, (0,), (2,), port=port)[0]


def test_each_of_the_likely_hosts_is_tried(monkeypatch):
    port = int(free_port())
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", f"127.0.0.1:{port}")
    assert called(lambda x, _: x.first, port=port, hosts=("::1", *HERE)) == [*HERE] * 3


def test_strangers_at_the_port_are_ignored():
    port = int(free_port())
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        first = pool.submit(called, lambda x, _: x.largest(1), (0,), (2,), port=port)
        for words in (b"", b"GET / HTTP/1.1\r\n\r\n", b"\xff\n", b'["jaxmix", "1"]\n'):
            while not first.done():
                with socket.socket() as stranger:
                    if not stranger.connect_ex((*HERE, port)):
                        stranger.sendall(words)
                        break
        assert called(lambda x, _: x.largest(5), (1,), (2,), port=port) == first.result() == [5]
