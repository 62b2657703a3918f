"""The integrated likelihood from point to point: its warm starts, its bounds and its nodes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmix._arguments import whole_number
from jaxmix._errors import ModelError
from jaxmix._hardware import blas, settings
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import CRAMPED, MOST_REFUSALS, OutOfRoom, refuse_bound
from jaxmix._likelihood.mixed.integral import Integral
from jaxmix._likelihood.mixed.local import Local
from jaxmix._likelihood.mixed.mode import find_mode
from jaxmix._likelihood.open_surface import OpenSurface
from jaxmix._likelihood.secant import Sloped
from jaxmix._likelihood.surface import Surface, closed_surface, conditional_surface

_NODES, _OPEN_NODES, MOST_NODES = 21, 11, 200
_ACCURACY = 1e-4  # of the log-likelihood, as judged by twice the nodes
_SMALL_MATRIX = 2000


def surface_for(binding: Binding, max_abundance: int | None, apart: bool = False) -> Surface:
    """The surface that suits a bound model. If `apart`, each unit's effects can move alone."""
    if binding.model.abundance is None:
        refuse_bound(max_abundance)
        return conditional_surface(binding, apart)
    if binding.model.dynamics is None:
        return closed_surface(binding, max_abundance)
    random = frozenset(x.group.name for x in binding.coefficients.effects if apart)
    return OpenSurface(binding, max_abundance, random)


class Marginal:
    """With `nodes` None, quadrature is used where it applies, and may be refined."""

    def __init__(self, binding: Binding, max_abundance: int | None, nodes: int | None) -> None:
        self.local = Local(binding, surface_for(binding, max_abundance, apart=True))
        self._chosen, self._bounded = nodes is None, max_abundance is not None
        single = self.local.shared_levels() is not None
        usual = (_NODES if binding.steps is None else _OPEN_NODES) if single else 1
        self.nodes = usual if nodes is None else whole_number("nodes", nodes, 1, MOST_NODES)
        if self.nodes > 1 and not single:
            raise ModelError(
                f"nodes={nodes} needs a single random effect with one level at each site, such as "
                "(1 | site). Leave it out for Laplace's method."
            )
        self._last: Integral | None = None
        self._best: Integral | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": self._best}

    def at(self, theta: Vector, narrowing: bool = False) -> Integral | None:
        """The integral, or None where the effects have no mode."""
        known = [x for x in (self._best, self._last) if x is not None]
        if stale := [x for x in known if x.single != settings.single()]:
            # Differences must not mix the two precisions, but either gives the other a start.
            self._best = self._last = None
            known = stale
        for found in known:
            if np.array_equal(found.mode.theta, theta) and not stale:
                return found
        near = min(known, key=lambda x: np.abs(x.mode.theta - theta).max(), default=None)
        local, theta = self.local, np.array(theta)
        # A point within a difference step of the last one has the same needs.
        close = near is not None and np.abs(near.mode.theta - theta).max() < 1e-3
        if near is None:
            local.surface.settle(local.coefficients.linear(theta))
        mode = None if near is None else near.mode
        with self._working():
            while (mode := find_mode(local, theta, mode)) is not None:
                found = Integral(local, mode, self.nodes)
                if close or not self._widened(found, narrowing):
                    break
                # The mode would narrow again what the outer nodes have widened, without end.
                narrowing = False
            else:
                return None
        if not np.isfinite(found.value):
            return None
        self._last = found
        if self._best is None or (found.value > self._best.value - 1e-6 and not close):
            self._best = found
        return found

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """NumPy and SciPy have a BLAS each, whose threads hold each other up on small matrices."""
        small = len(self.local.partition.rest) <= _SMALL_MATRIX
        with np.errstate(all="ignore"), blas.single if small else contextlib.nullcontext():
            yield

    def _widened(self, found: Integral, narrowing: bool) -> bool:
        local, mode = self.local, found.mode
        if local.binding.steps is None or (self._best and found.value < self._best.value - 20):
            return False
        points = [mode.slots]
        if found.nodes is not None:
            points += [mode.slots + side * found.roots[:, :, 0] for side in (-3, 3)]
        etas = (local.predictors(mode.theta, x) for x in points)
        changes = [local.surface.settle(x, narrowing and not i) for i, x in enumerate(etas)]
        return any(changes)

    def ascent(self) -> Sloped:
        """The function of one climb. It turns back steps that need more room than there is."""
        best, gain, refusals = -np.inf, np.inf, 0

        def function(theta: Vector) -> tuple[float, Vector]:
            nonlocal best, gain, refusals
            if (found := self.at(theta, narrowing=gain > 1)) is None:
                return np.nan, 0 * theta
            if found.lost.max() > CRAMPED and not self._bounded and found.value > best - 1:
                refusals += 1
                if refusals >= MOST_REFUSALS or np.isinf(best):
                    raise OutOfRoom
                return np.nan, 0 * theta
            if found.value > best:
                best, gain = found.value, found.value - best
            with self._working():
                return float(found.value), found.gradient

        return function

    def sketch(self, theta: Vector) -> np.ndarray:
        """`Integral.sketch`, at a point where there is an integral."""
        found = self.at(theta)
        assert found is not None
        with self._working():
            return found.sketch()

    def widen(self, least: np.ndarray) -> None:
        """As `Surface.widen`. The integrals on the old bounds no longer hold."""
        self.local.surface.widen(least)
        self._best = self._last = None

    def error(self, theta: Vector) -> float:
        """How much twice the nodes would change the log-likelihood; 0 for Laplace's method."""
        if self.nodes == 1 or (found := self.at(theta)) is None:
            return 0.0
        with np.errstate(all="ignore"):
            return abs(Integral(self.local, found.mode, 2 * self.nodes - 1).value - found.value)

    def refine(self, theta: Vector) -> bool:
        """Take more nodes if they are needed here, and say whether they were."""
        accuracy = max(_ACCURACY, 1e-7 * self.local.units * settings.single())
        if not self._chosen or 2 * self.nodes > MOST_NODES or self.error(theta) < accuracy:
            return False
        self.nodes, self._best, self._last = 2 * self.nodes - 1, None, None
        return True
