"""Detection functions of distance, and their integrals over bands.

Distances are in units of the farthest one. A band is integrated by Gauss-Legendre rules that are
placed where the function has its mass, so a scale far from the band's width loses no digits.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._kernels.curvature import shielded
from jaxmix._kernels.special import log_one_minus_exp, once

_Any = Float[Array, "..."]
# Sets of nodes, each with their weights times g in some unit; and the log of that unit.
_Rules = tuple[list[tuple[_Any, _Any]], _Any]

KEYS = ("half_normal", "hazard_rate", "exponential", "uniform")
SERIES = ("cosine", "polynomial", "hermite")

_FOLDS = 36.0  # a function is left out from where it has fallen by this many factors of e
_LOG_SCALE_LIMIT, _LOG_SHAPE_LIMIT = 35.0, 12.0
# In units of shape * log(r / scale): where the hazard rate leaves 1, and where its rules meet.
_HAZARD_JOINTS = (-3.6, 0.0, 5.0)


def _terms(series: str, orders: tuple[int, ...], x: _Any) -> list[_Any]:
    def term(order: int) -> _Any:
        if series == "cosine":
            return jnp.cos(order * np.pi * x)
        if series == "polynomial":
            return x**order
        powers = np.polynomial.hermite_e.herme2poly([0] * order + [1])
        return jnp.polyval(jnp.asarray(powers[::-1], x.dtype), x)

    return [term(order) for order in orders]


class Adjustment(NamedTuple):
    """The factor 1 + sum of weight * term, scaled to be 1 at distance zero."""

    series: str
    orders: tuple[int, ...]
    weights: Float[Array, "order row"]

    def __call__(self, r: Float[Array, " cell #row"]) -> Float[Array, "cell row"]:
        return self.of(_terms(self.series, self.orders, r))

    def of(self, terms: Sequence[Float[Array, " cell #row"]]) -> Float[Array, "cell row"]:
        """The factor for these values of the terms, or its mean for their means."""
        weights = self.weights.reshape(len(self.orders), 1, -1)
        zero = jnp.zeros((1, 1), weights.dtype)

        def factor(values: Sequence[_Any]) -> _Any:
            return sum((w * x for w, x in zip(weights, values, strict=True)), 1 + zero)

        return factor(terms) / factor(_terms(self.series, self.orders, zero))


class Curve(NamedTuple):
    """A detection function for each row. Its arrays broadcast against (cell, row)."""

    key: str
    log_scale: _Any
    log_shape: _Any | None = None
    adjustment: Adjustment | None = None

    def parameters(self) -> tuple[_Any, _Any]:
        log_scale = jnp.clip(self.log_scale, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
        log_shape = 0 * log_scale if self.log_shape is None else self.log_shape
        return log_scale, jnp.exp(jnp.clip(log_shape, -_LOG_SHAPE_LIMIT, _LOG_SHAPE_LIMIT))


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
    series, orders = ("", ()) if curve.adjustment is None else curve.adjustment[:2]
    logs = [x for x in (curve.log_scale, curve.log_shape) if x is not None]
    inputs = jnp.stack(jnp.broadcast_arrays(*logs))
    of_key = functools.partial(_of_key, curve.key, series, orders, points)
    log_whole, *means = jnp.unstack(shielded(of_key, inputs, (lower, upper)))
    return log_whole + (0 if curve.adjustment is None else jnp.log(curve.adjustment.of(means)))


def _of_key(
    key: str, series: str, orders: tuple[int, ...], points: bool, inputs: Array, edges: tuple
) -> Float[Array, "_ cell row"]:
    """The log of the key function's integral, and then the mean of each term under it."""
    lower, upper, *logs = (x[..., None] for x in (*edges, *jnp.unstack(inputs)))
    if key == "hazard_rate":
        curve = Curve(key, logs[0], logs[1])
        rules, log_unit = _hazard_rules(curve, lower, upper, points, bool(orders))
    else:
        rules, log_unit = _plain_rules(Curve(key, logs[0]), lower, upper)
    sums = []
    for r, weighted in rules:
        mass = weighted * r if points else weighted
        sums.append(
            [x.sum(axis=-1) for x in (mass, *(mass * y for y in _terms(series, orders, r)))]
        )
    whole, *parts = (functools.reduce(jnp.add, x) for x in zip(*sums, strict=True))
    return jnp.stack([log_unit[..., 0] + jnp.log(once(whole)), *(x / whole for x in parts)])


