"""Coordinates without limits for the coefficients that are free, and the prior on them.

They are the standardised coordinates of a fit, bent near each limit by a soft wall. Away from a
wall nothing is bent, so a posterior that is nearly normal stays so.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._bayes.priors import Piece, Priors
from jaxmix._likelihood.coefficients import Coefficients

_Data = Array | np.ndarray
_FAR = 1e20  # infinity would give gradients of NaN


class Space(eqx.Module):
    """The map from a point to the coefficients. `xp` is NumPy or JAX's."""

    base: Float[_Data, " coef"]
    basis: Float[_Data, "coef free"]
    inverse: Float[_Data, "coef coef"]
    limits: Float[_Data, "2 coef"]
    softness: Float[_Data, " coef"]
    pieces: tuple[Piece, ...]
    # `inverse` times `base` and `basis`. With a covariate like the year, float32 cannot do that.
    origin: Float[_Data, " coef"]
    axes: Float[_Data, "coef free"]

    @classmethod
    def of(cls, coefficients: Coefficients, priors: Priors, held: Mapping[int, float]) -> "Space":
        transform = coefficients.transform
        base = transform @ coefficients.moved(np.zeros(len(transform)), held)
        basis = transform @ coefficients.free(held)
        base[list(held)], basis[list(held)] = list(held.values()), 0
        limits = priors.limits.clip(-_FAR, _FAR)
        softness = np.minimum(0.1 * np.linalg.norm(transform, axis=1), np.ptp(limits, axis=0) / 4)
        inverse = coefficients.inverse
        return cls(
            base, basis, inverse, limits, softness, priors.pieces, inverse @ base, inverse @ basis
        )

    @classmethod
    def plain(cls, pieces: tuple[Piece, ...]) -> "Space":
        """For parameters that are neither standardised nor held, and have a piece each."""
        limits = np.concatenate([x.limits() for x in pieces], axis=1).clip(-_FAR, _FAR)
        softness, same = np.minimum(0.1, np.ptp(limits, axis=0) / 4), np.eye(len(pieces))
        return cls(0 * softness, same, same, limits, softness, pieces, 0 * softness, same)

    @property
    def walled(self) -> np.ndarray:
        """The coefficients that have a limit."""
        return np.asarray((np.abs(self.limits) < _FAR).any(axis=0))

    def _beyond(self, xp: Any, point: Any) -> tuple[Any, Any, Any]:
        straight = self.base + self.basis @ point
        below, above = self.limits[0] - straight, straight - self.limits[1]
        return straight, *(xp.logaddexp(0, x / self.softness) for x in (below, above))

    def coef(self, xp: Any, point: Any) -> Any:
        """The user's coefficients."""
        straight, below, above = self._beyond(xp, point)
        return xp.clip(straight + self.softness * (below - above), self.limits[0], self.limits[1])

    def theta(self, xp: Any, point: Any) -> Any:
        """The standardised ones."""
        if point.dtype == np.float64:
            return self.inverse @ self.coef(xp, point)
        _, below, above = self._beyond(xp, point)
        return self.origin + self.axes @ point + self.inverse @ (self.softness * (below - above))

    def log_prior(self, point: Float[Array, " free"]) -> Float[Array, ""]:
        """The log density of a point, up to a constant."""
        (_, below, above), coef = self._beyond(jnp, point), self.coef(jnp, point)
        return sum((x.log_density(coef) for x in self.pieces), -(below + above).sum())

    def near(self, theta: np.ndarray) -> Float[np.ndarray, " free"]:
        """A point within the limits that is close to `theta`."""
        inner = self.limits + np.outer([1, -1], self.softness)
        coef = np.linalg.solve(self.inverse, theta).clip(*inner)
        return np.linalg.lstsq(self.inverse @ self.basis, self.inverse @ (coef - self.base))[0]
