"""Exact and banded distances, conditional on the animals seen, and the density that follows."""

import numpy as np
import pandas as pd
import pytest
from individuals import animal_twins
from individuals.animals import assert_agrees, conditional, sighted
from numpy.testing import assert_allclose
from scipy.stats import t as student

import jaxmix as jm

POINTS, LINES = sighted(), sighted("line", 450)
BIRDS = jm.read_detections(POINTS)
BANDS = [0, 20, 45, 60, 80]


def within(table, outer=80):
    return table[table["distance"] <= outer]


@pytest.mark.parametrize(
    ("formula", "key", "transect", "options"),
    [
        ("~ species", "half_normal", "point", {}),
        ("~ species", "hazard_rate", "line", {"shape": "~ species"}),
        ("~ 1", "hazard_rate", "point", {"breaks": BANDS}),
        ("~ species", "exponential", "point", {}),
        ("~ 1", "half_normal", "line", {"breaks": BANDS[1:]}),
        ("~ 1", "half_normal", "point", {"adjustment": "hermite", "orders": [4]}),
        (
            "~ 1",
            "half_normal",
            "line",
            {"adjustment": "polynomial", "orders": [4], "breaks": BANDS},
        ),
    ],
)
def test_distances_agree_with_the_twin(formula, key, transect, options):
    table, breaks = POINTS if transect == "point" else LINES, options.get("breaks")
    table = table[table["distance"] >= (breaks or [0])[0]]
    part = jm.Distance(formula, key, transect, truncation=80, **options)
    series = options.get("adjustment")
    twin = animal_twins.distances(
        within(table), 80, key=key, transect=transect, breaks=breaks, series=series
    )
    assert_agrees(conditional(part, jm.read_detections(table)), twin)


def test_terms_are_added_for_as_long_as_aicc_falls():
    def cosine(orders):
        part = jm.Distance(key="uniform", truncation=80, adjustment="cosine", orders=orders)
        return conditional(part, BIRDS)

    chosen = cosine(None)
    assert chosen.model.detection.orders == (1,)
    assert cosine([]).aicc > chosen.aicc < cosine([1, 2]).aicc
    assert_agrees(
        chosen, animal_twins.distances(within(POINTS), 80, key="uniform", series="cosine")
    )
    assert "adjustment: cosine series" in chosen.summary()


def test_truncation_by_share_is_at_the_quantile_and_is_reported_briefly():
    cut = POINTS["distance"].quantile(0.9)
    fits = [conditional(jm.Distance("~ species", truncation=x), BIRDS) for x in ("10%", cut)]
    fits.append(conditional(jm.Distance("~ species"), BIRDS.truncate("10%")))
    twin = animal_twins.distances(within(POINTS, cut), cut)
    assert_allclose(jm.compare(fits)["loglik"], twin(fits[0].coef)[0].sum(), rtol=1e-10)
    far = (POINTS["distance"] > cut).sum()
    assert len(fits[0].left_out) == far
    assert fits[0].summary().endswith(f"\nLeft out {far} animals beyond {cut:g}.")


def test_bands_and_intervals_together():
    table = within(POINTS)
    first = np.minimum(np.random.default_rng(1).geometric(0.55, len(table)), 3)
    table = table.assign(history=np.array(["100", "011", "001"])[first - 1])
    part = jm.DistanceRemoval(
        jm.Distance("~ species", truncation=80), jm.Removal(durations=[1, 1, 3])
    )
    far = animal_twins.distances(table, 80)
    soon = animal_twins.histories(table, removal=True, durations=[1, 1, 3])

    def twin(coef):
        (a, p), (b, q) = far(coef), soon({"detection[Intercept]": coef["removal[Intercept]"]})
        return a + b, p * q

    fit = conditional(part, jm.read_detections(table))
    assert_agrees(fit, twin)
    assert_allclose(fit.effective_distance().estimate, 80 / np.sqrt(np.mean(1 / far(fit.coef)[1])))
    assert fit.chi_square(BANDS).table["observed"].sum() == len(table)


def expected_density(fit, table, rows, effort, area, **options):
    """Fewster et al.'s R2 in its published form. `effort` is by site."""
    rows, table = rows[within(table).index].to_numpy(), within(table)
    twin = animal_twins.distances(table, 80, **options)
    total, _, fitted = animal_twins.horvitz_thompson(twin, fit.coef, fit.vcov, rows)
    each = pd.Series(rows / twin(fit.coef)[1], table["site"]).groupby("site").sum()
    each, k, whole = each.reindex(effort.index, fill_value=0), len(effort), effort.sum()
    rate = k / (whole**2 * (k - 1)) * (effort**2 * (each / effort - total / whole) ** 2).sum()
    spread, variance = whole**2 * rate, whole**2 * rate + fitted
    freedom = variance**2 / (spread**2 / (k - 1) + fitted**2 / (len(table) - len(fit.coef)))
    factor = np.exp(student.ppf(0.975, freedom) * np.sqrt(np.log(1 + variance / total**2)))
    return np.array([total, np.sqrt(variance), total / factor, total * factor]) / (area * whole)


