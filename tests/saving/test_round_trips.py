"""A loaded result gives what the original gave, to the last bit."""

import dataclasses
import datetime
import decimal
import pickle
import uuid
import warnings
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import surveys
from protocols import cases
from saving import results
from simulation import layouts

import jaxmix as jm
from jaxmix._kernels.field import Waves
from jaxmix._likelihood import bind, designs
from jaxmix._saving import archive, data, labels, models

pytestmark = layouts.quiet


@pytest.fixture
def again(tmp_path):
    def loaded(result):
        result.save(tmp_path / "result")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return jm.load(tmp_path / "result")

    return loaded


def assert_same(one, other, rtol=0.0):
    assert type(one) is type(other)
    close = {"check_exact": False, "rtol": rtol, "atol": rtol} if rtol else {"check_exact": True}
    if isinstance(one, jm.Counts | jm.Detections):
        assert repr(one) == repr(other) and one.covariates == other.covariates
        assert_same(one.to_frame(), other.to_frame())
        assert_same(one.true_abundance, other.true_abundance)
    elif isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, **close)
    elif isinstance(one, pd.Series):
        pd.testing.assert_series_equal(one, other, **close)
    elif isinstance(one, dict):
        assert list(one) == list(other)
        for key in one:
            assert_same(one[key], other[key], rtol)
    elif isinstance(one, jm.Estimate | jm.Forecast | jm.ChiSquare | jm.Elpd):
        assert_same(vars(one), vars(other), rtol)
    elif isinstance(one, float):
        np.testing.assert_allclose(one, other, rtol=rtol)
    else:
        assert one == other


def assert_same_fit(fit, loaded, *questions, rtol=0.0):
    assert repr(fit.model) == repr(loaded.model)
    for name in ("coef", "se", "vcov", "status", "message", "max_abundance", "data"):
        assert_same(getattr(fit, name), getattr(loaded, name))
    np.testing.assert_equal([fit.loglik, fit.lost_mass], [loaded.loglik, loaded.lost_mass])
    assert fit.summary() == loaded.summary()
    for ask in questions:
        assert_same(ask(fit), ask(loaded), rtol)


def tables(result):
    return result.tables()


def simulated(result):
    return result.simulate(seed=5)


def predicted(result):
    return result.predict("detection")


def bootstrapped(fit):
    return jm.bootstrap(fit, replicates=20, seed=6).tables()


def test_a_closed_fit(again, monkeypatch):
    fit = results.fit()
    with monkeypatch.context() as patch:
        patch.setattr(jm._compile.Program, "__call__", lambda *_, **__: pytest.fail("it computed"))
        loaded = again(fit)
    assert_same_fit(
        fit,
        loaded,
        *(tables, simulated, predicted, bootstrapped),
        lambda x: x.confint(method="profile", names="abundance[elev]"),
        lambda x: x.total(newdata={"elev": [0, 1]}),
        lambda x: x.total_by("site", ["007", "=1+1"]),
    )
    assert jm.compare([fit, loaded])["delta_aic"].tolist() == [0, 0]
    assert_same_fit(fit, pickle.loads(pickle.dumps(loaded)))
    assert_same_fit(fit, jm.fit(loaded.model, loaded.data))


def test_saving_a_loaded_result_gives_the_same_bytes(again, tmp_path):
    again(results.fit()).save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "result").read_bytes()


def test_an_open_fit(again):
    fit = results.open_fit()
    assert_same_fit(fit, again(fit), tables, simulated, lambda x: x.forecast(2))


def test_a_bound_that_cuts_off_mass_brings_no_new_warning(again):
    free = results.open_fit()
    fit = jm.fit(free.model, free.data, max_abundance=int(free.site_abundance()["seen"].max()) + 1)
    loaded = again(fit)
    assert fit.lost_mass > 0.01
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same_fit(fit, loaded, lambda x: x.site_abundance())


def test_a_fit_with_random_effects(again):
    fit = results.mixed_fit()
    new = {"elev": [0, 0], "site": ["s05", "elsewhere"]}
    questions = simulated, lambda x: x.random_effects(), lambda x: x.predict("abundance", new)
    assert_same_fit(fit, again(fit), *questions)


