"""The side of a fit that concerns its coefficients and its likelihood."""

import abc
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxmix._arguments import critical_value
from jaxmix._compile import in_float64
from jaxmix._data import Counts, Detections
from jaxmix._errors import ModelError
from jaxmix._likelihood.coefficients import spread_link
from jaxmix._likelihood.engine import Truncation
from jaxmix._parts import Link, Model
from jaxmix._results.profiling import profile_limits
from jaxmix._results.ranking import criteria
from jaxmix._results.solution import Solution

Status = Literal["converged", "unbounded", "boundary", "unidentifiable", "failed"]


class Verdict(NamedTuple):
    """A status, with what it means and what to try."""

    status: Status
    message: str


class Maximum(abc.ABC):
    """Estimates, their errors and their status. `Fit` adds what follows for the animals."""

    # The sizes of the groups in a larger model whose compiled program would serve this one too.
    _widths: Mapping[str, int] | None = None

    def __init__(self, solution: Solution, verdict: Verdict, truncation: Truncation) -> None:
        self._found: Solution | None = solution
        self._given = solution.binding.model, solution.binding.data
        self.status: Status = verdict.status
        self.message = verdict.message
        self.loglik = solution.summit.loglik
        self.max_abundance, self.lost_mass = truncation

    @classmethod
    def _failure(cls, model: Model, data: Any, message: str) -> Self:
        """The result for data that could not be fitted at all."""
        self = object.__new__(cls)
        self._found, self._given = None, (model, data)
        self.status, self.message, self.loglik = "failed", message, math.nan
        self.max_abundance, self.lost_mass = None, math.nan
        return self

    @property
    def _solution(self) -> Solution:
        if self._found is None:
            raise ModelError(f"The fit's status is 'failed'. {self.message}")
        return self._found

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def precision(self) -> str:
        """That of the search that found the maximum. One with no clear peak ends in "float64"."""
        return "float32" if self._solution.summit.single else "float64"

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._given[0]

    @property
    def data(self) -> Counts | Detections:
        """The data that it was fitted to."""
        return self._given[1]

    @property
    def fixed(self) -> dict[str, float]:
        """The coefficients that were held, with their values."""
        names = self._solution.coefficients.names
        return {names[position]: value for position, value in self._solution.fixed.items()}

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients."""
        return 0 if self._found is None else len(self._solution.theta) - len(self._solution.fixed)

    @property
    def n_sites(self) -> int:
        """The sites with counts, by period if there are no dynamics."""
        binding = self._solution.binding
        if self.model.abundance is None:
            return int(np.count_nonzero(binding.known))
        return int(np.count_nonzero(binding.coefficients.predictors["abundance"].used))

    @property
    def sample_size(self) -> int:
        """AICc's n: `n_sites`, or the animals seen if the model is conditional on them."""
        return self._solution.binding.sample_size

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting free coefficients only."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """AIC with the small-sample correction; infinite if there are too few data for it."""
        if self._found is None:
            return math.nan
        return float(criteria(self.loglik, self.n_parameters, self.sample_size)[1])

    @property
    def coef(self) -> pd.Series:
        """The coefficients on their link scales. One with an infinite `se` is no estimate."""
        return pd.Series(self._estimates, index=self._names, name="estimate")

    @property
    def se(self) -> pd.Series:
        """Standard errors: 0 for a fixed coefficient, infinite for one that has no estimate."""
        return pd.Series(self._errors, index=self._names, name="se")

    @property
    def _estimates(self) -> np.ndarray:
        if (solution := self._found) is None:
            return np.zeros(0)
        values: np.ndarray = solution.coefficients.transform @ solution.theta
        exact = {at: solution.coefficients.ceilings[at] for at in solution.summit.pinned}
        exact |= solution.fixed
        values[list(exact)] = list(exact.values())
        return values

    @property
    def _errors(self) -> np.ndarray:
        return np.zeros(0) if self._found is None else self._found.geometry.se(self._gradients)

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance. One with no estimate has infinite variance."""
        if self._found is None:
            return pd.DataFrame(index=self._names, columns=self._names, dtype=float)
        geometry, gradients = self._solution.geometry, self._gradients
        loose = geometry.loose(gradients)
        root = np.where(loose[:, None], 0, gradients @ geometry.root)
        matrix = root @ root.T + np.diag(np.where(loose, np.inf, 0))
        return pd.DataFrame(matrix, index=self._names, columns=self._names)

    @property
    def left_out(self) -> pd.DataFrame:
        """The counts that were not used, with the covariates that each one lacks."""
        binding = self._solution.binding
        lacks: dict[int, list[str]] = {}
        for column, rows in {**binding.tally.layout.dropped, **binding.lacking}.items():
            for row in rows.tolist():
                lacks.setdefault(row, []).append(column)
        order = sorted(lacks)
        table = {
            "count": binding.counts._count[order],
            "lacks": [", ".join(lacks[i]) for i in order],
        }
        return pd.DataFrame(table, index=binding.row_index[order])

    @property
    def _names(self) -> pd.Index:
        names = () if self._found is None else self._found.coefficients.names
        return pd.Index(names, name="coefficient")

    @property
    def _gradients(self) -> np.ndarray:
        gradients = self._solution.coefficients.transform.copy()
        gradients[list(self._solution.fixed)] = 0
        return gradients

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient: `estimate`, `se`, `z`, `p_value`, `lower` and `upper`."""
        coef, se = self.coef, self.se
        # No test lies in an SD or a range whose log is 0.
        tested = np.array([spread_link(name) is not Link.LOG for name in coef.index], dtype=bool)
        z = coef / se.where((se > 0) & np.isfinite(se) & tested)
        table = pd.DataFrame({"estimate": coef, "se": se, "z": z, "p_value": 2 * ndtr(-z.abs())})
        if self._found is None:
            return table.assign(lower=coef, upper=coef)
        return table.join(self.confint(level))

    def __repr__(self) -> str:
        if self._found is None:
            return "<Fit: failed; see .message>"
        return (
            f"<Fit: {self.status}, log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, "
            f"{self.n_parameters} free coefficients; see .summary()>"
        )

    @in_float64
    def confint(
        self,
        level: float = 0.95,
        *,
        method: Literal["wald", "profile"] = "wald",
        names: str | Iterable[str] | None = None,
    ) -> pd.DataFrame:
        """Confidence limits `lower` and `upper` on the link scale.

        Args:
            level: The coverage.
            method: "profile" refits the model to follow the likelihood's real shape. It suits
                skewed estimates, and gives the one finite limit of a coefficient at a boundary.
            names: The coefficients wanted; all by default.
        """
        z, solution = critical_value(level), self._solution
        if method not in ("wald", "profile"):
            raise ModelError(f"method must be 'wald' or 'profile', but it is {method!r}.")
        wanted = self._names if names is None else names
        wanted = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
        positions = [solution.coefficients.position(name, "names") for name in wanted]
        limits = self.coef.to_numpy()[:, None] + z * np.outer(self.se, [-1, 1])
        for position, ceiling in solution.coefficients.ceilings.items():
            limits[position] = np.minimum(limits[position], ceiling)
        if method == "profile":
            if self.status == "failed":
                raise ModelError(f"There is no maximum to profile from. {self.message}")
            free = sorted(set(positions) - set(solution.fixed))
            limits[free] = profile_limits(solution, free, z)
        return pd.DataFrame(limits, index=self._names, columns=["lower", "upper"]).iloc[positions]

    @abc.abstractmethod
    def summary(self) -> str:
        """All of this as text."""
