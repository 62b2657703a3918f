"""Capture histories and removals, conditional on the animals seen."""

import pickle

import numpy as np
import pandas as pd
import pytest
from individuals import animal_twins
from individuals.animals import assert_agrees, caught, conditional, tallied
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln
from scipy.stats import chi2, multinomial

import jaxmix as jm

TABLE = caught()
ANIMALS = jm.read_detections(TABLE)
MINUTES = [1, 2, 1, 3, 2]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ 1", {}),
        ("~ occasion + recapture + species", {}),
        ("~ mass + rain", {}),
        ("~ latent_class", {"classes": 2}),
        ("~ latent_class + occasion + recapture", {"classes": 2, "share": "~ species"}),
        ("~ mass", {"classes": 2, "fixed_p": 0.6, "durations": MINUTES}),
    ],
    ids=["M0", "Mtb", "covariates", "Mh", "Mtbh", "known class"],
)
def test_histories_agree_with_the_twin(formula, options):
    fit = conditional(jm.CaptureHistory(formula, **options), ANIMALS)
    own = {name: x for name, x in options.items() if name != "share"}
    assert_agrees(fit, animal_twins.histories(TABLE, **own))


def test_three_classes_are_found_in_order_with_their_own_shares():
    table = caught(1500, 14, logits=(-2.5, -0.3, 2.0))
    part = jm.CaptureHistory("~ latent_class", classes=3, share="~ species")
    fit = conditional(part, jm.read_detections(table))
    assert_agrees(fit, animal_twins.histories(table, classes=3))
    assert fit.predict("detection", {"any": [0]})["estimate"].is_monotonic_increasing
    odds = fit.predict("share", {"species": ["jay"]})["estimate"]
    assert_allclose(odds, np.exp(fit.coef[["share[latent_class[2]]", "share[latent_class[3]]"]]))


@pytest.mark.parametrize("occasions", [12, 70])
def test_long_histories_with_frequencies(occasions):
    table = caught(40, occasions, logits=(-2.0,)).assign(n=lambda x: 1 + x.index % 3)
    fit = conditional(jm.CaptureHistory("~ recapture"), jm.read_detections(table, count="n"))
    assert_agrees(fit, animal_twins.histories(table), table["n"].to_numpy())
    assert fit.sample_size == table["n"].sum()


def test_a_removal_model_reads_only_the_first_detections():
    options = {"durations": MINUTES, "classes": 2, "fixed_p": 1}
    fit = conditional(jm.Removal("~ species", **options), ANIMALS)
    assert_agrees(fit, animal_twins.histories(TABLE, removal=True, **options))


def test_dependent_observers_who_swap_roles():
    table = pd.DataFrame({"history": ["10", "01", "11", "01"], "n": [60, 9, 45, 17]})
    table = table.assign(**{"observer.1": list("aabb"), "observer.2": list("bbaa")})
    fit = conditional(jm.DependentObservers("~ observer"), jm.read_detections(table, count="n"))
    assert_agrees(fit, animal_twins.histories(table, removal=True), table["n"].to_numpy())
    # Nichols et al.'s closed form for the chance that either observer finds an animal.
    assert_allclose(fit.chance_seen().estimate, 1 - 9 * 17 / (60 * 45), rtol=1e-6)


def test_counts_by_cell_differ_from_their_animals_by_the_multinomial_coefficient():
    cells = TABLE.groupby(["site", "history"]).size()
    constant = gammaln(cells.groupby("site").sum() + 1).sum() - gammaln(cells + 1).sum()
    fit = conditional(jm.CaptureHistory(), ANIMALS.to_counts())
    assert_agrees(fit, animal_twins.histories(TABLE), constant=constant)


def test_two_observers_give_the_lincoln_petersen_estimate():
    total = conditional(jm.CaptureHistory("~ occasion"), tallied(h10=30, h01=12, h11=40)).total()
    assert_allclose([total.estimate, total.se**2], [70 * 52 / 40, 70 * 52 * 30 * 12 / 40**3], 1e-6)
    factor = np.exp(1.959964 * np.sqrt(np.log(1 + total.se**2 / 9**2)))
    assert_allclose([total.lower, total.upper], [82 + 9 / factor, 82 + 9 * factor], rtol=1e-6)


