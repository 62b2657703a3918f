"""`sample`: the posterior of any model, with N summed out."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmix._arguments import checked_seed, whole_number
from jaxmix._bayes import mode
from jaxmix._bayes import priors as prior_terms
from jaxmix._bayes.chains import Chains, Settings
from jaxmix._bayes.guide import MixtureGuide, Run, compiling, mean_loss
from jaxmix._bayes.ordering import in_order
from jaxmix._bayes.posterior import Posterior
from jaxmix._bayes.space import Space
from jaxmix._compile import doubled, verb
from jaxmix._data import Counts, Detections
from jaxmix._errors import ModelError, SamplingWarning, TruncationWarning, warn
from jaxmix._hardware import cluster
from jaxmix._hardware.likeness import by_name
from jaxmix._hardware.settings import Precision, single
from jaxmix._inference.maximise import check_scale
from jaxmix._inference.progress import Counter
from jaxmix._inference.starts import starts
from jaxmix._likelihood import engine_for
from jaxmix._likelihood.bind import bind, check_arguments
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import REAL_MASS
from jaxmix._likelihood.mixed.marginal import surface_for
from jaxmix._likelihood.reach import remedy
from jaxmix._parts import Model

_CHECKED_DRAWS = 40


@verb
def sample(
    model: Model,
    data: Counts | Detections,
    *,
    seed: int,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_abundance: int | None = None,
    target_accept: float = 0.8,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Posterior:
    """Draw from a model's posterior with NUTS, started and preconditioned from its mode.

    Args:
        model: The model's parts.
        data: Counts from `read_counts`, or animals from `read_detections`.
        seed: The same seed gives the same draws.
        chains: How many chains to run, side by side.
        draws: How many draws to keep from each.
        warmup: How many iterations each makes first: 200 by default, or 400 with random effects.
        priors: NumPyro distributions on the link scale, by coefficient or by group. Wrap one in
            `Natural` to put it on the quantity itself. The rest get weakly informative defaults.
        fixed: Coefficients to hold at the given values, on the link scale.
        max_abundance: As in `fit`. By default any bound is widened until it holds across the draws.
        target_accept: The acceptance rate to tune for. A higher one removes divergences.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: As in `fit`.

    Returns:
        A `Posterior`. If its draws cannot be trusted, a `SamplingWarning` says why.
    """
    options = chains, draws, warmup, priors, fixed, max_abundance, target_accept
    binding, terms, held, settings = prepared(model, data, seed, *options)
    posterior = sampled(binding, terms, held, max_abundance, settings, progress)
    if not posterior.converged:
        warn(posterior.message, SamplingWarning)
    if posterior.lost_mass > REAL_MASS:
        advice = (
            f"{remedy(binding, max_abundance).capitalize()}."
            if max_abundance is not None
            else "The counts hardly limit abundance, so give it or detection a firmer prior."
        )
        warn(
            f"The bound of {posterior.max_abundance} on abundance cuts off real probability: "
            f"{posterior.lost_mass:.2%} of the mass of N over all sites, on average over the "
            f"draws. The posterior depends on it. {advice}",
            TruncationWarning,
        )
    return posterior


def prepared(
    model: Model,
    data: Counts | Detections,
    seed: Any,
    chains: Any,
    draws: Any,
    warmup: Any,
    priors: Any,
    fixed: Any,
    max_abundance: Any,
    target_accept: Any,
) -> tuple[Binding, prior_terms.Priors, dict[int, float], Settings]:
    """The arguments of `sample`, checked."""
    check_arguments(model, data)
    if len(list(model.detection._choices())) > 1:
        raise ModelError(
            "sample does not choose an adjustment's terms. Give Distance its `orders`, as `fit` "
            "chose them."
        )
    binding = bind(model, data)
    settings = checked(
        bool(binding.coefficients.effects), seed, chains, draws, warmup, target_accept
    )
    held = binding.coefficients.read(fixed, "fixed")
    terms = prior_terms.read(binding.coefficients, priors, held, starts(binding)[0])
    surface_for(binding, max_abundance)
    cluster.require_same(priors=by_name(priors), fixed=by_name(held), **settings._asdict())
    return binding, terms, held, settings


def checked(
    has_effects: bool, seed: Any, chains: Any, draws: Any, warmup: Any, acceptance: Any
) -> Settings:
    """A user's settings."""
    if not isinstance(acceptance, float | np.floating) or not 0.5 <= acceptance < 1:
        raise ModelError(f"target_accept must lie from 0.5 to below 1, but it is {acceptance!r}.")
    usual = 400 if has_effects else 200
    return Settings(
        checked_seed(seed),
        whole_number("chains", chains, 1, 256),
        whole_number("draws", draws, 10),
        usual if warmup is None else whole_number("warmup", warmup, 0),
        float(acceptance),
    )


