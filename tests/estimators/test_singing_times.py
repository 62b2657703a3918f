"""Availability from the times of songs, and the abundance that it corrects."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix._estimators import correct_for_availability, singing_times
from jaxmix._results.estimate import above, share


def songs_at_random(counts, random, watched=10):
    bird = np.repeat(np.arange(len(counts)), counts)
    return pd.DataFrame({"bird": bird, "time": random.uniform(0, watched, len(bird))})


@pytest.mark.parametrize("biased", [True, False])
@pytest.mark.parametrize("minutes", [0.3, 2, 6])
def test_the_exact_chance_agrees_with_trying_every_start(biased, minutes):
    random = np.random.default_rng(1)
    table = songs_at_random(random.integers(1, 7, 12), random, 6)
    # Some songs overlap, and some outlast the watch.
    table["stop"] = table["time"] + random.exponential(0.5, len(table))
    table["watch"] = 6 + table["bird"] % 3
    chances, weights = [], []
    for _, bird in table.groupby("bird"):
        starts = np.linspace(0, bird["watch"].iloc[0] - minutes, 20_001)[:, None]
        met = (bird["stop"].to_numpy() >= starts) & (bird["time"].to_numpy() <= starts + minutes)
        chances.append(met.any(axis=1).mean())
        weights.append(bird["watch"].iloc[0] / len(bird) if biased else 1)
    shuffled = table.sample(frac=1, random_state=0)
    times = singing_times(shuffled, watched="watch", end="stop", size_biased=biased)
    expected = np.average(chances, weights=weights)
    assert times.availability(minutes).estimate == pytest.approx(expected, abs=1e-4)


def test_size_bias_is_undone_and_bouts_lower_availability():
    random = np.random.default_rng(2)
    everyone = random.poisson(random.choice([0.54, 2.02], 50_000, p=[0.66, 0.34]) * 10)
    table = songs_at_random(random.choice(everyone, 2000, p=everyone / everyone.sum()), random)
    found = singing_times(table, watched=10).availability(1, replicates=200)
    assert found.lower < 0.57 < found.upper and found.se < 0.015
    assert singing_times(table, watched=10, size_biased=False).availability(1).lower > 0.68
    bout = table.groupby("bird").cumcount() // 5
    bouts = table.assign(time=table.groupby(["bird", bout])["time"].transform("first"))
    assert singing_times(bouts, watched=10).availability(1, replicates=200).upper < 0.4


def test_a_population_adds_the_binomial_variance_of_who_sings():
    # Every bird is alike, so resampling them adds nothing.
    times = singing_times({"bird": ["a", "b", "c"], "time": 2.5}, watched=5)
    assert times.availability(1).se == pytest.approx(0, abs=1e-12)
    found = times.availability(1, population=100, replicates=4000)
    assert (found.estimate, found.se) == pytest.approx((0.25, math.sqrt(0.25 * 0.75) / 10), 0.05)


def test_a_silent_bird_counts_unless_birds_were_found_by_song(tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("bird,time\n007,1\n7,\n")
    times = singing_times(path, watched=5, size_biased=False)
    assert times.availability(5).estimate == 0.5 and "1 song of 2 birds" in repr(times)
    with pytest.raises(jm.DataError, match=r"no song for bird '7'.*size_biased=False"):
        singing_times(path, watched=5)
    with pytest.raises(jm.ModelError, match="longer than the 5 for which bird"):
        times.availability(6)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": [1, 2, 90]}, {}, "90 in row 3 .* watched for 5"),
        ({"time": ["1", "2:30", "3"]}, {}, "'2:30' in row 2 .* decimals"),
        ({"bird": ["a", None, "b"]}, {}, "empty or NA in row 2"),
        ({"bird": "a"}, {}, "fewer than two birds"),
        ({"stop": [2, 1, 4]}, {"end": "stop"}, "'stop' has 1 in row 2"),
        ({"t": [5, 6, 5]}, {"watched": "t"}, "6 in row 2 .* bird 'a' has 5"),
        ({}, {"time": "start"}, "no column 'start'"),
    ],
)
def test_bad_tables_are_named(columns, options, message):
    table = {"bird": ["a", "a", "b"], "time": [1, 2, 3], **columns}
    with pytest.raises(jm.DataError, match=message):
        singing_times(table, **{"watched": 5, **options})


def test_a_corrected_abundance_carries_both_uncertainties():
    abundance, chance = above(0, 200, 20, 0.95, "Birds."), share(0.6, 0.04, 0.95, "")
    found = correct_for_availability(abundance, chance)
    random = np.random.default_rng(3)
    sizes = 200 * random.lognormal(0, 0.0998, 100_000)
    ratios = sizes * (1 + np.exp(-random.normal(math.log(1.5), 0.04 / 0.24, 100_000)))
    assert found.estimate == pytest.approx(200 / 0.6) and found.note.startswith("Birds.")
    assert found.se == pytest.approx(ratios.std(), rel=0.03)
    assert [found.lower, found.upper] == pytest.approx(np.quantile(ratios, [0.025, 0.975]), 0.01)


def test_a_corrected_abundance_is_sound_at_the_edges():
    abundance, sure = above(95, 100, 8, 0.95, ""), jm.Estimate(0.5, 0.0, 0.5, 0.5, 0.95, "")
    found = correct_for_availability(abundance, sure)
    assert (found.se, found.lower, found.upper) == pytest.approx(
        (16, 2 * abundance.lower, 2 * abundance.upper)
    )
    found = correct_for_availability(abundance, jm.Estimate(0.9, 0.3, 0.0, 1.0, 0.95, ""))
    assert found.lower >= abundance.lower and found.upper == math.inf
    found = correct_for_availability(above(0, 0, math.inf, 0.95, ""), sure)
    assert (found.estimate, found.lower, found.upper) == (0, 0, math.inf)
    for first, second, message in [
        (sure, abundance, "abundance comes first"),
        (abundance, share(0.0, 0.0, 0.95, ""), "above 0"),
        (abundance, share(0.5, 0.1, 0.9, ""), "same level"),
        (abundance, 0.5, "must be an Estimate"),
    ]:
        with pytest.raises(jm.ModelError, match=message):
            correct_for_availability(first, second)
