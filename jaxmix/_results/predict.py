"""`Fit.predict`: any group or derived quantity, row by row, with its interval."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmix._errors import ModelError, listing
from jaxmix._likelihood import visits
from jaxmix._parts import Link, Records
from jaxmix._results import density, prediction
from jaxmix._results.prediction import Rows
from jaxmix._results.solution import Solution, critical_value


class _Linear(NamedTuple):
    """A quantity on its link scale."""

    rows: Rows
    link: Link
    value: np.ndarray
    gradients: np.ndarray


def predict(
    solution: Solution, name: str, newdata: Any, level: float, scale: str, per: str | None
) -> pd.DataFrame:
    """A group or a derived quantity with Wald intervals, formed on the link scale."""
    z = critical_value(level)
    if scale not in ("natural", "link"):
        raise ModelError(f"scale must be 'natural' or 'link', but it is {scale!r}.")
    rows, link, value, gradients = _linear(solution, name, newdata, per)
    se = solution.geometry.se(gradients, negligible=1e-6)
    lower, upper = value - z * se, value + z * se
    if name == "coverage":
        upper = np.minimum(upper, 0)
    link = link if scale == "natural" else Link.IDENTITY
    table = {
        "estimate": link.inverse(value),
        "se": np.multiply(se, link.slope(value), out=se.copy(), where=np.isfinite(se)),
        "lower": link.inverse(lower),
        "upper": link.inverse(upper),
    }
    return rows.frame(table)


def link_of(solution: Solution, name: str) -> Link:
    """The scale on which a quantity's interval is formed."""
    links = {name: p.group.link for name, p in solution.coefficients.predictors.items()}
    links |= {"chance_seen": Link.LOGIT, "density": Link.LOG}
    return links[name] if name in links else prediction.derived_links(solution)[name]


def _linear(solution: Solution, name: Any, newdata: Any, per: str | None) -> _Linear:
    predictors, model = solution.coefficients.predictors, solution.binding.model
    asked = name if isinstance(name, str) else None
    if per is not None and asked != "density":
        raise ModelError("per= is the unit of area of 'density', and goes with nothing else.")
    if asked in predictors:
        rows = prediction.rows_of(solution, [name], newdata)
        gradients = prediction.gradients_of(solution, rows, {name: 1.0})
        return _Linear(rows, predictors[name].group.link, rows.eta[name], gradients)
    if asked == "chance_seen":
        return _chance_seen(solution, newdata)
    if asked == "density":
        return _density(solution, newdata, per)
    links = prediction.derived_links(solution)
    if asked not in links:
        spread = ["density"] if links and model.detection._plot() else []
        choices = listing([repr(x) for x in [*predictors, *links, "chance_seen", *spread]], 40)
        given = repr(name) if asked is not None else f"a {type(name).__name__}"
        raise ModelError(f"predict first takes one of {choices}, but it got {given}.")
    rows = prediction.rows_of(solution, prediction.abundance_groups(solution), newdata)
    return _Linear(rows, links[name], *prediction.derived(solution, rows, name))


def _density(solution: Solution, newdata: Any, per: str | None) -> _Linear:
    """Expected abundance over the area that it is spread on."""
    binding = solution.binding
    if binding.model.abundance is None and binding.model.detection._plot():
        raise ModelError(
            "Predicting density needs an abundance part. Without one, `density()` and "
            "`density_by()` give it for the sites that were surveyed."
        )
    groups = prediction.abundance_groups(solution)
    if binding.model.coverage is not None:
        raise ModelError(
            "With coverage, abundance belongs to a plot of unknown area. `density()` gives the "
            "density of the exposed animals."
        )
    area, length = density.area(binding, per)[0], density.plot_of(binding).length
    if newdata is None:
        rows = prediction.rows_of(solution, groups, None)
        lengths = 1.0 if length is None else binding.origins.column(length)
    else:
        predictors = {name: solution.coefficients.predictors[name] for name in groups}
        table = prediction.new_table(newdata, predictors.values())
        # Where abundance is in proportion to length, any length gives the same density.
        spare = length is not None and predictors["abundance"].group.positive == length
        rows = prediction.new_rows(
            solution, predictors, table, {}, {str(length): 1.0} if spare else {}
        )
        lengths = table.column(length) if length is not None and length in table.columns else 1.0
    value, gradients = prediction.derived(solution, rows, "expected_abundance")
    return _Linear(
        rows, Link.LOG, value - np.log(area * np.where(rows.valid, lengths, 1)), gradients
    )


def _chance_seen(solution: Solution, newdata: Any) -> _Linear:
    """The chance that one visit counts an animal, over all its occasions, bands and classes."""
    binding = solution.binding
    if newdata is None:
        kind, every = binding.kinds.of_row, np.arange(len(binding.used))
        valid = binding.used | np.all(
            [
                p.valid[p.places(every)].reshape(-1, len(every)).all(axis=0)
                for p in binding.visit_predictors
            ],
            axis=0,
        )
        rows = Rows(binding.row_index, {}, {}, valid)
        value, gradients = (x[..., kind] for x in visits.log_seen(binding, solution.theta))
    else:
        table = prediction.new_table(newdata, binding.visit_predictors)
        eta, columns, valid = {}, {}, np.ones(len(table), dtype=bool)
        for p in binding.visit_predictors:
            name = p.group.name
            own = prediction.new_rows(solution, {name: p}, table, p.slots)
            shape = (len(table), *p.shape[:-1])
            eta[name] = np.moveaxis(own.eta[name].reshape(shape), 0, -1)
            columns[name] = np.moveaxis(own.columns[name].reshape(len(p.columns), *shape), 1, -1)
            valid &= own.valid.reshape(len(table), -1).all(axis=1)
        rows = Rows(table.index, {}, {}, valid)
        value, gradients = visits.seen_at(binding, eta, columns, Records(np.zeros(len(table))))
    value = np.minimum(value, -1e-15)
    missed = -np.expm1(value)
    return _Linear(rows, Link.LOGIT, value - np.log(missed), (gradients / missed).T)
