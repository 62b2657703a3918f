"""The likelihood with the random effects integrated out, and its gradient.

Laplace's method is quadrature with one node, and the two share their gradient. That gradient
follows the mode and its curvature as they move, so it is that of the value as computed.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import logsumexp, roots_hermitenorm

from jaxmix._hardware import settings
from jaxmix._likelihood.coefficients import Coefficients, Vector
from jaxmix._likelihood.mixed.local import Local, Slots
from jaxmix._likelihood.mixed.mode import Mode
from jaxmix._pickles import filling

# A second difference over this move of a predictor is good to about seven digits, or in float32
# three.
_STEP, _STEP_IN_SINGLE = 1e-3, 6e-2
_SPREAD_STEP = 1e-5  # of a central difference in NumPy, which is always in float64


class Nodes(NamedTuple):
    """Each draw's posterior, as points with weights."""

    points: Float[np.ndarray, "node draw"]
    weights: Float[np.ndarray, "node draw"]

    def weights_of(self, draws: Int[np.ndarray, " item"]) -> Float[np.ndarray, "node item"]:
        """The weights of some draws. At -1, which stands for none, the nodes weigh the same."""
        even = 1 / len(self.weights)
        return np.pad(self.weights, [(0, 0), (0, 1)], constant_values=even)[:, draws]


