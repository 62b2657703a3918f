"""The engine of closed models."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxmix._compile import Resident, compiled, doubled, hot
from jaxmix._errors import ModelError
from jaxmix._hardware import settings
from jaxmix._likelihood import closed_posterior, packing
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.blocks import Block
from jaxmix._likelihood.closed import Closed
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import (
    CRAMPED,
    MOST_REFUSALS,
    Objective,
    OutOfRoom,
    Quantity,
    Room,
    Sums,
    Truncation,
    Weights,
    checked_bound,
)
from jaxmix._likelihood.reach import report_loss
from jaxmix._likelihood.shards import Shards
from jaxmix._likelihood.tiled import Tiled
from jaxmix._pickles import filling

_MANY_BLOCKS = 512  # with fewer, a sample saves less than it takes to compile

_reach = compiled(Tiled.reach)


@hot
def by_block(likelihood: Closed, theta: Any, blocks: Block) -> Any:
    """`Closed.on_block` for some blocks, which the likelihood itself is without."""
    return likelihood.each(functools.partial(likelihood.on_block, theta), blocks)


@hot
def _by_site(likelihood: Closed, theta: Any) -> Any:
    return likelihood.each(functools.partial(likelihood.by_site, theta))


@dataclasses.dataclass
class _Ascent:
    """The objective of one climb. It turns back steps that need more tiles than there are."""

    shards: Shards
    most_loss: float
    best: float = -np.inf
    refusals: int = 0

    def __call__(self, theta: Any) -> tuple[Any, Any, Any]:
        value, gradient, hessian, lost = self.shards(theta)
        if lost > self.most_loss and value > self.best - 1 - 10 * min(lost, 1):
            self.refusals += 1
            if self.refusals >= MOST_REFUSALS or np.isinf(self.best):
                raise OutOfRoom
            return np.nan, gradient, hessian
        self.best = float(np.fmax(self.best, value))
        return value, gradient, hessian


class ClosedEngine:
    """An `Engine` that sums over N exactly, or on a grid up to `max_abundance`."""

    def __init__(self, binding: Binding, max_abundance: int | None) -> None:
        self.binding = binding
        self.bound = checked_bound(binding, max_abundance, packing.LARGEST_BOUND)
        if self.bound is None and binding.model.detection._binomial:
            packing.check_length(binding)
        self.ceiling = packing.ceiling(binding) if self.bound is None else self.bound
        self._resident = Resident()

    __setstate__ = filling(_resident=lambda _: Resident())

    @functools.cached_property
    def _packed(self) -> packing.Packed:
        return packing.pack(self.binding, self.bound)

    def _shards(self, every: int = 1) -> Shards:
        whole = self._packed.likelihood
        bare = dataclasses.replace(whole, blocks=None)  # type: ignore[arg-type]
        blocks = jax.tree.map(lambda x: x[every // 2 :: every], whole.blocks)
        return Shards(by_block, bare, blocks)

    @functools.cached_property
    def everyone(self) -> packing.Packed:
        """The likelihood with a place for each population that has its covariates."""
        if (self.binding.known == (self.binding.visits > 0)).all():
            return self._packed
        return packing.pack(self.binding, self.bound, unsurveyed=True)

    def _by_population(self, theta: Vector) -> np.ndarray:
        return self._packed.unpack(_by_site(self._packed.likelihood, theta))

    def _chosen(self, packed: packing.Packed, theta: Vector) -> Truncation:
        """Where the sum stops of itself."""
        if not isinstance(packed.likelihood, Tiled) or self.bound is not None:
            return Truncation(None, 0.0)
        found = _reach(packed.likelihood, theta)
        lost = np.nan_to_num(packed.unpack(found.lost))
        return Truncation(min(int(np.asarray(found.last).max()), self.ceiling), float(lost.max()))

    def _check_room(self, packed: packing.Packed, theta: Vector) -> None:
        if self._chosen(packed, theta).lost_mass > CRAMPED:
            lost = np.nan_to_num(packed.unpack(_reach(packed.likelihood, theta).lost))
            raise ModelError(
                f"At these coefficients, abundance at "
                f"{self.binding.populations.describe(int(lost.argmax()))} can pass "
                f"{self.ceiling:,}, the most that is tried for counts of this size. Check them, or "
                "set max_abundance to go further."
            )

    def objective(self, free: np.ndarray | None = None) -> Objective:
        return _Ascent(self._resident(self._shards), CRAMPED if self.bound is None else np.inf)

    def sampled(self) -> Objective | None:
        if len(self._packed.members) < _MANY_BLOCKS:
            return None
        return _Ascent(self._shards(16), CRAMPED if self.bound is None else np.inf)

    def loglik(self, theta: Vector) -> float:
        self._check_room(self._packed, theta)
        return float(self._by_population(theta)[self.binding.visits > 0].sum())

    def function(self, points: list[Vector]) -> Closed:
        return self._packed.likelihood

    def truncation(self, theta: Vector) -> Truncation:
        if self.bound is None and self.binding.model.detection._binomial:
            return Truncation(None, 0.0)
        if self.bound is None:
            return self._chosen(self._packed, theta)
        return report_loss(
            self.binding, self.bound, self.losses(theta), self.binding.populations.describe
        )

    def room(self, theta: Vector) -> Room | None:
        if self.binding.model.detection._binomial:
            return None

        def lost_at(point: Vector) -> np.ndarray:
            return np.nan_to_num(self._packed.unpack(_reach(self._packed.likelihood, point).lost))

        return Room(np.full(len(self.binding.populations), self.ceiling), lost_at(theta), lost_at)

    def losses(self, theta: Vector) -> np.ndarray:
        """The share of each population's sum that the user's bound cuts off."""
        assert self.bound is not None
        if settings.single():
            # A loss is a small difference between two sums.
            with doubled():
                return self.losses(theta)
        wider = None
        if packing.needs_bound(self.binding) or not self.binding.model.detection._binomial:
            wider = min(max(4 * self.bound, packing.ceiling(self.binding)), packing.LARGEST_BOUND)
        whole = ClosedEngine(self.binding, wider)._by_population(theta)
        return np.asarray(np.maximum(-np.expm1(self._by_population(theta) - whole), 0))

    def moments(self, theta: Vector) -> dict[str, np.ndarray]:
        self._check_room(self.everyone, theta)
        found = closed_posterior.by_population(self.everyone, theta)
        return found | {"occurrence_variance": found["occurrence"] * (1 - found["occurrence"])}

    def posterior(self, theta: Vector, level: float) -> dict[str, np.ndarray]:
        self._check_room(self.everyone, theta)
        return closed_posterior.summarise(self.binding, self.everyone, theta, level)

    def sums(self, theta: Vector, weights: Weights, quantity: Quantity) -> Sums:
        moments = self.moments(theta)
        mean, variance = moments[quantity], moments[f"{quantity}_variance"]
        gradients = closed_posterior.gradients(self.everyone, theta, quantity)
        return Sums.of_independent(weights, mean, variance, gradients)
