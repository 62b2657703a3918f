"""The roll call of a cluster's processes, over a line from each to rank 0.

JAX aborts a process that waits too long for another, cannot be interrupted while it waits, and
names no culprit. So processes do their waiting here, and turn to JAX only when all are present.
"""

import contextlib
import ipaddress
import json
import os
import socket
import time
from typing import Any

from jaxmix._errors import ClusterError, listing
from jaxmix._hardware.launchers import Launch

AGAIN = "Start them all again: a study with a path goes on from its last replicate."
_GREETING, _LEAVING = "jaxmix", "leaving"
_PATIENCE, _PAUSE = 5.0, 0.1  # seconds: for a caller or a host to answer, and between tries
_LONGEST = 1 << 16


class _Line:
    """Carries a JSON value at a time. Once it is cut it gives None, and drops what it is told."""

    def __init__(self, end: socket.socket) -> None:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        end.settimeout(_PATIENCE)
        self.end, self._reader = end, end.makefile("rb")

    def tell(self, value: Any) -> None:
        with contextlib.suppress(OSError):
            self.end.sendall(json.dumps(value).encode() + b"\n")

    def hear(self) -> Any:
        try:
            return json.loads(self._reader.readline(_LONGEST))
        except (OSError, ValueError, RecursionError):
            return None

    def close(self) -> None:
        # A child process may hold the socket too.
        with contextlib.suppress(OSError):
            self.end.shutdown(socket.SHUT_RDWR)
        self._reader.close()
        self.end.close()


def _plain(address: str) -> str:
    """An IPv4 address as itself, even if it came through a socket for IPv6."""
    return str(getattr(ipaddress.ip_address(address), "ipv4_mapped", None) or address)


def is_loopback(address: str) -> bool:
    """Whether an address is of no use to another machine."""
    return ipaddress.ip_address(address).is_loopback


