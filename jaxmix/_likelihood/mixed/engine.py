"""The engine of models with random effects."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float, Int

from jaxmix import _batches
from jaxmix._errors import ModelError
from jaxmix._likelihood import latent, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import (
    Engine,
    Objective,
    Quantity,
    Room,
    Sums,
    Truncation,
    Weights,
    group_weights,
    independent_spreads,
)
from jaxmix._likelihood.mixed import averages
from jaxmix._likelihood.mixed.integral import Integral
from jaxmix._likelihood.mixed.marginal import Marginal, surface_for
from jaxmix._likelihood.secant import Scout, Secant
from jaxmix._likelihood.surface import Pure

_SETS, _COPIES = 256, 8  # of effects, and of N for each
_STEP = 1e-4


class MixedEngine:
    """An `Engine` that integrates over the effects. `plain` makes one for given effects."""

    def __init__(
        self,
        binding: Binding,
        max_abundance: int | None,
        plain: Callable[[Binding, int | None], Engine],
        nodes: int | None = None,
    ) -> None:
        self.binding, self._plain = binding, plain
        self.marginal = Marginal(binding, max_abundance, nodes)
        self.ceiling = self.marginal.local.surface.ceiling
        self.bound = None if max_abundance is None else self.ceiling

    def objective(self, free: np.ndarray | None = None) -> Objective:
        free = np.eye(len(self.binding.coefficients.names)) if free is None else free
        ascent = self.marginal.ascent()
        scout = Scout(ascent, free, self.marginal.sketch)
        return Secant(ascent, free, central=self.binding.steps is None, scout=scout)

    def at(self, theta: Vector) -> Integral:
        """The integral over the effects."""
        if (found := self.marginal.at(theta)) is None:
            raise ModelError(
                "At these coefficients the random effects have no most probable values. Check that "
                "the coefficients are on the link scale, and each SD is given as its log."
            )
        return found

    def sampled(self) -> None:
        return None

    def loglik(self, theta: Vector) -> float:
        self.at(theta)
        while self.marginal.refine(theta):
            pass
        return float(self.at(theta).value)

    def function(self, points: list[Vector]) -> NoReturn:
        raise ModelError(
            "With random effects, the likelihood is not a pure function of the coefficients alone. "
            "jaxmix.numpyro_factor gives it as a function of the effects too, and jaxmix.loglik "
            "integrates them out."
        )

    def room(self, theta: Vector) -> Room:
        def lost_at(point: Vector) -> np.ndarray:
            return self.at(point).lost

        lost = lost_at(theta)
        return Room(self.marginal.local.surface.bounds(), lost, lost_at, self.marginal.widen)

    def truncation(self, theta: Vector) -> Truncation:
        found, local = self.at(theta), self.marginal.local
        if self.bound is None:
            return Truncation(local.surface.widest(), float(found.lost.max()))
        return self.given(theta).truncation(self._fixed(theta))

    def _fixed(self, theta: Vector) -> Vector:
        return theta[: self.binding.coefficients.n_fixed]

    def _with(self, theta: Vector, slots: np.ndarray) -> Binding:
        return self.binding.at(self.marginal.local.predictors(theta, slots), theta)

    def predicted(self, theta: Vector) -> Binding:
        """The binding with the most probable effects as offsets, and no spreads."""
        return self._with(theta, self.at(theta).mode.slots)

    def given(self, theta: Vector) -> Engine:
        """The engine of that binding."""
        return self._plain(self.predicted(theta), self.bound)

    def _averages(
        self, theta: Vector, function: Callable[[Binding, Vector], Any], owner: np.ndarray
    ) -> averages.Averages:
        def of_slots(slots: np.ndarray) -> Any:
            return function(self._with(theta, slots), self._fixed(theta))

        return averages.over_effects(self.at(theta), of_slots, owner)

    def _moments(self, binding: Binding, theta: Vector) -> dict[str, np.ndarray]:
        found = self._plain(binding, self.bound).moments(theta)
        return found | {"chance_seen": visits.chance_seen(binding, theta)}

    @functools.cached_property
    def _owner(self) -> Int[np.ndarray, " population"]:
        populations = self.binding.populations
        return np.arange(len(populations)) if self.binding.steps is None else populations.site

    def moments(self, theta: Vector) -> dict[str, np.ndarray]:
        found = self._averages(theta, self._moments, self._owner)
        for name in ("mean", "exposed"):
            if name in found.mean:
                found.mean[f"{name}_variance"] += found.variance[name]
        return found.mean

    def pure_for(self, thetas: np.ndarray, draws: np.ndarray) -> Pure:
        """The likelihood at given effects, on bounds that hold at and around these sets."""
        surface = surface_for(self.binding, self.bound)
        for pair in zip(thetas, draws, strict=True):
            surface.settle(self.binding.coefficients.linear(*pair))
        return surface.pure()

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        found, sets = self.moments(theta), _SETS // (1 if self.binding.steps is None else 4)
        draws = self.at(theta).sample(sets, np.random.default_rng(0))
        pure, copies = self.pure_for(np.tile(theta, (4, 1)), draws[:4]), _SETS * _COPIES // sets
        sampler = latent.Latent(self.binding, pure, self.bound)
        animals = []
        for numbers in _batches.spans(sets, size := latent.batch(self.binding, copies)):
            own = _batches.filled(np.array(numbers), size)
            etas = self.binding.coefficients.stacked(np.tile(theta, (size, 1)), draws[own])
            animals.append(sampler(etas, 0, own, copies).all[: len(numbers)].astype(np.float32))
        flat = np.concatenate(animals).reshape(-1, len(self._owner))
        table = {"mean": found["mean"], "sd": np.sqrt(found["mean_variance"])}
        table |= {name: x.astype(float) for name, x in latent.described(flat, level).items()}
        table["occurrence"] = found["occurrence"].clip(0, 1)
        if "exposed" in found:
            table |= {"exposed": found["exposed"], "exposed_sd": np.sqrt(found["exposed_variance"])}
        return table | {"chance_seen": found["chance_seen"]}

    def summed(
        self,
        theta: Vector,
        function: Callable[[Binding, Vector], dict[str, np.ndarray]],
        name: str,
        owner: np.ndarray,
        weights: Any,
    ) -> Sums:
        """Weighted sums of what each item has at given effects, perhaps with a variance."""
        found, variance = self._averages(theta, function, owner), f"{name}_variance"
        mean = weights @ np.nan_to_num(found.mean[name])
        own = np.nan_to_num(found.mean.get(variance, np.zeros(len(owner))))
        by_effects = averages.spreads(self.at(theta), found, name, owner, weights)
        spread, with_first = map(np.add, by_effects, independent_spreads(weights, own))
        moved = (self._averages(theta + x, function, owner) for x in _STEP * np.eye(len(theta)))
        gradient = [(weights @ np.nan_to_num(x.mean[name]) - mean) / _STEP for x in moved]
        return Sums(mean, spread, np.array(gradient).T, with_first)

    def sums(self, theta: Vector, weights: Weights, quantity: Quantity) -> Sums:
        if self.binding.model.abundance is None:
            if quantity != "mean":
                raise self.binding.without_abundance()
            return self._of_rows(theta, weights[:, self.binding.populations.of_row])
        if self.binding.steps is None:
            return self.summed(theta, self._moments, quantity, self._owner, weights)
        # An open site's periods go together, and a pass for each coefficient would cost too much.
        integral, found = self.at(theta), self._averages(theta, self._moments, self._owner)
        given = self.given(theta).sums(self._fixed(theta), weights, quantity)
        loadings = averages.loadings(integral, found, quantity, self._owner, weights)
        gradient = loadings @ integral.moves
        gradient[:, : given.gradient.shape[1]] += given.gradient
        variance, with_first = averages.spreads(integral, found, quantity, self._owner, weights)
        mean = weights @ np.nan_to_num(found.mean[quantity])
        return Sums(mean, given.variance + variance, gradient, given.with_first + with_first)

    def _of_rows(self, theta: Vector, weights: Any) -> Sums:
        def function(binding: Binding, at: Vector) -> dict[str, np.ndarray]:
            each = 1 / np.where(binding.used, visits.chance_by_row(binding, at), 1)
            animals = np.asarray(binding.tally.whole.total) * each
            return {"mean": animals, "mean_variance": animals * np.maximum(each - 1, 0)}

        return self.summed(theta, function, "mean", np.arange(len(self.binding.used)), weights)

    def by_group(
        self, theta: Vector, group: Int[np.ndarray, " row"], size: int
    ) -> tuple[Float[np.ndarray, " group"], Float[np.ndarray, " group"], np.ndarray]:
        """As `ConditionalEngine.by_group`."""
        found = self._of_rows(theta, group_weights(group, size))
        return found.mean, found.variance, found.gradient

    def chance_seen(self, theta: Vector, weights: Float[np.ndarray, "sum population"]) -> Sums:
        """Weighted sums of each population's chance that an animal is counted."""

        def function(binding: Binding, at: Vector) -> dict[str, np.ndarray]:
            return {"chance": visits.chance_seen(binding, at)}

        return self.summed(theta, function, "chance", self._owner, weights)
