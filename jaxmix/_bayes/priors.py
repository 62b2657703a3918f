"""Priors: a user's, by coefficient or by group, and the defaults for the rest."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._errors import ModelError, listing, suggestion
from jaxmix._likelihood.coefficients import Coefficients, Predictor, Vector
from jaxmix._likelihood.mixed.terms import Spread
from jaxmix._parts import Link

# The default SD of a predictor's mean, and of its change over one SD of any covariate.
_LOG_SD, _LOGIT_SD, _STEP_SD = 2.0, 1.5, 0.5
_BY_DEFAULT = ", by default"
_EXAMPLE = "{'detection[Intercept]': numpyro.distributions.Normal(0, 1)}"


@final
@dataclasses.dataclass(frozen=True)
class Natural:
    """A prior on a mean, rate, probability, SD or correlation itself, and not on its link.

    Args:
        distribution: A NumPyro distribution, as in `Natural(dist.Uniform(0, 200))`.
    """

    distribution: Any


class Piece(eqx.Module):
    """A distribution for some coefficients, after the inverse of a link or after whitening."""

    distribution: Any
    support: Float[Array | np.ndarray, "2 own"]
    positions: tuple[int, ...] = eqx.field(static=True)
    link: Link = eqx.field(static=True)
    mean: Float[Array | np.ndarray, " own"] | None = None
    whitening: Float[Array | np.ndarray, "own own"] | None = None

    def log_density(self, coef: Float[Array, " coef"]) -> Float[Array, ""]:
        """The log density of the coefficients, up to a constant."""
        x = coef[np.array(self.positions)]
        if self.whitening is not None and self.mean is not None:
            x = self.whitening @ (x - self.mean)
        value, log_slope = _natural(self.link, x)
        value = jnp.clip(value, self.support[0], self.support[1])
        with jax.numpy_rank_promotion("allow"):
            return self.distribution.log_prob(value).sum() + log_slope.sum()  # type: ignore[no-any-return]

    def limits(self) -> Float[np.ndarray, "2 own"]:
        """The least and the most that the coefficients can be."""
        ends = self.link.inverse(np.array([-np.inf, np.inf]))
        with np.errstate(divide="ignore"):
            return np.asarray(self.link.of(np.clip(np.asarray(self.support), *ends)))

    def draw(self, key: Array, count: int) -> Float[np.ndarray, "draw own"]:
        """Draws of the coefficients; NaN where the link has no such value."""
        whole = self.distribution
        whole = whole if whole.event_shape else whole.expand((len(self.positions),))
        with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
            x = self.link.of(np.asarray(whole.sample(key, (count,))))
        if self.whitening is not None:
            x = self.mean + np.linalg.solve(self.whitening, x.T).T
        return np.asarray(x)


def _natural(link: Link, x: Array) -> tuple[Array, Array]:
    """The inverse of a link, and the log of its slope."""
    if link is Link.LOG:
        return jnp.exp(x), x
    if link is Link.LOGIT:
        return jax.nn.sigmoid(x), -jax.nn.softplus(x) - jax.nn.softplus(-x)
    if link is Link.CLOGLOG:
        return -jnp.expm1(-jnp.exp(x)), x - jnp.exp(x)
    if link is Link.ATANH:
        return jnp.tanh(x), -jax.nn.softplus(2 * x) - jax.nn.softplus(-2 * x)
    return x, 0 * x


class Priors(NamedTuple):
    """A prior for every coefficient that is not held."""

    pieces: tuple[Piece, ...]
    texts: dict[int, str]
    limits: Float[np.ndarray, "2 coef"]

    def is_default(self, position: int) -> bool:
        """Whether the user has neither given a coefficient a prior nor held it."""
        return self.texts[position].endswith(_BY_DEFAULT)

    def only(self, size: int) -> "Priors":
        """Those of the first so many coefficients."""
        pieces = tuple(x for x in self.pieces if max(x.positions) < size)
        return Priors(pieces, self.texts, self.limits[:, :size])

    def draw(self, seed: int, count: int) -> Float[np.ndarray, "draw coef"]:
        """Draws of the coefficients within their limits."""
        found = np.zeros((count, self.limits.shape[1]))
        for i, piece in enumerate(self.pieces):
            at = list(piece.positions)
            try:
                x = piece.draw(jax.random.fold_in(jax.random.key(seed), i), 20 * count + 100)
            except NotImplementedError:
                x = np.zeros((0, len(at)))
            x = x[((x > self.limits[0, at]) & (x < self.limits[1, at])).all(axis=1)]
            if len(x) < count:
                raise ModelError(f"Too few valid values can be drawn from {self.texts[at[0]]}.")
            found[:, at] = x[:count]
        return found


def read(
    coefficients: Coefficients, given: Any, held: Mapping[int, float], start: Vector
) -> Priors:
    """A user's priors, with the defaults for the rest. Those on a log are centred on `start`."""
    pieces, texts = list[Piece](), {i: f"fixed at {x:g}" for i, x in held.items()}
    for key, positions in _claims(coefficients, given, held).items():
        pieces.append(_piece(coefficients, key, positions, given[key]))
        texts |= dict.fromkeys(positions, prior_text(given[key]))
    for p in coefficients.predictors.values():
        if rest := [i for i in range(p.span.start, p.span.stop) if i not in texts]:
            piece, each = _default(p, rest, start)
            pieces, texts = [*pieces, piece], texts | each
    spreads = [x for effect in coefficients.effects for x in effect.spreads]
    for position, spread in enumerate(spreads, coefficients.n_fixed):
        if position not in texts:
            prior = _for_spread(spread)
            pieces.append(_piece(coefficients, coefficients.names[position], [position], prior))
            texts[position] = f"{prior_text(prior)}{_BY_DEFAULT}"
    limits = np.outer([-np.inf, np.inf], np.ones(len(coefficients.names)))
    for piece in pieces:
        limits[:, list(piece.positions)] = piece.limits()
    for position, ceiling in coefficients.ceilings.items():
        limits[1, position] = np.inf if position in held else min(limits[1, position], ceiling)
    for position in np.flatnonzero(~(limits[0] < limits[1])).tolist():
        raise ModelError(
            f"The prior {texts[position]} allows no value that {coefficients.names[position]!r} "
            "can take."
        )
    return Priors(tuple(pieces), texts, limits)


