import runpy
from pathlib import Path

import pandas as pd
import pytest
import surveys

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
DATA = '[data]\nfile = "counts.csv"\n'
MODEL = '[[model]]\nname = "hills"\nabundance = "~ elev"\ndetection = "~ wind"\n'


def test_the_demo_says_that_it_is_simulated_and_ranks_the_true_model_first(jaxmix):
    result = jaxmix("run", CONFIGS / "demo.toml")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "SIMULATED" in result.stdout.splitlines()[0]
    ranking = result.stdout.partition("== Models by AIC ==")[2]
    assert ranking.index("habitat and weather") < ranking.index("no covariates")


def test_the_demo_recovers_the_truth_that_its_script_states(jaxmix):
    found = jaxmix.json("run", CONFIGS / "demo.toml")[0]["models"]["habitat and weather"]
    truth = [1.6, -0.9, 0.8, 0.9, -0.02, -0.3]
    # Six estimates all lie within three standard errors in 98 surveys out of 100.
    assert (abs(pd.Series(found["coef"]) - truth) < 3 * pd.Series(found["se"])).all()


def test_the_demo_survey_is_what_its_script_writes():
    written = runpy.run_path(CONFIGS / "simulate_survey.py")["simulate"]().to_csv(index=False)
    assert written.splitlines() == (CONFIGS / "simulated_survey.csv").read_text().splitlines()


def test_the_mallard_config_gives_the_papers_table(jaxmix, real_data):
    models = jaxmix.json("run", CONFIGS / "mallard.toml")[0]["models"].values()
    assert [round(model["aic"], 1) for model in models] == [631.9, 525.4, 506.8, 472.7]
    assert [round(model["total"]["estimate"], 1) for model in models] == [82.7, 112.5, 91.0, 103.7]


def test_a_report_finds_its_files_beside_the_config_and_writes_its_tables(jaxmix):
    Path("study").mkdir()
    Path("counts.csv").rename("study/counts.csv")
    Path("study/grid.csv").write_text("elev\n0\n1\n")
    flat = MODEL.replace("hills", "flat/level") + 'fixed = { "abundance[elev]" = 0 }\n'
    report = '[report]\ngrid = "grid.csv"\nprofile = true\nlevel = 0.9\n'
    Path("study/a.toml").write_text(DATA + MODEL + flat + report)
    found = jaxmix.json("run", "study/a.toml", "--output", "out")[0]["models"]

    # The covariates may lose their last bit on the way through a file.
    fit, _ = surveys.fitted()
    grid = fit.total(newdata={"elev": [0, 1]}, level=0.9)
    assert found["hills"]["grid_total"]["lower"] == pytest.approx(grid.lower, rel=1e-8)
    assert found["flat/level"]["coef"]["abundance[elev]"] == 0
    for name, table in [
        ("profile", fit.confint(0.9, method="profile")),
        ("coefficients", fit.to_frame(0.9)),
        ("sites", fit.site_abundance(level=0.9)),
    ]:
        written = pd.read_csv(f"out/1-hills-{name}.csv", index_col=0)
        pd.testing.assert_frame_equal(written, table, rtol=1e-8, check_index_type=False)
    assert pd.read_csv("out/aic.csv")["model"].tolist() == ["hills", "flat/level"]


def test_a_model_without_an_estimate_reports_no_total(jaxmix):
    Path("wide.csv").write_text("y.1,y.2\n3,0\n0,3\n2,1\n1,2\n")
    Path("a.toml").write_text(DATA + "[[model]]\n")
    found, stderr = jaxmix.json("run", "a.toml", "--data", "wide.csv")
    (model,) = found["models"].values()
    assert model["status"] == "unbounded"
    assert "total" not in model
    assert "No estimate of abundance exists" in stderr


def test_models_on_different_rows_get_no_aic_table(jaxmix):
    frame = surveys.survey()
    frame.assign(gust=frame["wind"].mask(frame.index == 0)).to_csv("counts.csv", index=False)
    Path("a.toml").write_text(DATA + MODEL + MODEL.replace("hills", "b").replace("wind", "gust"))
    result = jaxmix("run", "a.toml")
    assert result.exit_code == 0
    assert "Models by AIC" not in result.stdout
    assert "different counts" in result.stderr


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[data", "a.toml is not valid TOML"),
        (DATA, "Add a [[model]]"),
        (MODEL, "--data"),
        (DATA.replace("counts", "absent") + MODEL, "absent.csv"),
        ('data = "counts.csv"\n' + MODEL, "data should be a table"),
        (DATA + MODEL + MODEL, "same name"),
        (DATA + MODEL.replace("detection", "detecton"), "Did you mean 'detection'?"),
        (DATA + MODEL.replace("elev", "elevv"), "model 'hills'"),
        (DATA + MODEL + 'max_abundance = "many"', "max_abundance"),
        (DATA + MODEL + "[report]\nlevel = 95", "level"),
        (DATA + MODEL + '[report]\ngrid = "absent.csv"', "absent.csv"),
        (DATA + '[[model]]\nabundance = { kind = "Poison" }', "Did you mean 'Poisson'?"),
        (DATA + '[[model]]\nabundance = { zero = "~ 1" }', "no setting 'zero'"),
        (DATA + "[[model]]\nabundance = { formula = 1 }", "formula"),
        (DATA + '[[model]]\nabundance = { kind = "mixture", classes = [2] }', "classes"),
    ],
)
def test_a_bad_config_gets_one_message(jaxmix, text, words):
    Path("a.toml").write_text(text)
    assert words in jaxmix.error("run", "a.toml")


def test_an_absent_config_is_named(jaxmix):
    assert "absent.toml" in jaxmix.error("run", "absent.toml")


@pytest.mark.parametrize(
    "code", ["open('ran', 'w')", "I(__import__('pathlib').Path('ran').touch())"]
)
def test_code_in_a_configs_formula_is_refused(jaxmix, code):
    Path("a.toml").write_text(DATA + MODEL.replace("elev", code))
    assert "formula" in jaxmix.error("run", "a.toml")
    assert not Path("ran").exists()
