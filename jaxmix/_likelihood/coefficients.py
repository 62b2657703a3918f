"""Coefficients by name, and the standardised coordinates in which they are worked on.

Each design matrix is rotated and scaled to orthonormal columns, so that a fit takes the same steps
whatever the units of a covariate. `theta` names a vector in those coordinates throughout.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmix._errors import FormulaError, ModelError, listing, suggestion
from jaxmix._formulas import Design, Matrix
from jaxmix._likelihood.mixed.terms import Effect, Spread
from jaxmix._parts import Group, Link

Vector = Float[np.ndarray, " coef"]

# Columns are taken as dependent when they are so to ten digits.
_RANK_TOLERANCE = 1e-10


@dataclasses.dataclass(frozen=True)
class Predictor:
    """One group's formula on the data: its linear predictor is `theta[span] @ columns + offset`."""

    group: Group
    design: Design
    columns: Float[np.ndarray, "column row"]
    offset: Float[np.ndarray, " row"]
    valid: Bool[np.ndarray, " row"]  # the rows on which the formula has a value
    used: Bool[np.ndarray, " row"]  # the rows that the likelihood depends on
    telling: Bool[np.ndarray, " row"]  # those of them on which something was counted
    transform: Float[np.ndarray, "column column"]  # from theta to the user's coefficients
    span: slice
    values: Mapping[str, Any]  # the data columns that the formula reads
    describe: Callable[[int], str]  # a row in the user's labels
    # A protocol's formula has a row for each slot and each distinct set of covariates.
    slots: Mapping[str, tuple[Any, ...]]
    pattern: Int[np.ndarray, " visit"] | None  # the set that each row of the data has
    limits: tuple[float, float]  # beyond which the quantity is as good as 0, 1 or infinite

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self.group.terms or self.design.names

    @property
    def shape(self) -> tuple[int, ...]:
        """The slots, and then the rows of each."""
        slots = [len(levels) for levels in self.slots.values()]
        return (*slots, len(self.used) // math.prod(slots))

    def places(self, rows: Int[np.ndarray, "*row"]) -> Int[np.ndarray, "*slot_and_row"]:
        """The predictor's own rows for each slot of some rows of the data. -1 stays as it is."""
        if self.pattern is None:
            return rows
        *slots, size = self.shape
        starts = np.arange(0, len(self.used), size).reshape([*slots, *[1] * rows.ndim])
        return np.where(rows < 0, -1, starts + self.pattern[rows])

    def __call__(self, theta: Vector) -> Float[np.ndarray, " row"]:
        return theta[self.span] @ self.columns + self.offset

    def saturated(self, theta: Vector) -> Bool[np.ndarray, " row"]:
        """The rows in use on which the quantity is as good as 0, 1 or infinite."""
        value = self(theta)
        return self.used & ((value < self.limits[0]) | (value > self.limits[1]))

    def nearest(self, target: float | np.ndarray) -> Float[np.ndarray, " column"]:
        """The coordinates whose predictor comes closest to `target` on the rows in use."""
        if isinstance(target, np.ndarray) and target.shape != self.offset.shape:
            target = np.broadcast_to(target, self.shape).ravel()
        gap = np.where(self.used, target - self.offset, 0.0)
        return self.columns @ gap / max(np.count_nonzero(self.used), 1)


def standardise(matrix: Matrix, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix's orthonormal columns (one a row of the result) and the transform to them."""
    rows = matrix.values if used.all() else matrix.values[used]
    size = rows.shape[1]
    if size == 0 or (size == 1 and (rows == 1).all()):
        return matrix.values.T, np.eye(size)
    triangle = np.asarray(np.linalg.qr(rows, mode="r")) / math.sqrt(max(len(rows), 1))
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1
    _, singular, directions = np.linalg.svd(triangle / lengths)
    kept = singular[singular > _RANK_TOLERANCE]
    # A dependent direction stays in, where it shows as a ridge. It is scaled like the weakest real
    # one so that it stands out in every coefficient that it touches.
    singular = np.full(size, kept.min(initial=1))
    singular[: len(kept)] = kept
    transform = directions.T / singular / lengths[:, None]
    return transform.T @ matrix.values.T, transform


def spread_link(name: str) -> Link | None:
    """The link of the SD, range or correlation that a name stands for, if it is one."""
    found = re.match(r"\w+\[(log_sd|log_range|atanh_cor)(:.*)?\|", name)
    return None if found is None else Link.ATANH if found[1] == "atanh_cor" else Link.LOG


def _of_spread(effect: Effect, spread: Spread, position: int) -> Predictor:
    """A spread as a predictor of one row, so that it can be seen to run to its limits."""
    link = Link.ATANH if spread.kind == "cor" else Link.LOG
    advice = {"if_low": spread.if_low, "if_high": spread.if_high, "terms": (spread.term,)}
    group = Group(effect.group.name, "~ 1", link, spread.meaning, **advice)  # type: ignore[arg-type]
    one, yes = np.ones((1, 1)), np.ones(1, dtype=bool)
    return Predictor(
        group=group,
        design=effect.design,
        columns=one,
        offset=np.array([-spread.unit]),
        valid=yes,
        used=yes,
        telling=yes,
        transform=one,
        span=slice(position, position + 1),
        values={},
        describe=str,
        slots={},
        pattern=None,
        limits=spread.limits,
    )


class Coefficients:
    """All of a model's predictors, and the map between `theta` and named coefficients.

    The `spreads` of the random `effects` follow the `n_fixed` coefficients of the predictors.
    """

    def __init__(self, predictors: Mapping[str, Predictor], effects: Sequence[Effect] = ()) -> None:
        self.predictors, self.effects, self.spreads = predictors, list[Effect](), list[Predictor]()
        self.n_fixed, self.n_draws = sum(len(p.terms) for p in predictors.values()), 0
        for effect in effects:
            first, own = self.n_fixed + len(self.spreads), self.n_draws
            self.spreads += [_of_spread(effect, x, first + i) for i, x in enumerate(effect.spreads)]
            self.n_draws += effect.loadings.size
            spans = slice(first, first + len(effect.spreads)), slice(own, self.n_draws)
            self.effects.append(dataclasses.replace(effect, span=spans[0], draws=spans[1]))
        self.everything = [*predictors.values(), *self.spreads]
        self.names = tuple(f"{p.group.name}[{term}]" for p in self.everything for term in p.terms)
        if repeated := [x for x in self.names[self.n_fixed :] if self.names.count(x) > 1]:
            raise FormulaError(f"Two random terms both give {repeated[0]!r}. Merge them into one.")
        self.transform = np.zeros((len(self.names), len(self.names)))
        for each in self.everything:
            self.transform[each.span, each.span] = each.transform

    def linear(
        self, theta: Vector, draws: Float[np.ndarray, " draw"] | None = None
    ) -> dict[str, np.ndarray]:
        """Each group's predictor, with the random effects that these standard normal draws give."""
        eta = {name: p(theta) for name, p in self.predictors.items()}
        for x in () if draws is None else self.effects:
            eta[x.group.name] += x.loadings.by_row(np, theta[x.span], np.asarray(draws)[x.draws])
        return eta

    def stacked(self, thetas: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
        """`linear` for several sets of coefficients and draws, along a first axis."""
        eta = {x: thetas[:, p.span] @ p.columns + p.offset for x, p in self.predictors.items()}
        for x in self.effects:
            for i, (theta, own) in enumerate(zip(thetas, draws, strict=True)):
                eta[x.group.name][i] += x.loadings.by_row(np, theta[x.span], own[x.draws])
        return eta

    def pulled_back(self, slopes: Mapping[str, np.ndarray]) -> Vector:
        """A gradient in the predictors' rows as one in `theta`, at given effects."""
        found = [p.columns @ slopes[name] for name, p in self.predictors.items()]
        return np.concatenate([*found, np.zeros(len(self.spreads))])

    @property
    def spans(self) -> tuple[tuple[str, int, int], ...]:
        """Each group's name, with where its coordinates start and stop."""
        return tuple((name, p.span.start, p.span.stop) for name, p in self.predictors.items())

    @functools.cached_property
    def ceilings(self) -> dict[int, float]:
        """The most that a coefficient may be, by position, for those that have a limit."""
        return {
            position: p.group.ceiling
            for p in self.predictors.values()
            if p.group.ceiling is not None
            for position in range(p.span.start, p.span.stop)
        }

    @functools.cached_property
    def inverse(self) -> Float[np.ndarray, "coef coef"]:
        """The map from the user's coefficients to `theta`."""
        lengths = np.linalg.norm(self.transform, axis=1)
        return np.linalg.inv(self.transform / lengths[:, None]) / lengths

    def in_basis(self, transform: Float[np.ndarray, "coef coef"]) -> "Coefficients":
        """The same, with another `transform`. Each machine may choose other axes for one model."""
        if np.array_equal(self.transform, transform):
            return self
        predictors = {}
        for name, p in self.predictors.items():
            own = transform[p.span, p.span]
            columns = (self.inverse[p.span, p.span] @ own).T @ p.columns
            predictors[name] = dataclasses.replace(p, columns=columns, transform=own)
        return Coefficients(predictors, self.effects)

    def nearest(
        self, guess: Mapping[str, float | np.ndarray], base: Vector | None = None
    ) -> Vector:
        """The `theta` closest to the guessed predictors; other groups are zero, or as in `base`."""
        spreads = [x.unit + x.start for effect in self.effects for x in effect.spreads]
        theta = np.append(np.zeros(self.n_fixed), spreads) if base is None else base.copy()
        for name, target in guess.items():
            theta[self.predictors[name].span] = self.predictors[name].nearest(target)
        return theta

    def position(self, name: str, role: str) -> int:
        """Where a named coefficient lies. `role` is the argument that named it."""
        if name not in self.names:
            raise ModelError(
                f"{role} names {name!r}, which is not a coefficient of this model. "
                f"{suggestion(name, self.names)}"
            )
        return self.names.index(name)

    def read(self, given: Any, role: str) -> dict[int, float]:
        """A user's mapping from names to values, as values by position."""
        if given is None:
            return {}
        if not hasattr(given, "items"):
            raise ModelError(
                f"{role} takes a mapping from names to values, such as "
                f"{{'detection[Intercept]': 0.5}}, but got {type(given).__name__}."
            )
        values = {self.position(name, role): _finite(name, x) for name, x in given.items()}
        for position, ceiling in self.ceilings.items():
            if values.get(position, ceiling) > ceiling:
                raise ModelError(
                    f"{self.names[position]!r} is at most {ceiling:g}, but {role} gives it as "
                    f"{values[position]:g}."
                )
        return values

    def read_all(self, given: Any, role: str) -> Vector:
        """The `theta` for a mapping that must give every coefficient."""
        values = self.read(given, role)
        if absent := [repr(name) for i, name in enumerate(self.names) if i not in values]:
            raise ModelError(f"{role} has no value for {listing(absent)}.")
        return self.inverse @ np.array([values[i] for i in range(len(self.names))])

    def moved(self, theta: Vector, values: Mapping[int, float]) -> Vector:
        """The point nearest to `theta` at which the given coefficients take the given values."""
        if not values:
            return theta
        rows = self.transform[list(values)]
        lengths = np.linalg.norm(rows, axis=1)
        gap = np.array(list(values.values())) - rows @ theta
        return theta + np.linalg.lstsq(rows / lengths[:, None], gap / lengths, rcond=None)[0]

    def free(self, held: Mapping[int, float]) -> Float[np.ndarray, "coef free"]:
        """An orthonormal basis of the moves of `theta` that leave the held coefficients alone."""
        if not held:
            return np.eye(len(self.names))
        return np.linalg.qr(self.transform[list(held)].T, mode="complete")[0][:, len(held) :]

    def reach(self, moves: Float[np.ndarray, "coef move"]) -> Float[np.ndarray, " move"]:
        """The most that each move changes any linear predictor that is in use."""
        changes = [
            np.abs(moves[each.span].T @ each.columns).max(axis=1, where=each.used, initial=0)
            for each in self.everything
        ]
        return np.max(changes, axis=0)

    @property
    def longest_reach(self) -> float:
        """A bound on the reach of any move of length one."""
        return math.sqrt(max(len(each.used) for each in self.predictors.values()))


def _finite(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"The value of {name!r} must be a finite number, but it is {value!r}.")
    return number