def test_a_fit_without_an_estimate_still_refuses(again):
    loaded = again(fit := results.unbounded())
    assert_same_fit(fit, loaded, predicted)
    with pytest.raises(jm.ModelError, match="unbounded"):
        loaded.total()


def test_fixed_coefficients_a_bound_and_float32(again):
    options = {"fixed": {"detection[wind]": -0.5}, "max_abundance": 40, "precision": "float32"}
    loaded = again(fit := jm.fit(surveys.model(), results.fit().data, **options))
    assert (loaded.fixed, loaded.precision) == (options["fixed"], "float32")
    assert_same_fit(fit, loaded, predicted)


def test_learnt_terms_and_the_order_of_levels(again):
    table = surveys.survey().assign(year=lambda x: 2000 + 5 * x["elev"])
    kinds = pd.Categorical(np.where(table["wet"] > 0, "wood", "bog"), ["wood", "unused", "bog"])
    model = surveys.poisson("~ year + I(year ** 2) + kind + bs(wet, 4)", "~ poly(scale(wind), 2)")
    fit = jm.fit(model, jm.read_counts(table.assign(kind=kinds)))
    new = {"year": [2001], "kind": ["bog"], "wet": [0.3], "wind": [2.0]}
    questions = lambda x: x.predict("abundance", new), lambda x: x.predict("detection", new)
    assert "abundance[kind[T.bog]]" in fit.coef
    assert_same_fit(fit, again(fit), *questions)


def test_dates_stay_dates_in_the_order_that_they_were_read_in(again):
    table = surveys.survey()
    days = pd.Timestamp("2020-05-15") + pd.to_timedelta((9 * table["wind"]).round(), "D")
    counts = jm.read_counts(table.assign(day=days.dt.strftime("%d/%m/%Y")))
    fit = jm.fit(surveys.poisson("~ elev", "~ I(day_of_year(day) - 135)"), counts)
    assert len(fit.coef) == 4
    assert_same_fit(fit, again(fit), lambda x: x.predict("detection", {"day": ["06/05/2020"]}))


def test_a_machine_that_chooses_other_axes_gives_the_same_results(again, monkeypatch):
    fit, found, usual = results.fit(), results.bootstrap(), designs.standardise

    def turned(matrix, used):
        (columns, transform), turn = usual(matrix, used), np.array([[0.6, 0.8], [-0.8, 0.6]])
        return turn.T @ columns, transform @ turn

    monkeypatch.setattr(designs, "standardise", turned)
    assert_same_fit(fit, again(fit), tables, predicted, simulated, rtol=1e-12)
    assert_same(found.confint(), again(found).confint())


def test_a_field_keeps_its_waves_though_a_later_release_would_choose_others(again, monkeypatch):
    fit, usual = jm.load(Path(__file__).with_name("version_1") / "effects_fit.jaxmix"), Waves.around
    monkeypatch.setattr(Waves, "around", lambda places, count: usual(places + 1, count + 3))
    new = {"elev": [0.0, 1.0], "wet": [0.1, 0.5]}
    assert_same_fit(fit, again(fit), lambda x: x.predict("abundance", new), rtol=1e-9)


def test_a_conditional_fit_to_detections(again):
    table = layouts.animals().to_frame()
    table.loc[(row := table["distance"].idxmin()), "species"] = None
    animals = jm.read_detections(table).truncate(90)
    fit = jm.fit(jm.Model(detection=jm.Distance("~ species", truncation="5%")), animals)
    assert f"(row {row + 1} of the table)" in fit.summary().replace("\n", " ")
    assert_same_fit(fit, again(fit), tables, simulated, lambda x: x.chi_square())


def test_cells_that_are_missing_or_lack_a_covariate(again):
    survey, counts = layouts.passes()
    fit = jm.fit(survey.model, counts)
    assert_same_fit(fit, again(fit), predicted, simulated, lambda x: x.left_out)


