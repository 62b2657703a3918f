"""The flags of `jaxmix fit` for protocols, conditional fits and their results."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix import _parts
from jaxmix._cli import fit_command, fit_flags, parts, reading

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
DISTANCES, REMOVALS = (CONFIGS / f"simulated_{x}.csv" for x in ("distances", "removals"))
PLAIN = {"status", "message", "loglik", "aic", "aicc", "coef", "se"}


def test_every_part_every_field_and_every_reading_option_has_a_flag():
    flags = {option.name for option in fit_command.fit.params}
    exported = [getattr(jm, name) for name in jm.__all__]
    every = {x for x in exported if isinstance(x, type) and issubclass(x, _parts.Part)}
    offered = {kind for kinds in parts.KINDS.values() for kind in kinds.values()}
    # Leslie can only be simulated, so only configs have it.
    assert every - offered == {parts.kind_of("dynamics", "Leslie", simulated=True)}
    for role in ("abundance", "detection", "dynamics"):
        for kind in parts.KINDS[role].values():
            assert set(fit_flags.flags_of(role, kind)) <= flags
    assert set(reading.OPTIONS) <= flags


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--coverage km", jm.Model(jm.Poisson(), jm.Binomial(), coverage=jm.Coverage("km"))),
        ("--protocol presence-absence", jm.Model(jm.Poisson(), jm.PresenceAbsence())),
        (
            "--protocol BetaBinomial --concentration ~a",
            jm.Model(jm.Poisson(), jm.BetaBinomial(concentration="~a")),
        ),
        (
            "--protocol dependent-observers --cell role --availability ~a",
            jm.Model(jm.Poisson(), jm.DependentObservers(availability="~a")),
        ),
        (
            "--protocol removal --cell t --conditional --durations 3,2.5 --classes 2 --fixed-p 1",
            jm.Model(detection=jm.Removal(durations=[3, 2.5], classes=2, fixed_p=1.0)),
        ),
        (
            "--history a,b --detection ~latent_class --classes 2 --share ~sex",
            jm.Model(detection=jm.CaptureHistory("~latent_class", 2, share="~sex")),
        ),
        (
            "--history h --distance r --protocol capture-history --detection ~r",
            jm.Model(detection=jm.CaptureHistory("~r")),
        ),
        (
            "--history h --distribution mixture --classes 3 --detection-classes 2 "
            "--detection ~latent_class",
            jm.Model(jm.PoissonMixture(classes=3), jm.CaptureHistory("~latent_class", 2)),
        ),
        (
            "--distance r --key hazard-rate --shape ~a --truncation 10% --adjustment cosine "
            "--orders 2,3",
            jm.Model(
                detection=jm.Distance(
                    key="hazard_rate",
                    shape="~a",
                    truncation="10%",
                    adjustment="cosine",
                    orders=[2, 3],
                )
            ),
        ),
        (
            "--distance r --abundance ~a --breaks 0,5,9 --transect line --length km --unit m "
            "--length-unit km --period year --dynamics ricker",
            jm.Model(
                jm.Poisson("~a"),
                jm.Distance(
                    transect="line", breaks=[0, 5, 9], length="km", unit="m", length_unit="km"
                ),
                jm.Ricker(),
            ),
        ),
        (
            "--protocol distance-removal --cell b,t --breaks 0,5,9 --truncation 5 --detection ~a "
            "--removal ~b --durations 1,2 --availability ~c",
            jm.Model(
                jm.Poisson(),
                jm.DistanceRemoval(
                    jm.Distance("~a", breaks=[0, 5, 9], truncation=5),
                    jm.Removal("~b", [1, 2]),
                    "~c",
                ),
            ),
        ),
    ],
)
def test_flags_describe_the_model(flags, expected):
    given = fit_command.fit.make_context("fit", ["any.csv", *flags.split()]).params
    assert repr(fit_flags.model_of(given)) == repr(expected)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--cell t", "Give --protocol removal or"),
        ("--history h --distance r", "Give --protocol"),
        ("--protocol remval", "Did you mean 'Removal'?"),
        ("--protocol removal", "needs --cell for a table of counts, or --history"),
        ("--protocol distance-removal --distance r", "--history and --distance"),
        ("--protocol binomial --cell t", "--cell needs --protocol"),
        ("--protocol distance --distance r --history h", "no use for --history"),
        ("--protocol removal --history h --distance r", "a formula that uses 'r'"),
        ("--protocol removal --history h --cell t", "--cell is for a table of counts"),
        ("--protocol distance --cell b", "--breaks 0,50,100"),
        ("--key uniform", "--key needs --protocol distance"),
        ("--availability ~1", "--availability needs --protocol"),
        ("--classes 2", "--classes needs --distribution mixture, or --protocol removal"),
        ("--conditional", "--conditional needs --protocol"),
        ("--effort n", "--effort"),
        ("--per ha", "--per needs a protocol with distances"),
        ("--chi-square", "--chi-square needs a protocol with"),
        ("--by wett", "Did you mean 'wet'?"),
        ("--history h --removal ~1", "--removal needs --protocol distance-removal"),
        ("--history h --share ~1", "--share needs --classes"),
        ("--history h --classes 2 --detection-classes 2", "Give one"),
        ("--history h --durations 2,x", "'2,x' is not a list of numbers"),
        ("--history h --coverage km", "--coverage needs a model with abundance. Add --abundance"),
        ("--history h --max-abundance 9", "--max-abundance needs a model with abundance"),
        ("--history h --conditional --abundance ~1", "Leave --conditional out"),
        ("--distance r --durations 1,2", "--durations needs --protocol removal"),
        ("--distance r --shape ~1", "--shape needs --key hazard-rate"),
        ("--distance r --key uniform --detection ~1", "no use for --detection"),
        ("--distance r --abundance ~1", "needs --breaks"),
        ("--distance r --abundance ~1 --breaks 0,1 --effort n", "--effort is for a conditional"),
        ("--distance r --per ha", "--per needs --unit"),
        ("--distance r --unit m --per ha --transect line", "--per needs --length"),
        ("--distance r --unit m --per hectare", "'ha'"),
    ],
)
def test_a_flag_that_does_not_suit_is_named(jaxmix, flags, words):
    assert words in jaxmix.error("fit", "counts.csv", *flags.split())


def test_a_distance_fit_reports_density_and_its_json_only_what_is_asked_for(jaxmix):
    flags = ["fit", DISTANCES, "--distance=distance", "--truncation=120", "--unit=m"]
    model = jm.Model(detection=jm.Distance(truncation=120, unit="m"))
    fit = jm.fit(model, jm.read_detections(DISTANCES))
    text = jaxmix(*flags).stdout
    assert f"Density: {fit.density():.4g}" in text
    assert f"Effective distance: {fit.effective_distance():.4g}" in text
    assert "Occupancy" not in text
    assert jaxmix(*flags, "--no-totals").stdout == fit.summary() + "\n"
    assert set(jaxmix.json(*flags)[0]) == PLAIN

    found, _ = jaxmix.json(*flags, "--per=ha", "--by=species")
    assert found["density"] == pytest.approx(dataclasses.asdict(fit.density(per="ha")))
    assert found["density_per"] == "ha"
    wrens = fit.density_by("species", per="ha").loc["wren"].to_dict()
    assert found["density_by_species"]["wren"] == pytest.approx(wrens)


def test_a_removal_fit_reads_absent_passes_as_zeros_and_is_tested(jaxmix):
    pd.read_csv(REMOVALS).query("count > 0").to_csv("some.csv", index=False)
    flags = "--protocol removal --cell interval --absent zero --durations 2,3,5 --chi-square"
    found, _ = jaxmix.json("fit", "some.csv", *flags.split())
    model = jm.Model(jm.Poisson(), jm.Removal(durations=[2, 3, 5]))
    fit = jm.fit(model, jm.read_counts(REMOVALS, cell="interval"))
    assert found["coef"] == pytest.approx(fit.coef.to_dict())
    assert found["chi_square"]["p_value"] == pytest.approx(fit.chi_square().p_value)


def test_coverage_gives_exposed_and_total_even_if_a_plot_has_no_route(jaxmix):
    random = np.random.default_rng(2)
    km, site = random.integers(1, 8, 60), np.arange(60).repeat(3)
    count = random.binomial(random.poisson(8 * np.exp(-2 / km))[site], 0.6)
    table = pd.DataFrame({"site": site, "count": count, "km": np.where(site, km[site], np.nan)})
    table.to_csv("routes.csv", index=False)
    found, _ = jaxmix.json("fit", "routes.csv", "--coverage", "km", "--totals")
    model = jm.Model(jm.Poisson(), jm.Binomial(), coverage=jm.Coverage("km"))
    with pytest.warns(jm.DataWarning):
        fit = jm.fit(model, jm.read_counts("routes.csv"))
    exposed = fit.total(fit.data.sites[1:], exposed=True).estimate
    assert found["exposed"]["estimate"] == pytest.approx(exposed)
    assert found["total"]["estimate"] > exposed


def test_a_plain_fit_still_prints_its_summary_alone(jaxmix):
    fit = jm.fit(jm.Model(jm.Poisson(), jm.Binomial()), jm.read_counts("counts.csv"))
    assert jaxmix("fit", "counts.csv").stdout == fit.summary() + "\n"
