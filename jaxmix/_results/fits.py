"""Fits of one model to many data sets."""

import itertools
from typing import Any, final

import numpy as np
import pandas as pd

from jaxmix._display import MOST_ROWS, Caution, as_html
from jaxmix._errors import counted, quoted
from jaxmix._output import Saveable, Tabular, tidy
from jaxmix._results import tables
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import tallied

_MOST_MESSAGES = 3


def _estimated(fit: Fit) -> dict[str, float]:
    names = () if fit._found is None else fit._found.coefficients.names
    return dict(zip(names, np.where(fit._errors < np.inf, fit._estimates, np.nan), strict=True))


@final
class Fits(dict[Any, Fit], Saveable, Tabular):
    """A dictionary of fits by name, as `fit_many` returns it."""

    def to_frame(self) -> pd.DataFrame:
        """A row for each fit: `status`, `loglik`, `aic`, the coefficients, and the `message`.

        A coefficient that has no finite estimate is NaN.
        """
        coef = list(map(_estimated, self.values()))
        table = pd.DataFrame(coef, index=pd.Index(list(self), name="name", tupleize_cols=False))
        for i, column in enumerate(("status", "loglik", "aic")):
            table.insert(i, column, [getattr(fit, column) for fit in self.values()])
        return table.assign(message=[fit.message for fit in self.values()])

    def tables(self, *, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Tidy frames by name, which `export` writes.

        "fits" is `to_frame()`, and "coefficients" has a row for each fit and coefficient.
        """
        found = {"fits": tidy(self.to_frame())}
        if each := [tidy(tables.coefficients(fit, level)) for fit in self.values()]:
            names = pd.Index(list(self), name="name", tupleize_cols=False)
            long = pd.concat([x for x in each if len(x)] or each)
            found["coefficients"] = tidy(long.set_axis(names.repeat([len(x) for x in each])))
        return found

    def _statuses(self) -> str:
        counts = tallied(fit.status for fit in self.values())
        statuses = ", ".join(f"{number:,} {status}" for status, number in counts.items() if number)
        return f"{counted(len(self), 'fit')}: {statuses}"

    def _repr_html_(self) -> str:
        some = Fits(itertools.islice(self.items(), MOST_ROWS))
        troubled = ((name, fit) for name, fit in self.items() if not fit.converged)
        return as_html(
            self._statuses(),
            *(
                Caution(f"The status of {quoted(name)} is {fit.status!r}. {fit.message}")
                for name, fit in itertools.islice(troubled, _MOST_MESSAGES)
            ),
            some.to_frame().drop(columns="message"),
            f"These are the first {len(some)}. " * (len(some) < len(self))
            + "to_frame() has every fit, with its message.",
        )

    def __repr__(self) -> str:
        return f"<{self._statuses()}; see .to_frame()>"
