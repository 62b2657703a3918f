"""Predictions from a fit's formulas, on the surveyed data or on new data."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmix._compile import compiled, on_rows
from jaxmix._data import read_table
from jaxmix._errors import DataError, DataWarning, ModelError, counted, listing, suggestion, warn
from jaxmix._parts import Abundance, Link, Predictors
from jaxmix._results.solution import Solution, critical_value

_LARGEST_LOG_MEAN = 50.0


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some groups' linear predictors on the rows of a table."""

    index: pd.Index
    eta: Mapping[str, Float[np.ndarray, " row"]]
    columns: Mapping[str, Float[np.ndarray, "column row"]]  # each predictor's gradient in its span
    valid: Bool[np.ndarray, " row"]

    def frame(self, table: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Results by row under the rows' labels, with NaN where a covariate was missing."""
        known = {name: np.where(self.valid, values, np.nan) for name, values in table.items()}
        return pd.DataFrame(known, index=self.index)


def rows_of(solution: Solution, groups: Iterable[str], newdata: Any) -> Rows:
    """The groups' predictors on `newdata`, or on the data that were fitted if that is None."""
    binding = solution.binding
    predictors = {name: solution.coefficients.predictors[name] for name in groups}
    if newdata is None:
        levels = {p.group.level for p in predictors.values()}
        home = binding.steps if "step" in levels and binding.steps else binding.origins
        # A site's own predictors are repeated for each of its steps.
        at = {
            name: home.site if home is binding.steps and p.group.level != "step" else slice(None)
            for name, p in predictors.items()
        }
        return Rows(
            binding.row_index if "visit" in levels else home.index,
            {name: p(solution.theta)[at[name]] for name, p in predictors.items()},
            {name: p.columns[:, at[name]] for name, p in predictors.items()},
            np.all([p.valid[at[name]] for name, p in predictors.items()], axis=0),
        )

    needed = {name: values for p in predictors.values() for name, values in p.values.items()}
    labels = [name for name, values in needed.items() if isinstance(values, pd.Categorical)]
    table = read_table(newdata, text_columns=labels)
    if absent := [name for name in needed if name not in table.columns]:
        raise DataError(
            f"The prediction needs {listing([repr(name) for name in absent])}, which "
            f"{table.name} does not have. {suggestion(absent[0], table.columns)}"
        )
    values = {name: table.column(name) for name in needed}
    eta, columns, valid = {}, {}, np.ones(len(table), dtype=bool)
    for name, p in predictors.items():
        matrix = p.design.apply(values, len(table), table.describe_row)
        columns[name] = p.transform.T @ matrix.values.T
        eta[name] = solution.theta[p.span] @ columns[name] + matrix.offset
        valid &= matrix.valid
    if len(bad := np.flatnonzero(~valid)):
        where = listing([table.describe_row(i) for i in bad[:4]], total=len(bad))
        warn(
            f"No prediction for {counted(len(bad), 'row')} with a missing or unusable value of "
            f"{' or '.join(map(repr, needed))}: {where}.",
            DataWarning,
        )
    return Rows(table.index, eta, columns, valid)


def _derived_slopes(abundance: Abundance, eta: Predictors, name: str) -> tuple[Any, Any]:
    # Rows are independent, so one pull-back gives every row's own derivatives.
    value, pull_back = jax.vjp(lambda at: abundance._derived(at)[name][1], eta)
    return value, pull_back(jnp.ones_like(value))[0]


_derived = compiled(_derived_slopes, static_argnames="name")
_variance = compiled(lambda abundance, eta: abundance._variance(eta))


def _on_rows(program: Any, solution: Solution, rows: Rows, **options: Any) -> Any:
    abundance = solution.binding.model.abundance._without_formulas()
    return on_rows(program, abundance, dict(rows.eta), **options)


def gradients_of(solution: Solution, rows: Rows, slopes: Mapping[str, Any]) -> np.ndarray:
    gradients = np.zeros((len(solution.theta), len(rows.valid)))
    for name, slope in slopes.items():
        gradients[solution.coefficients.predictors[name].span] = slope * rows.columns[name]
    return gradients.T


def abundance_groups(solution: Solution) -> list[str]:
    """The groups on which the distribution of N depends."""
    return [group.name for group in solution.binding.model.abundance._groups()]


def _derived_links(solution: Solution) -> dict[str, Link]:
    links: dict[str, Link] = {}

    def note_links(eta: Predictors) -> None:
        derived = solution.binding.model.abundance._derived(eta)
        links.update({name: link for name, (link, _) in derived.items()})

    jax.eval_shape(note_links, dict.fromkeys(abundance_groups(solution), np.zeros(1)))
    return links


def predict(solution: Solution, name: str, newdata: Any, level: float, scale: str) -> pd.DataFrame:
    """A group or a derived quantity with Wald intervals, formed on the link scale."""
    z, predictors = critical_value(level), solution.coefficients.predictors
    if scale not in ("natural", "link"):
        raise ModelError(f"scale must be 'natural' or 'link', but it is {scale!r}.")
    if isinstance(name, str) and name in predictors:
        rows = rows_of(solution, [name], newdata)
        link, value, slopes = predictors[name].group.link, rows.eta[name], {name: 1.0}
    else:
        links = _derived_links(solution)
        if not isinstance(name, str) or name not in links:
            choices = listing([repr(x) for x in [*predictors, *links]], 40)
            asked = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
            raise ModelError(f"predict first takes one of {choices}, but it got {asked}.")
        link, rows = links[name], rows_of(solution, abundance_groups(solution), newdata)
        value, slopes = _on_rows(_derived, solution, rows, name=name)

    se = solution.geometry.se(gradients_of(solution, rows, slopes), negligible=1e-6)
    link = link if scale == "natural" else Link.IDENTITY
    table = {
        "estimate": link.inverse(value),
        "se": np.multiply(se, link.slope(value), out=se.copy(), where=np.isfinite(se)),
        "lower": link.inverse(value - z * se),
        "upper": link.inverse(value + z * se),
    }
    return rows.frame(table)


def expected_total(solution: Solution, rows: Rows) -> tuple[float, float, np.ndarray]:
    """The mean, variance and gradient of the sum of N over the valid rows, none of them counted."""
    log_mean, slopes = _on_rows(_derived, solution, rows, name="expected_abundance")
    if (absurd := rows.valid & (log_mean > _LARGEST_LOG_MEAN)).any():
        row = int(absurd.argmax())
        raise DataError(
            f"Row {row + 1} of the new data would hold exp({log_mean[row]:.0f}) animals. Are its "
            "covariates in the units that were fitted?"
        )
    mean = Link.LOG.inverse(log_mean[rows.valid])
    variance = _on_rows(_variance, solution, rows)[rows.valid].sum()
    return (
        float(mean.sum()),
        float(variance),
        mean @ gradients_of(solution, rows, slopes)[rows.valid],
    )
