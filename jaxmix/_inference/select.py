"""A search over a model's submodels. They are all one program, with some coefficients held at 0."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix import _batches
from jaxmix._compile import in_float64
from jaxmix._data import Counts, Detections
from jaxmix._errors import FitWarning, ModelError, silenced, warn
from jaxmix._inference.fit import concluded
from jaxmix._inference.maximise import maximise, relabelled
from jaxmix._inference.progress import Counter
from jaxmix._inference.starts import starts
from jaxmix._inference.submodels import Submodel, submodels
from jaxmix._inference.verdict import judge
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.binding import Binding, bind, check_arguments
from jaxmix._likelihood.closed_engine import ClosedEngine
from jaxmix._likelihood.coefficients import Vector
from jaxmix._optimise.batch import Climber
from jaxmix._optimise.geometry import survey
from jaxmix._optimise.search import Summit
from jaxmix._parts import Abundance, Model
from jaxmix._results import ranking
from jaxmix._results.fit import Fit
from jaxmix._results.model_set import Selection
from jaxmix._results.replicates import USABLE
from jaxmix._results.solution import Solution

# On fewer rows, a bootstrap loses less by the whole model's extra columns than by compiling.
_FEW_ROWS = 5000


class _Found(NamedTuple):
    summit: Summit
    status: str


@in_float64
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
    """
    check_arguments(model, data)
    criterion = ranking.checked(criterion, c_hat)
    first, *others = _models(model, distributions)
    bindings = [bind(first, data)]
    with silenced():
        bindings += [bind(other, data, like=bindings[0]) for other in others]
    keep = [keep] if isinstance(keep, str) else list(keep)
    if fixed is not None:
        # A coefficient of one distribution may be held, though the others lack it.
        known = {name for binding in bindings for name in binding.coefficients.names}
        bindings[0].coefficients.read(
            {k: x for k, x in fixed.items() if k not in known}
            if hasattr(fixed, "items")
            else fixed,
            "fixed",
        )
    searches = [
        _Search(x, keep, dict({} if fixed is None else fixed), max_abundance) for x in bindings
    ]

    # Taking the distributions in turn lets their programs compile side by side.
    jobs = sorted(((i, k) for k, x in enumerate(searches) for i in range(len(x.models))))
    with Counter(progress, len(jobs), "Models") as counter:
        results = _batches.in_threads(lambda job: searches[job[1]].climb(job[0]), jobs)
        for (i, k), found in zip(jobs, results, strict=True):
            searches[k].found[i] = found
            counter(1)
    for search in searches:
        search.mend()

    members = [(search, i) for search in searches for i in range(len(search.models))]
    table = pd.DataFrame([search.row(i) for search, i in members]).rename_axis("model")
    table = ranking.ranked(table, bindings[0].sample_size, criterion, c_hat)
    fits = [functools.partial(search.fit, i) for search, i in members]
    result = Selection(
        table, fits, [search.models[i].model for search, i in members], criterion, c_hat
    )
    if (status := table["status"].iloc[0]) != "converged":
        warn(f"The best model's status is {status!r}. {result.best.message}", FitWarning)
    elif (doubtful := table["weight"][~table["status"].isin(USABLE)].sum()) > 0.05:
        warn(
            f"Models with no estimate of abundance have {doubtful:.0%} of the weight: see the "
            f"table's `status`.",
            FitWarning,
        )
    return result


def _models(model: Model, distributions: Any) -> list[Model]:
    if distributions is None:
        return [model]
    kinds = list(distributions) if isinstance(distributions, list | tuple) else [distributions]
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
        self, binding: Binding, keep: list[str], fixed: dict[str, float], bound: int | None
    ) -> None:
        self._binding, self._bound, names = binding, bound, binding.coefficients.names
        self._fixed = binding.coefficients.read(
            {k: x for k, x in fixed.items() if k in names}, "fixed"
        )
        self.models: list[Submodel] = submodels(binding, keep)
        self.found: dict[int, _Found] = {}
        self._engine, self._starts = engine_for(binding, bound), starts(binding)
        self._climber = Climber(self._engine) if isinstance(self._engine, ClosedEngine) else None
        self._shown = [
            name for name, p in binding.coefficients.predictors.items() if p.group.terms is None
        ]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_climber": None}

    def climb(self, i: int, first: list[Vector] | None = None) -> _Found:
        binding = self._binding
        held = self._fixed | dict.fromkeys(sorted(self.models[i].dropped), 0.0)
        # An open model's engine remembers its bounds, which must not depend on the order of work.
        engine = self._engine if binding.steps is None else engine_for(binding, self._bound)
        summit, origin = maximise(
            engine, held, first or [], defaults=self._starts, climber=self._climber
        )
        geometry = survey(summit, binding.coefficients.free(held), binding.coefficients)
        return _Found(summit, judge(Solution(engine, summit, geometry, origin, held)).status)

    def mend(self) -> None:
        """Climb again wherever a model ended below one within it, which shows a higher maximum."""
        masks = np.zeros((len(self.models), len(self._binding.coefficients.names)), dtype=bool)
        for mask, each in zip(masks, self.models, strict=True):
            mask[list(each.dropped)] = True
        logliks = np.array([self.found[i].summit.loglik for i in range(len(masks))])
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
        (model, dropped), (summit, status) = self.models[i], self.found[i]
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
        fit = concluded(engine, relabelled(engine, summit, held), origin, held)
        if len(binding.used) < _FEW_ROWS:
            fit._widths = {name: stop - start for name, start, stop in whole.spans}
        return fit
