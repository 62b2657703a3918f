"""Quantities that depend on the random effects, averaged over those effects' posterior.

An item is a population or a row, and depends on the slots of one unit, its owner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmix._likelihood.engine import independent_spreads
from jaxmix._likelihood.mixed.integral import Integral
from jaxmix._likelihood.mixed.local import Slots
from jaxmix._likelihood.mixed.terms import runs_matrix

_Items = dict[str, Float[np.ndarray, " item"]]
_Owner = Int[np.ndarray, " item"]

# Nodes further out hold next to no weight, and may ask for more animals than any grid has.
_NODES, _OPEN_NODES = 15, 7
_REACH = 3**0.5  # matches a normal's fourth moment
_MOST_CELLS = 1 << 22  # of sums by draws, in one solve


class Averages(NamedTuple):
    """Each quantity's mean and variance, and its best linear form in the owner's slots."""

    mean: _Items
    variance: _Items
    slopes: dict[str, Float[np.ndarray, "item slot"]]
    residual: _Items  # the variance about that form


def over_effects(
    integral: Integral, function: Callable[[Slots], _Items], owner: _Owner
) -> Averages:
    """By quadrature, or else from two points on each axis of a unit's covariance."""
    found = Averages({}, {}, {}, {})
    local, mode = integral.local, integral.mode
    if integral.nodes is not None:
        count = _NODES if local.binding.steps is None else _OPEN_NODES
        nodes, level = Integral(local, mode, count).nodes, local.shared_levels()
        assert nodes is not None and level is not None
        slots = nodes.points @ mode.reach.T
        weights = nodes.weights_of(level[owner])
        values = [function(x[:, None]) for x in slots]
        away = slots[:, owner] - (weights * slots[:, owner]).sum(axis=0)
        spread = (weights * away**2).sum(axis=0)
        for name in values[0]:
            own = np.where(weights > 0, [x[name] for x in values], 0)
            mean = found.mean[name] = (weights * own).sum(axis=0)
            found.variance[name] = (weights * (own - mean) ** 2).sum(axis=0)
            slope = (weights * (own - mean) * away).sum(axis=0) / np.maximum(spread, 1e-300)
            found.slopes[name] = slope[:, None]
            found.residual[name] = np.maximum(found.variance[name] - slope**2 * spread, 0)
        return found

    centre, roots = (mode.reach @ integral.mean).reshape(mode.slots.shape), integral.roots
    middle = function(centre)
    sides = [
        [function(centre + x * axis) for x in (_REACH, -_REACH)] for axis in roots.T.swapaxes(1, 2)
    ]
    inverse = np.linalg.pinv(roots, rcond=1e-7)[owner]
    for name, here in middle.items():
        ahead, behind = (np.array([pair[i][name] for pair in sides]) for i in (0, 1))
        first, second = (ahead - behind) / (2 * _REACH), (ahead + behind - 2 * here) / _REACH**2
        found.mean[name] = here + second.sum(axis=0) / 2
        found.slopes[name] = np.einsum("ai,ias->is", first, inverse)
        found.residual[name] = (second**2).sum(axis=0) / 2
        found.variance[name] = (first**2).sum(axis=0) + found.residual[name]
    return found


def loadings(integral: Integral, found: Averages, name: str, owner: _Owner, weights: Any) -> Any:
    """How weighted sums of a quantity depend on the draws."""
    slopes, reach = np.nan_to_num(found.slopes[name]), integral.mode.reach
    by_item = runs_matrix(slopes, owner, reach.shape[0])
    return sparse.csr_array(sparse.csr_array(weights) @ by_item @ reach)


def spreads(
    integral: Integral, found: Averages, name: str, owner: _Owner, weights: Any
) -> tuple[Float[np.ndarray, " sum"], Float[np.ndarray, " sum"]]:
    """What the effects give to each weighted sum: variance, and covariance with the first."""
    linear = loadings(integral, found, name, owner, weights)
    own, shared = independent_spreads(weights, np.nan_to_num(found.residual[name]))
    if integral.nodes is not None:
        points, chance = integral.nodes
        spread = (chance * (points - integral.mean) ** 2).sum(axis=0)
        variance, with_first = independent_spreads(linear, spread)
        return own + variance, shared + with_first
    solve, lot = integral.mode.precision.solve, max(_MOST_CELLS // linear.shape[1], 1)
    lots = (linear[i : i + lot].toarray().T for i in range(0, linear.shape[0], lot))
    variance = np.concatenate([(x * solve(x)).sum(axis=0) for x in lots])
    return own + variance, shared + (linear @ solve(linear[[0]].toarray().T))[:, 0]
