"""The jackknife and Chao's estimators, against published results and simulations."""

import functools
import itertools
import math

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix._data import read_detections
from jaxmix._estimators import chao, jackknife, lee_chao

mth = functools.partial(chao, model="Mth")
ESTIMATORS = [jackknife, chao, mth, lee_chao]


def spelled(seen):
    return ["".join(map(str, row)) for row in seen[seen.any(axis=1)].astype(int)]


def detections(histories, **columns):
    return read_detections({"history": histories, **columns}, history="history")


def caught(random, animals=400, occasions=6, by_occasion=1.0, after=1.0):
    """Animals whose chances are Beta(3, 7): a mean of 0.3 and a CV of 0.46."""
    chance = random.beta(3, 7, (animals, 1)) * by_occasion * np.ones(occasions)
    seen = np.zeros((animals, occasions), dtype=bool)
    for j in range(occasions):
        seen[:, j] = random.random(animals) < chance[:, j] * np.where(seen.any(axis=1), after, 1)
    return seen


def test_the_cottontails_give_the_published_estimates(real_data):
    rabbits = read_detections(real_data / "cottontail.csv", history="history")
    # Burnham & Overton (1979), whose last digits are off by one from exact arithmetic
    found = [jackknife(rabbits, order).estimate for order in range(1, 6)]
    np.testing.assert_allclose(found, [116.6, 141.5, 158.6, 170.3, 176.5], rtol=1e-3)
    # R's wiqid, which follows CAPTURE but rounds the test's critical value to 3.84
    found = jackknife(rabbits)
    assert [found.estimate, found.lower, found.upper] == pytest.approx(
        [143.874, 112.911, 200.811], abs=0.02
    )
    assert "between orders 2 and 3" in found.note
    assert chao(rabbits).estimate == pytest.approx(76 + 43**2 / 32)


def test_the_deer_mice_give_the_estimates_in_the_guide_to_care_2(real_data):
    mice = read_detections(real_data / "deer_mice.csv", history="history")
    for found, size, se in [
        (jackknife(mice, 1), 45.5, 3.71),
        (jackknife(mice, 2), 48.3, 5.68),
        (mth(mice), 43.6, 3.77),
        (mth(mice, estimator=2), 42.5, 3.45),
    ]:
        assert found.estimate == pytest.approx(size, abs=0.05)
        assert found.se == pytest.approx(se, abs=0.005)
    found = lee_chao(mice)
    assert found.estimate == pytest.approx(50.5, abs=0.05) and "CV 0.60" in found.note


@pytest.mark.parametrize("order", range(1, 6))
def test_the_jackknife_is_that_of_leaving_occasions_out(order):
    seen = caught(np.random.default_rng(1), 1000, occasions=7, by_occasion=0.4)
    expected = 0
    for out in range(order + 1):
        subsets = itertools.combinations(range(7), 7 - out)
        mean = np.mean([seen[:, subset].any(axis=1).sum() for subset in subsets])
        expected += (-1) ** out * math.comb(order, out) * (7 - out) ** order * mean
    found = jackknife(detections(spelled(seen)), order)
    assert found.estimate == pytest.approx(expected / math.factorial(order))


def test_chao_uses_the_bias_corrected_form_when_none_was_seen_twice():
    found = chao(detections(["100", "010", "001", "100", "111"]))
    assert found.estimate == 5 + 4 * 3 / 2 and "bias-corrected" in found.note
    assert found.se**2 == pytest.approx(6 + 4 * 49 / 4 - 4**4 / 44)


def test_the_three_coverages_follow_their_formulas():
    seen = caught(np.random.default_rng(2))
    f, n = np.bincount(seen.sum(axis=1)), seen.sum(axis=0)
    pairs = sum(a * b for a, b in itertools.permutations(n, 2))
    for number, missed in enumerate(np.cumsum([f[1], -2 * f[2] / 5, 6 * f[3] / 20]), 1):
        coverage = 1 - missed / n.sum()
        alike = f[1:].sum() / coverage
        cv2 = alike * sum(k * (k - 1) * f[k] for k in range(len(f))) / pairs - 1
        found = mth(detections(spelled(seen)), estimator=number)
        assert found.estimate == pytest.approx(alike + f[1] * cv2 / coverage)


