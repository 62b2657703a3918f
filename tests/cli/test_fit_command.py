import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import surveys
from click.testing import CliRunner

import jaxmix as jm
from jaxmix._cli import main

FORMULAS = ["--abundance", "~ elev", "--detection", "~ wind"]


def test_the_mallard_summary(jaxmix, real_data):
    formulas = ["~ length + elev + forest", "~ ivel + date + I(date ** 2)"]
    result = jaxmix(
        "fit", real_data / "mallard.csv", "--abundance", formulas[0], "--detection", formulas[1]
    )
    assert result.exit_code == 0
    for text in ("Log-likelihood -247.603", "AIC 511.21", "Status: converged", "I(date ** 2)"):
        assert text in result.stdout


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("Poisson", []),
        ("NegativeBinomial", ["--distribution=negbin", "--dispersion=~ wet"]),
        ("ZeroInflatedPoisson", ["--distribution=zip", "--zero=~ wet"]),
        (
            "ZeroInflatedNegativeBinomial",
            ["--distribution=zinb", "--zero=~wet", "--dispersion=~wet"],
        ),
        ("PoissonMixture", ["--distribution=mixture", "--ratio=~ wet", "--mixing=~ wet"]),
    ],
)
def test_json_holds_what_the_library_gives(jaxmix, kind, flags):
    surveys.survey(kind).to_csv("counts.csv", index=False)
    found, stderr = jaxmix.json("fit", "counts.csv", *FORMULAS, *flags)
    fit, _ = surveys.fitted(kind)
    assert (found["status"], stderr) == ("converged", "")
    # The covariates may lose their last bit on the way through a file.
    assert [found["loglik"], found["aic"]] == pytest.approx([fit.loglik, fit.aic], rel=1e-10)
    assert found["coef"] == pytest.approx(fit.coef.to_dict(), abs=1e-8)
    assert found["se"] == pytest.approx(fit.se.to_dict(), abs=1e-8)


def test_without_an_estimate_json_stays_strict_and_the_warning_goes_to_stderr(jaxmix):
    Path("wide.csv").write_text("y.1,y.2\n3,0\n0,3\n2,1\n1,2\n")
    found, stderr = jaxmix.json("fit", "wide.csv")
    assert found["status"] == "unbounded"
    assert set(found["se"].values()) == {None}
    assert stderr.startswith("Warning: The fit's status is 'unbounded'")
    assert ".py" not in stderr


def test_column_names_and_the_options_of_fit_are_passed_on(jaxmix):
    frame = surveys.survey().rename(columns={"site": "plot", "count": "ducks", "visit": "round"})
    frame.to_csv("ducks.csv", index=False)
    columns = ["--site=plot", "--count=ducks", "--visit=round"]
    options = ["--fixed=abundance[elev]=-0.5", "--start=detection[wind]=1", "--max-abundance=60"]
    result = jaxmix("fit", "ducks.csv", *FORMULAS, *columns, *options)
    best, _ = surveys.fitted()
    expected = jm.fit(best.model, best.data, fixed={"abundance[elev]": -0.5})
    assert f"Log-likelihood {expected.loglik:.3f}" in result.stdout
    assert "stops at 60" in result.stdout


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", ["bad.csv"]),
        (b"site,count\n", ["bad.csv"]),
        (b"site,count\nA,1\nB,-2\n", ["bad.csv", "line 3", "'count'"]),
        (b"site,count\nA,1\nB,5+\n", ["bad.csv", "line 3", "'5+'"]),
        (b"site,count\nA,1\n,2\n", ["bad.csv", "line 3", "site"]),
        (b"site,counts\nA,1\n", ["bad.csv", "'counts'"]),
        (b"site,count\nA,NA\n", ["bad.csv"]),
        (b"PK\x03\x04\x14\x00\x00\x00", ["bad.csv"]),
    ],
)
def test_a_bad_file_gets_one_message(jaxmix, content, words):
    Path("bad.csv").write_bytes(content)
    message = jaxmix.error("fit", "bad.csv")
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "absent.csv"),
        (["."], "folder"),
        (["counts.csv", "--abundance", "~ elevv"], "Did you mean 'elev'?"),
        (["counts.csv", "--abundance", "~ elev +"], "~ elev +"),
        (["counts.csv", "--abundance", "~ wind"], "site 's00'"),
        (["counts.csv", "--period", "year"], "'year'"),
        (["counts.csv", "--distribution", "gamma"], "'negbin'"),
        (["counts.csv", "--zero", "~ wet"], "--zero needs --distribution zip"),
        (["counts.csv", "--distribution", "mixture", "--classes", "1"], "from 2 to"),
        (["counts.csv", "--max-abundance", "2"], "max_abundance=2"),
        (["counts.csv", "--fixed", "0.5"], "detection[Intercept]=0.5"),
        (["counts.csv", "--fixed", "p=0.5"], "'detection[Intercept]'"),
        (["counts.csv", "--start", "detection[Intercept]=nan"], "finite"),
        (["counts.csv", "--restarts", "-1"], "restarts"),
        (["counts.csv", "--encoding", "klingon"], "klingon"),
        (["counts.csv", "--json", "--count", "ducks"], "'ducks'"),
    ],
)
def test_a_bad_flag_gets_one_message(jaxmix, arguments, words):
    assert words in jaxmix.error("fit", *arguments)


def test_help_shows_the_layout_and_every_status():
    text = CliRunner().invoke(main, ["fit", "--help"]).stdout
    for word in ("site,visit,count", "unbounded", "boundary", "unidentifiable", "failed"):
        assert word in text


def test_a_second_process_reuses_the_compilation_cache_and_mends_it(jaxmix, tmp_path):
    cache = tmp_path / "cache"
    settings = {"JAXMIX_CACHE_DIR": str(cache), "JAX_LOG_COMPILES": "1"}

    def run():
        command = [sys.executable, "-m", "jaxmix", "fit", "counts.csv", "--json"]
        done = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, check=True
        )
        assert "Warning" not in done.stderr
        hits = done.stderr.count("Persistent compilation cache hit")
        return json.loads(done.stdout), hits, sorted(cache.glob("*-cache"))

    first, cold_hits, programs = run()
    assert programs
    assert cold_hits == 0
    assert run() == (first, len(programs), programs)
    # As a kill would leave it.
    programs[0].write_bytes(programs[0].read_bytes()[:100])
    assert run() == (first, len(programs) - 1, programs)
    assert run() == (first, len(programs), programs)
