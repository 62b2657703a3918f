"""Distance sampling (Buckland et al. 2001; Royle, Dawson & Bates 2004)."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmix._errors import DataError, ModelError
from jaxmix._formulas import parse_formula
from jaxmix._kernels import sighting
from jaxmix._kernels.breaks import beyond, on, share_of
from jaxmix._parts import bands
from jaxmix._parts.detection import Axes, Marks, Start
from jaxmix._parts.multinomial import Chances, Multinomial
from jaxmix._parts.options import Numbers, as_numbers, as_plain, check_choice, is_number, is_whole
from jaxmix._parts.part import Group, Guess, Link, Predictors
from jaxmix._parts.sheet import Binning, Layout, Sheet

_METRES = {"mm": 1e-3, "cm": 0.01, "m": 1.0, "km": 1e3, "ft": 0.3048, "yd": 0.9144}
_METRES |= {"mi": 1609.344, "nmi": 1852.0}
_SQUARE_METRES = {f"{unit}2": size**2 for unit, size in _METRES.items()}
_SQUARE_METRES |= {"ha": 1e4, "acre": 4046.8564224}

_MOST_TERMS, _HIGHEST_ORDER = 5, 12
_SLACK = 1e-3  # how far an adjusted curve may rise, or dip below zero, and still make sense


def _static(default: Any, numbers: str | None = None, *, kw_only: bool = True) -> Any:
    """A field for an option. If it takes a list of `numbers`, that is its name in messages."""
    converter = as_plain if numbers is None else lambda given: as_numbers(numbers, given)
    return eqx.field(default=default, static=True, kw_only=kw_only, converter=converter)


@final
class Distance(Multinomial):
    """Distance sampling: the chance g(r) of finding an animal falls with its distance r.

    | `key` | g(r) | unmarked's `keyfun` | Its names for s and b |
    |---|---|---|---|
    | `"half_normal"` | `exp(-(r / s)^2 / 2)` | `"halfnorm"` | sigma |
    | `"hazard_rate"` | `1 - exp(-(r / s)^-b)` | `"hazard"` | shape and scale, in that order |
    | `"exponential"` | `exp(-r / s)` | `"exp"` | rate |
    | `"uniform"` | 1 | `"uniform"` | |

    With an abundance part this is the model of Royle, Dawson & Bates (2004): unmarked's `distsamp`,
    `gdistsamp` and `distsampOpen`. N is the number of animals between the first and the last break,
    and `Fit.density` derives from it. Without one it is that of Buckland et al. (2001): `ds` in the
    R package Distance.

    Args:
        formula: For the group `detection`: the log of the scale s, in the distances' unit.
        key: The form of g(r).
        transect: `"point"` or `"line"`.
        breaks: The edges of the bands. A distance on an edge belongs to the nearer band.
        truncation: The farthest distance to keep, or a share of the animals to drop, as `"10%"`.
        shape: For the group `shape`: the log of the hazard rate's b.
        adjustment: A `"cosine"`, `"polynomial"` or `"hermite"` series in r over the farthest
            distance, which multiplies the key. Its coefficients are the group `adjustment`.
        orders: The terms of the series. By default `fit` adds terms for as long as AICc falls.
        availability: For the group `availability`: the logit of the chance that an animal can be
            found on a visit at all, unmarked's phi.
        length: The column of line lengths. Abundance is taken in proportion to it, unless its own
            formula uses the column.
        unit: The unit of the distances, such as `"m"`.
        length_unit: The unit of the lengths, if it is another.
    """

    formula: str = "~ 1"
    key: Literal["half_normal", "hazard_rate", "exponential", "uniform"] = _static(
        "half_normal", kw_only=False
    )
    transect: Literal["point", "line"] = _static("point", kw_only=False)
    breaks: tuple[float, ...] | None = _static(None, "breaks", kw_only=False)
    truncation: float | str | None = _static(None, kw_only=False)
    shape: str = eqx.field(default="~ 1", kw_only=True)
    adjustment: Literal["cosine", "polynomial", "hermite"] | None = _static(None)
    orders: tuple[int, ...] | None = _static(None, "orders")
    availability: str | None = eqx.field(default=None, kw_only=True)
    length: str | None = _static(None)
    unit: str | None = _static(None)
    length_unit: str | None = _static(None)
    _why_unbounded: ClassVar[str] = (
        "The distances crowd so close to zero that they cannot show how fast detection falls."
    )

    def _check_options(self) -> None:
        check_choice("key", self.key, sighting.KEYS)
        check_choice("transect", self.transect, ("point", "line"))
        self._check_distances()
        if self.adjustment is not None:
            check_choice("adjustment", self.adjustment, sighting.SERIES)
        orders = self.orders or ()
        if orders and self.adjustment is None:
            raise ModelError(
                "orders are those of a series, so give adjustment='cosine' or another."
            )
        sound = all(is_whole(j) and 1 <= j <= _HIGHEST_ORDER for j in orders)
        if not sound or len(set(orders)) < len(orders):
            raise ModelError(
                f"orders takes different whole numbers from 1 to {_HIGHEST_ORDER}, but it is "
                f"{list(orders)}."
            )
        if self.length is not None and (
            self.transect != "line" or not isinstance(self.length, str)
        ):
            raise ModelError("length names the column of line lengths, and needs transect='line'.")
        for unit in (x for x in (self.unit, self.length_unit) if x is not None):
            check_choice("unit", unit, _METRES)
        if self.length_unit is not None and (self.unit is None or self.length is None):
            raise ModelError("length_unit needs length= and the unit of the distances, unit=, too.")

    def _check_distances(self) -> None:
        breaks, cut = self.breaks, self.truncation
        if breaks is not None and (len(breaks) < 2 or breaks[0] < 0 or min(np.diff(breaks)) <= 0):
            raise ModelError(
                f"breaks must rise from 0 or more, as in [0, 50, 100], but they are {list(breaks)}."
            )
        if cut is None:
            return
        if not (share_of(cut) is not None or (is_number(cut) and float(cut) > 0)):
            raise ModelError(f"truncation takes a distance or a share such as '10%', not {cut!r}.")
        if breaks is not None and (
            isinstance(cut, str) or not on(np.array(breaks), float(cut)).any()
        ):
            raise ModelError(
                f"With bands, truncation must be one of {list(breaks[1:])}, not {cut!r}."
            )

    def _check_formulas(self) -> None:
        if self.key == "uniform" and parse_formula(self.formula).variables:
            raise ModelError(f"The uniform key has no scale, so it cannot take {self.formula!r}.")
        if self.key != "hazard_rate" and parse_formula(self.shape).variables:
            raise ModelError(f"Only the hazard rate has a shape, but the key is {self.key!r}.")

    def _own_groups(self) -> tuple[Group, ...]:
        level = "Detection does not fall with distance, so use the uniform key or a wider plot."
        if self.orders:
            level = "The series alone describes the fall with distance, so use the uniform key."
        formula = "~ 0" if self.key == "uniform" else self.formula
        meaning = "the scale of detection"
        groups = [Group("detection", formula, Link.LOG, meaning, "visit", if_high=level)]
        if self.key == "hazard_rate":
            other = "The distances do not show the hazard rate's shape, so try the half-normal."
            groups.append(Group("shape", self.shape, Link.LOG, "the shape", "visit", other, other))
        if self.orders:
            formula = "~ 0 + order" if len(self.orders) > 1 else "~ 1"
            group = Group("adjustment", formula, Link.IDENTITY, "the series' weights", "visit")
            terms = tuple(f"{self.adjustment}_{order}" for order in self.orders)
            groups.append(dataclasses.replace(group, terms=terms))
        return tuple(groups)

    def _choices(self) -> Iterator[Self]:
        if self.adjustment is None or self.orders is not None:
            yield self
            return
        # A key with a scale of its own already does the work of the lowest term.
        step = 1 if self.adjustment == "cosine" else 2
        first = step if self.key == "uniform" else 2 * step
        for terms in range(_MOST_TERMS + 1):
            yield dataclasses.replace(self, orders=tuple(range(first, first + step * terms, step)))

    def _kept_breaks(self) -> Numbers | None:
        if self.breaks is None or self.truncation is None:
            return self.breaks
        return tuple(x for x in self.breaks if not beyond(float(x), float(self.truncation)))

    def _banded(self, sheet: Sheet) -> tuple[Layout, Sheet]:
        """The layout, and the part of the sheet that lies within the truncation."""
        kept, points = self._kept_breaks(), self.transect == "point"
        if self.adjustment is not None and self.orders is None:
            raise ModelError("Only `fit` chooses the terms of an adjustment. Give their orders=.")
        if sheet.of_animals:
            layout = bands.of_distances(self, sheet, kept, self.truncation, points)
        elif self.breaks is None or kept is None:
            sheet.axis(self, "band")
            raise DataError("Counts by band need the bands' edges, as in breaks=[0, 50, 100].")
        else:
            layout, sheet = bands.of_bands(self, sheet, self.breaks, kept)
        marks = layout.marks
        # With a smaller scale, every animal that is seen is in the nearest band.
        least = math.log(marks["upper"].min() / 8) if "upper" in marks else -9.0
        outer = float(marks["log_outer"])
        limits = {"detection": (outer + least, outer + 3), "shape": (-4.0, 3.5)}
        slots = {"adjustment": {"order": tuple(map(str, self.orders or ()))}}
        return dataclasses.replace(layout, limits=limits, slots=slots), sheet

    def _layout(self, sheet: Sheet) -> Layout:
        return self._banded(sheet)[0]

    def _binning(self) -> Binning:
        if self.breaks is None:
            raise ModelError(
                "A model with abundance counts animals by band, so give Distance its breaks=. For "
                "exact distances, leave the abundance out."
            )
        return Binning(self._kept_breaks(), self.truncation is not None, "none")

    def _curve(self, eta: Predictors, marks: Marks) -> sighting.Curve:
        series = None
        if self.adjustment is not None and self.orders:
            series = sighting.Adjustment(self.adjustment, self.orders, eta["adjustment"])
        log_shape = eta["shape"][None] if "shape" in eta else None
        return sighting.Curve(
            self.key, eta["detection"][None] - marks["log_outer"], log_shape, series
        )

    def _own_chances(self, eta: Predictors, marks: Marks) -> Chances:
        curve, points = self._curve(eta, marks), self.transect == "point"
        inner = jnp.reshape(marks["inner"], (1, 1))
        log_area = jnp.log((1 - inner**2) / 2 if points else 1 - inner)
        if "distance" in marks:
            cells = sighting.log_chance(curve, jnp.asarray(marks["distance"]))
        else:
            edges = jnp.asarray(marks["lower"]), jnp.asarray(marks["upper"])
            cells = sighting.log_integral(curve, *edges, points)
        seen = (sighting.log_integral(curve, inner, jnp.ones_like(inner), points) - log_area)[0]
        # Rounding can leave the chance of a miss just below zero, and an adjustment far below.
        rounding, missed = 50 * jnp.finfo(seen.dtype).eps, -jnp.expm1(seen)
        missed = jnp.log(
            jnp.where(missed > -1e4 * rounding, jnp.maximum(missed, rounding), jnp.nan)
        )
        return Chances(cells - log_area, seen, missed)

    def _cells_for(self, axes: Axes) -> Axes:
        if self.breaks is None or len(axes) > 1:
            return axes
        bands = tuple(map(str, range(1, len(self.breaks))))
        # Detections that were tallied for this part have only the bands within its truncation.
        kept = bands[: len(self._kept_breaks() or ()) - 1]
        return {next(iter(axes), "band"): bands} if list(axes.values()) in ([], [kept]) else axes

    def _trace(
        self, eta: Predictors, marks: Marks, luck: Float[Array, "draw row"]
    ) -> dict[str, Array]:
        power, inner = 1 + (self.transect == "point"), marks["inner"]
        r = (inner**power + (1 - luck[1]) * (1 - inner**power)) ** (1 / power)
        chance = jnp.exp(sighting.log_chance(self._curve(eta, marks), r[None]))[0]
        return {"seen": luck[2] < chance, "distance": r * jnp.exp(marks["log_outer"])}

    def _may_be_flawed(self) -> bool:
        return bool(self.orders)

    def _flaws(self, eta: Predictors, marks: Marks) -> dict[str, Bool[Array, " row"]]:
        curve = self._curve(eta, marks)
        if curve.adjustment is None:
            return {}
        r = jnp.linspace(0, 1, 41, dtype=curve.log_scale.dtype)[:, None]
        chance = jnp.exp(sighting.log_key(curve, r)) * curve.adjustment(r)
        rise = jnp.maximum(chance[1:] - chance[:-1], 0).sum(axis=0)
        return {
            "the adjusted detection function rises with distance": rise > _SLACK,
            "the adjusted detection function falls below zero": chance.min(axis=0) < -_SLACK,
        }

    def _own_starts(self, layout: Layout) -> list[Start]:
        marks, pooled, power = layout.marks, layout.pooled(), 1 + (self.transect == "point")
        r = marks["distance"] if "distance" in marks else (marks["lower"] + marks["upper"]) / 2
        spread = math.sqrt((pooled @ r**2 + 0.25) / (pooled.sum() + 1) / power)
        scale = spread / math.sqrt(max(1 - 2.5 * spread**2, 0.3))
        chance = float(np.clip(2 * scale**2 if power == 2 else 1.25 * scale, 1e-3, 0.8))
        if self.key == "half_normal" and "upper" in marks and not self.orders:
            scale, chance = bands.half_normal(marks, pooled, power == 2) or (scale, chance)
        guesses: list[Guess] = [{"detection": math.log(scale) + float(marks["log_outer"])}]
        if self.key == "hazard_rate":
            # A long tail and a sharp edge can each be a maximum.
            guesses = [
                {"detection": guesses[0]["detection"] + wider, "shape": math.log(shape)}
                for wider, shape in ((0.0, 2.5), (0.4, 6.0))
            ]
        if self.orders and self.key == "uniform":
            weights = np.zeros((len(self.orders), 1))
            weights[np.argmin(self.orders)] = 0.5 if self.adjustment == "cosine" else -0.3
            guesses = [guess | {"adjustment": weights} for guess in guesses]
        return [Start(guess, chance) for guess in guesses]

    def _capacity(self, layout: Layout) -> tuple[int, str] | None:
        if "upper" not in layout.marks:
            return None
        count = len(np.unique(layout.marks["upper"]))
        return count - 1, f"{count} distance band{'s' * (count > 1)}"

    def _plot(self) -> Self:
        return self

    def _area(self, span: tuple[float, float], per: str | None) -> tuple[float, str]:
        """The area around a point, or beside one unit of a line's length; and the unit's name."""
        inner, outer = span
        area = math.pi * (outer**2 - inner**2) if self.transect == "point" else 2 * (outer - inner)
        if self.transect == "line" and self.length is None:
            raise ModelError("Density along lines needs their lengths: give Distance(length=...).")
        if self.unit is None:
            if per is not None:
                raise ModelError(
                    f"Density per {per} needs the distances' unit: Distance(unit='m')."
                )
            return area, "squared unit of distance"
        per = f"{self.unit}2" if per is None else per
        check_choice("unit of area", per, _SQUARE_METRES)
        metres = _METRES[self.unit] * _METRES[self.length_unit or self.unit]
        return area * metres / _SQUARE_METRES[per], per
