"""One model fitted to many data sets."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxmix import _batches
from jaxmix._compile import verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import (
    ClusterError,
    FitWarning,
    JaxmixError,
    MemoryBudgetError,
    ModelError,
    counted,
    listing,
    quoted,
    silenced,
    warn,
)
from jaxmix._hardware import cluster, layout, memory, settings
from jaxmix._hardware.likeness import by_name
from jaxmix._hardware.settings import Precision
from jaxmix._inference.digest import Digest
from jaxmix._inference.fit import (
    TRACE,
    Options,
    Search,
    check_curve,
    checked_restarts,
    checked_truncation,
    fitted,
    planned,
    simplest,
)
from jaxmix._inference.maximise import check_scale
from jaxmix._inference.progress import Counter
from jaxmix._likelihood import closed_sets, packing
from jaxmix._likelihood.bind import check_arguments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed import Closed
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.designs import Designs
from jaxmix._optimise.lockstep import summits_of
from jaxmix._parts import Model
from jaxmix._results.fit import Fit
from jaxmix._results.fits import Fits

# On a CPU, compiled climbs save fewer data sets than this less time than they take to compile.
_MANY = 300
# Fewer than this are left to the program that `fit` has, or will want.
_FEW = 16


@verb
def fit_many(
    model: Model,
    datasets: Mapping[Any, Counts | Detections],
    *,
    max_abundance: int | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    restarts: int = 0,
    nodes: int | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Fits:
    """Fit a model to each species, or to any other data sets. The options are those of `fit`.

    Returns:
        A dictionary with a `Fit` under each name, whose `to_frame()` has a row for each. Data that
        cannot be fitted at all get the status "failed", with the error as their `message`. One
        `FitWarning` sums up the statuses, and `fit`'s other warnings come with the names.
    """
    if not (isinstance(datasets, Mapping) and datasets):
        raise ModelError(
            "fit_many takes a mapping from names to data, such as "
            "jaxmix.read_species(table, names) gives."
        )
    if not isinstance(model, Model):
        check_arguments(model, None)
    options = Options(max_abundance, fixed, checked_restarts(restarts), False, nodes=nodes)
    cluster.require_same(
        datasets=list(datasets),
        max_abundance=max_abundance,
        start=by_name(start),
        fixed=by_name(fixed),
        restarts=restarts,
        nodes=nodes,
    )

    digest, designs, found = Digest(), Designs(), {}
    work = _Work(model, start, options, _sites_in_lockstep(datasets))
    with contextlib.ExitStack() as stack:
        # Threads do not warn, so what can warn is done before them, or again after them.
        bound: list[Binding | Fit] = []
        is_compiling = False
        for name, data in datasets.items():
            try:
                with digest.of(quoted(name)):
                    bound.append(simplest(model, data, designs))
            except ClusterError:
                raise
            except Exception as error:
                bound.append(_failure(model, data, error))
            if not is_compiling and (first := work.in_lockstep(bound[-1])):
                with contextlib.suppress(MemoryBudgetError):
                    stack.enter_context(closed_sets.ClosedSets([first.likelihood]).compiling())
                is_compiling = True

        with Counter(progress, len(datasets), "Data sets") as counter:
            for i, fit in work.fits(bound):
                found[i] = fit
                counter(1)
    fits = Fits((name, found[i]) for i, name in enumerate(datasets))
    for name, fit in fits.items():
        if fit._found is not None:
            with digest.of(quoted(name)):
                check_curve(fit._found)
                if max_abundance is not None and fit.lost_mass > TRACE:
                    checked_truncation(fit._found)
    _report(fits)
    digest.report()
    return fits


def _sites_in_lockstep(datasets: Mapping[Any, Any]) -> int:
    """The most populations that any data set can have, or 0 if they had better go one by one."""
    if len(datasets) < _FEW or settings.single() or cluster.place()[1] > 1:
        return 0
    counts = (x._counts if isinstance(x, Detections) else x for x in datasets.values())
    return max((x._units("period")[1] for x in counts if isinstance(x, Counts)), default=0)


class _Set(NamedTuple):
    """A search that can go in lockstep with others of its `form`."""

    form: Hashable
    search: Search
    likelihood: Closed


class _Work(NamedTuple):
    model: Model
    start: Mapping[str, float] | None
    options: Options
    sites: int

    def fits(self, jobs: list[Binding | Fit]) -> Iterator[tuple[int, Fit]]:
        """Each one's number and fit, in any order."""
        left = dict(enumerate(jobs))
        for done in _batches.in_threads(self._all, self._groups(jobs)) if self.sites else ():
            for i, fit in done:
                del left[i]
                yield i, fit
        numbers, rest = list(left), list(left.values())
        options = self.options._replace(batched=len(rest) >= _MANY or layout.wide())
        whole = self._replace(options=options)._whole
        for at, fit in _batches.everywhere("fit_many", whole, rest, apart=True):
            yield numbers[at], fit

    def in_lockstep(self, job: Binding | Fit) -> _Set | None:
        """A job as one of many sets, if it can go with others."""
        if (
            self.sites
            and isinstance(job, Binding)
            and _is_plain(job)
            and packing.may_be_stacked(job)
        ):
            # Whatever is wrong will be reported when the job runs by itself.
            with contextlib.suppress(Exception), silenced():
                search = self._planned(job)
                check_scale(job, _starts(search)[0], "fixed")
                own = packing.pack(job, search.engine.bound, among=self.sites).likelihood
                if (form := closed_sets.form(own)) is not None:
                    return _Set(form, search, own)
        return None

    def _planned(self, job: Binding) -> Search:
        return planned(job, self.start, self.options)

    def _whole(self, job: Binding | Search | Fit) -> Fit:
        if isinstance(job, Fit):
            return job
        try:
            search = self._planned(job) if isinstance(job, Binding) else job
            return fitted(self.model, search, self.options)
        except Exception as error:
            memory.pass_on(error)
            binding = job if isinstance(job, Binding) else job.engine.binding
            return _failure(self.model, binding.data, error)

    def _groups(self, jobs: list[Binding | Fit]) -> Iterator[dict[int, _Set]]:
        """The jobs that can go in lockstep, by their numbers. Programs compile meanwhile."""
        waiting: dict[Hashable, dict[int, _Set]] = {}
        # Each thread gets as many groups as the others.
        turns = math.ceil(len(jobs) / _batches.workers() / closed_sets.MOST_SETS)
        size = math.ceil(len(jobs) / _batches.workers() / turns)
        for i, job in enumerate(jobs):
            if (found := self.in_lockstep(job)) is None:
                continue
            waiting.setdefault(found.form, {})[i] = found
            if len(waiting[found.form]) == size:
                yield waiting.pop(found.form)
        yield from waiting.values()

    def _all(self, group: dict[int, _Set]) -> list[tuple[int, Fit]]:
        """The group's fits, or none if it is too large for the budget."""
        searches = [x.search for x in group.values()]
        frees = [x.engine.binding.coefficients.free(x.held) for x in searches]
        try:
            sets = closed_sets.ClosedSets([x.likelihood for x in group.values()])
            made = summits_of(sets, list(map(_starts, searches)), frees)
        except MemoryBudgetError:
            return []
        ends = (x._replace(made=own) for x, own in zip(searches, made, strict=True))
        return list(zip(group, map(self._whole, ends), strict=True))


