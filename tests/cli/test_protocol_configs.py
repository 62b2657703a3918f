"""Protocols, conditional models and their reports in configs."""

import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix._cli.config import Config
from jaxmix._cli.model_sections import model_of
from jaxmix._cli.report import misses_the_silent

ROOT = Path(__file__).resolve().parents[2]
CONFIGS = ROOT / "configs"
DISTANCES = f"[data]\nfile = '{CONFIGS / 'simulated_distances.csv'}'\ndistance = 'distance'\n"
REMOVALS = f"[data]\nfile = '{CONFIGS / 'simulated_removals.csv'}'\ncell = 'interval'\n"
SINGING = (
    f"[singing]\nfile = '{CONFIGS / 'simulated_songs.csv'}'\nwatched = 10\ncount_minutes = 3\n"
)
NEAR = "[protocol]\ntruncation = 120\nunit = 'm'\n"
TIMED = "[protocol]\nkind = 'Removal'\ndurations = [2, 3, 5]\n"


def models_of(text):
    config = Config.model_validate(tomllib.loads(text))
    return [repr(model_of(config, section, None)) for section in config.model]


def test_the_simulated_tables_are_what_their_script_writes():
    for name, simulate in runpy.run_path(CONFIGS / "simulate_points.py")["TABLES"].items():
        written = simulate().to_csv(index=False)
        assert written.splitlines() == (CONFIGS / name).read_text().splitlines()


def test_the_distance_example_recovers_the_density_of_all_birds(jaxmix):
    found, stderr = jaxmix.json("run", CONFIGS / "distance.toml", "--output", "out")
    one, best = found["models"].values()
    assert stderr == ""
    assert best["corrected_density"]["lower"] < 1.2 + 0.6 < best["corrected_density"]["upper"]
    chance = found["singing"]["availability"]["estimate"]
    for name in ("total", "density"):
        corrected = best[f"corrected_{name}"]["estimate"]
        assert corrected == pytest.approx(best[name]["estimate"] / chance)
    assert best["weight"] / one["weight"] == pytest.approx(np.exp((one["aicc"] - best["aicc"]) / 2))
    assert "occupancy" not in best
    by_species = pd.read_csv("out/2-a-scale-for-each-species-total_by_species.csv")
    assert by_species["total"].sum() == pytest.approx(best["total"]["estimate"])


def test_the_removal_example_recovers_its_coefficients(jaxmix):
    found = jaxmix.json("run", CONFIGS / "removal.toml")[0]["models"]["shrubs"]
    # Three estimates all lie within three standard errors in 99 surveys out of 100.
    misses = pd.Series(found["coef"]) - [1.2, 0.9, np.log(0.3)]
    assert (misses.abs() < 3 * pd.Series(found["se"])).all()
    assert found["chi_square"]["df"] == 1
    assert "density" not in found


def test_the_deer_mice_config_gives_the_published_values(jaxmix, real_data):
    found, _ = jaxmix.json("run", CONFIGS / "deer_mice.toml")
    models = found["models"].values()
    # The published -2 log L are 289.74, 279.10, 296.36 and 274.66: twice these rounded values.
    assert [round(-x["loglik"], 2) for x in models] == [144.87, 139.55, 148.18, 137.33]
    # One unit in the last printed digit: the maximum gives 47.1349, on the edge of rounding up.
    totals = [x["total"]["estimate"] for x in models]
    assert totals == pytest.approx([39.85, 39.66, 46.48, 47.14], abs=0.01)
    assert list(found["estimators"]) == ["jackknife", "chao"]


def test_the_sparrow_config_gives_the_published_values(jaxmix, real_data):
    plain, cosines = jaxmix.json("run", CONFIGS / "savannah_sparrow.toml")[0]["models"].values()
    assert round(plain["density"]["estimate"], 3) == 2.674
    assert round(plain["chance_seen"]["estimate"], 4) == 0.3211
    assert round(cosines["aic"], 2) == 2023.18


