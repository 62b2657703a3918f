"""Several processes that make the same calls, and share the work of each.

Each computes on its own devices, and they pool what they find through `jax.distributed`.
"""

import contextlib
import pickle
import socket
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmix._errors import ClusterError, JaxmixError
from jaxmix._hardware import devices, settings
from jaxmix._hardware.likeness import Sketch
from jaxmix._hardware.roll import AGAIN, Roll

_T = TypeVar("_T")
_S = TypeVar("_S", bound=Sequence[Any])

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


class Common(NamedTuple):
    """Processes must cut their work into the same pieces, and these fit on any of them."""

    cores: int  # the most that any has, since its threads divide its memory
    memory: int  # the least


class _Post(NamedTuple):
    """What one process brings to an exchange."""

    label: Any
    value: Any
    is_part: bool = False  # of a sum, which the process could also work out alone


_joined: list[Cluster] = []
_common: list[Common] = []
_rolls: list[Roll] = []  # none if JAX has found the processes by itself
_broken = threading.Event()
_parted = threading.Event()


def joined() -> Cluster | None:
    """The cluster, if this process is in one."""
    return _joined[0] if _joined else None


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return not (_joined and _joined[0].rank)


def neighbours() -> int:
    """How many of the cluster's processes are on this machine."""
    return 1 if (own := joined()) is None else own.hosts.count(own.hosts[own.rank])


def enter(roll: Roll | None, memory: int) -> Cluster:
    """Make the first exchange among processes that JAX has joined, given this machine's memory."""
    _rolls[:] = [roll] if roll else []
    own = socket.gethostname(), devices.cores(), memory
    hosts, cores, sizes = zip(*(_gathered(own) if jax.process_count() > 1 else [own]), strict=True)
    shares = (size // hosts.count(host) for host, size in zip(hosts, sizes, strict=True))
    _common[:] = [Common(max(cores), min(shares))]
    _joined.append(Cluster(jax.process_index(), hosts))
    return _joined[0]


def common() -> Common | None:
    """What the work in hand is cut up for, if it is shared."""
    return _common[0] if place()[1] > 1 else None


def is_broken() -> bool:
    """Whether an exchange has been cut short, which leaves the processes out of step."""
    return _broken.is_set()


def _gathered(value: Any) -> list[Any]:
    """Every process's value. It travels as bytes, so float64 passes through any device."""
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(pickle.dumps(value), np.uint8)
    if is_broken():
        raise ClusterError(f"The processes of the cluster have lost touch. {AGAIN}")
    try:
        with devices.in_turn(devices.local(None)):
            size = len(own)
            most = _rolls[0].largest(size) if _rolls else process_allgather(np.int32(size)).max()
            # Each length of message is a program to compile. A pickle ignores what follows it.
            length = max(1 << (int(most) - 1).bit_length(), _LEAST_MESSAGE)
            found = process_allgather(np.pad(own, (0, length - size)))
    except ClusterError:
        raise
    except BaseException as error:
        _broken.set()
        if not isinstance(error, jax.errors.JaxRuntimeError | ValueError):
            raise
        raise ClusterError(
            f"Another process of the cluster has stopped. {AGAIN}"
            if _joined
            else "The processes cannot connect to each other. Each machine must reach every port "
            "of the others, at the address that their own names have there."
        ) from error
    return [pickle.loads(x.tobytes()) for x in found]


def place() -> tuple[int, int]:
    """This process's rank among those that share the work in hand, and their number."""
    own = joined()
    return (own.rank, own.processes) if own and settings.current().together else (0, 1)


def mine(jobs: _S) -> _S:
    """This process's share of some jobs."""
    rank, processes = place()
    return jobs[rank::processes]  # type: ignore[return-value]


def shares(pieces: int) -> bool:
    """Whether a sum of so many pieces is to be split among the processes."""
    return pieces >= place()[1] > 1 and not _parted.is_set()


def parts_of_sum(point: Any, own: _T) -> list[_T] | None:
    """Each process's part of a sum. None if they have come to different points, or some to an end.

    Each follows its own climb, and rounding can lead them different ways. Until they next meet in
    `exchanged`, each then works out whole sums alone.
    """
    sketch = Sketch.of((point, settings.single()))
    posts = _gathered(_Post(sketch, own, is_part=True))
    if all(x.is_part and x.label.is_at(posts[0].label) for x in posts):
        return [x.value for x in posts]
    _parted.set()
    return None


def _not_the_same(detail: str = "") -> ClusterError:
    return ClusterError(
        f"The processes of the cluster are not doing the same work{detail}. All of them must make "
        "the same calls, on the same data, with the same settings and the same kind of device."
    )


def exchanged(label: Any, value: _T) -> list[_T]:
    """What each process has found. An error that any of them gives is raised in all.

    Equal labels show that they are at the same work.
    """
    posts = [post := _Post(label, value)]
    if place()[1] > 1:
        posts = _gathered(post)
        # One that was still at a sum finishes its climb alone, and then comes here too.
        while any(x.is_part for x in posts):
            posts = _gathered(post)
        _parted.clear()
    if any(x.label != posts[0].label for x in posts[1:]):
        raise _not_the_same()
    for error in (x.value for x in posts if isinstance(x.value, BaseException)):
        raise error
    return [x.value for x in posts]


def of_first(label: Any, value: _T) -> _T:
    """The first process's value, for all to go on with."""
    return exchanged(label, None if place()[0] else value)[0]  # type: ignore[return-value]


def require_same(**things: Any) -> None:
    """Refuse work unless these are the same in every process, but for rounding."""
    if place()[1] == 1:
        return
    each = exchanged(tuple(things), [Sketch.of(x) for x in things.values()])
    for i, name in enumerate(things):
        for rank, own in enumerate(each):
            if not own[i].is_like(each[0][i]):
                raise _not_the_same(f": processes 0 and {rank} differ in {name!r}")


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
