"""What is said of models that the animals cannot support, and of fits that cannot be compared."""

import numpy as np
import pandas as pd
import pytest
from individuals.animals import caught, conditional, sighted, tallied
from numpy.testing import assert_allclose

import jaxmix as jm

TWO = tallied(h10=30, h01=12, h11=40)
TABLE = caught()
BIRDS = jm.read_detections(sighted())


def measured(distances):
    return jm.read_detections(pd.DataFrame({"distance": distances}))


def troubled(status, message, detection, data):
    with pytest.warns(jm.FitWarning, match=message):
        fit = conditional(detection, data)
    assert fit.status == status
    return fit


@pytest.mark.parametrize(
    ("detection", "data", "message"),
    [
        (
            jm.CaptureHistory("~ latent_class", classes=2),
            TWO,
            "2 occasions or observers.*asks for 3",
        ),
        (jm.Removal(), tallied(h1=9), "1 interval, the counts can determine nothing"),
        (jm.DependentObservers("~ occasion"), TWO, "do not swap roles"),
        (jm.Distance(breaks=[0, 100]), BIRDS, "1 distance band.*more bands"),
    ],
)
def test_a_model_that_asks_too_much_says_why(detection, data, message):
    troubled("unidentifiable", message, detection, data)


def test_a_covariate_by_occasion_makes_the_occasions_differ():
    table = TWO.to_frame().assign(**{"hours.1": 1.0, "hours.2": 2.0})
    fit = conditional(jm.CaptureHistory("~ hours"), jm.read_detections(table, count="count"))
    assert_allclose(fit.total().estimate, 70 * 52 / 40, rtol=1e-6)


def test_observers_who_swap_roles_are_not_told_that_they_do_not():
    table = pd.DataFrame({"history": ["10", "01", "10"], "n": [30, 12, 40]})
    table = table.assign(**{"who.1": list("aab"), "who.2": list("bba")})
    data = jm.read_detections(table, count="n")
    fit = troubled("boundary", "goes to 1 where who is 'b'", jm.DependentObservers("~ who"), data)
    assert_allclose(fit.total().estimate, 82)


def test_one_level_that_cannot_be_identified_is_enough():
    # Four pairings give four numbers for four observers, but c and d have only one between them.
    table = pd.DataFrame({"history": ["10", "01"] * 4, "n": [30, 9, 40, 8, 25, 6, 20, 5]})
    table = table.assign(**{"who.1": list("aabbaacc"), "who.2": list("bbaaaadd")})
    data = jm.read_detections(table, count="n")
    troubled("unidentifiable", "do not swap roles", jm.DependentObservers("~ who"), data)


def test_no_recaptures_leave_abundance_unbounded():
    fit = troubled("unbounded", "goes to 0", jm.CaptureHistory(), tallied(h10=30, h01=12))
    with pytest.raises(jm.ModelError, match="unbounded"):
        fit.total()


def test_a_species_without_recaptures_is_named():
    rare = pd.DataFrame({"history": ["10000", "00100"], "species": "owl", "site": 1})
    data = jm.read_detections(pd.concat([TABLE[TABLE["species"] == "jay"], rare]))
    troubled("unbounded", "species is 'owl'.*sharing", jm.CaptureHistory("~ species"), data)


def test_when_every_animal_is_always_found_the_count_is_the_estimate():
    fit = troubled("boundary", "goes to 1", jm.CaptureHistory(), tallied(h11=7))
    assert_allclose(fit.total().estimate, 7)


def test_distances_that_all_crowd_at_zero_are_unbounded():
    for part, distances in [({"truncation": 9}, [0.0] * 3), ({"breaks": [0, 5, 9]}, [1.0, 2.0])]:
        troubled("unbounded", "crowd", jm.Distance(**part), measured(distances))


@pytest.mark.parametrize("key", ["half_normal", "hazard_rate"])
def test_distances_that_do_not_fall_off_are_a_boundary(key):
    data = measured(np.linspace(0.1, 1, 50) ** 0.5)
    fit = troubled("boundary", "uniform key", jm.Distance(key=key), data)
    assert_allclose(fit.total().estimate, 50, rtol=1e-6)


@pytest.mark.parametrize("history", ["01x", "0110", "000"])
def test_a_malformed_history_names_its_row(history):
    with pytest.raises(jm.DataError, match="row 3"):
        jm.read_detections(pd.DataFrame({"history": ["001", "110", history, "011"]}))


def test_options_may_be_numpy_scalars():
    given = jm.CaptureHistory(classes=np.int64(2), fixed_p=np.float64(0.5))
    assert repr(given) == repr(jm.CaptureHistory(classes=2, fixed_p=0.5))


def test_the_same_animals_compare_however_they_were_read():
    merged = TABLE.groupby("history").size().rename("n").reset_index()
    readings = [
        jm.read_detections(TABLE),
        jm.read_detections(TABLE[::-1]),
        jm.read_detections(merged, count="n"),
    ]
    fits = [conditional(jm.CaptureHistory(), data) for data in readings]
    fits.append(conditional(jm.CaptureHistory("~ species"), readings[0]))
    table = jm.compare(fits, criterion="aicc").sort_index()
    k, size = np.array([1, 1, 1, 2]), len(TABLE)
    aicc = 2 * k * size / (size - k - 1) - 2 * np.array([fit.loglik for fit in fits])
    support = np.exp((aicc.min() - aicc) / 2)
    assert_allclose(table["weight"], support / support.sum())


def test_likelihoods_of_different_things_are_not_compared():
    animals = jm.read_detections(TABLE)
    whole = conditional(jm.CaptureHistory(), animals)
    exact = conditional(jm.Distance(truncation=80), BIRDS)
    banded = conditional(jm.Distance(breaks=[0, 30, 80], truncation=80), BIRDS)
    nudged = jm.read_detections(sighted().eval("distance = distance - 1e-3 * (distance < 50)"))
    pairs = [
        (whole, jm.Removal(), animals, "different cells"),
        (whole, jm.CaptureHistory(), animals.to_counts(), "single animals and of their tallies"),
        (whole, jm.CaptureHistory(), jm.read_detections(TABLE[1:]), "different counts"),
        (exact, jm.Distance(truncation=70), BIRDS, "breaks or truncations"),
        (exact, jm.Distance(truncation=80), nudged, "different counts"),
        (exact, banded.model.detection, BIRDS, "breaks or truncations"),
        (banded, jm.Distance(breaks=[0, 40, 80], truncation=80), BIRDS, "breaks or truncations"),
    ]
    for fit, part, data, message in pairs:
        with pytest.raises(jm.ModelError, match=message):
            jm.compare([fit, conditional(part, data)])


def test_different_animals_that_look_alike_are_not_compared():
    table = pd.concat([TABLE[:1], TABLE], ignore_index=True)
    table = table.assign(
        a=table["mass"].mask(table.index == 0), b=table["mass"].mask(table.index == 1)
    )
    data = jm.read_detections(table)
    with pytest.warns(jm.DataWarning):
        fits = [conditional(jm.CaptureHistory(formula), data) for formula in ("~ a", "~ b")]
    with pytest.raises(jm.ModelError, match="different counts"):
        jm.compare(fits)