def _claims(coefficients: Coefficients, given: Any, held: Any) -> dict[str, list[int]]:
    """The coefficients that each of a user's keys stands for. A name comes before its group."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"priors takes a mapping such as {_EXAMPLE}, not a {type(given).__name__}."
        )
    names, groups, claims = coefficients.names, coefficients.predictors, {}
    for key in given:
        if key not in names and key not in groups:
            raise ModelError(
                f"priors names {key!r}, which is no coefficient or group of this model. "
                f"{suggestion(key, [*groups, *names])}"
            )
        own = range(len(names))[groups[key].span] if key in groups else [names.index(key)]
        claims[key] = [i for i in own if i not in held and (key in names or names[i] not in given)]
        if not claims[key]:
            spreads = [repr(x) for x in names[coefficients.n_fixed :] if x.startswith(f"{key}[")]
            raise ModelError(
                f"The prior for {key!r} has no coefficient that is neither fixed nor given its "
                f"own.{f' Name {listing(spreads)} in full.' * bool(spreads)}"
            )
    return claims


def _piece(coefficients: Coefficients, key: str, positions: list[int], prior: Any) -> Piece:
    link = _link(coefficients, positions) if isinstance(prior, Natural) else Link.IDENTITY
    return piece_of(key, coefficients.names, positions, prior, link)


def piece_of(key: str, names: Sequence[str], positions: list[int], prior: Any, link: Link) -> Piece:
    """A user's prior for some coefficients, checked. Their `link` matters if it is `Natural`."""
    from numpyro.distributions import Distribution, constraints

    distribution = prior.distribution if isinstance(prior, Natural) else prior
    if not isinstance(distribution, Distribution):
        raise ModelError(
            f"The prior for {key!r} must be a NumPyro distribution, as in {_EXAMPLE}, but it is "
            f"{distribution!r}."
        )
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    ends = [getattr(support, f"{end}_bound", None) for end in ("lower", "upper")]
    bounded = any(x is not None for x in ends)
    if support.is_discrete or not (bounded or isinstance(support, type(constraints.real))):
        raise ModelError(
            f"The prior for {key!r} must be continuous, on the line or an interval of it, and "
            f"{type(distribution).__name__} is not. To hold a coefficient, use `fixed`."
        )
    shape, size = distribution.batch_shape + distribution.event_shape, len(positions)
    if shape != (size,) and (distribution.event_shape or shape not in ((), (1,))):
        own = listing([repr(names[i]) for i in positions])
        raise ModelError(f"The prior for {key!r} has the shape {shape}, but it is for {own}.")
    limits = np.array(
        [
            np.broadcast_to(side * np.inf if x is None else x, size)
            for side, x in zip((-1, 1), ends, strict=True)
        ],
        dtype=float,
    )
    link = link if isinstance(prior, Natural) else Link.IDENTITY
    return Piece(jax.tree.map(_in_float64, distribution), limits, tuple(positions), link)


