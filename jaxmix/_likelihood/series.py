"""An open model's data by site and time, ready to be dealt into chunks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.open import Chunk, Open

# A group's columns, with its offset as one more column.
StepTable = Float[np.ndarray, "column site step"]


def step_tables(binding: Binding) -> dict[str, StepTable]:
    """The fitted data's columns for each group of the dynamics."""
    sites = len(binding.counts.sites)
    return {
        name: np.vstack([p.columns, p.offset]).reshape(len(p.columns) + 1, sites, -1)
        for name, p in binding.coefficients.predictors.items()
        if p.group.level == "step"
    }


class Series:
    """Each site's chain from its first period to `last`; a site at -1 is left out."""

    def __init__(
        self, binding: Binding, last: Int[np.ndarray, " site"], steps: Mapping[str, StepTable]
    ) -> None:
        dynamics, predictors = binding.model.dynamics, binding.coefficients.predictors
        assert dynamics is not None
        self.binding, self.last, self.generations = binding, last, dynamics.generations
        parts: list[Any] = [binding.model.abundance, binding.model.detection, dynamics]
        self._parts = [part._without_formulas() for part in parts]
        self.sites = np.flatnonzero(last >= 0)
        self.periods = next(iter(steps.values())).shape[2] + 1
        step = np.arange(self.periods - 1)
        self._active = (step >= binding.first[:, None]) & (step < last[:, None])

        tables = {name: np.vstack([p.columns, p.offset]) for name, p in predictors.items()}
        self._tables = {
            name: np.pad(table, [(0, 0), (0, 1)])  # padding reads the zero at the end
            for name, table in tables.items()
            if predictors[name].group.level != "step"
        }
        initial = [g.name for g in binding.model.abundance._groups() if dynamics._needs_mean()]
        steps = {**steps, **{name: tables[name][:, :, None] for name in initial}}
        self._steps = self._without_repeats(steps)
        self._counts = np.append(binding.counts._count, 0)

        rows = binding.rows.reshape(len(binding.rows), len(last), -1)
        self._rows = np.full((len(rows), len(last), (self.periods - 1) * self.generations + 1), -1)
        self._rows[:, :, :: self.generations][:, :, : rows.shape[2]] = rows

    def _without_repeats(self, steps: Mapping[str, StepTable]) -> dict[str, StepTable]:
        """The tables, cut to length one along sites or steps where no active value varies."""
        active = self._active
        whole = np.concatenate(
            [np.broadcast_to(x, (len(x), *active.shape)) for x in steps.values()]
        )
        whole = np.where(active, whole, np.nan)
        for axis in (1, 2):
            low, high = (edge.reduce(whole, axis, keepdims=True) for edge in (np.fmin, np.fmax))
            if not (high - low > 1e-12).any():
                whole = low
        whole = np.nan_to_num(whole)
        if whole.shape[2] > 1:
            whole = whole.repeat(self.generations, axis=2)
        ends = np.cumsum([len(table) for table in steps.values()])
        return dict(zip(steps, np.split(whole, ends[:-1]), strict=True))

    @property
    def shared(self) -> bool:
        """Whether all sites have the same transitions."""
        return next(iter(self._steps.values())).shape[1] == 1

    @property
    def matrices_by_site(self) -> bool:
        """Whether each site needs transition matrices of its own, as it does with survivors."""
        return not self.shared and "survival" in self._steps

    def model(self, width: int) -> Open:
        """The model on a grid of this width."""
        abundance, detection, dynamics = self._parts
        return Open(abundance, detection, dynamics, self.binding.coefficients.spans, width)

    def chunk(self, members: Int[np.ndarray, " site"], bound: int) -> Chunk:
        """The chunk of these sites, in which -1 marks padding."""
        present = members >= 0
        rows = np.where(present[:, None], self._rows[:, members], -1).swapaxes(1, 2)
        predictors = self.binding.coefficients.predictors
        tables = {
            name: table[:, rows if predictors[name].group.level == "visit" else members]
            for name, table in self._tables.items()
        }
        steps = {
            name: (table if self.shared else table[:, members]).swapaxes(1, 2)
            for name, table in self._steps.items()
        }
        active = (self._active[members] & present[:, None]).repeat(self.generations, axis=1).T
        return Chunk(
            {name: table[:-1] for name, table in tables.items()},
            {name: table[-1] for name, table in tables.items()},
            {name: table[:-1] for name, table in steps.items()},
            {name: table[-1] for name, table in steps.items()},
            self._counts[rows],
            rows >= 0,
            active,
            self.binding.last[members] * self.generations,
            present,
            np.asarray(bound, dtype=np.int32),
        )