def test_the_manuals_nested_parts_add_to_the_protocol():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/command.md").read_text(), re.DOTALL)
    (text,) = (block for block in blocks if "DistanceRemoval" in block)
    far, durations = {"breaks": [0, 50, 100], "unit": "m"}, [2, 3, 5]
    expected = [
        jm.DistanceRemoval(jm.Distance("~ wind", **far), jm.Removal("~ date", durations)),
        jm.DistanceRemoval(jm.Distance(key="hazard_rate", **far), jm.Removal(durations=durations)),
    ]
    assert models_of(text) == [repr(jm.Model(jm.Poisson(), part)) for part in expected]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "[[model]]\ncoverage = 'km'\ndetection = { kind = 'BetaBinomial' }",
            jm.Model(jm.Poisson(), jm.BetaBinomial(), coverage=jm.Coverage("km")),
        ),
        (
            REMOVALS + TIMED + "[[model]]\nconditional = true",
            jm.Model(detection=jm.Removal(durations=[2, 3, 5])),
        ),
        (
            REMOVALS + TIMED + "[[model]]\ndetection = { kind = 'DependentObservers' }",
            jm.Model(jm.Poisson(), jm.DependentObservers()),
        ),
        (
            "[data]\nhistory = 'h'\n[protocol]\ndurations = [1, 2]\n"
            "[[model]]\ndetection = { kind = 'Removal' }",
            jm.Model(detection=jm.Removal(durations=[1, 2])),
        ),
        (
            "[data]\nhistory = ['a', 'b']\n[[model]]\nconditional = false",
            jm.Model(jm.Poisson(), jm.CaptureHistory()),
        ),
    ],
)
def test_a_section_describes_its_model(text, expected):
    assert models_of(text) == [repr(expected)]


def test_stages_of_animals_share_the_required_rows_and_stay_conditional(jaxmix):
    table = pd.read_csv(CONFIGS / "simulated_distances.csv")
    lost = table.index[table["distance"] < 120][0]
    table.assign(species=table["species"].drop(lost)).to_csv("gaps.csv", index=False)
    stages = "[[model]]\n[[model]]\ndetection = '~ species'\n[[model]]\nstage = 'again'\n"
    report = "[report]\ncriterion = 'aicc'\ntotals = false\n"
    Path("a.toml").write_text(f"{DISTANCES}require = ['species']\n{NEAR}{stages}{report}")
    found, stderr = jaxmix.json("run", "a.toml", "--data", "gaps.csv")
    assert f"Left out 1 animal with no 'species': (line {lost + 2} of gaps.csv)" in stderr
    model = jm.Model(detection=jm.Distance("~ species", truncation=120))
    expected = jm.fit(model, jm.read_detections(table.drop(lost)))
    assert found["models"]["model 3"]["loglik"] == pytest.approx(expected.loglik)
    assert "density" not in found["models"]["model 3"]


def test_a_required_covariate_of_passes_takes_its_visit_out(jaxmix):
    table = pd.read_csv(CONFIGS / "simulated_removals.csv")
    table.assign(noise=table.index.where(table.index != 4)).to_csv("gaps.csv", index=False)
    Path("a.toml").write_text(f"{REMOVALS}require = ['noise']\n{TIMED}[[model]]\n{SINGING}")
    result = jaxmix("run", "a.toml", "--data", "gaps.csv")
    assert "Left out 1 visit with no 'noise': (site 'sim02'" in result.stderr
    assert f"{table['count'].sum() - table['count'][3:6].sum()} detections" in result.stdout
    assert "singing does not correct it" in result.stdout