@pytest.mark.parametrize(
    ("estimator", "design"),
    [
        (functools.partial(jackknife, order=1), {}),
        (chao, {}),
        (mth, {"by_occasion": np.array([0.5, 1.2, 0.7, 1.2, 1.0, 0.6])}),
        (lee_chao, {"after": 0.4, "animals": 2000}),
    ],
)
def test_simulated_estimates_are_near_the_truth_and_vary_as_their_errors_say(estimator, design):
    random = np.random.default_rng(3)
    samples = [spelled(caught(random, **design)) for _ in range(100)]
    run = np.repeat(np.arange(100), [len(sample) for sample in samples])
    table = estimator(detections(np.concatenate(samples), run=run), by="run")
    truth = design.get("animals", 400)
    assert table["seen"].mean() < 0.85 * truth
    assert table["estimate"].mean() == pytest.approx(truth, rel=0.09)
    assert table["se"].mean() == pytest.approx(table["estimate"].std(), rel=0.25)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_frequencies_and_levels_give_what_single_animals_do(estimator):
    random = np.random.default_rng(4)
    wrens, owls = spelled(caught(random)), spelled(caught(random, 90))
    table = pd.DataFrame({"history": wrens + owls, "site": "wren"})
    table.loc[len(wrens) :, "site"] = "owl"
    table = table.value_counts().reset_index(name="n").assign(species=lambda x: x["site"])
    data = read_detections(table, history="history", count="n")
    assert estimator(data).se == pytest.approx(estimator(detections(wrens + owls)).se)
    for column in ("species", "site"):
        found = estimator(data, by=column, level=0.9)
        assert (found.index.name, list(found.index)) == (column, ["owl", "wren"])
        alone = estimator(detections(owls), level=0.9)
        expected = [len(owls), alone.estimate, alone.se, alone.lower, alone.upper]
        assert list(found.loc["owl"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "estimator",
    [*ESTIMATORS, functools.partial(jackknife, order=2), functools.partial(mth, estimator=2)],
)
def test_small_samples_give_a_sound_estimate_or_an_error(estimator):
    random, sound = np.random.default_rng(5), 0
    for _ in range(80):
        seen = random.random((random.integers(1, 12), random.integers(2, 7))) < random.random()
        seen[0, 0] = True
        try:
            found = estimator(detections(spelled(seen)))
        except jm.JaxmixError:
            continue
        sound += 1
        assert seen.any(axis=1).sum() <= found.lower <= found.estimate <= found.upper < math.inf
        assert 0 <= found.se < math.inf
    assert sound > 20


def test_undefined_estimates_say_why():
    for estimator in ESTIMATORS[:3]:
        with pytest.raises(jm.DataError, match="No animal was seen twice"):
            estimator(detections(["100", "010", "001"]))
    with pytest.raises(jm.DataError, match="last occasion found 2 new animals and the first 1"):
        lee_chao(detections(["110", "001", "001"]))
    with pytest.raises(jm.DataError, match=r"species 'owl' .* seen twice"):
        chao(detections(["11", "10", "01"], species=["wren", "wren", "owl"]), by="species")
    with pytest.raises(jm.DataError, match="'species' is empty"):
        chao(detections(["11", "10"], species=["wren", None]), by="species")
    with pytest.raises(jm.DataError, match="use a lower one"):
        jackknife(detections(["1100", "0110", "0011"]), 2)


def test_bad_arguments_are_named():
    data = detections(["110", "100", "111"])
    for call, message in [
        (lambda: jackknife(data, 3), "at most 2"),
        (lambda: jackknife(data, 6), "at most 5"),
        (lambda: chao(data, "Mbh"), "lee_chao"),
        (lambda: chao(data, estimator=2), "Mth"),
        (lambda: mth(data, estimator=4), "1, 2 or 3"),
        (lambda: chao(data, by="sex"), "no covariate 'sex'"),
        (lambda: chao(jm.Counts.from_arrays([1, 2])), "read_detections"),
        (lambda: chao(read_detections({"r": [1.0]}, distance="r")), "no capture histories"),
    ]:
        with pytest.raises(jm.JaxmixError, match=message):
            call()