def test_a_selection_and_its_fits_keep_the_rows_of_the_whole_model(again):
    loaded = again(found := results.selection())
    assert found.summary() == loaded.summary()
    for ask in (tables, lambda x: x.predict("abundance", {"elev": [0.5]})):
        assert_same(ask(found), ask(loaded))
    simplest = found.table["n_parameters"].idxmin()
    for fit in (loaded.fit(simplest), again(found.fit(simplest))):
        assert fit.left_out["lacks"].tolist() == ["wind"]
        assert_same_fit(found.fit(simplest), fit, predicted)


def test_fits_keep_their_names_and_their_failures(again):
    loaded = again(fits := results.fits())
    assert isinstance(loaded, jm.Fits) and list(loaded) == list(fits)
    for name, fit in fits.items():
        assert_same_fit(fit, loaded[name], tables)


def test_a_bootstrap_with_a_statistic_of_the_users(again):
    loaded = again(found := results.bootstrap())
    assert (loaded.seed, loaded.summary()) == (2, found.summary())
    assert "<b>largest" in loaded.p_value
    for ask in (tables, lambda x: x.total(method="error"), lambda x: x.site_abundance()):
        assert_same(ask(found), ask(loaded))
    assert_same_fit(found.fit, loaded.fit)


def test_a_study(again):
    loaded = again(found := results.study())
    assert (loaded.seed, repr(loaded)) == (4, repr(found))
    for scale in ("link", "natural"):
        assert_same(found.tables(scale=scale), loaded.tables(scale=scale))


def test_a_posterior_with_priors_of_the_users(again):
    loaded = again(found := results.posterior())
    assert "Uniform(0.2, 0.9) on the natural scale" in loaded.priors.tolist()
    assert (loaded.seed, loaded.converged, loaded.message) == (3, False, found.message)
    for ask in (tables, simulated, predicted, lambda x: x.log_likelihood()):
        assert_same(ask(found), ask(loaded))
    for name, values in found.to_arviz(log_likelihood=False).sample_stats.items():
        assert values.equals(loaded.to_arviz(log_likelihood=False).sample_stats[name])


def test_a_posterior_for_100_000_sites_saves_small(tmp_path):
    """Its size is in question, not its draws, so they are borrowed from a small survey."""
    random, small = np.random.default_rng(0), results.posterior()
    counts = jm.Counts.from_arrays(
        random.poisson(2, (100_000, 3)),
        site_covariates={"elev": random.normal(size=100_000).round(2)},
        visit_covariates={"wind": random.integers(5, size=(100_000, 3))},
    )
    large = pickle.loads(pickle.dumps(small))
    large._binding = bind.bind(small.model, counts)
    large.save(tmp_path / "large")
    # One byte for each site and draw would be 6 MB.
    assert (tmp_path / "large").stat().st_size < 2e6
    assert_same(jm.load(tmp_path / "large").draws, small.draws)


def through_a_file(record, tmp_path):
    with (tmp_path / "file").open("wb") as file:
        archive.write({"format": "jaxmix-result", "version": 1, "result": record}, file)
    with archive.opened(tmp_path / "file") as manifest:
        return manifest["result"]