def test_density_and_its_correction_are_given_for_each_period(jaxmix):
    table = pd.read_csv(CONFIGS / "simulated_distances.csv")
    table.assign(year=2020 + (table["site"] > "sim40")).to_csv("years.csv", index=False)
    Path("a.toml").write_text(f"{DISTANCES}period = 'year'\n{NEAR}[[model]]\n{SINGING}")
    found, _ = jaxmix.json("run", "a.toml", "--data", "years.csv")
    model = jm.Model(detection=jm.Distance(truncation=120, unit="m"))
    density = jm.fit(model, jm.read_detections("years.csv", period="year")).density(period=2021)
    (report,) = found["models"].values()
    assert report["density_by_period"]["2021"]["upper"] == pytest.approx(density.upper)
    corrected = jm.correct_for_availability(
        density, jm.Estimate(**found["singing"]["availability"])
    )
    assert report["corrected_density_by_period"]["2021"]["se"] == pytest.approx(corrected.se)


def test_singing_corrects_only_the_models_that_miss_silent_birds():
    missing = [jm.Distance(), jm.CaptureHistory(), jm.DependentObservers()]
    allowing = [jm.Binomial(), jm.Removal(), jm.CaptureHistory(durations=[1, 2])]
    allowing += [jm.Distance(availability="~ 1"), jm.DistanceRemoval(jm.Distance())]
    parts = missing + allowing
    assert [x for x in parts if misses_the_silent(jm.Model(jm.Poisson(), x))] == missing


BOTH = "[[model]]\ndetection = { kind = 'DistanceRemoval', %s }"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (REMOVALS + "[[model]]", "give `kind` under [protocol]"),
        (REMOVALS + "effort = 'n'\n" + TIMED + "[[model]]", "'effort' is for a row for each"),
        (REMOVALS + TIMED + "[[model]]\ndetection = { kind = 'Distance' }", "no model is of"),
        (REMOVALS + TIMED + "[[model]]\n[report]\ndensity = true", "density needs a protocol"),
        (REMOVALS + TIMED + SINGING, "[protocol] needs a [[model]]"),
        (REMOVALS + BOTH % "breaks = [0, 1]", "Put it in the table 'distance'"),
        (REMOVALS + BOTH % "distance = 3", "distance takes a table or a formula"),
        (REMOVALS + BOTH % "removal = { kind = 'Distance' }", "removal is a Removal"),
        (DISTANCES + "species = 'wren'\n[[model]]", 'by = "species"'),
        (DISTANCES + "[protocol]\ntruncaton = 9\n[[model]]", "Did you mean 'truncation'?"),
        (DISTANCES + "[[model]]\ncoverage = {}", "needs the setting 'column'"),
        (DISTANCES + "[[model]]\ncoverage = 'km'", 'abundance = "~ 1"'),
        (DISTANCES + "[[model]]\nconditional = true\nabundance = '~ 1'", "has no abundance"),
        (DISTANCES + "[[model]]\nmax_abundance = 9", "leave max_abundance out"),
        (DISTANCES + "require = ['species']\n[[model]]\nabundance = '~ 1'", "sites for empty"),
        (DISTANCES + "[[model]]\n[[model]]\nstage = 'b'\ndetection = { kye = 1 }", "'key'"),
        (DISTANCES + "[[model]]\n[report]\nexposed = true", "exposed needs a model with coverage"),
        (DISTANCES + "[[model]]\n[report]\ngrid = 'g.csv'", "grid needs a model with abundance"),
        (DISTANCES + "[[model]]\n[report]\nper = 'ha'", "per needs `unit`"),
        (DISTANCES + "[[model]]\n[report]\nby = 'specis'", "Did you mean 'species'?"),
        (DISTANCES + "[[model]]\n[report]\nby = 3", "by should be a valid string or a valid list"),
        (DISTANCES + "[[model]]\n[report]\ncriterion = 'bic'", "'aic', 'aicc', 'qaic' or"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(jaxmix, text, words):
    Path("a.toml").write_text(f"title = 'never printed'\n{text}")
    assert words in jaxmix.error("run", "a.toml")
