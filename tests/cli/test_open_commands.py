"""Open models on the command line and in configs."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
DATA = '[data]\nfile = "years.csv"\nperiod = "year"\n'


@pytest.fixture
def years(jaxmix):
    """A file of 40 sites that decline over 5 years, counted twice a year and less well in wind."""
    random = np.random.default_rng(3)
    animals = [random.poisson(3, 40)]
    for _ in range(4):
        animals.append(random.poisson(0.85 * animals[-1]))
    site, year, visit = np.indices((40, 5, 2)).reshape(3, -1)
    wind = random.integers(0, 2, len(site))
    count = random.binomial(np.array(animals)[year, site], 0.85 - 0.3 * wind)
    table = {"site": site, "year": 2020 + year, "visit": visit, "count": count, "wind": wind}
    pd.DataFrame(table).to_csv("years.csv", index=False)
    return jm.read_counts("years.csv", period="year")


def by_wind(counts):
    return jm.fit(jm.Model(jm.Poisson(), jm.Binomial("~ wind"), jm.Exponential()), counts)


@pytest.mark.parametrize("name", ["exponential", "Exponential", "trend"])
def test_dynamics_give_what_the_library_gives(jaxmix, years, name):
    flags = ["--period", "year", "--dynamics", name, "--detection", "~ wind"]
    found, _ = jaxmix.json("fit", "years.csv", *flags)
    assert found["coef"] == pytest.approx(by_wind(years).coef.to_dict(), abs=1e-10)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--dynamics ricker", "--dynamics needs --period"),
        ("--period year --dynamics rickr", "Did you mean 'Ricker'?"),
        ("--period year --growth ~wind", "--growth needs --dynamics exponential or ricker"),
        ("--period year --dynamics constant --immigration ~1", "--immigration needs --dynamics"),
        ("--period year --first-visit", "--first-visit needs --dynamics"),
        ("--period year --dynamics ricker --generations 0", "generations must be a whole number"),
    ],
)
def test_flags_that_do_not_suit_the_dynamics_are_named(jaxmix, years, flags, expected):
    assert expected in jaxmix.error("fit", "years.csv", *flags.split())


STAGES = """
[[model]]
stage = "detection"
name = "calm"
[[model]]
stage = "detection"
name = "windy"
detection = "~ wind"
[[model]]
stage = "dynamics"
name = "open"
dynamics = { kind = "Exponential" }
"""


def test_a_stage_builds_on_the_best_model_before_it(jaxmix, years):
    Path("run.toml").write_text(f"{DATA}[report]\nforecast = 2\n{STAGES}")
    found, _ = jaxmix.json("run", "run.toml")
    fit, last = by_wind(years), found["models"]["open"]
    assert last["coef"] == pytest.approx(fit.coef.to_dict(), abs=1e-10)
    assert last["trend"]["estimate"] == pytest.approx(fit.trend().estimate)
    assert last["periods"]["2022"]["total"] == pytest.approx(fit.total(period=2022).estimate)
    assert list(last["forecast"]) == ["2025", "2026"]


def test_required_covariates_give_every_stage_the_same_counts(jaxmix, years):
    table = pd.read_csv("years.csv")
    table.assign(wind=table["wind"].mask(table.index == 7)).to_csv("years.csv", index=False)
    quiet = f"[report]\nsummaries = false\ntotals = false\n{STAGES}"
    Path("run.toml").write_text(DATA + quiet)
    assert "list the covariate under [data] as `require`" in jaxmix("run", "run.toml").stderr

    Path("run.toml").write_text(f'{DATA}require = ["wind"]\n{quiet}')
    result = jaxmix("run", "run.toml")
    assert "Left out 1 count with no 'wind': (site '0', year 2023, visit 1)" in result.stderr
    assert result.stdout.split("== Models by AIC ==")[1].splitlines()[2].startswith("open")


def test_a_config_reads_a_bbs_release(jaxmix, real_data):
    Path("run.toml").write_text("[report]\ntotals = false\n[[model]]\n")
    source = ["--data", real_data / "bbs_raw", "--species", "Lapland Longspur"]
    assert "8 counts at" in jaxmix("run", "run.toml", *source).stdout


def test_the_bbs_config_has_the_papers_fourteen_models():
    models = tomllib.loads((CONFIGS / "bbs.toml").read_text())["model"]
    stages = pd.Series([model["stage"] for model in models]).value_counts(sort=False)
    assert stages.to_dict() == {"initial abundance": 3, "detection": 3, "dynamics": 8}
    for options in (dict(model["dynamics"]) for model in models if "dynamics" in model):
        getattr(jm, options.pop("kind"))(**options)


def test_a_rotating_panel_without_a_trend_still_gets_its_report(jaxmix, years):
    table = pd.read_csv("years.csv")
    table[table["site"] % 5 == table["year"] % 5].to_csv("years.csv", index=False)
    Path("run.toml").write_text(f"{DATA}[[model]]\n")
    result = jaxmix("run", "run.toml")
    assert result.exit_code == 0
    assert "There is no trend. No site has an estimate" in result.stdout


def test_a_model_that_reads_nothing_of_the_future_is_still_forecast(jaxmix, years):
    Path("rain.csv").write_text("year,rain\n2024,1\n2025,0\n")
    report = '[report]\ntotals = false\nforecast = 2\nfuture = "rain.csv"\n'
    model = '[[model]]\ndetection = "~ wind"\ndynamics = { kind = "Exponential" }\n'
    Path("run.toml").write_text(DATA + report + model)
    found, _ = jaxmix.json("run", "run.toml")
    expected = by_wind(years).forecast(2).totals.loc[2026, "total"]
    assert found["models"]["model 1"]["forecast"]["2026"]["total"] == pytest.approx(expected)
