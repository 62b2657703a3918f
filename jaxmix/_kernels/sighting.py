"""Detection functions of distance, and their integrals over bands.

Distances are in units of the farthest one. A band is integrated by Gauss-Legendre rules that are
placed where the function has its mass, so a scale far from the band's width loses no digits.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._kernels.special import log_one_minus_exp

_Any = Float[Array, "..."]

KEYS = ("half_normal", "hazard_rate", "exponential", "uniform")
SERIES = ("cosine", "polynomial", "hermite")

_FOLDS = 36.0  # a function is left out from where it has fallen by this many factors of e
_LOG_SCALE_LIMIT, _LOG_SHAPE_LIMIT = 35.0, 12.0
# In units of shape * log(r / scale): where the hazard rate leaves 1, and where its rules meet.
_HAZARD_JOINTS = (-3.6, 0.0, 5.0)


class Curve(NamedTuple):
    """A detection function for each row. Its arrays broadcast against (cell, row)."""

    key: str
    log_scale: _Any
    log_shape: _Any | None
    adjustment: Callable[[_Any], _Any] | None  # a factor that is 1 at distance zero

    def parameters(self) -> tuple[_Any, _Any]:
        log_scale = jnp.clip(self.log_scale, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
        log_shape = 0 * log_scale if self.log_shape is None else self.log_shape
        return log_scale, jnp.exp(jnp.clip(log_shape, -_LOG_SHAPE_LIMIT, _LOG_SHAPE_LIMIT))


def adjustment(
    series: str, orders: tuple[int, ...], weights: Float[Array, "order row"]
) -> Callable[[_Any], _Any]:
    """The factor 1 + sum of weight * term, scaled to be 1 at distance zero."""

    def term(order: int, x: _Any) -> _Any:
        if series == "cosine":
            return jnp.cos(order * np.pi * x)
        if series == "polynomial":
            return x**order
        powers = np.polynomial.hermite_e.herme2poly([0] * order + [1])
        return jnp.polyval(jnp.asarray(powers[::-1], x.dtype), x)

    def factor(x: _Any) -> _Any:
        rows = weights.reshape(len(orders), *[1] * (x.ndim - 1), -1)
        return sum((w * term(j, x) for j, w in zip(orders, rows, strict=True)), jnp.ones_like(x))

    return lambda x: factor(x) / factor(jnp.zeros((1,) * x.ndim, x.dtype))


def log_key(curve: Curve, r: _Any) -> _Any:
    """The log of the key function, without any adjustment."""
    log_scale, shape = curve.parameters()
    if curve.key == "hazard_rate":
        log_hazard = jnp.where(r > 0, _log_hazard(r, log_scale, shape), -_HAZARD_JOINTS[0])
        steady = log_one_minus_exp(-jnp.exp(jnp.clip(log_hazard, -_FOLDS, -_HAZARD_JOINTS[0])))
        return jnp.where(log_hazard < -_FOLDS, log_hazard, steady)
    scaled = r * jnp.exp(-log_scale)
    return {"half_normal": -(scaled**2) / 2, "exponential": -scaled}.get(curve.key, 0 * scaled)


def log_chance(curve: Curve, r: _Any) -> _Any:
    """log g(r)."""
    plain = log_key(curve, r)
    return plain if curve.adjustment is None else plain + jnp.log(curve.adjustment(r))


def log_integral(curve: Curve, lower: _Any, upper: _Any, points: bool) -> _Any:
    """The log of the integral over a band of g(r) along a line, or of r g(r) around a point."""
    log_scale, _ = curve.parameters()
    if curve.key == "half_normal" and points and curve.adjustment is None:
        fall = (upper - lower) * (upper + lower) * jnp.exp(-2 * log_scale) / 2
        return 2 * log_scale + log_key(curve, lower) + log_one_minus_exp(-fall)
    if curve.key == "hazard_rate":
        r, weighted, log_unit = _hazard_rule(curve, lower, upper, points)
    else:
        r, weighted, log_unit = _plain_rule(curve, lower, upper)
    if points:
        weighted = weighted * r
    if curve.adjustment is not None:
        weighted = weighted * curve.adjustment(r)
    return log_unit + jnp.log(weighted.sum(axis=0))


def _nodes(size: int, start: _Any, length: _Any) -> tuple[_Any, _Any]:
    """Gauss-Legendre nodes and weights, along a new first axis."""
    x, w = (
        values.astype(length.dtype).reshape(-1, *[1] * length.ndim)
        for values in np.polynomial.legendre.leggauss(size)
    )
    return start[None] + length[None] * ((x + 1) / 2), length[None] * (w / 2)


def _plain_rule(curve: Curve, lower: _Any, upper: _Any) -> tuple[_Any, _Any, _Any]:
    """Nodes, their weights times g in some unit, and the log of that unit."""
    log_scale, _ = curve.parameters()
    scale = jax.lax.stop_gradient(jnp.exp(log_scale))
    reach = {"exponential": _FOLDS * scale, "uniform": 0 * scale + 1}.get(curve.key)
    if reach is None:
        room = 2 * _FOLDS * scale**2
        reach = room / (jnp.sqrt(lower**2 + room) + lower)
    length = jnp.minimum(upper - lower, reach)
    step, weight = _nodes(24, 0 * length, length)
    r = lower[None] + step
    fall = step * jnp.exp(-log_scale)[None]
    if curve.key == "half_normal":
        fall = fall * (r + lower[None]) * jnp.exp(-log_scale)[None] / 2
    return r, weight * jnp.exp(-fall * (curve.key != "uniform")), log_key(curve, lower)


def _log_hazard(r: _Any, log_scale: _Any, shape: _Any) -> _Any:
    return shape * (log_scale - jnp.log(jnp.where(r > 0, r, 1)))


def _hazard_rule(curve: Curve, lower: _Any, upper: _Any, points: bool) -> tuple[_Any, _Any, _Any]:
    """As `_plain_rule`: one rule on the shoulder, and three in log r on its edge and its tail."""
    log_scale, shape = curve.parameters()
    centre, steep = jax.lax.stop_gradient((log_scale, shape))
    top = jnp.log(upper)
    # Nearer than this lies 1e-11 of the area, which shrinks twice as fast around a point.
    bottom = jnp.maximum(jnp.log(lower), jnp.minimum(centre, top) - 25 / (1 + points))
    joints = [jnp.clip(centre + u / steep, bottom, top) for u in _HAZARD_JOINTS]
    joints.append(jnp.minimum(joints[-1] + _FOLDS / jnp.maximum(steep - 2, 1e-3), top))

    size = 16 if curve.adjustment is None else 32
    pieces = [_nodes(size, a, b - a) for a, b in itertools.pairwise(joints)]
    log_r, weight = (jnp.concatenate(parts) for parts in zip(*pieces, strict=True))
    # Far out in the tail g is the hazard itself, which is measured from the band's inner edge.
    log_unit = jnp.minimum(steep * (centre - joints[0]), 0)
    relative = jnp.exp(jnp.minimum(shape[None] * (log_scale[None] - log_r) - log_unit[None], 4))
    hazard = jnp.maximum(relative * jnp.exp(log_unit)[None], jnp.finfo(relative.dtype).eps ** 2)
    r = jnp.exp(log_r)
    weighted = weight * r * relative * -jnp.expm1(-hazard) / hazard

    shoulder = jnp.where(joints[0] > jnp.log(lower), jnp.exp(joints[0]) - lower, 0)
    near, flat = _nodes(1 if curve.adjustment is None else 24, lower + 0 * shoulder, shoulder)
    return jnp.concatenate([near, r]), jnp.concatenate([flat, weighted]), log_unit