def sampled(
    binding: Binding,
    priors: prior_terms.Priors,
    held: Mapping[int, float],
    bound: int | None,
    settings: Settings,
    progress: bool | None,
    ordered: bool = True,
) -> Posterior:
    """`sample` on checked arguments, without its warnings. A mixture's classes may be `ordered`."""
    coefficients = binding.coefficients
    if len(held) == len(coefficients.names):
        raise ModelError("Every coefficient is fixed, so there is nothing to sample. Use `fit`.")
    settings.require_room(len(coefficients.names), coefficients.n_draws)
    points = [coefficients.moved(x, held) for x in starts(binding)]
    check_scale(binding, points[0], "fixed")
    with Counter(
        progress, settings.chains * (settings.warmup + settings.draws), "Sampling"
    ) as tick:
        tick(0)
        space, rough = Space.of(coefficients, priors, held), single()
        with compiling(binding, bound, space, settings.chains), doubled():
            centre = mode.find(binding, bound, priors, held, points).in_common()
            guide = MixtureGuide(binding, bound, centre, rough)
        run = _run(guide, settings, tick)
    if ordered:
        run = run._replace(trace=run.trace._replace(coef=in_order(binding, priors, run.trace.coef)))
    lost = mean_loss(run.trace)
    if bound is not None and binding.steps is None:
        lost = max(lost, _closed_loss(binding, bound, run.trace))
    return Posterior(binding, run, priors.texts, settings.seed, bound, lost, centre.rival)


def _run(guide: MixtureGuide, settings: Settings, tick: Counter) -> Run:
    """The draws, which are made in float64 wherever float32 is too rough for them."""
    chains = Chains(guide, settings, tick)
    found = chains.run() if not single() or chains.is_steady() else None
    # An open model's paths can be too unlikely for float32, which a chain meets as a wall.
    if found is None or (single() and guide.is_open and found[0].diverging.any()):
        tick(0 if found is None else -settings.chains * (settings.warmup + settings.draws))
        with doubled():
            return _run(guide, settings, tick)
    trace, step, target = found
    level = target.baseline.sum()
    trace = trace._replace(potential=trace.potential - level, energy=trace.energy - level)
    if single():
        coef = np.apply_along_axis(functools.partial(target.space.coef, np), 2, trace.point)
        trace = trace._replace(coef=coef, draws=trace.draws.astype(np.float32))
    return Run(trace, step, target.pure, single())


def _closed_loss(binding: Binding, bound: int, trace: Any) -> float:
    """What a user's bound cuts off a closed model's sums, at some of the draws."""
    coef, draws = (x.reshape(x.shape[0] * x.shape[1], -1) for x in (trace.coef, trace.draws))
    found = []
    for i in np.linspace(0, len(coef) - 1, _CHECKED_DRAWS).astype(int):
        theta = binding.coefficients.inverse @ coef[i]
        engine: Any = engine_for(binding.given(theta, draws[i]), bound)
        found.append(min(np.nansum(engine.losses(theta[: binding.coefficients.n_fixed])), 1))
    return float(np.mean(found))
