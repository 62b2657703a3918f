"""The side of a posterior that concerns its coefficients and its chains."""

import abc
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmix._bayes import diagnostics
from jaxmix._bayes.chains import Run
from jaxmix._bayes.nuts import DEEPEST
from jaxmix._data import Counts, Detections
from jaxmix._errors import counted, listing
from jaxmix._inference.grid import natural_links
from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Model
from jaxmix._results import effects
from jaxmix._results.ensemble import Ensemble
from jaxmix._results.predict import check_scale
from jaxmix._results.solution import critical_value

# The limits that Vehtari et al. (2021) advise.
_R_HAT, _SIZE_BY_CHAIN = 1.01, 100
# Among many effects some R-hat passes 1.01 by chance, so theirs is a test for gross faults.
_R_HAT_OF_EFFECTS, _CHECKED_EFFECTS = 1.05, 256


class Record(abc.ABC):
    """Draws and their diagnostics. `Posterior` adds what follows for the animals."""

    def __init__(
        self,
        binding: Binding,
        run: Run,
        priors: Mapping[int, str],
        seed: int,
        bound: int | None,
        lost_mass: float,
        rival: np.ndarray | None,
    ) -> None:
        self._binding, self._trace, self._step = binding, run.trace._replace(slope=None), run.step
        coefficients, (chains, draws, size) = binding.coefficients, run.trace.coef.shape
        self._names = pd.Index(coefficients.names, name="coefficient")
        thetas = run.trace.coef.reshape(-1, size) @ coefficients.inverse.T
        effect_draws = run.trace.draws.reshape(chains * draws, coefficients.n_draws)
        self._sets = Ensemble(binding, run.pure, bound, thetas, effect_draws, seed)
        self._measures = diagnostics.measures(run.trace.coef)
        self._free = np.array([not priors[i].startswith("fixed") for i in range(size)])
        self.priors = pd.Series([priors[i] for i in range(size)], self._names, name="prior")
        self.divergences = int(run.trace.diverging.sum())
        self.max_abundance, self.lost_mass = run.pure.widest, lost_mass
        faults = self._faults(rival)
        self.converged = not faults
        self.message = " ".join(faults) or "The chains agree, and none of them diverged."

    def _faults(self, rival: np.ndarray | None) -> list[str]:
        trace, found, measures = self._trace, [], self._measures
        chains, draws = trace.steps.shape
        r_hat = np.where(self._free, np.nan_to_num(measures["r_hat"], nan=np.inf), 1)
        size = np.nan_to_num(np.minimum(measures["ess_bulk"], measures["ess_tail"]))
        size, least = np.where(self._free, size, np.inf), _SIZE_BY_CHAIN * min(chains, 4)
        if r_hat.max() > _R_HAT:
            found.append(
                f"The chains disagree: R-hat is up to {r_hat.max():.3f} for "
                f"{listing(list(self._names[r_hat > _R_HAT]), 4)}, and should be below {_R_HAT}. "
                "Raise `draws` and `warmup`, or simplify the model."
            )
        elif (count := trace.draws.shape[2]) and draws >= 100:
            picks = np.linspace(0, count - 1, min(count, _CHECKED_EFFECTS)).astype(int)
            if (
                worst := diagnostics.measures(trace.draws[..., picks])["r_hat"].max()
            ) > _R_HAT_OF_EFFECTS:
                found.append(
                    f"The chains disagree on the random effects: R-hat is up to {worst:.3f}. Raise "
                    "`draws` and `warmup`."
                )
        if size.min() < least:
            found.append(
                f"The effective sample size is as low as {size.min():.0f} for "
                f"{listing(list(self._names[size < least]), 4)}, and should be {least} or more. "
                "Raise `draws`."
            )
        if self.divergences:
            found.append(
                f"There were divergences in {self.divergences:,} of {chains * draws:,} draws, so "
                "part of the posterior may have been missed. Raise `target_accept` to 0.95, or use "
                "firmer priors."
            )
        if (share := (trace.steps >= 2**DEEPEST - 1).mean()) > 0.05:
            found.append(
                f"{share:.0%} of the paths were cut short, as the data hardly determine some "
                "coefficients. Simplify the model, or use firmer priors."
            )
        if rival is not None:
            flat = trace.coef.reshape(chains * draws, -1)
            outside = (rival < flat.min(axis=0)) | (rival > flat.max(axis=0))
            if where := [
                f"{self._names[i]} is {rival[i]:.3g}" for i in np.flatnonzero(outside).tolist()
            ]:
                found.append(
                    f"The posterior has a second mode that no chain visited, where "
                    f"{listing(where, 3)}. Drop a covariate that two formulas share, or rule one "
                    "reading out with a prior."
                )
        return found

    @property
    def model(self) -> Model:
        """The model that was sampled."""
        return self._binding.model

    @property
    def data(self) -> Counts | Detections:
        """The data that it was given."""
        return self._binding.data

    def _index(self, picks: Any = slice(None)) -> pd.Index:
        whole = pd.MultiIndex.from_product(
            map(range, self._trace.steps.shape), names=["chain", "draw"]
        )  # type: ignore[call-overload]
        return whole[picks]  # type: ignore[no-any-return]

    @property
    def draws(self) -> pd.DataFrame:
        """The coefficients on their link scales, with a row for each chain and draw."""
        flat = self._trace.coef.reshape(-1, len(self._names))
        return pd.DataFrame(flat, self._index(), self._names, copy=True)

    @property
    def coef(self) -> pd.Series:
        """The coefficients' posterior means."""
        return self.draws.mean().rename("mean")

    def summary(
        self, *, level: float = 0.95, scale: Literal["link", "natural"] = "link"
    ) -> pd.DataFrame:
        """A row for each coefficient.

        The columns are the `mean`, `sd`, `lower`, `median` and `upper`; the Monte Carlo error of
        the mean, `mcse`; and `ess_bulk`, `ess_tail` and `r_hat`.

        Args:
            level: The probability of the central interval.
            scale: With "natural", an SD, a correlation, a range, or a coefficient that is a whole
                group is given as that quantity itself.
        """
        check_scale(scale)
        values, measures = self._trace.coef.copy(), self._measures
        if scale == "natural":
            for name, link in natural_links(self.model, self._names).items():
                at = self._names.get_loc(name)
                values[..., at] = link.inverse(values[..., at])
            measures = diagnostics.measures(values)
        return pd.DataFrame(_described(values, level) | measures, self._names, copy=True)

    def _effect_draws(self) -> list[np.ndarray]:
        """Each term's effects, by chain, draw, level and slope."""
        sets, found = self._sets, []
        for x in self._binding.coefficients.effects:
            pairs = zip(sets.thetas[:, x.span], sets.draws[:, x.draws], strict=True)
            values = np.array([x.loadings.by_level(np, *pair).astype(np.float32) for pair in pairs])
            found.append(values.reshape(*self._trace.steps.shape, *values.shape[1:]))
        return found

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each effect's `group`, `grouping`, `term` and `level`, with the columns of `summary`."""
        table = effects.labels(self._binding.coefficients)
        values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in self._effect_draws()], axis=2)
        return table.assign(**_described(values, level), **diagnostics.measures(values))

    def __repr__(self) -> str:
        chains, draws = self._trace.steps.shape
        state = "converged" if self.converged else "not converged (see .message)"
        return (
            f"<Posterior: {counted(chains, 'chain')} of {draws:,} draws, {state}; see .summary()>"
        )

    @abc.abstractmethod
    def to_arviz(self) -> Any:
        """All of this for ArviZ."""


def _described(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    critical_value(level)
    flat = values.reshape(-1, values.shape[2])
    lower, median, upper = np.quantile(flat, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    sd = np.where(np.ptp(flat, axis=0) > 0, flat.std(axis=0, ddof=1, dtype=float), 0)
    mean = np.where(sd > 0, flat.mean(axis=0, dtype=float), median)
    return {"mean": mean, "sd": sd, "lower": lower, "median": median, "upper": upper}