def _in_float64(leaf: Any) -> Any:
    return np.asarray(leaf, dtype=float) if np.asarray(leaf).dtype.kind in "fi" else leaf


def _link(coefficients: Coefficients, positions: list[int]) -> Link:
    """The link of coefficients that are each the value of a quantity, and not a change in it."""
    p = next(p for p in coefficients.everything if p.span.stop > positions[0])
    for position in positions:
        if "Intercept" in p.terms and p.terms[position - p.span.start] != "Intercept":
            raise ModelError(
                f"{coefficients.names[position]!r} is a change in {p.group.meaning}, and has no "
                f"natural scale. Give Natural to '{p.group.name}[Intercept]', and a plain "
                "distribution to the rest."
            )
    # The coefficient of coverage is alpha itself.
    return p.group.link if p.group.ceiling is None else Link.IDENTITY


def _default(p: Predictor, positions: list[int], start: Vector) -> tuple[Piece, dict[int, str]]:
    """Independent normals on the standardised columns, so a covariate's units do not matter."""
    from numpyro.distributions import Normal

    link, centre = p.group.link, np.zeros(len(p.terms))
    sd = _LOGIT_SD if link is Link.LOGIT else _STEP_SD if link is Link.IDENTITY else _LOG_SD
    if link in (Link.LOG, Link.CLOGLOG) and p.group.ceiling is None and p.used.any():
        # These have the user's units, so only the data can say roughly where they lie.
        level = (start[p.span] @ p.columns)[p.used].mean()
        centre = level * p.columns[:, p.used].mean(axis=1)
    rows = p.transform[[i - p.span.start for i in positions]]
    lengths, mean = np.linalg.norm(rows, axis=1), rows @ centre
    lower = np.linalg.qr((rows / lengths[:, None]).T)[1].T
    whitening, support = np.linalg.inv(lower) / (sd * lengths), np.outer([-1, 1], mean * 0 + np.inf)
    unit = jax.tree.map(_in_float64, Normal(0.0, 1.0))
    texts = {
        i: f"Normal({m:.3g}, {sd * x:.3g}){_BY_DEFAULT}"
        for i, m, x in zip(positions, mean.round(12) + 0, lengths, strict=True)
    }
    return Piece(unit, support, tuple(positions), Link.IDENTITY, mean, whitening), texts


def _for_spread(spread: Spread) -> Any:
    from numpyro.distributions import HalfNormal, Normal

    if spread.kind == "sd":
        return Natural(HalfNormal(5 * math.exp(spread.unit + spread.start)))
    # For a correlation this is close to the LKJ distribution with a shape of 2.
    return Normal(spread.unit + spread.start, 0.6 if spread.kind == "cor" else 1.0)


def prior_text(prior: Any) -> str:
    """A prior as a summary shows it."""
    if isinstance(prior, Natural):
        return f"{prior_text(prior.distribution)} on the natural scale"
    values = [getattr(prior, name, None) for name in prior.arg_constraints]
    if type(prior).__name__ == "Uniform":
        values = [prior.low, prior.high]
    plain = all(x is not None and np.size(x) == 1 for x in values)
    shown = ", ".join(f"{np.asarray(x).item():.3g}" for x in values) if plain else "..."
    return f"{type(prior).__name__}({shown})"
