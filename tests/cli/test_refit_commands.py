import dataclasses
from pathlib import Path

import pandas as pd
import pytest
import surveys

import jaxmix as jm
from jaxmix._cli import species

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
DATA = '[data]\nfile = "counts.csv"\n'
PARTS = 'abundance = "~ elev"\ndetection = "~ wind"\n'
MODEL = f'[[model]]\nname = "hills"\n{PARTS}'
FLAT = MODEL.replace("hills", "flat") + 'fixed = { "abundance[elev]" = 0 }\n'
FLAGS = ("--abundance", "~ elev", "--detection", "~ wind")


def counts():
    return jm.read_counts("counts.csv")


@pytest.fixture
def birds(jaxmix):
    """Three species, of which one was never counted, in rows that are out of order."""
    frame = surveys.survey().rename(columns={"count": "wren"})
    frame = frame.assign(robin=frame["wren"] // 2, dodo=None)
    frame = frame[["site", "visit", "elev", "wind", "wren", "dodo", "robin"]]
    frame.iloc[::-1].to_csv("birds.csv", index=False)


def test_a_search_and_its_bootstrap_give_what_python_does(jaxmix):
    Path("grid.csv").write_text("elev\n0\n1\n")
    Path("a.toml").write_text(
        f'{DATA}{MODEL}[select]\nmodel = "hills"\nkeep = "wind"\nc_hat = 1.5\n'
        'fits = ["null", "best"]\npredict = "abundance"\nnewdata = "grid.csv"\n'
        '[bootstrap]\nfits = "hills"\nreplicates = 19\nseed = 3\nmethod = "error"\n'
        'residuals = "site"\n[report]\nlevel = 0.8\n'
    )
    found = jaxmix.json("run", "a.toml", "--output", "out")[0]

    selection, search = (
        jm.select(surveys.model(), counts(), keep="wind", c_hat=1.5),
        found["select"],
    )
    assert [x["qaic"] for x in search["models"]] == selection.table["qaic"].tolist()
    assert search["importance"] == selection.importance.to_dict()
    assert search["fits"]["best"]["coef"] == selection.best.coef.to_dict()
    assert "abundance[elev]" not in search["fits"]["null"]["coef"]
    averaged = selection.predict("abundance", "grid.csv", level=0.8)
    assert [x["upper"] for x in search["averaged_abundance"]] == averaged["upper"].tolist()
    assert pd.read_csv("out/select-models.csv")["model"].tolist() == selection.table.index.tolist()

    fit = jm.fit(surveys.model(), counts())
    result, (own,) = jm.bootstrap(fit, replicates=19, seed=3), found["bootstrap"].values()
    assert own["tests"] == result.to_frame().to_dict("index")
    assert own["intervals"] == result.confint(0.8).to_dict("index")
    assert own["total"] == dataclasses.asdict(result.total(level=0.8, method="error"))
    written = pd.read_csv("out/1-hills-bootstrap-residuals_by_site.csv", index_col=0)
    pd.testing.assert_frame_equal(written, fit.residuals("site", seed=3), check_index_type=False)
    assert pd.read_csv("out/bootstrap.csv")["p_sse"].tolist() == [result.p_value["sse"]]


def test_fit_searches_and_then_bootstraps_the_best(jaxmix):
    flags = ("fit", "counts.csv", *FLAGS, "--select", "--bootstrap", 19, "--seed", 3)
    found, selection = jaxmix.json(*flags)[0], jm.select(surveys.model(), counts())
    assert (found["aic"], len(found["select"]["models"])) == (selection.best.aic, 4)
    result = jm.bootstrap(selection.best, replicates=19, seed=3)
    assert found["bootstrap"]["tests"] == result.to_frame().to_dict("index")
    text = jaxmix(*flags).stdout
    assert text.index("of 4 models") < text.index("Status") < text.index("Bootstrap total")


def test_the_aic_table_takes_overdispersion_and_tests(jaxmix):
    Path("a.toml").write_text(DATA + MODEL + FLAT + "[report]\nc_hat = 2\ntests = true\n")
    hills, flat = jaxmix.json("run", "a.toml")[0]["models"].values()
    assert (hills["against"], hills["df"], flat["against"]) == ("flat", 1, None)
    assert hills["lr"] == pytest.approx(hills["loglik"] - flat["loglik"])
    assert hills["qaic"] == pytest.approx(2 * 5 - hills["loglik"])
    assert "Models by QAIC" in jaxmix("run", "a.toml").stdout


def test_the_mallard_analysis_gives_the_papers_table(jaxmix, real_data):
    config = CONFIGS / "mallard_analysis.toml"
    found = jaxmix.json("run", config, "--replicates", 5, "--output", "out")[0]
    table = pd.read_csv("out/bootstrap.csv")
    assert len(found["select"]["models"]) == 288
    assert table["aic"].round(1).tolist() == [631.9, 525.4, 506.8, 472.7]
    assert table["total"].round(1).tolist() == [82.7, 112.5, 91.0, 103.7]
    # The paper's last digit is off by one in two rows.
    assert table["sse"].tolist() == pytest.approx([86.89, 67.57, 61.53, 60.15], abs=0.01)


def test_each_species_is_read_as_it_would_be_alone(birds):
    found = species.read(Path("birds.csv"), {"count": {"first": "wren", "last": "robin"}}, repr)
    assert list(found) == ["wren", "dodo", "robin"]
    for name, data in found.items():
        alone = jm.read_counts("birds.csv", count=name).to_frame()
        pd.testing.assert_frame_equal(data.to_frame(), alone, check_like=True)


def test_species_may_be_the_stems_of_a_wide_table(jaxmix):
    Path("wide.csv").write_text("a.1,a.2,b.1,b.2\n1,2,3,4\n5,6,7,8\n")
    found = species.read(Path("wide.csv"), {"count": ["a", "b"]}, repr)
    assert found["b"].to_frame()["count"].tolist() == [3, 4, 7, 8]


def test_a_column_with_a_comma_in_its_name_is_one_species(jaxmix):
    surveys.survey().rename(columns={"count": "tit, great"}).to_csv("tits.csv", index=False)
    assert (
        jaxmix.json("fit", "tits.csv", *FLAGS, "--count", "tit, great")[0]["status"] == "converged"
    )


def test_fit_takes_several_species_and_one_that_fails_stops_no_other(jaxmix, birds):
    flags = ("fit", "birds.csv", *FLAGS, "--totals", "--bootstrap", 9, "--count")
    found = jaxmix.json(*flags, "wren:robin")[0]["species"]
    alone = jaxmix.json(*flags, "robin")[0]
    # A batched climb and a lone one stop within the optimiser's tolerance of each other.
    robin = found["robin"]
    for own, other in [(robin, alone), (robin["bootstrap"], alone["bootstrap"])]:
        assert own["total"]["upper"] == pytest.approx(other["total"]["upper"], rel=1e-5)
    assert found["dodo"]["status"] == "failed"
    assert "no bootstrap" in found["dodo"]["bootstrap"]["error"]
    assert "1 converged, 1 failed" in jaxmix(*flags, "wren,dodo").stdout


def test_a_config_ranks_its_models_within_each_species(jaxmix, birds):
    data = '[data]\nfile = "birds.csv"\ncount = ["wren", "dodo", "robin"]\n'
    Path("a.toml").write_text(data + MODEL + FLAT + '[bootstrap]\nfits = "hills"\nreplicates = 9')
    found = jaxmix.json("run", "a.toml", "--output", "out")[0]
    for name in ("wren", "robin"):
        weights = [model["species"][name]["weight"] for model in found["models"].values()]
        assert sum(weights) == pytest.approx(1)
    assert list(found["bootstrap"]) == ["hills: wren", "hills: dodo", "hills: robin"]
    table = pd.read_csv("out/1-hills-species.csv", index_col="species")
    assert table["status"].tolist() == ["converged", "failed", "converged"]
    total = found["models"]["hills"]["species"]["wren"]["total"]["estimate"]
    assert table.loc["wren", "total"] == pytest.approx(total)


MANY = '[data]\nfile = "birds.csv"\ncount = ["wren", "robin"]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (DATA + "[select]", "Give the largest model"),
        (DATA + MODEL + '[select]\nmodel = "hill"', "Did you mean 'hills'?"),
        (DATA + MODEL + f'[select]\nmodel = "hills"\n{PARTS}', "leave abundance out"),
        (DATA + f'[select]\n{PARTS}distributions = ["Poison"]', "Did you mean 'Poisson'?"),
        (DATA + f'[select]\n{PARTS}criterion = "qaic"', "needs c_hat"),
        (DATA + f'[select]\n{PARTS}keep = "elv"', "no term of this model"),
        (DATA + f'[select]\n{PARTS}fits = "worst"', "'null', 'best' or 'largest'"),
        (DATA + f"[select]\n{PARTS}each_distribution = true", "needs `distributions`"),
        (DATA + f'[select]\n{PARTS}newdata = "counts.csv"', "needs `predict`"),
        (DATA + MODEL.replace("hills", "best") + f"[select]\n{PARTS}", "rename that [[model]]"),
        (DATA + "[bootstrap]", "needs a fit"),
        (DATA + MODEL + '[bootstrap]\nfits = "hill"', "Did you mean 'hills'?"),
        (DATA + MODEL + '[bootstrap]\nmethod = "bca"', "'percentile' or 'error'"),
        (DATA + MODEL + "[bootstrap]\nseed = -1", "seed should be"),
        (DATA + MODEL + "[report]\nc_hat = 0", "above zero"),
        (DATA + MODEL + "[report]\ntests = true", "two or more"),
        (MANY + f"[select]\n{PARTS}", "Give `count` one column"),
        (MANY + MODEL + FLAT + 'stage = "b"', "`stage` needs"),
        (MANY.replace("robin", "robbin") + MODEL, "Did you mean 'robin'?"),
        (MANY.replace("robin", "wren") + MODEL, "each of them once"),
        (MANY.replace('["wren", "robin"]', '{ from = "wren" }') + MODEL, "first = "),
        (MANY.replace('["wren", "robin"]', "3") + MODEL, "count should be"),
    ],
)
def test_a_bad_section_gets_one_message_before_any_fit(jaxmix, birds, text, words):
    Path("a.toml").write_text(text)
    assert words in jaxmix.error("run", "a.toml")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--seed", 1), "needs --bootstrap"),
        (("--keep", "elev"), "needs --select"),
        (("--select", "--restarts", 2), "leave --restarts out"),
        (("--select", "--count", "wren,robin"), "one species"),
        (("--count", "robin:wren"), "Swap them"),
        (("--count", "wren:robbin"), "Did you mean 'robin'?"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(jaxmix, birds, flags, words):
    assert words in jaxmix.error("fit", "birds.csv", *flags)


@pytest.mark.parametrize("encoding", [3, 0, b"utf-8", ["utf-8"], "utf\0", "hex"])
def test_an_encoding_that_names_no_code_page_is_refused(jaxmix, encoding):
    with pytest.raises(jm.DataError, match="encoding="):
        jm.read_counts("counts.csv", encoding=encoding)


@pytest.mark.parametrize("estimator", [jm.chao, jm.lee_chao, jm.jackknife])
@pytest.mark.parametrize("by", [["species"], ("species",), pd.Series(["a", "a"])], ids=type)
def test_an_estimator_refuses_a_list_of_columns(estimator, by):
    frame = pd.DataFrame({"history": ["110", "011"], "species": "a"})
    with pytest.raises(jm.DataError, match="name of one column"):
        estimator(jm.read_detections(frame, history="history"), by=by)
