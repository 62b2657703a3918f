"""Many data sets at once, against `fit` on each."""

import gc
import pickle
import warnings

import numpy as np
import pandas as pd
import programs
import pytest
import surveys

import jaxmix as jm
from jaxmix._inference import many

FRAME, MODEL = surveys.survey(), surveys.model()
COUNTS = jm.read_counts(FRAME)


def assert_same(found, direct):
    assert found.status == direct.status
    # The same steps from the same starts, in another program.
    assert found.loglik == pytest.approx(direct.loglik, abs=1e-8)
    pd.testing.assert_frame_equal(found.to_frame(), direct.to_frame(), rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def mixed():
    datasets = {
        "first": COUNTS,
        "absent": jm.read_counts(FRAME.assign(count=0 * FRAME["count"])),
        "no wind": jm.read_counts(FRAME.drop(columns="wind")),
        "no data": lambda: None,
        ("fewer", 40): jm.read_counts(surveys.survey(seed=1, sites=40)),
    }
    with pytest.warns(jm.FitWarning, match=r"1 'boundary' \('absent'\) and 2 'failed'") as caught:
        fits = jm.fit_many(MODEL, datasets)
    assert len(caught) == 1
    return fits


def test_each_data_set_has_its_own_status(mixed):
    table = mixed.to_frame()
    assert table["status"].tolist() == ["converged", "boundary", "failed", "failed", "converged"]
    assert "'wind', which is not a covariate" in table.loc["no wind", "message"]
    assert "read_counts" in table.loc["no data", "message"]
    assert table["abundance[Intercept]"].isna().tolist() == [False, True, True, True, False]
    for name in ("first", ("fewer", 40)):
        assert_same(mixed[name], jm.fit(MODEL, mixed[name].data))


def test_swiss_species(real_data):
    table = pd.read_csv(real_data / "swiss_2014.csv").dropna(subset="date")
    # So few squares share the other tests' programs.
    table = table[table["site"].isin(table["site"].unique()[:60])]
    names = ["great_tit", "mallard", "red_kite"]
    datasets = {
        x: jm.read_counts(table[["site", "visit", "elev", "date", x]], count=x) for x in names
    }
    model = surveys.poisson("~ elev", "~ date")
    for name, found in jm.fit_many(model, datasets).items():
        assert_same(found, jm.fit(model, datasets[name]))


def test_options_reach_every_fit():
    options = {"fixed": {"detection[wind]": -0.5}, "start": {"abundance[elev]": 1}, "restarts": 5}
    assert_same(jm.fit_many(MODEL, {1: COUNTS}, **options)[1], jm.fit(MODEL, COUNTS, **options))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Poisson", {}),
        ("Poisson", {"fixed": {"detection[wind]": -0.5}, "restarts": 3}),
        ("Poisson", {"start": {"abundance[Intercept]": 9, "detection[Intercept]": -12}}),
        ("NegativeBinomial", {}),
    ],
    ids=["defaults", "fixed", "poor start", "two starts"],
)
def test_data_sets_in_lockstep_give_the_fits_of_each_alone(kind, options):
    model = surveys.model(kind)
    frames = {i: surveys.survey(seed=i, sites=40 + i % 20) for i in range(36)}
    frames |= {
        "absent": FRAME.assign(count=0),
        "crowded": FRAME.assign(count=20 * FRAME["count"]),
        "two visits": FRAME[FRAME["visit"] != FRAME["visit"].max()],
        "no wind": FRAME.drop(columns="wind"),
    }
    datasets = {name: jm.read_counts(x) for name, x in frames.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        with programs.recorded() as calls:
            fits = jm.fit_many(model, datasets, **options)
        assert list(fits) == list(datasets) and fits["no wind"].status == "failed"
        for name in list(datasets)[:-1]:
            alone = jm.fit(model, datasets[name], **options)
            assert fits[name].status == alone.status
            assert fits[name].loglik == pytest.approx(alone.loglik, abs=1e-6)
            if alone.converged:
                assert_same(fits[name], alone)
    assert max(x.args[3] for x in calls if x.name == "by_set") >= 16


def test_data_sets_share_columns_only_where_they_are_the_same():
    kinds = np.where(FRAME["elev"] > 0, "high", "low")
    frame = FRAME.assign(kind=kinds)
    frames = {
        "first": frame,
        "other counts": frame.assign(count=frame["count"] // 2),
        "other wind": frame.assign(wind=frame["wind"] ** 3),
        "other names": frame.assign(kind=np.where(kinds == "high", "a", "b")),
        "other order": frame.assign(kind=pd.Categorical(kinds, ["low", "high"])),
        "a gap": frame.assign(count=frame["count"].mask(frame.index < 30)),
    }
    model = surveys.poisson("~ scale(elev) + kind", "~ scale(wind)")
    datasets = {name: jm.read_counts(x) for name, x in frames.items()}
    fits = jm.fit_many(model, datasets)
    for name, data in datasets.items():
        assert_same(fits[name], jm.fit(model, data))
    first, second = (x._solution.coefficients.predictors for x in list(fits.values())[:2])
    assert first["abundance"].columns is second["abundance"].columns


def test_each_data_set_is_named_in_a_warning_about_shared_columns():
    days = np.where(FRAME["wind"] > 0, 20140531, 20140601)
    datasets = {name: jm.read_counts(FRAME.assign(day=days)) for name in ("tit", "owl")}
    with pytest.warns(jm.FormulaWarning, match="For 'tit' and 'owl'"):
        jm.fit_many(surveys.poisson("~ 1", "~ day"), datasets)


def test_lockstep_keeps_every_site_and_compiles_once():
    frames = {i: surveys.survey(seed=i, sites=66 + i) for i in range(20)}
    model = surveys.poisson("~ elev + I(elev ** 2) + I(elev ** 3)", "~ wind")
    datasets = {name: jm.read_counts(x) for name, x in frames.items()}
    with programs.traces() as seen:
        fits = jm.fit_many(model, datasets)
    assert [x["fun_name"] for x in programs.compilations(seen)] == ["jit(by_set)"]
    for name in (0, 19):
        assert_same(fits[name], jm.fit(model, datasets[name]))


def test_data_sets_too_large_for_lockstep_are_packed_once(monkeypatch):
    packed, pack = [], many.packing.pack
    monkeypatch.setattr(many.packing, "pack", lambda *x, **y: packed.append(x) or pack(*x, **y))
    data = jm.read_counts(surveys.survey(sites=513))
    fits = jm.fit_many(surveys.model("Poisson"), dict.fromkeys(range(16), data))
    assert len(packed) == 16 and all(x.converged for x in fits.values())


def test_an_unforeseen_error_stops_only_its_own_fit(monkeypatch):
    other, fitted = jm.read_counts(FRAME), many.fitted

    def short_of_memory(model, search, *rest):
        if search.engine.binding.data is other:
            raise MemoryError("too large")
        return fitted(model, search, *rest)

    monkeypatch.setattr(many, "fitted", short_of_memory)
    with pytest.warns(jm.FitWarning, match="MemoryError: too large"):
        fits = jm.fit_many(MODEL, {"huge": other, "small": COUNTS})
    assert [fit.status for fit in fits.values()] == ["failed", "converged"]


def test_a_failed_fit_answers_or_says_why_not(mixed):
    failed = pickle.loads(pickle.dumps(mixed))["no wind"]
    assert (failed.converged, failed.n_parameters, failed.model) == (False, 0, MODEL)
    assert np.isnan([failed.loglik, failed.aic, failed.aicc, failed.lost_mass]).all()
    assert all(x.empty for x in (failed.coef, failed.se, failed.vcov, failed.to_frame()))
    assert failed.to_frame().columns.equals(mixed["first"].to_frame().columns)
    assert "failed" in repr(failed)
    assert "'wind'" in failed.summary()

    answers = {"converged", "n_parameters", "model", "data", "aic", "aicc", "coef", "se", "vcov"}
    arguments = {"predict": ["abundance"], "total_by": ["a"], "density_by": ["a"], "forecast": [1]}
    answers |= {"to_frame", "summary", "tables", "export", "save"}
    for name in {x for x in dir(jm.Fit) if x[0] != "_"} - answers:
        options = {"seed": 1} if name == "simulate" else {}
        with pytest.raises(jm.ModelError, match=r"'failed'.*'wind'"):
            getattr(failed, name)(*arguments.get(name, []), **options)


def test_a_misspelt_option_fails_each_fit_and_the_warning_names_it(mixed):
    with pytest.warns(jm.FitWarning, match=r"The first failure:.*detection\[wnid\]"):
        fits = jm.fit_many(MODEL, {"a": mixed["first"].data}, fixed={"detection[wnid]": 0})
    assert fits["a"].status == "failed"


def test_a_failed_fit_comes_last_in_a_comparison(mixed):
    table = jm.compare({name: mixed[name] for name in ("no wind", "first")}, tests=True)
    assert table["status"].tolist() == ["converged", "failed"]
    np.testing.assert_array_equal(table["weight"], [1, np.nan])
    assert table["p_value"].isna().all()
    with pytest.raises(jm.ModelError, match="None of the models was fitted"):
        jm.compare([mixed["no wind"]])


def test_warnings_about_data_and_formulas_come_with_names():
    gaps = FRAME.assign(wind=FRAME["wind"].mask(FRAME.index == 0))
    datasets = {"whole": COUNTS} | {name: jm.read_counts(gaps) for name in "ab"}
    with pytest.warns(jm.DataWarning, match="^For 'a' and 'b': Left out 1 count") as caught:
        jm.fit_many(MODEL, datasets)
    assert len(caught) == 1

    soil = jm.read_counts(FRAME.assign(soil=np.where(FRAME["wet"] > 0, "peat", "sand")))
    model = surveys.poisson("~ I(elev + (soil == 'pete'))", "~ wind")
    with pytest.warns(jm.FormulaWarning, match="For 'a': .* Did you mean 'peat'"):
        jm.fit_many(model, {"a": soil})


def test_a_bound_that_cuts_off_probability_warns():
    with pytest.warns(jm.TruncationWarning, match="For 'a': max_abundance=10 cuts off real"):
        jm.fit_many(MODEL, {"a": COUNTS}, max_abundance=10)


def test_a_flawed_curve_warns_in_many_fits_and_in_a_search():
    # A heap of distances in the middle of the strip.
    random = np.random.default_rng(0)
    distances = np.r_[random.beta(4, 6, 150), random.random(50)]
    animals = jm.read_detections(pd.DataFrame({"distance": distances}))
    part = jm.Distance(transect="line", truncation=1, adjustment="cosine", orders=[2])
    with pytest.warns(jm.FitWarning, match="For 'a': At the estimates .* rises with distance"):
        jm.fit_many(jm.Model(detection=part), {"a": animals})
    with pytest.warns(jm.FitWarning, match="For model 0: At the estimates .* rises with distance"):
        jm.select(jm.Model(detection=part), animals)


@pytest.mark.parametrize("datasets", [{}, [COUNTS], COUNTS, None])
def test_only_a_mapping_is_taken(datasets):
    with pytest.raises(jm.ModelError, match="takes a mapping"):
        jm.fit_many(MODEL, datasets)


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        jm.fit_many(MODEL, dict.fromkeys(range(16), COUNTS))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


@pytest.mark.parametrize("bound", [None, 80])
def test_lockstep_serves_missed_passes_and_a_users_bound(bound):
    random, model = np.random.default_rng(0), jm.Model(jm.Poisson(), jm.Removal())
    site, visit, cell = np.indices((30, 2, 3)).reshape(3, -1)
    datasets = {}
    for i in range(16):
        animals = random.poisson(4 + i, (30, 1)).repeat(2, axis=1)
        counts = random.multinomial(animals, [0.5, 0.25, 0.125, 0.125])[..., :3].astype(float)
        counts[i, 1] = counts[i + 1] = np.nan
        table = {"site": site, "visit": visit, "run": cell, "count": counts.ravel()}
        datasets[i] = jm.read_counts(table, cell="run")
    with programs.recorded() as calls:
        fits = jm.fit_many(model, datasets, max_abundance=bound)
    assert max(x.args[3] for x in calls if x.name == "by_set") > 1
    for i in (0, 7, 15):
        assert_same(fits[i], jm.fit(model, datasets[i], max_abundance=bound))
