"""The result of a model search."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
import pandas as pd

from jaxmix._compile import in_float64
from jaxmix._errors import FitWarning, ModelError, counted, silenced, warn
from jaxmix._formulas import parse_formula
from jaxmix._parts import Model
from jaxmix._results import predict, ranking
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import USABLE
from jaxmix._results.solution import critical_value
from jaxmix._results.summary import Text

# The least-supported models, with so little weight between them, are left out of an average.
_NEGLIGIBLE = 1e-6


@final
class Selection:
    """Ranked submodels, as `select` returns them.

    Attributes:
        table: A row for each model, best first, indexed by its number: its `distribution` and
            formulas, `n_parameters`, `loglik`, the criteria, the Akaike `weight` and `status`.
        criterion: The column by which they are ranked and weighed.
        c_hat: The overdispersion that was given, if any.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        fits: Sequence[Callable[[], Fit]],
        models: Sequence[Model],
        criterion: str,
        c_hat: float | None,
    ) -> None:
        self.table, self.criterion, self.c_hat = table, criterion, c_hat
        self._table, self._fits, self._models = table.copy(), fits, models

    def __len__(self) -> int:
        return len(self._fits)

    @in_float64
    def fit(self, model: int) -> Fit:
        """The fit of the model that has this number in the table's index."""
        if (
            isinstance(model, bool)
            or not isinstance(model, int | np.integer)
            or not 0 <= model < len(self)
        ):
            raise ModelError(
                f"The models are numbered from 0 to {len(self) - 1}, so there is no {model!r}."
            )
        return self._fits[model]()

    @functools.cached_property
    def best(self) -> Fit:
        """The fit of the table's first model."""
        return self.fit(self._table.index[0])

    @property
    def importance(self) -> pd.Series:
        """For each term, the summed weight of the models that have it."""
        sums: dict[str, float] = {}
        for number, weight in self._table["weight"].items():
            for group in self._models[number]._groups():  # type: ignore[call-overload]
                for term in () if group.terms else parse_formula(group.formula).terms:
                    name = f"{group.name}[{term}]"
                    sums[name] = sums.get(name, 0.0) + weight
        found = pd.Series(
            {k: x for k, x in sums.items() if not k.endswith("[1]")}, name="weight", dtype=float
        )
        return found.rename_axis("term").sort_values(ascending=False, kind="stable")

    def _weights(self) -> pd.Series:
        weights = self._table["weight"][self._table["status"].isin(USABLE)]
        if not weights.sum() > 0:
            raise ModelError(
                "No model with any weight has an estimate, so there is none to average."
            )
        if (lost := 1 - weights.sum()) > 0.01:
            warn(
                f"Models with no estimate, and {lost:.0%} of the weight, were left out of the "
                f"average.",
                FitWarning,
            )
        weights = weights[weights[::-1].cumsum()[::-1] > _NEGLIGIBLE * weights.sum()]
        return weights / weights.sum()

    @in_float64
    def predict(
        self, group: str, newdata: Any = None, *, level: float = 0.95, per: str | None = None
    ) -> pd.DataFrame:
        """`Fit.predict`, averaged over the models by their weights, on the natural scale.

        The `se` includes the spread between the models (Burnham & Anderson 2004) and any `c_hat`.
        Across distributions with extra zeros or classes, ask for "expected_abundance".
        """
        z, weights = critical_value(level), self._weights()
        found = []
        for i, number in enumerate(weights.index):
            with silenced(i > 0):
                solution = self.fit(number)._solution
                found.append(predict.predict(solution, group, newdata, level, "natural", per))
        link, tables = predict.link_of(solution, group), _aligned(found)
        values, errors = (
            np.array([table[name] for table in tables]) for name in ("estimate", "se")
        )
        share = weights.to_numpy()
        mean = share @ values
        se = np.sqrt(share @ (ranking.inflation(self.c_hat) * errors**2 + (values - mean) ** 2))
        with np.errstate(all="ignore"):
            centre = link.of(mean)
            reach = np.where(se > 0, z * se / link.slope(centre), 0 * se)
            lower, upper = (
                link.inverse(np.where(np.isinf(reach), side * reach, centre + side * reach))
                for side in (-1, 1)
            )
        return pd.DataFrame(
            {"estimate": mean, "se": se, "lower": lower, "upper": upper}, index=tables[0].index
        )

    def summary(self, models: int = 10) -> str:
        """The best so many models, as text to print."""
        table = self._table.head(models)
        others = {"aic", "aicc", "qaic", "qaicc"} - {self.criterion}
        idle = [
            x
            for x in table
            if x in others
            or (x != "status" and table[x].dtype.kind not in "if" and self._table[x].nunique() == 1)
        ]
        text = table.drop(columns=idle).to_string(
            float_format="{:.3f}".format, na_rep="", index_names=False
        )
        return Text(
            f"The best {len(table):,} of {counted(len(self), 'model')}, by {self.criterion}\n{text}"
        )

    def __repr__(self) -> str:
        return f"<Selection: {counted(len(self), 'model')}; see .table, .best and .summary()>"


def _aligned(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Predictions on the same rows. One that holds for every occasion or class is repeated."""
    widest = max(tables, key=lambda table: table.index.nlevels)
    shared = min(table.index.nlevels for table in tables)
    if all(table.index.equals(widest.index) for table in tables):
        return tables
    slots = widest.index.to_frame(index=False).iloc[:, shared:]
    row = np.arange(len(widest)) // len(slots.drop_duplicates())
    aligned = []
    for table in tables:
        own = list(table.index.names[shared:])
        if not set(own) <= set(slots.columns):
            raise ModelError(
                "The models differ by occasion or class. Give those as columns of newdata."
            )
        within = slots.groupby(own, sort=False).ngroup().to_numpy() if own else 0 * row
        aligned.append(table.iloc[row * (within.max() + 1) + within].set_axis(widest.index))
    return aligned
