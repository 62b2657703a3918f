"""Animals one by one, with their detection histories or distances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, final

import numpy as np
import pandas as pd

from jaxmix._data import tally
from jaxmix._data.animals import spell
from jaxmix._data.counts import Counts
from jaxmix._data.distances import read_breaks, truncation_distance
from jaxmix._data.headers import unused_name
from jaxmix._data.keys import combined
from jaxmix._data.levels import lines_by_level
from jaxmix._data.rows import Covariate
from jaxmix._data.table import Table
from jaxmix._errors import DataError, counted
from jaxmix._kernels.breaks import beyond

_Scope = Literal["site", "period", "visit", "animal"]


@final
@dataclass(frozen=True, eq=False, repr=False)
class Detections:
    """The animals that a survey detected, each with its history, its distance or both.

    Make one with `read_detections`. It is immutable, and holds its own copy of the data. Its `len`
    is the number of animals.
    """

    _counts: Counts
    """A row for each row of the table, by site and period; its count is the animals on the row."""
    _history: np.ndarray | None
    """(occasion, row); all false where a row has no animal."""
    _distance: np.ndarray | None
    """NaN where a row has no animal, or its animal has no distance."""
    _effort: np.ndarray
    """How often each row's site was surveyed in its period."""
    _distance_name: str | None
    _has_sites: bool
    _has_visits: bool
    _truncation: float | None = None
    """The distance at which `truncate` has cut the data."""

    def __post_init__(self) -> None:
        for array in (self._history, self._distance, self._effort):
            if array is not None:
                array.flags.writeable = False

    @property
    def sites(self) -> pd.Index:
        """The sites' labels, in the order that every result uses. Without any, it is 'all'."""
        return self._counts.sites

    @property
    def periods(self) -> pd.Index | None:
        """The periods that have a row, in order, or None if the table has no periods."""
        return self._counts.periods

    @property
    def covariates(self) -> Mapping[str, _Scope]:
        """For each covariate, the widest unit where it is constant: site, period, visit, animal."""
        return MappingProxyType(self._levels)

    @property
    def true_abundance(self) -> pd.Series | None:
        """For simulated detections, each site's N in each period; otherwise None."""
        return self._counts.true_abundance

    def __len__(self) -> int:
        return int(self._counts._count.sum())

    def to_frame(self) -> pd.DataFrame:
        """The table: `site`, `period`, `visit`, `history` and `distance`, then the covariates.

        Only those that the data have are there, with `count` if any row has several animals. A
        covariate that has one of those names gets a trailing underscore.
        """
        rows = self._counts._rows
        has = {"site": self._has_sites, "period": True, "visit": self._has_visits}
        columns = {role: key.frame_column(role) for role, key in rows.keys.items() if has[role]}
        if self._history is not None:
            codes, texts = spell(self._history)
            columns["history"] = np.where(rows.count > 0, np.array(texts, object)[codes], None)
        if self._distance is not None:
            columns["distance"] = self._distance
        if rows.count.max() > 1:
            columns["count"] = rows.count.astype(np.int64)
        for name, covariate in rows.covariates.items():
            if name != self._distance_name:
                free = unused_name(name, [*columns, *rows.covariates]) if name in columns else name
                columns[free] = covariate.unchecked()
        return pd.DataFrame(columns, copy=True)

    def truncate(self, distance: float | str) -> "Detections":
        """Drop the animals beyond a distance. Every site and visit keeps its effort.

        Args:
            distance: The farthest distance to keep, or the share of the animals to drop, as in
                "10%". Animals with a history but no distance stay.
        """
        rows, distances = self._counts._rows, self._distances("truncate")
        limit = truncation_distance(distance, distances, rows.count)
        far = beyond(distances, limit)
        distances = np.where(far, np.nan, distances)
        name = str(self._distance_name)
        table = Table(rows.source, {name: distances}, pd.RangeIndex(len(far)), rows.describe)
        covariates = {**rows.covariates, name: Covariate(table, name, None)}
        rows = replace(rows, count=np.where(far, 0.0, rows.count), covariates=covariates)
        return replace(
            self,
            _counts=Counts(rows),
            _history=None if self._history is None else self._history & ~far,
            _distance=distances,
            _truncation=min(limit, self._truncation or limit),
        )

    def to_counts(self, breaks: Any = None) -> Counts:
        """Tally the animals by site, period, visit and cell.

        Covariates carry over if they are constant within each visit.

        Args:
            breaks: The edges of the distance bands, which become the cells 1, 2, ... A distance on
                a break goes in the nearer band. If there are histories too, each cell is a band
                and the interval of first detection. Without breaks, the cells are the histories.
        """
        return self._binned(breaks, truncated=False)

    def __repr__(self) -> str:
        design = counted(len(self), "animal")
        if self._has_sites:
            design += f", {counted(len(self.sites), 'site')}"
        if (periods := self.periods) is not None:
            design += f", {counted(len(periods), 'period')}"
        lines = [f"Detections from {self._counts._source}: {design}"]
        if self._history is not None:
            lines.append(f"  histories of {counted(len(self._history), 'occasion')}")
        if self._distance is not None:
            known = self._distance[~np.isnan(self._distance)]
            span = f" from {known.min():g} to {known.max():g}" if known.size else ": none"
            cut = "" if self._truncation is None else f", truncated at {self._truncation:g}"
            lines.append(f"  distances{span}{cut}")
        return "\n".join(lines + lines_by_level(self._levels))

    def _binned(
        self, breaks: Any, truncated: bool, *, histories: tally.Histories | None = None
    ) -> Counts:
        """The tally by band, if there are breaks, and by what `histories` keeps of each history.

        By default that is all of it without breaks, and the first detection with them. If
        `truncated`, animals beyond the last break are left out with a warning.
        """
        rows = self._counts._rows
        kept, columns = np.flatnonzero(rows.count > 0), []
        if breaks is not None:
            distances = self._distances("put in bands")
            if beyond(last := float(read_breaks(breaks)[-1]), self._truncation or last):
                raise DataError(
                    f"The detections were cut at {self._truncation:g}, so bands that reach "
                    f"{last:g} would lack their farthest animals. End the breaks at the cut."
                )
            kept, bands = tally.bands(rows, distances, breaks, truncated=truncated)
            columns.append(bands)
        if self._history is not None and histories != "none":
            whole = histories == "whole" or (histories is None and breaks is None)
            read = tally.whole_histories if whole else tally.first_detections
            columns.append(read(self._history[:, kept], rows.source))
        elif histories in ("whole", "first"):
            raise DataError(
                f"The detections from {rows.source} have no histories. Name their column with "
                "read_detections(history=)."
            )
        covariates = {k: v for k, v in rows.covariates.items() if k != self._distance_name}
        return Counts(tally.tally(replace(rows, covariates=covariates), kept, columns))

    def _distances(self, purpose: str) -> np.ndarray:
        if self._distance is None:
            raise DataError(
                f"The detections from {self._counts._source} have no distances to {purpose}. Name "
                "their column with read_detections(distance=)."
            )
        return self._distance

    @cached_property
    def _visit(self) -> np.ndarray:
        """Each row's visit, numbered from 0 over all sites and periods."""
        return pd.factorize(combined(self._counts._rows.keys))[0]

    @cached_property
    def _levels(self) -> dict[str, _Scope]:
        visits = self._binned(None, truncated=False, histories="none")
        return {
            name: "animal" if (level := visits._levels.get(name, "cell")) == "cell" else level
            for name in visits._rows.covariates
        }
