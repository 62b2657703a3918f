"""Profile-likelihood limits: how far a coefficient can move before the likelihood objects."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._optimise.geometry import Geometry
from jaxmix._optimise.search import Summit, ascend

# A coefficient that can move its predictor this far beyond the estimate has no limit.
_HORIZON = 40.0
_MOST_TRIES = 60


class Limit(NamedTuple):
    """One end of an interval, and what the search for it met."""

    value: float  # NaN if the search did not settle, or needed too large a grid
    inside: float  # the furthest value that is known to lie within the interval
    refits: list[Summit]


@dataclasses.dataclass(frozen=True)
class Profile:
    """A fitted likelihood, ready to be refitted with one more coefficient held."""

    engine: Engine
    summit: Summit
    geometry: Geometry
    origin: Vector
    fixed: Mapping[int, float]

    def limit(self, position: int, side: int, z: float) -> Limit:
        """The value below (`side` -1) or above (+1) the estimate at which the deviance is z**2.

        The root of the deviance is close to linear in the coefficient, so secant steps on it take
        only a few refits.
        """
        row = self.engine.binding.coefficients.transform[position]
        estimate, unit = row @ self.summit.theta, float(np.linalg.norm(row))
        se = self.geometry.se(row[None])[0]
        horizon = _HORIZON * unit + abs(row @ (self.summit.theta - self.origin))
        inside, outside = (0.0, 0.0), (math.inf, math.inf)  # (distance, root of the deviance)
        theta, distance = self.summit.theta, min(z * se, 2 * unit)
        ceiling = self.engine.binding.coefficients.ceilings.get(position, math.inf)
        room = ceiling - estimate if side > 0 else math.inf
        refits: list[Summit] = []

        def ended(value: float) -> Limit:
            return Limit(float(value), float(estimate + side * inside[0]), refits)

        for attempt in range(_MOST_TRIES):
            distance = min(distance, room)
            refits.append(found := self._refit(theta, position, estimate + side * distance))
            if found.cramped:
                # A nearer limit could be a lower ridge's, since this climb made for more animals.
                break
            root = math.sqrt(max(2 * (self.summit.loglik - found.loglik), 0))
            if abs(root - z) < 1e-5 or outside[0] - inside[0] < 1e-7 * unit:
                return ended(estimate + side * distance)
            if root < z and distance == room:
                return ended(ceiling)
            if root < z:
                theta, inside = found.theta, (distance, root)
            else:
                outside = (distance, root)
            if math.isinf(outside[0]):
                if distance > horizon:
                    return ended(side * math.inf)
                distance *= min(1.02 * z / max(root, 1e-9), 2.5)
            else:
                share = (z - inside[1]) / (outside[1] - inside[1])
                # Halving now and then keeps a bent profile from stalling the secant.
                share = 0.5 if attempt % 4 == 3 or not share > 0 else share
                distance = inside[0] + share * (outside[0] - inside[0])
        return ended(math.nan)

    def _refit(self, near: Vector, position: int, value: float) -> Summit:
        held = {**self.fixed, position: value}
        # A start in a flat region can stay there, and would make the interval too short.
        starts = [near] if self.geometry.kind == "peak" else [near, self.origin]
        found = [ascend(self.engine, start, held) for start in starts]
        return max(found, key=lambda summit: summit.loglik)
