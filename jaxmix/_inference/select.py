"""A search over a model's submodels. They are all one program, with some coefficients held at 0."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix import _batches
from jaxmix._compile import verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import FitWarning, ModelError, silenced, warn
from jaxmix._hardware import cluster, layout
from jaxmix._hardware.settings import Precision
from jaxmix._inference.digest import Digest
from jaxmix._inference.fit import FEW_STARTS, TRACE, check_curve, checked_truncation, concluded
from jaxmix._inference.maximise import maximise
from jaxmix._inference.progress import Counter
from jaxmix._inference.starts import starts
from jaxmix._inference.submodels import Submodel, kept_terms, submodels
from jaxmix._inference.verdict import judge
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.bind import bind, check_arguments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._optimise.batch import Climber
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.search import Summit
from jaxmix._parts import Abundance, Model
from jaxmix._results import ranking
from jaxmix._results.fit import Fit
from jaxmix._results.model_set import Member, Selection
from jaxmix._results.replicates import USABLE
from jaxmix._results.solution import Solution

# On fewer rows, a bootstrap loses less by the whole model's extra columns than by compiling.
_FEW_ROWS = 5000
_MOST_CHECKS, _SOME_WEIGHT = 3, 0.01


class _Found(NamedTuple):
    summit: Summit
    status: str
    lost_mass: float  # to the user's bound on N


@verb
def select(
    model: Model,
    data: Counts | Detections,
    *,
    distributions: Iterable[Any] | None = None,
    keep: str | Iterable[str] = (),
    criterion: ranking.Criterion | None = None,
    c_hat: float | None = None,
    fixed: Mapping[str, float] | None = None,
    max_abundance: int | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Selection:
    """Fit every submodel that respects marginality, all to the rows that the whole model can use.

    A term needs each term of lower order that is in the same formula, and I(x ** 2) ranks above x.

    Args:
        model: The largest model.
        data: Counts from `read_counts`, or animals from `read_detections`.
        distributions: The abundance parts to try with the model's abundance formula, as in
            `[jaxmix.Poisson, jaxmix.NegativeBinomial]`. By default, the model's own.
        keep: Terms that every submodel has, as "elev" or as "abundance[elev]".
        criterion: "aic", "aicc", "qaic" or "qaicc". The default is "aic", or "qaic" with `c_hat`.
        c_hat: The overdispersion, such as a bootstrap's `c_hat["chi_square"]` for the whole model.
        fixed: Coefficients to hold at the given values, in every submodel that has them.
        max_abundance: As in `fit`.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: As in `fit`.
    """
    check_arguments(model, data)
    criterion = ranking.checked(criterion, c_hat)
    models = _models(model, distributions)
    # Only the model's own distribution can have covariates that the others lack.
    whole = bind(model if model in models else models[0], data)
    with silenced():
        bindings = [whole if x == whole.model else bind(x, data, like=whole) for x in models]
    kept, held = kept_terms(bindings, keep), _held(bindings, fixed)
    searches = [
        _Search(x, submodels(x, kept), own, max_abundance)
        for x, own in zip(bindings, held, strict=True)
    ]
    cluster.require_same(
        distributions=models,
        keep=[[x.dropped for x in search.models] for search in searches],
        fixed=[sorted(x.items()) for x in held],
    )

    def climb(job: tuple[int, int]) -> _Found:
        return searches[job[1]].climb(job[0])

    # Taking the distributions in turn lets their programs compile side by side.
    jobs = sorted(((i, k) for k, x in enumerate(searches) for i in range(len(x.models))))
    with Counter(progress, len(jobs), "Models") as counter:
        for at, found in _batches.everywhere("select", climb, jobs, apart=True):
            searches[jobs[at][1]].found[jobs[at][0]] = found
            counter(1)
    for search in searches:
        search.mend()

    result = selection_of(searches, criterion, c_hat)
    _check_members(table := result.table, _members(searches))
    if (status := table["status"].iloc[0]) != "converged":
        with silenced():
            message = result.best.message
        warn(f"The best model's status is {status!r}. {message}", FitWarning)
    elif (doubtful := table["weight"][~table["status"].isin(USABLE)].sum()) > 0.05:
        warn(
            f"Models with no estimate of abundance have {doubtful:.0%} of the weight: see the "
            f"table's `status`.",
            FitWarning,
        )
    return result


def selection_of(
    searches: list["_Search"], criterion: ranking.Criterion, c_hat: float | None
) -> Selection:
    """The submodels of some finished searches, ranked."""
    members = _members(searches)
    table = pd.DataFrame([search.row(i) for search, i in members]).rename_axis("model")
    table = ranking.ranked(table, searches[0]._binding.sample_size, criterion, c_hat)
    return Selection(table, [search.member(i) for search, i in members], criterion, c_hat)


def _members(searches: list["_Search"]) -> list[tuple["_Search", int]]:
    return [(search, i) for search in searches for i in range(len(search.models))]


def _check_members(table: pd.DataFrame, members: list[tuple["_Search", int]]) -> None:
    """The warnings that `fit` would give of a bound or a curve, where they matter most."""
    digest, lost = Digest(), np.array([search.found[i].lost_mass for search, i in members])
    # A bound lowers a likelihood, so it may be the very reason why a model has no weight.
    for number in [x for x in np.argsort(-lost, kind="stable")[:_MOST_CHECKS] if lost[x] > TRACE]:
        search, i = members[number]
        with digest.of(f"model {number}"):
            checked_truncation(search.solution(i))
    for number in table.index[table["weight"] > _SOME_WEIGHT]:
        search, i = members[number]
        if search.models[i].model.detection._may_be_flawed():
            with digest.of(f"model {number}"):
                check_curve(search.solution(i))
    digest.report()


def _held(bindings: list[Binding], fixed: Any) -> list[dict[int, float]]:
    """`fixed` for each distribution. A coefficient of one may be held, though others lack it."""
    if not hasattr(fixed, "items"):
        return [x.coefficients.read(fixed, "fixed") for x in bindings]
    known = {name for binding in bindings for name in binding.coefficients.names}
    return [
        x.read({k: v for k, v in fixed.items() if k in x.names or k not in known}, "fixed")
        for x in (binding.coefficients for binding in bindings)
    ]


def _models(model: Model, distributions: Any) -> list[Model]:
    if distributions is None:
        return [model]
    kinds = list(distributions) if isinstance(distributions, Iterable) else [distributions]
    sound = all(isinstance(x, type) and issubclass(x, Abundance) for x in kinds)
    if not (kinds and sound and model.abundance is not None):
        raise ModelError(
            "distributions takes a list such as [jaxmix.Poisson, jaxmix.NegativeBinomial], for a "
            f"model with an abundance part, but got {distributions!r}."
        )
    own: Any = model.abundance
    parts = [own if kind is type(own) else kind(own.formula) for kind in dict.fromkeys(kinds)]
    return [dataclasses.replace(model, abundance=part) for part in parts]


class _Search:
    """The submodels of one model."""

    def __init__(
        self,
        binding: Binding,
        models: list[Submodel],
        fixed: dict[int, float],
        bound: int | None,
    ) -> None:
        self._binding, self._fixed, self._bound = binding, fixed, bound
        self.models = models
        self.found: dict[int, _Found] = {}
        self._engine, self._starts = engine_for(binding, bound), starts(binding)
        # A batch holds one submodel's starts. A CPU skips the rest of it, and so can share a
        # bootstrap's program.
        size, engine = FEW_STARTS if layout.wide() else None, self._engine
        self._climber = Climber(engine, size) if isinstance(engine, ClosedEngine) else None
        self._shown = [
            name for name, p in binding.coefficients.predictors.items() if p.group.terms is None
        ]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_climber": None}

    @staticmethod
    def behind(selection: Selection) -> list["_Search"]:
        """The searches whose methods make a selection's fits."""
        makers: Any = [member.fit for member in selection._members]
        return list(dict.fromkeys(make.func.__self__ for make in makers))

    def _setting(self, i: int) -> tuple[Engine, dict[int, float]]:
        """The engine for a submodel, and the coefficients that it holds."""
        binding = self._binding
        # Some engines remember bounds or effects, which must not depend on the order of work.
        plain = binding.steps is None and not binding.coefficients.effects
        engine = self._engine if plain else engine_for(binding, self._bound)
        return engine, self._fixed | dict.fromkeys(sorted(self.models[i].dropped), 0.0)

    def _solution(self, engine: Engine, held: dict[int, float], summit: Summit) -> Solution:
        coefficients = self._binding.coefficients
        geometry = survey(summit, coefficients.free(held), coefficients)
        return Solution(engine, summit, geometry, coefficients.moved(self._starts[0], held), held)

    def solution(self, i: int) -> Solution:
        """A submodel's maximum, as the whole model with some coefficients held."""
        return self._solution(*self._setting(i), self.found[i].summit)

    def member(self, i: int) -> Member:
        fit, solution = functools.partial(self.fit, i), functools.partial(self.solution, i)
        return Member(self.models[i].model, fit, solution)

    def climb(self, i: int, first: Sequence[Vector] = ()) -> _Found:
        (engine, held), absent = self._setting(i), self.models[i].dropped
        summit, _ = maximise(
            engine, held, first, defaults=self._starts, climber=self._climber, absent=absent
        )
        bounded = self._bound is not None and np.isfinite(summit.loglik)
        lost = engine.truncation(summit.theta).lost_mass if bounded else 0.0
        return _Found(summit, judge(self._solution(engine, held, summit)).status, lost)

    def mend(self) -> None:
        """Climb again wherever a model ended below one within it, which shows a higher maximum."""
        masks = np.zeros((len(self.models), len(self._binding.coefficients.names)), dtype=bool)
        for mask, each in zip(masks, self.models, strict=True):
            mask[list(each.dropped)] = True
        logliks = np.array([self.found[i].summit.loglik for i in range(len(masks))])
        logliks[np.isnan(logliks)] = -np.inf
        bits, held = np.packbits(masks, axis=1), masks[:, list(self._fixed)]
        for i in np.argsort(-masks.sum(axis=1), kind="stable").tolist():
            # To drop a coefficient that is fixed gives another model, and not a special case.
            within = ((bits & bits[i]) == bits[i]).all(axis=1) & (held == held[i]).all(axis=1)
            best = int(np.where(within, logliks, -np.inf).argmax())
            if within[best] and logliks[best] > logliks[i] + 1e-4:
                with silenced():
                    found = self.climb(i, [self.found[best].summit.theta])
                if found.summit.loglik > logliks[i]:
                    self.found[i], logliks[i] = found, found.summit.loglik

    def row(self, i: int) -> dict[str, Any]:
        (model, dropped), (summit, status, _) = self.models[i], self.found[i]
        row: dict[str, Any] = (
            {} if model.abundance is None else {"distribution": type(model.abundance).__name__}
        )
        row |= {group.name: group.formula for group in model._groups() if group.name in self._shown}
        size = len(summit.theta) - len(dropped | set(self._fixed))
        return row | {"n_parameters": size, "loglik": summit.loglik, "status": status}

    def fit(self, i: int) -> Fit:
        """A submodel's own fit. Its maximum is the one that was found, in its own coordinates."""
        whole, summit = self._binding.coefficients, self.found[i].summit
        with silenced():
            binding = bind(self.models[i].model, self._binding.data, like=self._binding)
            own, engine = binding.coefficients, engine_for(binding, self._bound)
            at = [whole.names.index(name) for name in own.names]
            embed = whole.inverse[:, at] @ own.transform
            summit = summit._replace(
                theta=own.inverse @ (whole.transform @ summit.theta)[at],
                gradient=summit.gradient @ embed,
                information=embed.T @ summit.information @ embed,
                pinned=tuple(map(at.index, summit.pinned)),
            )
            held = {at.index(position): x for position, x in self._fixed.items() if position in at}
            origin = own.moved(starts(binding)[0], held)
        fit = concluded(engine, summit, origin, held)
        if len(binding.used) < _FEW_ROWS:
            fit._widths = {name: stop - start for name, start, stop in whole.spans}
        return fit
