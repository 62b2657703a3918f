"""An N-mixture model as the chains need it: its effects' coordinates, and its bounds on N."""

import contextlib
import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxmix import _batches
from jaxmix._bayes.chains import teams
from jaxmix._bayes.mode import Centre
from jaxmix._bayes.nuts import Team, Trace
from jaxmix._bayes.space import Space
from jaxmix._bayes.target import Follower, Linear, Target
from jaxmix._compile import Tuning, doubled, flattened, placed
from jaxmix._errors import ModelError
from jaxmix._hardware import devices, memory
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import REAL_MASS
from jaxmix._likelihood.mixed.marginal import Marginal, surface_for
from jaxmix._likelihood.surface import Pure

_ROOM = 1.25
_SMALL = 1 << 20  # the bytes of a target whose gradient gains nothing from a second core


class Run(NamedTuple):
    """The draws, by chain, with the likelihood on the bounds that they were made on."""

    trace: Trace
    step: float
    pure: Pure
    single: bool  # whether the chains ran in float32


def mean_loss(trace: Trace) -> float:
    """The share of the posterior that the bounds on N cut off."""
    return float(np.minimum(np.nan_to_num(trace.lost, nan=1), 1).mean())


def _closed_tuning(target: Target) -> Tuning:
    return "small" if memory.stored_bytes(target) < _SMALL else "usual"


def compiling(
    binding: Binding, bound: int | None, space: Space, chains: int
) -> contextlib.AbstractContextManager[None]:
    """Compile the sampler beside other work, where its shapes do not wait on the mode."""
    fixed = binding.steps is None and not binding.coefficients.effects
    if not (fixed and _batches.has_cores() and (own := teams(chains))):
        return contextlib.nullcontext()
    pure, form = surface_for(binding, bound).pure(), Linear.of(binding.coefficients)
    size = space.basis.shape[1]
    target = Target(pure, form, space, np.zeros(size), np.eye(size), None, np.zeros(pure.units))
    return Team(0, own[0], 0.8, _closed_tuning(target)).compiling(flattened(placed(target)), size)


class MixtureGuide:
    """A `Guide` for a bound model. It works in float64, even if the chains are to be `single`."""

    def __init__(self, binding: Binding, bound: int | None, centre: Centre, single: bool) -> None:
        self._coefficients, self._surface = binding.coefficients, surface_for(binding, bound)
        self._marginal = Marginal(binding, bound, 1) if binding.coefficients.effects else None
        self.n_draws = binding.coefficients.n_draws
        self.is_open = binding.steps is not None
        form, theta = Linear.of(binding.coefficients), centre.space.theta(np, centre.point)
        follower = self._follower(theta, form)
        if self._marginal is not None and follower is None:
            raise ModelError(
                "The random effects have no most probable values at the start. Check `priors` and "
                "`fixed`: an SD is given as its log, unless its prior is `Natural`."
            )
        draws = None if follower is None else np.asarray(follower.mean)
        self._surface.cover([eta := binding.coefficients.linear(theta, draws)])
        pure = self._surface.pure(_ROOM)
        baseline = np.nan_to_num(self._surface(eta).by_unit) if single else np.zeros(pure.units)
        self.target = Target(pure, form, *centre[:3], follower, baseline)

    def tuning(self, chains: int) -> Tuning:
        if not self.is_open:
            return _closed_tuning(self.target)
        # Chains that fill the cores each keep to one.
        return "small products" if chains >= devices.cores() else "products"

    def _follower(self, theta: np.ndarray, form: Linear) -> Follower | None:
        with doubled():
            integral = None if self._marginal is None else self._marginal.at(theta)
            return None if integral is None else Follower.of(integral, form)

    def followed(self, target: Target) -> Target:
        follower = self._follower(target.space.theta(np, target.centre), target.form)
        return dataclasses.replace(target, follower=follower or target.follower)

    def widened(self, target: Target, trace: Trace, only_if_real: bool = False) -> Target | None:
        """The likelihood on wider bounds, if the worst draws need them and can have them."""
        lost = np.nan_to_num(trace.lost, nan=1).ravel()
        if mean_loss(trace) < REAL_MASS / (1 if only_if_real else 10):
            return None
        # The draws that lose most may all do so at one site, so some others join them.
        worst = [*np.argsort(-lost)[:4], *np.linspace(0, len(lost) - 1, 4).astype(int)]
        places = [np.unravel_index(i, trace.lost.shape) for i in worst]
        linear, inverse = self._coefficients.linear, self._coefficients.inverse
        with doubled():
            self._surface.cover([linear(inverse @ trace.coef[x], trace.draws[x]) for x in places])
            pure = self._surface.pure(1.0)
        return None if eqx.tree_equal(pure, target.pure) else dataclasses.replace(target, pure=pure)
