"""Each option of the protocols, and each kind of gap in their counts, against the twin."""

import numpy as np
import pandas as pd
import protocol_twins as twin
import pytest
from protocols import cases
from protocols.cases import BREAKS, Survey, counting, on

import jaxmix as jm

# Both sides sum the same terms, so only rounding and the twin's quadrature set them apart.
SAME = {"rel": 1e-10}
_RING, _TIMES = (10.0, 20.0, 45.0, 80.0), (3.0, 2.0, 5.0)
_TIMED = jm.DistanceRemoval(
    jm.Distance("~ wind", "exponential", "line", BREAKS),
    jm.Removal("~ effort", durations=_TIMES),
    availability="~ 1",
)
_PIECES = twin.Distance(BREAKS, "exponential", "line"), twin.Removal(3, durations=_TIMES)
_TIMED_GROUPS = {
    "detection": on("wind", 3.9, -0.2),
    "removal": on("effort", -1.5, 0.3),
    "availability": 1.0,
}


def adjusted(key, transect, adjustment, weights, **groups):
    options = {"adjustment": adjustment, "orders": tuple(weights)}
    return counting(
        jm.Distance("~ 1", key, transect, BREAKS, **options),
        twin.Distance(BREAKS, key, transect, **options),
        adjustment={f"{adjustment}_{order}": weight for order, weight in weights.items()},
        **groups,
    )


OPTIONS = {
    "durations, covariate by pass, availability": counting(
        jm.Removal("~ effort", durations=_TIMES, availability="~ wind"),
        twin.Removal(3, durations=_TIMES),
        detection=on("effort", -1.6, 0.4),
        availability=on("wind", 0.7, -0.6),
    ),
    "one class at a known rate": counting(
        jm.Removal(durations=_TIMES, classes=2, fixed_p=0.4, share="~ wind"),
        twin.Removal(3, durations=_TIMES, classes=2, fixed_p=0.4),
        detection=-2.2,
        share=on("wind", 0.3, 0.5),
    ),
    "one class always found": counting(
        jm.Removal("~ occasion", classes=2, fixed_p=1.0),
        twin.Removal(3, classes=2, fixed_p=1.0),
        detection={"1": -0.9, "occasion[T.2]": 0.4, "occasion[T.3]": -0.3},
        share=0.6,
    ),
    "occasion, recapture, three classes": counting(
        jm.CaptureHistory("~ occasion + recapture + latent_class + effort", 3, share="~ wind"),
        twin.CaptureHistory(3, classes=3),
        detection={"1": -1.2, "occasion[T.2]": 0.4, "occasion[T.3]": -0.3, "recapture": 0.6}
        | {"latent_class[T.2]": 0.8, "latent_class[T.3]": 2.0, "effort": 0.3},
        share={"latent_class[2]": 0.2, "latent_class[3]": -0.5}
        | {"latent_class[2]:wind": 0.4, "latent_class[3]:wind": -0.3},
    ),
    "five occasions, of which some histories never occur": counting(
        jm.CaptureHistory("~ recapture"), twin.CaptureHistory(5), detection=on("recapture", -1, 0.7)
    ),
    "observers who swap roles": counting(
        jm.DependentObservers("~ observer"),
        twin.DependentObservers(),
        detection=on("observer[T.b]", 0.6, -0.9),
    ),
    "first break above zero, shape by covariate": counting(
        jm.Distance("~ 1", "hazard_rate", "point", _RING, shape="~ wind", availability="~ 1"),
        twin.Distance(_RING, "hazard_rate"),
        detection=3.8,
        shape=on("wind", 1.0, 0.4),
        availability=1.2,
    ),
    "cosines on the uniform key": adjusted("uniform", "line", "cosine", {1: 0.6, 2: 0.1}),
    "hermite on the half-normal": adjusted(
        "half_normal", "point", "hermite", {4: 0.1}, detection=3.9
    ),
    "polynomial on the hazard rate": adjusted(
        "hazard_rate", "line", "polynomial", {4: -0.5}, detection=3.7, shape=0.9
    ),
    "bands by intervals": counting(_TIMED, twin.DistanceRemoval(*_PIECES), **_TIMED_GROUPS),
    "margins of bands and intervals": counting(_TIMED, twin.Margins(*_PIECES), **_TIMED_GROUPS),
}


def expected(survey):
    return pytest.approx(survey.twin().loglik(survey.values), **SAME)


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_gives_the_likelihood_of_the_twin(name):
    survey = Survey(OPTIONS[name], log_mean=1.8)
    table = survey.table()
    if "history" in table:
        table = table[(table["count"] != 0) | ~table.duplicated(["site", "visit"])]
    assert survey.loglik(table) == expected(survey)


@pytest.mark.parametrize("kind", [None, "Exponential"])
def test_passes_that_were_not_made_are_no_zeros(kind):
    survey = Survey(OPTIONS["durations, covariate by pass, availability"], kind=kind, **cases.TINY)
    survey.y[4:9, 2] = survey.y[6:8, 1] = np.nan
    assert survey.loglik(survey.table().dropna(subset="count")) == expected(survey)


@pytest.mark.parametrize("detection", ["Removal", "CaptureHistory", "Distance", "DistanceRemoval"])
def test_a_missing_cell_is_the_sum_over_every_count_that_it_might_have_had(detection):
    survey = Survey(detection)
    chances = []
    for count in range(25):  # the last has a chance below 1e-20
        survey.y[0, 1] = count
        chances.append(np.exp(survey.twin().loglik(survey.values)))
    survey.y[0, 1] = np.nan
    with pytest.warns(jm.DataWarning, match="among those missed.*'s00'"):
        assert survey.loglik() == pytest.approx(np.log(sum(chances)), **SAME)


def test_abundance_along_a_line_is_in_proportion_to_its_length():
    part = jm.Distance(transect="line", breaks=_RING, length="length")
    lines = counting(part, twin.Distance(_RING, transect="line"), detection=3.7)
    survey = Survey(lines, per="length", log_mean=0.3)
    assert survey.loglik() == expected(survey)


def test_truncation_leaves_the_far_bands_out():
    wider = jm.Distance("~ wind", breaks=(*BREAKS, 150.0), truncation=80.0)
    survey = Survey(cases.Counting(wider, twin.Distance(BREAKS), cases.DETECTIONS["Distance"].coef))
    table = survey.table()
    far = table[table["band"] == 1].assign(band=4)
    assert far["count"].sum() > 0
    assert survey.loglik(pd.concat([table, far])) == expected(survey)


@pytest.mark.parametrize(
    ("detection", "initial", "kind", "column", "steps"),
    [
        ("Binomial", "PoissonMixture", None, "walked", None),
        ("PresenceAbsence", "ZeroInflatedNegativeBinomial", None, "length", None),
        ("Binomial", "Poisson", "NoTrend", "length", None),
        ("Distance", "Poisson", "Ricker", "walked", {"generations": 2, "start": "first_visit"}),
    ],
)
def test_coverage_thins_abundance_once_for_all_of_a_periods_visits(
    detection, initial, kind, column, steps
):
    survey = Survey(detection, initial, kind, coverage=column, steps=steps, **cases.TINY)
    assert survey.loglik() == expected(survey)
