"""The work on one case of a study: its replicates simulated, and each model fitted to them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmix._errors import (
    JaxmixError,
    MemoryBudgetError,
    ModelError,
    silenced,
)
from jaxmix._inference import grid
from jaxmix._inference.compare import check_comparable
from jaxmix._inference.refit import Refits, Refitter
from jaxmix._inference.simulate import simulator
from jaxmix._inference.starts import starts
from jaxmix._likelihood.bind import check_arguments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.recount import recounted
from jaxmix._parts import Model
from jaxmix._results.replicates import USABLE
from jaxmix._results.study import Subject
from jaxmix._simulation import designs
from jaxmix._simulation.simulators import Surveys


class Trial:
    """One case's simulator, and a refitter for each model."""

    def __init__(
        self,
        model: Model,
        case: grid.Case,
        models: Mapping[Any, Model],
        truth: tuple[Mapping[Any, Any], str],
        seed: int,
        animals: Any,
        totals: tuple[bool, float],
        sizes: tuple[int | None, int],  # of a batch, and of the whole case
    ) -> None:
        check_arguments(model, case.design)
        self.simulator = simulator(model, case.design, case.coef, seed, animals, *sizes)
        source, self._totals = self.simulator.binding, totals
        self._batch_size, self._count = sizes
        self._bindings: dict[Any, Binding] = {}
        for name, each in models.items():
            with silenced():
                self._bindings[name] = self.simulator.for_model(_at_reach(each, model, source))
            for part in each._all_parts():
                part._check_fittable()
        self._same = {name for name, each in models.items() if repr(each) == repr(model)}
        self.subjects = {}
        for name, binding in self._bindings.items():
            coefficients = binding.coefficients
            links = grid.natural_links(binding.model, coefficients.names)
            given = grid.one_set(links, truth[0].get(name, {}), truth[1])
            true = _shared(source, binding, case.coef) | given
            coefficients.read(true, "truth")
            values = np.array([true.get(x, math.nan) for x in coefficients.names])
            self.subjects[name] = Subject(
                coefficients.names, values, links, _incomparable(self._bindings, name)
            )

    def ready(self) -> "Trial":
        """Choose the starts, which are the same for every replicate."""
        self._refitters, first = [], self.simulator([0])
        for name, binding in self._bindings.items():
            points = []
            if name in self._same:
                points = [binding.coefficients.inverse @ self.subjects[name].true]
            if binding.model.abundance is not None and (points or binding.steps is None):
                # The other default starts stand for other maxima, and one replicate can place them.
                with np.errstate(all="ignore"):
                    points += starts(recounted(binding, *first.data(0)))[len(points) :]
            elif len(starts(binding)) > 1:
                points = []
            self._refitters.append(
                Refitter(binding, points, {}, None, self._batch_size, count=self._count)
            )
        sizes = [x.climber.size if x.climber else self._batch_size or 4 for x in self._refitters]
        self.size = min(self.simulator.size, *sizes)
        for refitter in self._refitters:
            refitter.trusting = refitter(first).status == ["converged"]
        return self

    def __call__(self, case: int, numbers: list[int]) -> list[dict[str, Any]]:
        surveys = self.simulator(numbers)
        found = [
            self._records(refitter, surveys, refitter(surveys)) for refitter in self._refitters
        ]
        animals, seen = surveys.totals()
        return [
            {
                "case": case,
                "replicate": number,
                "animals": float(animals[i]),
                "seen": float(seen[i]),
            }
            | {"fits": [each[i] for each in found]}
            for i, number in enumerate(numbers)
        ]

    def _records(self, refitter: Refitter, surveys: Surveys, found: Refits) -> list[dict[str, Any]]:
        (wanted, level), transform = self._totals, refitter.binding.coefficients.transform
        records, totals = [], refitter.totals(surveys, found, level) if wanted else {}
        for i, status in enumerate(found.status):
            total = totals.get(i, [])
            if wanted and not total and status in USABLE:
                try:
                    estimate = refitter.fit(surveys, found, i).total(level=level)
                    total = [estimate.estimate, estimate.se, estimate.lower, estimate.upper]
                except MemoryBudgetError:
                    raise
                except JaxmixError:
                    status = "failed"
            coef, se = (transform @ found.theta[i]).tolist(), found.se[i].tolist()
            records.append(
                {
                    "status": status,
                    "loglik": float(found.loglik[i]),
                    "coef": coef,
                    "se": se,
                    "total": total,
                }
            )
        return records


def _at_reach(fitted: Model, model: Model, source: Binding) -> Model:
    """A model whose truncation, if it is the source's share, is the distance that that came to."""
    own, other = fitted.detection._plot(), model.detection._plot()
    if own and other and isinstance(own.truncation, str) and own.truncation == other.truncation:
        return designs.truncated(fitted, source.model.detection._plot().truncation)
    return fitted


def _shared(source: Binding, fitted: Binding, coef: Mapping[str, float]) -> dict[str, float]:
    """The true values of a fitted model's coefficients, where its groups mean the same."""
    true: dict[str, float] = {}
    own = source.coefficients.predictors
    for name, p in fitted.coefficients.predictors.items():
        if name in own and (own[name].group.link, own[name].group.meaning) == (
            p.group.link,
            p.group.meaning,
        ):
            # A term that the generating model lacks has no effect, if the rest are all there.
            spare = 0.0 if set(own[name].terms) <= set(p.terms) else math.nan
            true |= {f"{name}[{x}]": coef.get(f"{name}[{x}]", spare) for x in p.terms}
    spreads = fitted.coefficients.names[fitted.coefficients.n_fixed :]
    true |= {name: coef[name] for name in spreads if name in coef}
    return {name: x for name, x in true.items() if not math.isnan(x)}


def _incomparable(bindings: Mapping[Any, Binding], name: Any) -> str | None:
    """Why a model's AIC cannot be set beside the first one's."""
    first = next(iter(bindings))
    try:
        check_comparable({first: bindings[first], name: bindings[name]})
    except ModelError as error:
        return str(error)
    return None