DAYS = pd.date_range("2020-03-28", periods=3)
LABELS = {
    "whole": [30, 2**62, -1],
    "small": np.array([3, 1, 2], np.uint8),
    "fractions": [0.1, 2.0, 1e300],
    "text": ["007", "7", "\U0001f426 $array"],
    "mixed": np.array([1, "a", 2.5], object),
    "category": pd.Categorical(["b", "c", "a"], ["c", "b", "a"]),
    "days": DAYS,
    "zoned": DAYS.tz_localize(zoneinfo.ZoneInfo("Europe/Oslo")),
    "dates": [datetime.date(2020, 1, day) for day in (3, 1, 2)],
    "months": pd.period_range("2020-01", periods=3, freq="M"),
    "spans": pd.to_timedelta([1, 2, 3], "h"),
    "bands": pd.interval_range(0, 3),
    "pairs": pd.Series([(1, "a"), (1, "b"), (2, "a")]),
    "decimals": [decimal.Decimal(x) for x in ("1.10", "2", "3")],
    "ids": [uuid.UUID(int=i) for i in range(3)],
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_and_covariates_of_any_type(kind, tmp_path):
    table = pd.DataFrame({"site": LABELS[kind], "year": LABELS[kind], "count": [1, None, 3]})
    counts = jm.read_counts(table.assign(x=table["site"]), period="year")
    loaded = data.read_data(through_a_file(data.data_record(counts), tmp_path))
    for name in ("sites", "periods"):
        pd.testing.assert_index_equal(getattr(counts, name), getattr(loaded, name))
    assert repr(counts) == repr(loaded)
    assert_same(counts.to_frame(), loaded.to_frame())


def test_a_label_of_an_unknown_type_becomes_text():
    with pytest.warns(jm.DataWarning, match="complex were saved as text"):
        assert labels.label_record(1j) == "1j"


def test_a_column_that_no_formula_could_use_is_still_refused_by_its_line(tmp_path):
    (path := tmp_path / "a.csv").write_text("site,count,elev\na,1,1\nb,2,2\nc,3,n.d.\nd,1,4\n")
    loaded = data.read_data(through_a_file(data.data_record(jm.read_counts(path)), tmp_path))
    assert loaded.to_frame()["elev"].tolist() == ["1", "2", "n.d.", "4"]
    with pytest.raises(jm.DataError, match=r"'n\.d\.' in line 4 of a\.csv"):
        jm.fit(surveys.poisson("~ elev"), loaded)


@pytest.mark.parametrize(
    "cells", [[0.5, np.inf, np.nan, 2], [0.5, "n.d.", np.nan, 2], ["0.5", "#DIV/0!", None, "2"]]
)
def test_a_column_that_no_formula_could_use_keeps_its_numbers(cells, tmp_path):
    counts = jm.read_counts(pd.DataFrame({"site": list("abcd"), "count": 1, "ratio": cells}))
    loaded = counts
    for _ in range(2):
        loaded = data.read_data(through_a_file(data.data_record(loaded), tmp_path))
        assert_same(counts, loaded)
    with pytest.raises(jm.DataError, match="Column 'ratio' has"):
        jm.fit(surveys.poisson("~ ratio"), loaded)


def test_every_layout_of_data(tmp_path):
    animals, design = layouts.animals(), jm.survey_design(3, ["wet", "dry"], 2, occasions=2)
    wide = jm.read_counts({"y.1": [1, 2], "y.2": [0, None], "x.1": ["a", "b"], "x.2": ["b", None]})
    drawn = jm.simulate(
        jm.Model(detection=jm.CaptureHistory()), animals, {"detection[Intercept]": 0}, seed=1
    )
    for counts in (layouts.margins()[1], animals.to_counts([0, 50, 100]), design, wide, drawn):
        assert_same(counts, data.read_data(through_a_file(data.data_record(counts), tmp_path)))


def test_every_part_and_option(tmp_path):
    line = jm.Distance(
        "~ x", "hazard_rate", "line", [0, 1.5, 3], adjustment="cosine", orders=[2], length="km"
    )
    detections = [x.part for x in cases.DETECTIONS.values()]
    detections += [line, jm.Removal(durations=[2, 3.5], classes=2, fixed_p=0.9, availability="~ x")]
    dynamics = [getattr(jm, x)(start="first_visit", generations=2) for x in cases.DYNAMICS if x]
    every = [
        *(jm.Model(getattr(jm, x)(), jm.Binomial(), None, jm.Coverage("m")) for x in surveys.KINDS),
        *(jm.Model(jm.Poisson(), x) for x in detections),
        *(jm.Model(jm.Poisson(), jm.Binomial(), x) for x in [*dynamics, jm.Leslie([0.5], [1])]),
    ]
    public = {x for x in jm.__all__ if dataclasses.is_dataclass(getattr(jm, x))}
    parts = {x for x in public if issubclass(getattr(jm, x), jm._parts.Part)}
    assert parts == {type(x).__name__ for model in every for x in model._all_parts()}
    loaded = through_a_file([models.model_record(x) for x in every], tmp_path)
    assert [repr(models.read_model(x)) for x in loaded] == list(map(repr, every))