def test_classes_that_start_the_wrong_way_round_end_in_order():
    part = jm.CaptureHistory("~ latent_class", classes=2)
    start = {"detection[Intercept]": 1, "detection[latent_class[T.2]]": -2}
    usual, turned = conditional(part, ANIMALS), conditional(part, ANIMALS, start=start)
    assert usual.coef["detection[latent_class[T.2]]"] > 0
    assert_allclose(turned.coef, usual.coef, atol=1e-5)  # as near as a climb goes


def test_the_default_starts_find_a_small_class_of_bold_animals():
    # From starts that straddle the mean, these run off to a class that is never caught.
    data = tallied(h100000=108, h110000=69, h111000=35, h111100=4, h111110=3)
    part = jm.CaptureHistory("~ latent_class", classes=2)
    fit = conditional(part, data)
    assert fit.converged
    assert_allclose(fit.loglik, conditional(part, data, restarts=20).loglik, rtol=1e-9)


def test_a_pass_that_was_not_made_lowers_the_chance_of_being_seen():
    counts = np.array([[40, 18, 7], [25, 14, np.nan], [30, np.nan, np.nan], [0, 0, 0]])
    table = {"site": np.repeat(range(4), 3), "pass": [1, 2, 3] * 4, "count": counts.ravel()}
    fit = conditional(jm.Removal(), jm.read_counts(pd.DataFrame(table), cell="pass"))
    p = expit(fit.coef.iloc[0])
    made = [row[~np.isnan(row)] for row in counts]
    cells = [p * (1 - p) ** np.arange(len(row)) for row in made]
    pairs = list(zip(made, cells, strict=True))
    assert_allclose(fit.loglik, sum(multinomial.logpmf(y, y.sum(), x / x.sum()) for y, x in pairs))
    assert_allclose(fit.site_abundance()["mean"], [y.sum() / x.sum() for y, x in pairs])


def test_there_is_no_p_value_where_histories_outnumber_the_animals():
    test = conditional(jm.CaptureHistory(), jm.read_detections(TABLE.iloc[:20])).chi_square()
    assert np.isnan(test.p_value) and "only the residuals" in test.note


@pytest.fixture(scope="module")
def by_species():
    table = TABLE.assign(year=2020 + TABLE.index % 2)
    data = jm.read_detections(table, period="year")
    return table, conditional(jm.CaptureHistory("~ species + rain"), data)


def test_totals_by_species_site_and_period(by_species):
    table, fit = by_species
    twin = animal_twins.histories(table)

    def expected(rows):
        total, *parts = animal_twins.horvitz_thompson(twin, fit.coef, fit.vcov, rows.to_numpy())
        return [total, np.sqrt(sum(parts))]

    wrens, late = table["species"] == "wren", table["year"] == 2021
    there = table["site"] == 3
    found = [
        (fit.total_by("species").loc["wren", ["total", "se"]], wrens),
        (
            fit.total_by("species", [3], period=2021).loc["wren", ["total", "se"]],
            wrens & there & late,
        ),
        (fit.by_period().loc[2021, ["total", "se"]], late),
        (fit.site_abundance().xs(2021, level="year").iloc[2][["mean", "sd"]], there & late),
    ]
    for values, rows in found:
        assert_allclose(values.astype(float), expected(rows), rtol=1e-6)
    assert_allclose(fit.chance_seen().estimate, len(table) / expected(late | ~late)[0])

    def log_ratio(coef):
        each = 1 / twin(coef)[1]
        return np.log(each[late].sum() / each[~late].sum())

    gradient, seen = animal_twins.slopes(log_ratio, fit.coef), twin(fit.coef)[1]
    variance = gradient @ fit.vcov @ gradient
    variance += sum(((1 - seen) / seen**2)[x].sum() / expected(x)[0] ** 2 for x in (late, ~late))
    ratio, trend = np.exp(log_ratio(fit.coef)), fit.trend()
    assert_allclose(
        [trend.estimate, trend.se], [100 * (ratio - 1), 100 * ratio * variance**0.5], 1e-6
    )


