"""An open model's data by site and time, ready to be dealt into chunks."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmix._compile import flattened
from jaxmix._kernels.lattice import Lattice
from jaxmix._likelihood import footprint
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.blocks import Spans, blocks_first
from jaxmix._likelihood.emission import Chunk
from jaxmix._likelihood.observer import Observer
from jaxmix._likelihood.open import Open
from jaxmix._likelihood.tally import Tally
from jaxmix._pickles import filling

# A group's columns, with its offset as one more column.
StepTable = Float[np.ndarray, "column site step"]

_LEAST_OF_A_KIND = 24  # on average; with fewer, too much of each chunk would be padding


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

    _onward = 0  # the tangents that are carried forwards, and kept at each step

    def __init__(
        self,
        binding: Binding,
        last: Int[np.ndarray, " site"],
        steps: Mapping[str, StepTable],
        spans: Spans | None = None,
    ) -> None:
        self._spans = spans or binding.coefficients.spans
        dynamics, predictors = binding.model.dynamics, binding.coefficients.predictors
        assert dynamics is not None
        self.binding, self.last, self.generations = binding, last, dynamics.generations
        abundance, observer = binding.abundance._without_formulas(), Observer.of(binding)
        self._parts = abundance, observer, dynamics._without_formulas()
        self.sites = np.flatnonzero(last >= 0)
        self.periods = next(iter(steps.values())).shape[2] + 1
        step = np.arange(self.periods - 1)
        self._active = (step >= binding.first[:, None]) & (step < last[:, None])

        tables = {name: np.vstack([p.columns, p.offset]) for name, p in predictors.items()}
        self._tables = {
            name: np.hstack([table, np.zeros((len(table), 1))])  # padding reads the last zero
            for name, table in tables.items()
            if predictors[name].group.level != "step"
        }
        initial = [g.name for g in binding.abundance._groups() if dynamics._needs_mean()]
        steps = {**steps, **{x: tables[x][:, :, None] for x in initial if x not in steps}}
        self._steps = self._without_repeats(steps)

        # Sites of one kind can share their transitions, if the chunks keep the kinds apart.
        self.kind = np.zeros(len(last), dtype=int) if spans else self._kinds()

        self._arguments: dict[tuple[int, int], Any] = {}
        self._rows = self._by_time(binding.rows)
        self._surveys = self._coverage_rows()

    def _by_time(self, by_population: np.ndarray) -> Int[np.ndarray, "_ site time"]:
        """Places that are given for each population, with -1 at all other times."""
        given = by_population.reshape(len(by_population), len(self.last), -1)
        placed = np.full((*given.shape[:2], (self.periods - 1) * self.generations + 1), -1)
        placed[:, :, :: self.generations][:, :, : given.shape[2]] = given
        return placed

    def _coverage_rows(self) -> Int[np.ndarray, "site _"] | None:
        """The population whose coverage holds at each time; one for all if routes never change."""
        if (predictor := self.binding.coefficients.predictors.get("coverage")) is None:
            return None
        own = np.where(predictor.valid, np.arange(len(predictor.valid)), -1)
        (rows,) = self._by_time(own[None])
        latest = rows.max(axis=1, keepdims=True)
        steady = (rows < 0) | (predictor.columns[0, rows] == predictor.columns[0, latest])
        return latest if steady.all() else rows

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
        whole = np.where(np.isnan(whole), 0, whole)
        if whole.shape[2] > 1:
            whole = whole.repeat(self.generations, axis=2)
        ends = np.cumsum([len(table) for table in steps.values()])
        return dict(zip(steps, np.split(whole, ends[:-1]), strict=True))

    def _kinds(self) -> Int[np.ndarray, " site"]:
        """Where sites fall into a few large sets with the same steps, cut the tables to those."""
        whole, none = np.concatenate(list(self._steps.values())), np.zeros(len(self.last), int)
        if whole.shape[1] == 1 or len(self.sites) < 2 * _LEAST_OF_A_KIND:
            return none
        rows = whole[:, self.sites].swapaxes(0, 1).reshape(len(self.sites), -1).round(12)
        first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]
        if not 1 < len(first) <= len(self.sites) // _LEAST_OF_A_KIND:
            return none
        self._steps = {name: x[:, self.sites[first]] for name, x in self._steps.items()}
        none[self.sites] = kind.ravel()
        return none

    @property
    def shared(self) -> bool:
        """Whether all the sites of a chunk have the same transitions."""
        return next(iter(self._steps.values())).shape[1] == self.kind.max() + 1

    @property
    def lasting(self) -> bool:
        """Whether all the steps of a site have the same transitions."""
        return next(iter(self._steps.values())).shape[2] == 1

    @property
    def survivors(self) -> bool:
        """Whether animals outlive a step."""
        return "survival" in self._steps

    @property
    def smooth(self) -> bool:
        """Whether a lattice can serve: one Poisson step for a chunk, and binomial totals."""
        plain = self.binding.model.detection._binomial and self._surveys is None
        return plain and self.shared and self.lasting and not self.survivors

    @property
    def matrices_by_site(self) -> int:
        """How many matrices of its own each site needs at once: for survivors, and for coverage."""
        covering = 0 if self._surveys is None else -(-self._surveys.shape[1] // 4)
        return max(int(not self.shared and self.survivors), covering)

    @property
    def steps(self) -> int:
        """How many steps a chain has."""
        return (self.periods - 1) * self.generations

    def cost(self, width: int) -> footprint.OpenCost:
        """The working memory of a chunk on a grid of this width."""
        cost = footprint.of_open(
            self.binding, width, self.steps, set(self._steps), self.shared, self.lasting
        )
        return cost._replace(by_step=cost.by_step + self._onward * width)

    def for_responses(self) -> "Series":
        """The same, with the `cost` of `Open.responses`."""
        new = copy.copy(self)
        new._onward = self.binding.coefficients.n_fixed + 1
        return new

    def model(self, width: int, segment: int = 0, lattice: Lattice | None = None) -> Open:
        """The model on a grid of this width."""
        return Open(*self._parts, self._spans, width, segment, lattice)

    def argument(self, width: int, segment: int) -> Any:
        """The same, for passing to a compiled program."""
        if (width, segment) not in self._arguments:
            self._arguments[width, segment] = flattened(self.model(width, segment))
        return self._arguments[width, segment]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arguments": {}}

    __setstate__ = filling(kind=lambda self: np.zeros(len(self.last), dtype=int))

    def _visits(self, members: Int[np.ndarray, "*job site"]) -> Int[np.ndarray, "..."]:
        """Their rows, by visit, time, and then as the members are."""
        return np.where(members >= 0, self._rows.swapaxes(1, 2)[..., members], -1)

    def places(self, members: Int[np.ndarray, "*job site"]) -> dict[str, np.ndarray]:
        """Where these sites read each predictor but those of the steps."""
        predictors = self.binding.coefficients.predictors
        at = {"visit": self._visits(members), "population": members}
        if self._surveys is not None:
            at["survey"] = np.where(members >= 0, self._surveys.T[:, members], -1)
        return {x: predictors[x].places(at[predictors[x].group.level]) for x in self._tables}

    def chunk(self, members: Int[np.ndarray, " site"], bound: int) -> Chunk:
        """The chunk of these sites, in which -1 marks padding."""
        return jax.tree.map(lambda x: x[0, ...], self.chunks(members[None], bound))  # type: ignore[no-any-return]

    def chunks(
        self,
        members: Int[np.ndarray, "job site"],
        bound: int,
        tally: Tally | None = None,
        shifts: Int[np.ndarray, " job"] | None = None,
    ) -> Chunk:
        """Several, along a first axis. Each may read another tally, its rows moved by a shift."""
        present, rows = members >= 0, self._visits(members)
        tables = {name: self._tables[name][:, at] for name, at in self.places(members).items()}
        own = self.kind[members[:, :1]] if self.shared else members
        steps = {name: table.swapaxes(1, 2)[..., own] for name, table in self._steps.items()}
        moved = rows if shifts is None else np.where(rows >= 0, rows + shifts[:, None], -1)
        whole = Chunk(
            {name: table[:-1] for name, table in tables.items()},
            {name: table[-1] for name, table in tables.items()},
            {name: table[:-1] for name, table in steps.items()},
            {name: table[-1] for name, table in steps.items()},
            (tally or self.binding.tally).records(moved),
            rows >= 0,
            (self._active.T[:, members] & present).repeat(self.generations, axis=0),
            self.binding.last[members] * self.generations,
            present,
            None,  # type: ignore[arg-type]
        )
        return blocks_first(whole, 2)._replace(bound=np.full(len(members), bound, np.int32))  # type: ignore[no-any-return]
