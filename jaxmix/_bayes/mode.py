"""The posterior's mode and its curvature, from which the chains set out."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmix._bayes.priors import Priors
from jaxmix._bayes.space import Space
from jaxmix._compile import compiled, flattened
from jaxmix._errors import ModelError
from jaxmix._hardware import cluster
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Vector
from jaxmix._likelihood.engine import Engine
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._likelihood.secant import Secant
from jaxmix._optimise.search import Summit, climb

_WIDEST_SD, _SPREAD_SD = 2.0, 0.3
# Another mode matters if it holds this share of the mass, and lies so many SDs away.
_RIVAL_SHARE, _RIVAL_DISTANCE = 0.05, 6.0


class Centre(NamedTuple):
    """A normal form of the coefficients' posterior."""

    space: Space
    point: Float[np.ndarray, " free"]
    root: Float[np.ndarray, "free free"]
    rival: Vector | None = None  # the coefficients at a distant mode that holds real mass

    def in_common(self) -> "Centre":
        """In a cluster, that of the first process, as all chains learn from each other's draws."""
        # A user's distribution may not survive a pickle.
        bare = self._replace(space=dataclasses.replace(self.space, pieces=()))
        first = cluster.of_first("centre", bare)
        return first._replace(space=dataclasses.replace(first.space, pieces=self.space.pieces))


@functools.partial(compiled, tuning="tiny")
def _chained(space: Space, point: Any, gradient: Any, hessian: Any) -> tuple[Any, Any, Any]:
    """The log prior, and the posterior's derivatives in a point from the likelihood's in theta."""

    def local(at: Any) -> Any:
        move = (theta := space.theta(jnp, at)) - jax.lax.stop_gradient(theta)
        return gradient @ move + move @ hessian @ move / 2 + space.log_prior(at)

    def slope(at: Any) -> tuple[Any, Any]:
        value, found = jax.value_and_grad(local)(at)
        return found, (value, found)

    bends, rest = jax.jacfwd(slope, has_aux=True)(point)
    return *rest, bends


def _climb(engine: Engine, space: Space, start: np.ndarray, known: list[Summit]) -> Summit:
    free, argument = np.eye(len(start)), flattened(space)
    if isinstance(engine, MixedEngine):
        ascent, flat = engine.marginal.ascent(), np.zeros_like(space.inverse)

        def sloped(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = ascent(space.theta(np, point))
            prior, gradient, _ = _chained(argument, point, gradient, flat)
            return value + float(prior), np.asarray(gradient)

        return climb(Secant(sloped, free, central=False), start, free, trusting=True)
    likelihood = engine.objective()

    def objective(point: Any) -> tuple[Any, Any, Any]:
        value, *slopes = likelihood(space.theta(np, np.asarray(point)))
        prior, slope, bends = _chained(argument, np.asarray(point), *map(np.asarray, slopes))
        return float(value) + float(prior), slope, bends

    return climb(objective, start, free, known=known, trusting=True)


def _root(summit: Summit) -> np.ndarray:
    sizes, axes = np.linalg.eigh(np.nan_to_num(summit.information))
    return np.asarray(axes / np.sqrt(np.maximum(np.abs(sizes), _WIDEST_SD**-2)))


def _highest(engine: Engine, space: Space, starts: list[Vector]) -> Centre:
    found: list[Summit] = []
    for start in starts:
        found.append(_climb(engine, space, space.near(start), found))
    if not (found := [x for x in found if np.isfinite(x.loglik)]):
        raise ModelError(
            "The posterior cannot be computed at the starting values. Check `priors`, `fixed` and "
            "any offsets: coefficients are on the link scale, unless a prior is `Natural`."
        )
    masses = np.array([x.loglik + np.linalg.slogdet(_root(x))[1] for x in found])
    best = found[int(masses.argmax())]
    classes = any(getattr(x, "classes", 1) > 1 for x in engine.binding.model._all_parts())
    rivals = [
        space.coef(np, x.theta)
        for x, mass in zip(found, masses, strict=True)
        if x.settled and not classes and mass > masses.max() + np.log(_RIVAL_SHARE)
        if np.linalg.norm(np.linalg.solve(_root(best), x.theta - best.theta)) > _RIVAL_DISTANCE
    ]
    if space.walled.any():
        # A wall as soft as the posterior is wide neither stops a chain short nor bends it far off.
        sd, theta = np.linalg.norm(space.basis @ _root(best), axis=1), space.theta(np, best.theta)
        softness = np.where(space.walled, np.minimum(sd / 2, np.ptp(space.limits, axis=0) / 4), 1)
        again = dataclasses.replace(space, softness=softness)
        if np.isfinite((summit := _climb(engine, again, again.near(theta), [])).loglik):
            space, best = again, summit
    return Centre(space, best.theta, _root(best), rivals[0] if rivals else None)


def find(
    binding: Binding,
    bound: int | None,
    priors: Priors,
    held: Mapping[int, float],
    starts: list[Vector],
) -> Centre:
    """The mode, with any random effects integrated out by Laplace's method.

    In an open model that would take as long as the warm-up, which is left to find the spreads.
    """
    coefficients = binding.coefficients
    space, size = Space.of(coefficients, priors, held), coefficients.n_fixed
    if not coefficients.effects:
        return _highest(engine_for(binding, bound, repeated=False), space, starts)
    if binding.steps is None:
        return _highest(engine_for(binding, bound, nodes=1), space, starts)
    plain, fixed = binding.without_effects(), {i: x for i, x in held.items() if i < size}
    theta, covariance = starts[0].copy(), _SPREAD_SD**2 * np.eye(len(starts[0]))
    if len(fixed) < size:
        found = find(plain, bound, priors.only(size), fixed, [x[:size] for x in starts])
        moves = found.space.inverse @ found.space.basis @ found.root
        theta[:size], covariance[:size, :size] = found.space.theta(np, found.point), moves @ moves.T
        softness = np.append(found.space.softness, space.softness[size:])
        space = dataclasses.replace(space, softness=softness)
    free = coefficients.free(held)
    return Centre(space, space.near(theta), np.linalg.cholesky(free.T @ covariance @ free))