def test_predictions_take_covariates_by_occasion(by_species):
    table, fit = by_species
    twin = animal_twins.histories(table)
    gradients = animal_twins.slopes(lambda at: twin(at)[1], fit.coef)
    found = fit.predict("chance_seen", table)
    assert_allclose(found["estimate"], twin(fit.coef)[1])
    assert_allclose(found["se"] ** 2, (gradients * (fit.vcov.to_numpy() @ gradients)).sum(0), 1e-6)
    assert_allclose(fit.predict("chance_seen"), fit.predict("chance_seen", fit.data.to_frame()))

    level, wren, rain = fit.coef
    row = {"species": ["wren"]} | {f"rain.{t + 1}": [t] for t in range(5)}
    assert_allclose(
        fit.predict("detection", row)["estimate"], expit(level + wren + rain * np.arange(5))
    )
    steady = fit.predict("chance_seen", {"species": ["jay"], "rain": [1]})
    assert_allclose(steady["estimate"], 1 - expit(-level - rain) ** 5)


def test_a_fit_survives_pickling(by_species):
    fit = by_species[1]
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.total_by("species"), fit.total_by("species"))
    assert copy.summary() == fit.summary()


def test_interacting_species_are_as_good_as_fitted_apart():
    together = conditional(jm.CaptureHistory("~ species * recapture"), ANIMALS)
    apart = {
        name: conditional(jm.CaptureHistory("~ recapture"), jm.read_detections(rows))
        for name, rows in TABLE.groupby("species")
    }
    assert_allclose(together.loglik, sum(fit.loglik for fit in apart.values()))
    totals = [[fit.total().estimate, fit.total().se] for fit in apart.values()]
    assert_allclose(together.total_by("species")[["total", "se"]], totals, rtol=1e-5)


def test_animals_that_lack_a_value_are_reported():
    data = jm.read_detections(TABLE.assign(species=TABLE["species"].mask(TABLE.index < 3)))
    with pytest.warns(jm.DataWarning, match="Left out 3 animals with no value of 'species'"):
        assert (
            conditional(jm.CaptureHistory(), data).total_by("species")["seen"].sum()
            == len(data) - 3
        )
    with pytest.warns(jm.DataWarning, match="Left out 3 detections with no value of 'species'"):
        fit = conditional(jm.CaptureHistory("~ species"), data)
    assert fit.left_out["lacks"].tolist() == ["species"] * 3
    assert "too low" in fit.total().note


def test_a_trend_warns_when_the_effort_changes():
    table = TABLE.assign(year=2020 + TABLE.index % 2, visit=1 + (TABLE.index % 4 == 1))
    fit = conditional(jm.CaptureHistory(), jm.read_detections(table, period="year"))
    for result in (fit.trend, fit.by_period):
        with pytest.warns(jm.DataWarning, match=r"less effort at site .*, year 2020"):
            result()
    assert "Visits are added up" in fit.total().note


@pytest.mark.parametrize("as_counts", [False, True])
def test_pearsons_test_counts_every_possible_history(as_counts):
    table = TABLE.iloc[:60]
    data = jm.read_detections(table)
    fit = conditional(jm.CaptureHistory(), data.to_counts() if as_counts else data)
    every = pd.DataFrame({"history": [f"{i:05b}" for i in range(1, 32)]})
    expected = 60 * np.exp(animal_twins.histories(every)(fit.coef)[0])
    observed = table["history"].value_counts().reindex(every["history"], fill_value=0)
    assert (observed == 0).sum() > 1
    residual = (observed - expected) / np.sqrt(expected)
    test = fit.chi_square()
    assert test.df == 31 - 1 - 1
    assert_allclose([test.statistic, test.p_value], [x := residual @ residual, chi2.sf(x, 29)])
    assert_allclose(test.table.loc["11111", "residual"], residual["11111"])


def test_with_poisson_abundance_the_detection_estimate_is_the_conditional_one():
    fit = jm.fit(jm.Model(jm.Poisson(), jm.CaptureHistory()), ANIMALS)
    given = conditional(jm.CaptureHistory(), ANIMALS)
    assert_allclose(fit.coef["detection[Intercept]"], given.coef.iloc[0], atol=1e-6)
    assert_allclose(8 * np.exp(fit.coef["abundance[Intercept]"]), given.total().estimate, rtol=1e-6)
    with pytest.raises(jm.ModelError, match="one is conditional on the animals seen"):
        jm.compare([fit, given])
    with pytest.raises(jm.DataError, match=r"'species' .* differs between the animals of a visit"):
        jm.fit(jm.Model(jm.Poisson(), jm.CaptureHistory("~ species")), ANIMALS)