def _nodes(size: int, *joints: _Any) -> tuple[_Any, _Any]:
    """Gauss-Legendre nodes and weights for so many points between each joint and the next.

    They lie along the last axis, which a CPU sums in vector code.
    """
    shape, pieces = (*[1] * (joints[0].ndim - 1), -1), len(joints) - 1
    x, w = (
        np.tile(values, pieces).astype(joints[0].dtype).reshape(shape)
        for values in np.polynomial.legendre.leggauss(size)
    )
    piece, (start, end) = np.arange(pieces).repeat(size).reshape(shape), joints[:2]
    for i in range(1, pieces):
        start, end = (
            jnp.where(piece == i, joints[i], start),
            jnp.where(piece == i, joints[i + 1], end),
        )
    return start + (end - start) * ((x + 1) / 2), (end - start) * (w / 2)


def _plain_rules(curve: Curve, lower: _Any, upper: _Any) -> _Rules:
    log_scale, _ = curve.parameters()
    scale = jax.lax.stop_gradient(jnp.exp(log_scale))
    reach = {"exponential": _FOLDS * scale, "uniform": 0 * scale + 1}.get(curve.key)
    if reach is None:
        room = 2 * _FOLDS * scale**2
        reach = room / (jnp.sqrt(lower**2 + room) + lower)
    length = jnp.minimum(upper - lower, reach)
    step, weight = _nodes(24, 0 * length, length)
    r, fall = lower + step, step * jnp.exp(-log_scale)
    if curve.key == "half_normal":
        fall = fall * (r + lower) * jnp.exp(-log_scale) / 2
    return [(r, weight * jnp.exp(-fall * (curve.key != "uniform")))], log_key(curve, lower)


def _log_hazard(r: _Any, log_scale: _Any, shape: _Any) -> _Any:
    return shape * (log_scale - jnp.log(jnp.where(r > 0, r, 1)))


def _hazard_rules(curve: Curve, lower: _Any, upper: _Any, points: bool, adjusted: bool) -> _Rules:
    """One rule on the shoulder, and three in log r on its edge and its tail."""
    log_scale, shape = curve.parameters()
    centre, steep = jax.lax.stop_gradient((log_scale, shape))
    top = jnp.log(upper)
    # Nearer than this lies 1e-11 of the area, which shrinks twice as fast around a point.
    bottom = jnp.maximum(jnp.log(lower), jnp.minimum(centre, top) - 25 / (1 + points))
    joints = [jnp.clip(centre + u / steep, bottom, top) for u in _HAZARD_JOINTS]
    joints.append(jnp.minimum(joints[-1] + _FOLDS / jnp.maximum(steep - 2, 1e-3), top))

    # Far out in the tail g is the hazard itself, which is measured from the band's inner edge.
    log_unit = jnp.minimum(steep * (centre - joints[0]), 0)
    log_r, weight = _nodes(32 if adjusted else 16, *joints)
    r, log_relative = jnp.exp(log_r), jnp.minimum(shape * (log_scale - log_r) - log_unit, 4)
    weighted = weight * r * _hazard_chance(log_relative, jnp.exp(log_unit))
    edge = jnp.where(joints[0] > jnp.log(lower), jnp.exp(joints[0]), lower)
    return [_nodes(24 if adjusted else 1, lower + 0 * edge, edge), (r, weighted)], log_unit


@jax.custom_jvp
def _hazard_chance(log_relative: _Any, unit: _Any) -> _Any:
    """1 - exp(-hazard), where it and the hazard are in some constant unit."""
    relative = jnp.exp(log_relative)
    hazard = jnp.maximum(relative * unit, jnp.finfo(relative.dtype).eps ** 2)
    return relative * -jnp.expm1(-hazard) / hazard


@_hazard_chance.defjvp
def _hazard_chance_jvp(primals: tuple, tangents: tuple) -> tuple[_Any, _Any]:
    log_relative, unit = primals
    slope = jnp.exp(log_relative - jnp.exp(log_relative) * unit)
    return _hazard_chance(*primals), slope * tangents[0]
