"""The estimators that need no model, as commands and as sections of a config."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm

WATCH = ["--watched", 10, "--count-minutes", 3, "--replicates", 50, "--seed", 4]
SINGING = "[singing]\nfile = 'birds.csv'\nwatched = 10\ncount_minutes = 3\n"
ANIMALS = "[data]\nfile = 'animals.csv'\nhistory = 'history'\n"


@pytest.fixture(autouse=True)
def files(jaxmix):
    random = np.random.default_rng(1)
    caught = random.random((200, 6)) < random.beta(3, 7, (200, 1))
    histories = ["".join(map(str, row)) for row in caught[caught.any(axis=1)].astype(int)]
    animals = pd.DataFrame({"history": histories, "sex": random.choice(["f", "m"], len(histories))})
    animals.to_csv("animals.csv", index=False)
    birds = pd.DataFrame({"songs": 1 + random.poisson(random.choice([2, 14], 60))})
    birds.to_csv("birds.csv", index=False)
    songs = pd.DataFrame({"who": birds.index.repeat(birds["songs"])})
    songs.assign(time=random.uniform(0, 10, len(songs)).round(2)).to_csv("songs.csv", index=False)
    Path("fish.csv").write_text("site,pass,count\npool,1,60\npool,2,27\nweir,1,8\nweir,2,24\n")


def test_estimate_gives_all_four_with_their_options(jaxmix):
    found, _ = jaxmix.json("estimate", "animals.csv", "--order=2", "--estimator=3", "--level=0.9")
    animals = jm.read_detections("animals.csv")
    expected = {
        "jackknife": jm.jackknife(animals, 2, level=0.9),
        "chao": jm.chao(animals, level=0.9),
        "chao-mth": jm.chao(animals, "Mth", estimator=3, level=0.9),
        "lee-chao": jm.lee_chao(animals, level=0.9),
    }
    assert found == {name: dataclasses.asdict(x) for name, x in expected.items()}
    found, _ = jaxmix.json("estimate", "animals.csv", "--method=chao", "--by=sex")
    assert found == {"chao": jm.chao(animals, by="sex").to_dict("index")}


def test_an_estimator_without_a_value_fails_only_if_it_was_named(jaxmix):
    Path("late.csv").write_text("history,n\n110,3\n100,2\n011,4\n001,9\n")
    found, _ = jaxmix.json("estimate", "late.csv", "--count=n")
    assert [name for name, value in found.items() if value is None] == ["lee-chao"]
    assert "occasion" in jaxmix.error("estimate", "late.csv", "--count=n", "--method=lee-chao")


def test_removal_gives_each_site_in_strict_json(jaxmix):
    found, _ = jaxmix.json("removal", "fish.csv", "--cell=pass", "--durations=2,3")
    table = jm.removal_by_site(jm.read_counts("fish.csv", cell="pass"), durations=[2, 3])
    assert found["sites"]["pool"] == table.loc["pool"].to_dict()
    assert [found["sites"]["weir"][x] for x in ("estimate", "status")] == [None, "unbounded"]


def test_singing_rates_correct_an_abundance(jaxmix):
    found, _ = jaxmix.json("singing", "birds.csv", *WATCH, "--classes=2", "--correct", 120, 11)
    fit = jm.singing_rate("birds.csv", minutes=10, classes=2)
    chance = fit.availability(3, replicates=50, seed=4)
    assert found["availability"] == dataclasses.asdict(chance)
    assert found["chi_square"]["statistic"] == fit.chi_square().statistic
    size, spread = 120 / chance.estimate, np.hypot(11 / 120, chance.se / chance.estimate)
    assert [found["corrected"][x] for x in ("estimate", "se")] == pytest.approx(
        [size, size * spread]
    )


def test_singing_times_take_their_own_options(jaxmix):
    own = ["--method=times", "--bird=who", "--no-size-biased", "--population=40"]
    found, _ = jaxmix.json("singing", "songs.csv", *WATCH, *own)
    times = jm.singing_times("songs.csv", watched=10, bird="who", size_biased=False)
    chance = times.availability(3, population=40, replicates=50, seed=4)
    assert found["availability"] == dataclasses.asdict(chance)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("estimate animals.csv --method chao --order 2", "--order needs --method jackknife"),
        ("estimate animals.csv --method chao --estimator 2", "--estimator needs --method chao-mth"),
        ("estimate animals.csv --by sexx", "Did you mean 'sex'?"),
        ("estimate fish.csv", "no column 'history'"),
        ("removal fish.csv", "--cell"),
        ("removal fish.csv --cell pass --durations 1,2,3", "durations"),
        ("singing birds.csv --watched 10", "Give --count-minutes"),
        ("singing birds.csv --watched 0 --count-minutes 3", "--watched must be a number above 0"),
        ("singing birds.csv --watched 9 --count-minutes 3 --end e", "--end needs --method times"),
        ("singing birds.csv --watched 9 --count-minutes 3 --correct 0 1", "--correct takes"),
    ],
)
def test_a_bad_command_gets_one_message(jaxmix, command, words):
    assert words in jaxmix.error(*command.split())


def test_a_config_needs_no_model(jaxmix):
    chao = "[[estimator]]\nkind = 'chao'\nname = 'Mth/sex'\nmodel = 'Mth'\nby = 'sex'\n"
    Path("a.toml").write_text(f"{ANIMALS}{chao}{SINGING}[report]\nlevel = 0.8")
    found, _ = jaxmix.json("run", "a.toml", "--output", "out")
    table = jm.chao(jm.read_detections("animals.csv"), "Mth", by="sex", level=0.8)
    assert found["estimators"] == {"Mth/sex": table.to_dict("index")}
    pd.testing.assert_frame_equal(pd.read_csv("out/estimator-Mth-sex.csv", index_col=0), table)
    chance = jm.singing_rate("birds.csv", minutes=10).availability(3, level=0.8)
    assert found["singing"]["availability"] == dataclasses.asdict(chance)


def test_a_config_gives_each_sites_removal_estimate(jaxmix):
    data = "[data]\nfile = 'fish.csv'\ncell = 'pass'\n"
    Path("a.toml").write_text(f"{data}[estimator]\nkind = 'removal_by_site'")
    found = jaxmix.json("run", "a.toml")[0]["estimators"]["removal_by_site"]
    assert found == jaxmix.json("removal", "fish.csv", "--cell=pass")[0]["sites"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ANIMALS + "[[estimator]]\norder = 1", "Give its kind"),
        (ANIMALS + "[[estimator]]\nkind = 'jacknife'", "Did you mean 'jackknife'?"),
        (ANIMALS + "[[estimator]]\nkind = 'chao'\norder = 1", "chao has no setting 'order'"),
        (ANIMALS + "[[estimator]]\nkind = 'chao'\n" * 2, "Give each a `name`"),
        (ANIMALS + "[[estimator]]\nkind = 'removal_by_site'", "Set `cell` under [data]"),
        ("[data]\nfile = 'counts.csv'\n[[estimator]]\nkind = 'chao'", "Set `history` under"),
        ("[singing]\nwatched = 10\ncount_minutes = 3", "Give `file`"),
        (SINGING + "clases = 2", "Did you mean 'classes'?"),
        (SINGING + "method = 'times'\nclasses = 2", "`classes` needs `method` rate"),
        (SINGING + "encoding = 1250", "`encoding` takes a name"),
        (SINGING + "correct = 'no'", "true or false"),
    ],
)
def test_a_bad_section_gets_one_message(jaxmix, text, words):
    Path("a.toml").write_text(text)
    assert words in jaxmix.error("run", "a.toml")