class Integral:
    """The integral around one mode. With more than one node, each unit has one draw."""

    def __init__(self, local: Local, mode: Mode, nodes: int) -> None:
        self.local, self.mode, self.single = local, mode, settings.single()
        draws, slope = mode.draws, mode.slope
        self.nodes: Nodes | None = None
        # The derivatives of the value in the mode, and in the log of the SD about it.
        self._shift, self._stretch = np.zeros(len(draws)), np.ones(len(draws))
        self._squares, self._by_row, self.lost = draws**2, slope.by_row, slope.lost
        self.value = slope.by_unit.sum() - (draws @ draws + mode.precision.log_determinant) / 2
        self._unit_stretch = np.ones(local.units)
        if nodes > 1:
            self._by_quadrature(nodes)

    __setstate__ = filling(single=lambda _: False)

    def _by_quadrature(self, count: int) -> None:
        local, mode, level = self.local, self.mode, self.local.shared_levels()
        assert level is not None
        size, (offsets, weights) = len(mode.draws), roots_hermitenorm(count)
        sd = np.sqrt(mode.precision.entries(np.arange(size), np.arange(size)))
        points = mode.draws + offsets[:, None] * sd
        found = list(local.each((mode.theta, x[:, None], 0) for x in (mode.reach @ points.T).T))
        # Far out, a likelihood can be beyond floating point, and then has no weight.
        sound = np.array([np.isfinite(x.by_unit + x.by_slot[:, 0]) for x in found])
        by_unit = np.where(sound, [x.by_unit for x in found], -np.inf)
        logs = np.array([np.bincount(level + 1, x, size + 1)[1:] for x in by_unit])
        logs += (np.log(weights) + offsets**2 / 2)[:, None] - points**2 / 2
        totals = logsumexp(logs, axis=0)
        self.value = (totals + np.log(sd / np.sqrt(2 * np.pi))).sum()
        self.value += mode.slope.by_unit[level < 0].sum()
        self.nodes = Nodes(points, chance := np.exp(logs - totals))

        pulls = np.where(sound, [x.by_slot[:, 0] for x in found], 0) @ mode.reach
        self._shift = (chance * (pulls - points)).sum(axis=0)
        self._stretch = 1 + (chance * (pulls - points) * (points - mode.draws)).sum(axis=0)
        self._squares = (chance * pulls * points).sum(axis=0)
        self._unit_stretch = np.append(self._stretch, 0)[level]
        by_unit = self.nodes.weights_of(level)

        def mean(values: list[np.ndarray], owner: Any) -> np.ndarray:
            finite = (np.where(np.isfinite(x), x, 0) for x in values)
            return np.asarray(sum(w[owner] * x for w, x in zip(by_unit, finite, strict=True)))

        owners = local.owners.items()
        self._by_row = {name: mean([x.by_row[name] for x in found], at) for name, at in owners}
        self.lost = mean([x.lost for x in found], slice(None))

    @functools.cached_property
    def roots(self) -> Float[np.ndarray, "unit slot axis"]:
        """A square root of the covariance of each unit's slots."""
        sizes, axes = np.linalg.eigh(self.mode.precision.by_unit())
        # The longest axis comes first, and a unit has no more of them than it has slots.
        real = np.arange(self.local.width) < self.local.taken[:, None]
        return np.asarray(axes[..., ::-1] * np.sqrt(np.maximum(sizes[:, ::-1], 0) * real)[:, None])

    @functools.cached_property
    def _bends(self) -> tuple[Slots, dict[str, np.ndarray]]:
        """The gradient of minus half the log determinant, in the slots and the predictors.

        It is half the second derivative of the gradient, summed along the axes of the covariance.
        """
        local, mode = self.local, self.mode
        size, by_slot = _STEP_IN_SINGLE if self.single else _STEP, np.zeros_like(mode.slots)
        by_row = {name: np.zeros_like(x) for name, x in mode.slope.by_row.items()}
        axes = np.moveaxis(self.roots, 2, 0)
        lengths = np.linalg.norm(axes, axis=2)
        moves = (
            (0, size * axis / np.maximum(lengths[i], 1e-300)[:, None], i + 1)
            for i, axis in enumerate(axes)
        )
        sides = local.either_side(mode.theta, mode.slots, moves)
        for length, (ahead, behind) in zip(lengths, sides, strict=True):
            weight = self._unit_stretch * (length / size) ** 2 / 2
            by_slot += weight[:, None] * (ahead.by_slot + behind.by_slot - 2 * mode.slope.by_slot)
            for name, here in mode.slope.by_row.items():
                second = ahead.by_row[name] + behind.by_row[name] - 2 * here
                by_row[name] += weight[local.owners[name]] * second
        return by_slot, by_row

    @functools.cached_property
    def _adjoint(self) -> Float[np.ndarray, " draw"]:
        mode = self.mode
        return mode.precision.solve(mode.reach.T @ self._bends[0].ravel() + self._shift)

    @functools.cached_property
    def gradient(self) -> Vector:
        """The gradient of `value` in `theta`."""
        local, mode, adjoint, draws = self.local, self.mode, self._adjoint, self.mode.draws
        along = (mode.reach @ adjoint).reshape(mode.slots.shape)
        by_row = {name: x + self._by_row[name] for name, x in self._bends[1].items()}
        found = local.coefficients.pulled_back(by_row)
        found += local.mixed(mode.theta, mode.slots, along)
        own = self._squares - self._shift * draws - self._stretch
        for position, growth in growths(local.coefficients, mode.theta):
            i, j = growth.row, growth.col
            pairs = np.where(i == j, own[i], draws[i] * draws[j])
            pairs += adjoint[i] * draws[j] + draws[i] * adjoint[j]
            found[position] = growth.data @ (
                pairs + self._stretch[i] * mode.precision.entries(i, j)
            )
        return found

    @functools.cached_property
    def mean(self) -> Float[np.ndarray, " draw"]:
        """The posterior mean of the draws. Under Laplace's method, to first order in their skew."""
        if self.nodes is None:
            return self.mode.draws + self._adjoint
        return np.asarray((self.nodes.weights * self.nodes.points).sum(axis=0))

    @functools.cached_property
    def moves(self) -> Float[np.ndarray, "draw coef"]:
        """How the effects at the mode change with `theta`, in units of the draws as they stand."""
        local, mode = self.local, self.mode
        pulls = [mode.reach.T @ local.pulls(mode.theta, mode.slots)[0]]
        pulls += [
            (x + x.T) @ mode.draws[:, None] for _, x in growths(local.coefficients, mode.theta)
        ]
        return mode.precision.solve(np.hstack(pulls))

    def sketch(self) -> Float[np.ndarray, "fixed fixed"]:
        """The Hessian in the fixed coefficients, without that of the log determinant."""
        by_slot, given = self.local.pulls(self.mode.theta, self.mode.slots)
        pulls = self.mode.reach.T @ by_slot
        return np.asarray((given + given.T) / 2 + pulls.T @ self.mode.precision.solve(pulls))

    def sample(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "copy draw"]:
        """Draws from the normal form of the posterior, in pairs on either side of its mean."""
        noise = self.mode.precision.correlated(random.normal(size=(len(self.mean), -(-count // 2))))
        return np.asarray(self.mean + np.hstack([noise, -noise]).T[:count])


def growths(coefficients: Coefficients, theta: Vector) -> Iterator[tuple[int, sparse.coo_array]]:
    """For each spread: its position, and R⁻¹ dR for the matrix R from draws to effects."""
    for effect in coefficients.effects:
        loadings, spreads = effect.loadings, theta[effect.span]
        root = loadings.roots(np, spreads)[0]
        scale = root.diagonal()[:, None]  # the SDs can differ by many orders of magnitude
        for position, step in enumerate(_SPREAD_STEP * np.eye(len(spreads)), effect.span.start):
            ahead, behind = (loadings.roots(np, spreads + x) for x in (step, -step))
            change = (ahead[0] - behind[0]) / (2 * _SPREAD_STEP)
            own = np.linalg.solve(root / scale, change / scale)
            waves = np.tile(np.log(ahead[1] / behind[1]), loadings.copies) / (2 * _SPREAD_STEP)
            i, j = np.nonzero(np.tril(own))
            firsts = np.arange(0, loadings.own, len(root))[:, None]
            rest = loadings.own + np.arange(len(waves))
            rows, columns = (effect.draws.start + np.append(firsts + x, rest) for x in (i, j))
            values = np.append(np.tile(own[i, j], loadings.levels), waves)
            shape = (coefficients.n_draws,) * 2
            yield position, sparse.coo_array((values, (rows, columns)), shape=shape)
