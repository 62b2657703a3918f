"""Random effects and the sampler's likelihood, by every route that a sum over N can take."""

import dataclasses

import jax
import numpy as np
import pytest
import surveys
from protocols import cases
from scipy import special, stats

import jaxmix as jm
from jaxmix._likelihood.bind import bind
from jaxmix._likelihood.mixed.marginal import surface_for


@pytest.mark.parametrize(
    ("detection", "initial", "dynamics", "coverage", "group"),
    [
        ("PresenceAbsence", "ZeroInflatedPoisson", None, None, "abundance"),
        ("BetaBinomial", "Poisson", None, None, "detection"),
        ("DistanceRemoval", "NegativeBinomial", None, "length", "detection"),
        ("CaptureHistory", "PoissonMixture", None, None, "abundance"),
        ("Removal", "Poisson", "NoTrend", "length", "abundance"),
    ],
)
def test_an_effect_is_integrated_as_the_twin_on_a_grid(
    detection, initial, dynamics, coverage, group
):
    shape, bound = (6, 2 if dynamics else 1, 2), 31 if dynamics else None
    survey = cases.Survey(detection, initial, dynamics, coverage=coverage, shape=shape, bound=31)
    survey.visits["half"] = half = (survey.visits["site"] > "s02").astype(int)
    z, moved = np.linspace(-6, 6, 49), np.array(list(survey.coef)) == f"{group}[Intercept]"
    expected = 0
    for own in (half == 0, half == 1):
        twin = survey.twin(bound or 90, survey.visits[own], survey.y[own])
        each = [twin.loglik(survey.values + 0.2 * x * moved) for x in z]
        expected += special.logsumexp(each + stats.norm.logpdf(z)) + np.log(0.25)

    plain = "~ wind" if group == "detection" else "~ elev"
    part = jax.tree.map(
        lambda x: f"{x} + (1 | half)" if x == plain else x, getattr(survey.model, group)
    )
    model = dataclasses.replace(survey.model, **{group: part})
    coef = survey.coef | {f"{group}[log_sd|half]": np.log(0.2)}
    found = jm.loglik(model, survey.read(), coef, max_abundance=bound)
    # Quadrature is refined to 1e-4, and on posteriors this near to normal it does far better.
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["Poisson", "ZeroInflatedNegativeBinomial", "PoissonMixture"])
def test_the_sum_without_a_loop_matches_the_twin_on_large_counts(kind):
    coef = surveys.TRUTH[kind] | {"abundance[Intercept]": 3.0}
    frame = surveys.survey(kind, sites=12, coef=coef)
    twin, values = surveys.twin(kind, frame, bound=3000), np.array(list(coef.values()))
    with jax.enable_x64(True):
        binding = bind(surveys.model(kind), jm.read_counts(frame))
        surface, coefficients = surface_for(binding, None), binding.coefficients
        assert surface.pure().likelihood.blocks.strips is not None
        theta, step = coefficients.inverse @ values, np.linspace(1, 2, len(values)) * 1e-5
        found = surface(eta := coefficients.linear(theta))
        moved = coefficients.linear(coefficients.inverse @ (values + step))
    assert found.by_unit.sum() == pytest.approx(twin.loglik(values), rel=1e-10)
    change = sum(found.slopes[name] @ (moved[name] - eta[name]) for name in eta)
    expected = (twin.loglik(values + step) - twin.loglik(values - step)) / 2
    assert change == pytest.approx(expected, rel=1e-5)
