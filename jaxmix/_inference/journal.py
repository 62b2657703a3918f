"""A study's replicates on disk, written as they finish, so that a study that is killed can go on.

The file is JSON Lines. The first line gives the format, its version and the study's fingerprint.
Each further line is one replicate. Only a last line can be incomplete, and it is then done again.
"""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from jaxmix import _batches
from jaxmix._data import Counts, Detections
from jaxmix._errors import ConfigError, DataError, DataWarning, JaxmixError, warn
from jaxmix._formulas import parse_formula
from jaxmix._hardware import cluster
from jaxmix._hardware.settings import changed
from jaxmix._inference.progress import Counter
from jaxmix._parts import Model
from jaxmix._paths import expanded
from jaxmix._results.replicates import STATUSES

_VERSION = 1
# JSON has no numbers that are not finite.
_WORDS = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def _plain(value: Any) -> Any:
    """A value as JSON. A part is its options that differ from their defaults, which stay put."""
    if dataclasses.is_dataclass(value):
        given = ((x, getattr(value, x.name)) for x in dataclasses.fields(value))
        return {"kind": type(value).__name__} | {
            x.name: _plain(v) for x, v in given if v != x.default
        }
    if isinstance(value, dict):
        return {str(key): _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(x) for x in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _fingerprints(settings: Any) -> list[str]:
    """The one to write, and that of the unrounded numbers, which a file may also have.

    A fit's coefficients differ in their last digits with the machines that made it.
    """
    exact = json.dumps(_plain(settings), sort_keys=True)
    rounded = json.dumps(json.loads(exact, parse_float=lambda x: float(f"{float(x):.6g}")))
    return [hashlib.sha256(x.encode()).hexdigest() for x in (rounded, exact)]


def digest(design: Counts | Detections, models: Iterable[Model]) -> str:
    """What a design means to some models: its layout, and the covariates that they read."""
    table = design.to_frame()
    read = {
        x for model in models for g in model._groups() for x in parse_formula(g.formula).variables
    }
    keys = [
        x
        for x in table.columns
        if x in ("site", "period", "visit", "cell")
        or x in read
        or str(x).rstrip("0123456789").rstrip("._") in read
    ]
    gaps = table["count"].isna() if "count" in table else False
    text = (
        table[keys]
        .assign(**{" gap": gaps})
        .to_csv(index=False, float_format="%.12g", lineterminator="\n")
    )
    return hashlib.sha256(text.encode()).hexdigest()


class Journal:
    """The replicates that a file already has, by case and number; and a way to add more.

    `read` gives the rest of a line's replicate, and raises if this study could not have written it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        settings: Any,
        read: Callable[[dict[str, Any]], dict[str, Any]],
        kind: str = "jaxmix-study",
    ) -> None:
        self._read = read
        self.done: dict[tuple[int, int], dict[str, Any]] = {}
        self._file: Any = None
        self._held = contextlib.ExitStack()
        failure: Any = None
        try:
            # Only a cluster's first process touches the file, so the others need not see it.
            if path is not None and not cluster.place()[0]:
                with changed(together=False):
                    self._open(path, settings, kind)
        except JaxmixError as error:
            failure = error
        self.done = cluster.exchanged(kind, failure or self.done)[0]

    def _open(self, path: Any, settings: Any, kind: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ConfigError(f"path takes the name of a file, not {path!r}.")
        self._path = expanded(path)
        headers = [
            {"format": kind, "version": _VERSION, "study": x} for x in _fingerprints(settings())
        ]
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._held.enter_context(self._path.open("a+b"))
            self._lock()
            self._resume(headers)
        except BaseException as error:
            self.__exit__()
            if isinstance(error, OSError):
                raise DataError(
                    f"Cannot keep the study in {self._path}: {error.strerror}."
                ) from None
            raise

    def _lock(self) -> None:
        """Wait for any other run on this file, as each would repeat and cut the other's lines."""
        # Windows has no such locks, and nor have some network file systems.
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                warn(
                    f"Another run is writing {self._path}, so this one waits, and then goes on "
                    "from its replicates. Processes share a study only if they join a cluster.",
                    DataWarning,
                )
                fcntl.flock(self._file, fcntl.LOCK_EX)
            # Closing would not do if a child process had the file too.
            self._held.callback(fcntl.flock, self._file, fcntl.LOCK_UN)

    def _resume(self, headers: list[dict[str, Any]]) -> None:
        file, firsts = self._file, list(map(_line, headers))
        file.seek(0)
        found = file.readline(4096)
        if any(x.startswith(found) and found != x for x in firsts):
            file.truncate(0)
            self._write(firsts[0])
            return
        self._check(found, headers)
        if not found.endswith(b"\n"):
            self._write(b"\n")
            return
        end = file.tell()
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):
                break
            try:
                if line.strip():
                    record = json.loads(line)
                    keys = {name: record[name] for name in ("case", "replicate")}
                    if not all(type(x) is int and x >= 0 for x in keys.values()):
                        raise ValueError(keys)
                    self.done[keys["case"], keys["replicate"]] = keys | self._read(record)
            except (ValueError, LookupError, TypeError, OverflowError):
                raise DataError(
                    f"Line {number} of {self._path} is damaged. Delete that line, and its "
                    "replicate will be done again."
                ) from None
            end += len(line)
        file.truncate(end)

    def _check(self, line: bytes, headers: list[dict[str, Any]]) -> None:
        try:
            found = json.loads(line)
        except ValueError:
            found = None
        found = found if isinstance(found, dict) else {}
        kind = headers[0]["format"]
        if not (found.get("format") == kind and isinstance(found.get("version"), int)):
            raise DataError(
                f"{self._path} is not a study's file, so it was left alone. Name another."
            )
        if found.get("version") != _VERSION:
            raise DataError(
                f"{self._path} was written by a later release of jaxmix. Upgrade to go on with it."
            )
        if found.get("study") not in [x["study"] for x in headers]:
            raise DataError(
                f"{self._path} holds a study with other models, values, designs, options or seed, "
                "so it was left alone. Name another file, or delete that one."
            )

    def add(self, records: list[dict[str, Any]]) -> None:
        """Keep some replicates."""
        if self._file is not None:
            try:
                self._write(b"".join(map(_line, records)))
            except OSError as error:
                raise DataError(f"Cannot write to {self._path}: {error.strerror}.") from None
        self.done |= {(x["case"], x["replicate"]): x for x in records}

    def fill(
        self,
        cases: int,
        replicates: int,
        batches: Callable[[int, list[int]], Iterable[Callable[[], list[dict[str, Any]]]]],
        progress: bool | None,
        apart: bool = False,
    ) -> list[list[dict[str, Any]]]:
        """Every case's replicates. `batches` gives the work for those that a case lacks.

        The processes of a cluster share the replicates.
        """
        cluster.require_same(cases=cases, replicates=replicates)
        todo = [[r for r in range(replicates) if (i, r) not in self.done] for i in range(cases)]
        own = [cluster.mine(x) for x in todo]
        jobs = (job for i, numbers in enumerate(own) if numbers for job in batches(i, numbers))
        whole = cases * replicates
        with Counter(progress, whole, "Study", whole - sum(map(len, todo))) as counter:
            found = _batches.in_threads(lambda job: job(), jobs, apart)
            for records in cluster.pooled("study", found):
                self.add(records)
                counter(len(records))
        return [[self.done[i, r] for r in range(replicates)] for i in range(cases)]

    def _write(self, lines: bytes) -> None:
        self._file.write(lines)
        self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(_plain(record), separators=(",", ":")).encode() + b"\n"


def numbers(values: Any, *lengths: int) -> list[float]:
    """A line's list of numbers, which must have one of these lengths."""
    if not isinstance(values, list) or len(values) not in lengths:
        raise ValueError(values)
    return [_WORDS[x] if isinstance(x, str) else float(x) for x in values]


def read_fits(sizes: list[list[int]], record: dict[str, Any]) -> dict[str, Any]:
    """A replicate of `study`. `sizes` has the number of coefficients by case and fitted model."""
    fits = [
        {
            "status": STATUSES[STATUSES.index(fit["status"])],
            "loglik": numbers([fit["loglik"]], 1)[0],
            "coef": numbers(fit["coef"], size),
            "se": numbers(fit["se"], size),
            "total": numbers(fit["total"], 0, 4),
        }
        for fit, size in zip(record["fits"], sizes[record["case"]], strict=True)
    ]
    counts = {name: numbers([record[name]], 1)[0] for name in ("animals", "seen")}
    return counts | {"fits": fits}
