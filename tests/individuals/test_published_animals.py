"""Real surveys against the values that other software prints. Tolerances are their last digits."""

import numpy as np
import pandas as pd
import pytest
from individuals import animal_twins
from individuals.animals import conditional
from numpy.testing import assert_allclose

import jaxmix as jm


@pytest.mark.parametrize(
    ("formula", "deviance", "total"),
    [
        ("~ weight + male + adult", 289.74, 39.85),
        ("~ occasion + weight + male + adult", 279.10, 39.66),
        ("~ occasion + recapture + weight + male + adult", 274.66, 47.14),
        ("~ occasion + recapture", 296.36, 46.48),
    ],
)
def test_deer_mice_as_in_vgam(real_data, formula, deviance, total):
    fit = conditional(jm.CaptureHistory(formula), jm.read_detections(real_data / "deer_mice.csv"))
    # The deviances are twice a log-likelihood that was rounded to two decimals.
    assert_allclose([-2 * fit.loglik, fit.total().estimate], [deviance, total], atol=0.01)


def test_tennessee_warblers_as_in_detect(real_data):
    path = real_data / "alberta_removal.csv"
    counts = jm.read_counts(path, count="tennessee_warbler", cell="interval")
    plain = conditional(jm.Removal(durations=[3, 2, 5]), counts)
    assert_allclose([plain.coef.iloc[0], plain.se.iloc[0]], [-0.8547, 0.0174], atol=5e-5)
    for part, printed in [
        (jm.Removal("~ day", durations=[3, 2, 5]), [0.0784, -2.0910]),
        (jm.Removal(durations=[3, 2, 5], classes=2, fixed_p=1), [-1.7146, 0.0742]),
    ]:
        fit = conditional(part, counts)
        # The printed values are not quite at the maximum, but within 1% of a standard error.
        assert (abs(fit.coef - printed) < 0.01 * fit.se).all()
        there = conditional(part, counts, fixed=dict(zip(fit.coef.index, printed, strict=True)))
        assert 0 < fit.loglik - there.loglik < 1e-4


def test_savannah_sparrows_as_in_distance(real_data):
    path, cut = real_data / "savannah_sparrow.csv", 51.025
    birds = jm.read_detections(path)
    fit = conditional(jm.Distance(truncation=cut, unit="m"), birds)
    density, chance = fit.density(per="ha"), fit.chance_seen()
    assert_allclose(density.estimate, 2.674, atol=5e-4)
    assert_allclose(chance.estimate, 0.3211, atol=5e-5)

    # Distance takes the information from the squares of the scores, and not from the Hessian.
    twin = animal_twins.distances(pd.read_csv(path).query("distance <= @cut"), cut)
    (scores,) = animal_twins.slopes(lambda at: twin(at)[0], fit.coef)
    from_curve = (density.estimate * chance.se / chance.estimate) ** 2
    swapped = from_curve / (fit.se.iloc[0] ** 2 * (scores @ scores))
    assert_allclose(np.sqrt(density.se**2 - from_curve + swapped), 0.263, atol=5e-4)

    cosine = conditional(jm.Distance(key="uniform", truncation=cut, adjustment="cosine"), birds)
    assert_allclose(cosine.aic, 2023.178, atol=5e-4)


def test_amakihi_as_in_distance(real_data):
    birds = jm.read_detections(real_data / "amakihi.csv")
    fits = [
        conditional(jm.Distance(formula, "hazard_rate", truncation=85), birds)
        for formula in ("~ observer", "~ observer + minutes")
    ]
    assert_allclose(jm.compare(fits).sort_index()["aic"], [11368.20, 11365.96], atol=5e-3)