def numbers(found):
    if isinstance(found, jm.Estimate):
        return [found.estimate, found.se, found.lower, found.upper]
    return found[["density", "se", "lower", "upper"]].astype(float)


def by_species(table, **reading):
    part = jm.Distance("~ species", truncation=80, unit="m")
    return conditional(part, jm.read_detections(table, **reading))


CIRCLE = np.pi * 80**2 / 1e4
ONCE = pd.Series(1.0, range(1, 13))
EVERY = POINTS["site"] > 0


def test_a_species_has_all_the_effort_and_a_stratum_its_own():
    fit = by_species(POINTS)
    field, some = ONCE[ONCE.index % 3 == 0], [1, 2, 11]
    cases = [
        (fit.density(per="ha"), EVERY, ONCE),
        (fit.density(some, per="ha"), POINTS["site"].isin(some), ONCE[some]),
        (fit.density_by("species", per="ha").loc["jay"], POINTS["species"] == "jay", ONCE),
        (fit.density_by("habitat", per="ha").loc["field"], POINTS["habitat"] == "field", field),
    ]
    for found, rows, effort in cases:
        assert_allclose(numbers(found), expected_density(fit, POINTS, rows, effort, CIRCLE), 1e-6)


def test_a_stratum_that_is_missing_at_an_empty_site_is_still_a_stratum():
    fit = by_species(POINTS.assign(habitat=POINTS["habitat"].mask(POINTS["site"] == 11)))
    with pytest.warns(jm.DataWarning, match="'habitat' is empty for 1 survey.*describe surveys"):
        found = fit.density_by("habitat", per="ha")
    assert_allclose(found["area"], [4 * CIRCLE, 7 * CIRCLE])


def test_species_that_never_share_a_site_are_still_species():
    table = POINTS.assign(site=np.arange(len(POINTS)))
    with pytest.warns(jm.DataWarning, match="describe animals"):
        found = by_species(table).density_by("species", per="ha")
    assert_allclose(found["area"], len(table) * CIRCLE)


def test_effort_comes_from_visits_from_a_column_or_from_periods():
    table = POINTS.assign(round=1 + (POINTS.index % 2) * (POINTS["site"] < 5))
    times = 1.0 + (ONCE.index < 5) * ONCE
    table["times"] = table["site"].map(times)
    for reading in ({"visit": "round"}, {"effort": "times"}, {"period": "round"}):
        fit = by_species(table, **reading)
        expected = expected_density(fit, table, EVERY, times, CIRCLE)
        assert_allclose(numbers(fit.density(per="ha")), expected, rtol=1e-6)
    expected = expected_density(fit, table, table["round"] == 2, ONCE[:4], CIRCLE)
    assert_allclose(numbers(fit.density(period=2, per="ha")), expected, rtol=1e-6)
    assert_allclose(numbers(fit.density_by("round", per="ha").loc[2]), expected, rtol=1e-6)


def test_lines_of_unequal_length_in_metres_or_kilometres():
    def fitted(table, **options):
        part = jm.Distance(
            "~ species", "hazard_rate", "line", shape="~ species", length="km", **options
        )
        return conditional(part, jm.read_detections(table))

    fit = fitted(LINES, truncation=80, unit="m", length_unit="km")
    lengths, line = LINES.groupby("site")["km"].first(), {"key": "hazard_rate", "transect": "line"}
    expected = expected_density(fit, LINES, LINES["site"] > 0, lengths, 2 * 0.08, **line)
    assert_allclose(numbers(fit.density(per="km2")), expected, rtol=1e-6)
    other = fitted(LINES.assign(distance=LINES["distance"] / 1000), truncation=0.08, unit="km")
    assert_allclose(numbers(other.density()), expected, rtol=1e-5)  # the ends of two climbs
    assert_allclose(fit.effective_distance().estimate, 80 * fit.chance_seen().estimate)


def test_the_effective_radius_and_its_error():
    fit, twin = by_species(POINTS), animal_twins.distances(within(POINTS), 80)

    def radius(coef):
        return 80 / np.sqrt(np.mean(1 / twin(coef)[1]))

    gradient, found = animal_twins.slopes(radius, fit.coef), fit.effective_distance()
    assert_allclose(
        [found.estimate, found.se**2], [radius(fit.coef), gradient @ fit.vcov @ gradient], 1e-6
    )
    with pytest.raises(jm.DataError, match="has an animal"):
        fit.chance_seen([11])
    with pytest.raises(jm.ModelError, match="density_by"):
        fit.predict("density")