class Roll:
    """Making one waits for all the processes, and raises `ClusterError` if any does not come.

    Attributes:
        hosts: The machine of each process.
        first: The address at which this process finds rank 0.
        own: The address at which the others find this one.
    """

    def __init__(self, launch: Launch, timeout: float) -> None:
        self._launch, self._timeout, self._end = launch, timeout, time.monotonic() + timeout
        self._lines: dict[int, _Line] = {}
        self._gone: dict[int, bool] = {}  # whether each has left in good order
        try:
            self.hosts, self.first, self.own = self._report() if launch.rank else self._assemble()
            self.largest(0)
        except BaseException:
            self.close()
            raise

    def _listener(self) -> socket.socket:
        """It has the port that JAX takes afterwards, so a firewall needs no other."""
        host, port = "", self._launch.port
        if given := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
            host, _, text = given.rpartition(":")
            host, port = host.strip("[]"), int(text)
        both = host in ("", "::") and socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
        try:
            return socket.create_server(
                (host, port), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both
            )
        except OSError as error:
            raise ClusterError(
                f"Rank 0 cannot take port {port} on {socket.gethostname()}: "
                f"{os.strerror(error.errno or 0)}. Check that only one process has rank 0, or "
                "give them all another port in JAXMIX_COORDINATOR (host:port)."
            ) from None

    def _assemble(self) -> tuple[list[str], str, str]:
        hosts, ranks = {0: socket.gethostname()}, range(self._launch.processes)
        with self._listener() as door:
            while missing := [str(x) for x in ranks if x not in hosts]:
                if (left := self._end - time.monotonic()) <= 0:
                    raise self._refusal(
                        f"After {self._timeout:g} s, rank{'s' * (len(missing) > 1)} "
                        f"{listing(missing)} had not joined. Check that all {len(ranks)} processes "
                        f"were started, and can reach port {self._launch.port} of rank 0's "
                        f"machine, {hosts[0]}. JAXMIX_COORDINATOR (host:port) tells them where."
                    )
                door.settimeout(left)
                with contextlib.suppress(TimeoutError, ConnectionError):
                    self._admit(_Line(door.accept()[0]), hosts)
        ends = [_plain(x.end.getsockname()[0]) for x in self._lines.values()]
        own, in_order = min(ends, key=is_loopback), [hosts[x] for x in ranks]
        for line in self._lines.values():
            line.tell([in_order, own])
        return in_order, own, own

    def _admit(self, line: _Line, hosts: dict[int, str]) -> None:
        match line.hear():
            case [greeting, int(rank), int(processes), str(host)] if greeting == _GREETING:
                line.end.settimeout(None)
                line.tell(_GREETING)
            case _:
                return line.close()
        if processes != self._launch.processes:
            fault = (
                f"Rank {rank}, on {host}, expects {processes} processes, and rank 0 expects "
                f"{self._launch.processes}. Give them all the same number."
            )
        elif rank in hosts:
            fault = (
                f"Two processes have rank {rank}, on {hosts[rank]} and on {host}. Give each its "
                f"own, from 0 to {processes - 1}."
            )
        else:
            self._lines[rank], hosts[rank] = line, host
            return None
        self._lines[-1] = line
        raise self._refusal(fault)

    def _refusal(self, fault: str) -> ClusterError:
        for line in self._lines.values():
            line.tell(fault)
        return ClusterError(fault)

    def _report(self) -> tuple[list[str], str, str]:
        line = self._lines[0] = self._dialled()
        line.end.settimeout(None)  # from here on, rank 0 keeps the time
        first, own = (_plain(x[0]) for x in (line.end.getpeername(), line.end.getsockname()))
        if not isinstance(answer := line.hear(), list):
            raise ClusterError(answer or "Rank 0 stopped before all the processes had joined.")
        return answer[0], first, answer[1] if is_loopback(own) else own

    def _dialled(self) -> _Line:
        hosts, port, processes, rank, _ = self._launch
        while True:
            faults = []
            for host in hosts:
                try:
                    line = _Line(socket.create_connection((host, port), _PATIENCE))
                except (OSError, UnicodeError) as error:
                    faults.append(f"{host}:{port} ({getattr(error, 'strerror', None) or error})")
                    continue
                line.end.settimeout(max((self._end - time.monotonic()) / len(hosts), _PATIENCE))
                line.tell([_GREETING, rank, processes, socket.gethostname()])
                if line.hear() == _GREETING:
                    return line
                line.close()
                faults.append(f"{host}:{port} (something else has that port)")
            if time.monotonic() > self._end:
                raise ClusterError(
                    f"After {self._timeout:g} s, rank {rank} on {socket.gethostname()} had not "
                    f"found rank 0 at {' or '.join(faults)}. Check that it was started, and give "
                    "every process its address in JAXMIX_COORDINATOR (host:port)."
                )
            time.sleep(_PAUSE)

    def _round(self, number: int) -> int:
        """Rank 0 hears from all who are still there, and answers those who are not leaving."""
        said = {i: x.hear() for i, x in self._lines.items() if i not in self._gone}
        self._gone |= {i: x == _LEAVING for i, x in said.items() if not isinstance(x, int)}
        here = {i: x for i, x in said.items() if i not in self._gone}
        number = max([number, *here.values()])
        for i in here:
            self._lines[i].tell([number, list(self._gone.items())])
        return number

    def _ask(self, said: int | str) -> int:
        self._lines[0].tell(said)
        number, gone = self._lines[0].hear() or (0, [(0, False)])
        self._gone |= dict(gone)
        return int(number)

    def largest(self, number: int) -> int:
        """The largest of the processes' numbers, once all have come here, however long it takes."""
        if not self._gone:
            number = self._ask(number) if self._launch.rank else self._round(number)
        if not self._gone:
            return number
        rank, in_order = min(self._gone.items(), key=lambda x: x[::-1])
        how = "has ended early, so see what it printed" if in_order else "has stopped"
        raise ClusterError(f"The process of rank {rank}, on {self.hosts[rank]}, {how}. {AGAIN}")

    def leave(self) -> bool:
        """Wait until all the others have left too, and say whether all did so in good order."""
        if self._launch.rank:
            self._ask(_LEAVING)
        else:
            self._gone[0] = True
            while len(self._gone) < self._launch.processes:
                self._round(0)
            for line in self._lines.values():
                line.tell([0, list(self._gone.items())])
            # JAX aborts those who are still there when rank 0 goes without them.
            for line in () if all(self._gone.values()) else self._lines.values():
                line.end.settimeout(_PATIENCE)
                line.hear()
        return all(self._gone.values())

    def close(self) -> None:
        for line in self._lines.values():
            line.close()