def _is_plain(binding: Binding) -> bool:
    """Whether a model is closed, and its climbs need no judgement on the way."""
    coefficients = binding.coefficients
    closed = binding.model.abundance is not None and binding.steps is None
    return (
        closed and bool(coefficients.names) and not (coefficients.effects or coefficients.ceilings)
    )


def _starts(search: Search) -> list[Vector]:
    moved = search.engine.binding.coefficients.moved
    return search.first or [moved(x, search.held) for x in search.defaults]


def _failure(model: Model, data: Any, error: Exception) -> Fit:
    """Even a want of memory, on one huge data set, must not cost the other fits."""
    message = str(error) if isinstance(error, JaxmixError) else f"{type(error).__name__}: {error}"
    return Fit._failure(model, data if isinstance(data, Counts | Detections) else None, message)


def _report(fits: Fits) -> None:
    by_status: dict[str, list[Any]] = {}
    for name, fit in fits.items():
        if not fit.converged:
            by_status.setdefault(fit.status, []).append(name)
    lines = [
        f"{len(x):,} {status!r} ({listing([quoted(name) for name in x], 3)})"
        for status, x in by_status.items()
    ]
    if lines:
        first = fits[by_status["failed"][0]].message if "failed" in by_status else None
        why = "Each one's `message` says why." + (f" The first failure: {first}" if first else "")
        warn(f"Among {counted(len(fits), 'fit')} there are {listing(lines)}. {why}", FitWarning)