def test_pearsons_test_of_exact_distances():
    fit, table = by_species(POINTS), within(POINTS)
    chances = [
        np.exp(animal_twins.distances(table.assign(distance=x), 80, breaks=BANDS)(fit.coef)[0])
        for x in BANDS[1:]
    ]
    test = fit.chi_square(BANDS)
    assert_allclose(test.table["expected"], np.sum(chances, axis=1))
    assert test.table["observed"].tolist() == np.histogram(table["distance"], BANDS)[0].tolist()
    assert test.df == 2
    labels = fit.chi_square(np.array([0, 1 / 3, 0.5, 0.75, 1]) * 80).table.index
    assert labels.tolist() == ["0-26.7", "26.7-40", "40-60", "60-80"]
    with pytest.raises(jm.ModelError, match="from 0 to 80"):
        fit.chi_square([0, 20, 50])


def test_a_distance_on_a_computed_break_is_in_the_nearer_band():
    breaks = [0, 0.1, 0.7 - 0.4, 0.6, 3 * 0.3, 1.2]
    assert breaks[2] < 0.3 and breaks[4] < 0.9
    data = jm.read_detections(pd.DataFrame({"distance": [0, 0.1, 0.3, 0.3, 0.31, 0.9, 1.0]}))
    fit = conditional(jm.Distance(breaks=breaks, truncation=0.9), data)
    assert fit.chi_square().table["observed"].tolist() == [2, 2, 1, 1]
    assert conditional(jm.Distance(truncation=breaks[4]), data).sample_size == 6


def test_counts_that_lack_a_covariate_take_their_effort_with_them():
    table = POINTS.assign(wind=(POINTS["site"] % 2.0).mask(POINTS["site"].isin([1, 11])))
    counts = jm.read_detections(table).truncate(80).to_counts(BANDS)
    with pytest.warns(jm.DataWarning, match="no value of 'wind'"):
        fit = conditional(jm.Distance("~ wind", breaks=BANDS, unit="m"), counts)
    table = table.dropna(subset="wind")
    expected = expected_density(fit, table, EVERY, ONCE.drop([1, 11]), CIRCLE, breaks=BANDS)
    assert_allclose(numbers(fit.density(per="ha")), expected, rtol=1e-6)


def test_animals_with_an_abundance_part_are_tallied_within_the_truncation():
    part = jm.Distance(breaks=[*BANDS, 90], truncation=80, unit="m")
    fit, given = jm.fit(jm.Model(jm.Poisson(), part), BIRDS), conditional(part, BIRDS)
    assert f"Left out {(POINTS['distance'] > 80).sum()} animals beyond 80." in fit.summary()
    # With a Poisson of one mean, both estimates are the count over the chance of being seen.
    expected = given.density(per="ha").estimate
    assert_allclose(fit.density(per="ha").estimate, expected, rtol=1e-6)
    assert_allclose(fit.predict("density", per="ha")["estimate"], expected, rtol=1e-6)
    assert_allclose(fit.predict("density", {"any": [0]})["estimate"], expected / 1e4, rtol=1e-6)
    assert_allclose(fit.density_by("habitat", per="ha")["area"], [4 * CIRCLE, 8 * CIRCLE])


def test_an_open_population_has_a_density_in_every_period():
    table = pd.concat([LINES[:60].assign(year=1), LINES[60:120].assign(year=2)])
    part = jm.Distance(
        transect="line", breaks=[0, 40, 100], length="km", unit="m", length_unit="km"
    )
    held = {"survival[Intercept]": 0.0}
    data = jm.read_detections(table, period="year")
    fit = jm.fit(jm.Model(jm.Poisson(), part, jm.NoTrend()), data, fixed=held, max_abundance=60)
    area = 0.2 * table.groupby("site")["km"].first().sum()
    assert_allclose(fit.density_by("year", per="km2")["density"], fit.by_period()["total"] / area)


@pytest.mark.parametrize("abundance", [None, jm.Poisson()])
def test_distances_outside_the_breaks_name_their_row(abundance):
    data = jm.read_detections(pd.DataFrame({"distance": [12, 3, 70.5]}))
    faults = [
        ([0, 25, 50], data, "70.5 in row 3 .* beyond the last break, 50"),
        ([5, 25, 80], data, "3 in row 2 .* below the first break, 5"),
        ([0, 25, 80], data.truncate(50), "were cut at 50"),
    ]
    for breaks, animals, message in faults:
        with pytest.raises(jm.DataError, match=message):
            jm.fit(jm.Model(abundance, jm.Distance(breaks=breaks)), animals)
    with pytest.raises(jm.DataError, match="Cannot truncate at inf"):
        data.truncate(np.inf)
