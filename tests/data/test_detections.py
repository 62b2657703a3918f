"""One row for each animal: reading, truncating and tallying."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from jaxmix._data import read_counts, read_detections
from jaxmix._errors import DataError, DataWarning

NAN = np.nan


def survey(**changes):
    columns = {
        "site": ["P10", "P2", "P2", "P3", "P2"],
        "visit": [1, 2, 1, 1, 2],
        "history": ["011", "100", "001", None, "011"],
        "distance": [50, 0, 75.5, NAN, 25],
        "wind": [3, 1, 2, 0, NAN],
        "sex": ["f", "m", "f", None, "f"],
    }
    return pd.DataFrame(columns | changes)


@pytest.mark.parametrize("name", ["deer_mice", "cottontail", "prinia"])
def test_real_histories(real_data, name):
    found = read_detections(real_data / f"{name}.csv")
    frame = pd.read_csv(real_data / f"{name}.csv", dtype={"history": str})
    assert len(found) == len(frame)
    assert list(found.sites) == ["all"]
    assert_array_equal(found._history.T, [[c == "1" for c in text] for text in frame["history"]])
    assert_frame_equal(found.to_frame(), frame, check_dtype=False)
    expected, counts = frame["history"].value_counts().sort_index(), found.to_counts()
    assert list(counts.cells) == list(expected.index)
    assert_array_equal(counts._cells.count[:, 0], expected)


@pytest.mark.parametrize("name", ["savannah_sparrow", "amakihi"])
def test_real_distances(real_data, name):
    found = read_detections(real_data / f"{name}.csv")
    frame = pd.read_csv(real_data / f"{name}.csv")
    assert len(found) == frame["distance"].count()
    breaks = [0, 20, 40, 55]
    counts = found.truncate(55).to_counts(breaks)
    band = pd.cut(frame["distance"], breaks, include_lowest=True)
    expected = pd.crosstab(frame["site"], band).reindex(counts.sites, fill_value=0)
    assert len(counts.sites) == frame["site"].nunique()
    assert_array_equal(counts._cells.count.T, expected)
    limit = frame["distance"].quantile(0.9)
    assert len(found.truncate("10%")) == (frame["distance"] <= limit).sum()


def test_rows_are_sorted_by_site_and_still_name_their_place():
    found = read_detections(survey())
    assert list(found.sites) == ["P2", "P3", "P10"]
    assert found.periods is None
    assert len(found) == 4
    assert_array_equal(found._counts._count, [1, 1, 1, 0, 1])
    assert_array_equal(found._distance, [0, 75.5, 25, NAN, 50])
    assert_array_equal(found._counts._column("distance", "visit"), found._distance)
    assert_array_equal(found._history[0], [1, 0, 0, 0, 0])
    assert_array_equal(found._effort, [2, 2, 2, 1, 1])
    assert found._counts._describe_row(4) == "row 1 of the table"
    assert found.covariates == {"wind": "visit", "sex": "animal"}
    assert "4 animals, 3 sites\n  histories of 3 occasions" in repr(found)


def test_a_frame_reads_back_and_polars_is_the_same():
    frame = pickle.loads(pickle.dumps(read_detections(survey()))).to_frame()
    assert list(frame) == list(survey())
    assert_frame_equal(read_detections(frame).to_frame(), frame)
    columns = survey().astype(object).where(survey().notna(), None).to_dict("list")
    assert_frame_equal(read_detections(pl.DataFrame(columns)).to_frame(), frame)


def test_naming_one_column_leaves_the_other_a_covariate():
    found = read_detections(survey(), history="history")
    assert found._distance is None
    assert found.covariates["distance"] == "animal"


def test_the_source_is_copied():
    distance = np.array([1.0, 2.0])
    found = read_detections({"distance": distance})
    distance[:] = 9
    assert_array_equal(found._distance, [1, 2])


@pytest.mark.parametrize(
    "text",
    [
        "history\n001\n010\n",
        '"History"\r\n"001"\r\n\r\n"010"',
        "Traps, spring 2021\n\nhistory\n001\n010\n",
        "history;weight\n001;1,5\n010;2,5\n",
    ],
)
def test_histories_in_files_keep_their_zeros(tmp_path, text):
    (tmp_path / "traps.csv").write_text(text)
    assert list(read_detections(tmp_path / "traps.csv").to_frame()["history"]) == ["001", "010"]


@pytest.mark.parametrize(
    "text",
    [
        "distance\n12.5\n3\n",
        "Point counts\ndistance\n12.5\n3\n",
        "Point counts, May\ndistance\n12.5\n3\n",
        "distance\n12,5\n3\n",
    ],
)
def test_a_file_of_distances_alone(tmp_path, text):
    (tmp_path / "points.csv").write_text(text)
    assert_array_equal(read_detections(tmp_path / "points.csv")._distance, [12.5, 3])


def test_a_column_for_each_occasion():
    table = {"b": [0, 1, None], "a": [True, False, None], "site": [1, 1, 2]}
    found = read_detections(table, history=["a", "b"])
    assert_array_equal(found._history, [[1, 0, 0], [0, 1, 0]])
    assert len(found) == 2
    assert found.covariates == {}


def test_long_histories_stay_distinct():
    texts = ["1" + "0" * 69 + "1", "0" * 70 + "1", "1" + "0" * 70]
    assert list(read_detections({"history": texts}).to_counts().cells) == sorted(texts)


def test_a_count_is_the_animals_that_share_a_row():
    table = {"history": ["10", "01", "11", "00", None], "freq": [3, 0, 2, 0, None]}
    found = read_detections(table, count="freq")
    assert len(found) == 5
    assert list(found.to_counts().cells) == ["10", "11"]
    assert len(read_detections(found.to_frame(), count="count")) == 5
    with pytest.warns(DataWarning, match="pass count='freq'"):
        assert len(read_detections({"history": ["10", "01"], "freq": [1, 4]})) == 2


def test_effort_is_by_site_and_period():
    table = survey(year=[1, 1, 2, 1, 1], times=[1, 3, 4, 2, None])
    assert_array_equal(read_detections(table, period="year")._effort, 1)
    found = read_detections(table, period="year", effort="times")
    assert_array_equal(found._effort, [3, 3, 4, 2, 1])
    assert list(found.periods) == [1, 2]


def test_truncation_keeps_the_limit_and_the_effort():
    whole = read_detections(survey())
    found = whole.truncate(25)
    assert (len(whole), len(found)) == (4, 2)
    assert list(found.sites) == list(whole.sites)
    assert_array_equal(found._effort, whole._effort)
    assert_array_equal(found._counts._column("distance", "visit"), [0, NAN, 25, NAN, NAN])
    assert_array_equal(found._history.any(0), found._counts._count)
    assert len(read_detections(found.to_frame())) == 2
    assert found.truncate(60)._truncation == 25


@pytest.mark.parametrize("percent", [0, 2.5, 10, 50, 99])
def test_a_share_is_of_the_animals_and_not_the_rows(percent):
    rng = np.random.default_rng(1)
    distance, count = rng.uniform(0, 99, 30), rng.integers(0, 5, 30)
    found = read_detections({"distance": distance, "n": count}, count="n").truncate(f"{percent}%")
    limit = np.quantile(np.repeat(distance, count), 1 - percent / 100)
    assert found._truncation == pytest.approx(limit, rel=1e-14)
    assert len(found) == count[distance <= limit].sum()


def test_a_distance_on_a_break_is_in_the_nearer_band():
    counts = read_detections(survey(), distance="distance").to_counts([0, 25, 50, 100, np.inf])
    assert list(counts.cells) == ["1", "2", "3", "4"]
    assert_array_equal(
        counts._cells.count.T, [[0, 0, 1, 0], [2, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0]]
    )
    assert counts._describe_row(1) == "site 'P2', visit 2"
    # The last of these breaks is just below 0.9.
    rounded = read_detections({"distance": [0.6, 0.9]}).to_counts(np.arange(4) * 0.3)
    assert_array_equal(rounded._cells.count[:, 0], [0, 1, 1])


def test_tallies_do_not_depend_on_row_order_and_read_back():
    frame = read_detections(survey()).to_counts([0, 50, 100]).to_frame()
    assert_frame_equal(read_detections(survey()[::-1]).to_counts([0, 50, 100]).to_frame(), frame)
    assert_frame_equal(read_counts(frame, cell=("band", "interval")).to_frame(), frame)
    assert len(frame) == 4 * 2 * 3
    seen = frame.loc[frame["count"] > 0, ["site", "visit", "band", "interval"]]
    expected = [["P2", 1, 2, 3], ["P2", 2, 1, 1], ["P2", 2, 1, 2], ["P10", 1, 1, 2]]
    assert seen.to_numpy().tolist() == expected


def test_histories_can_be_whole_first_or_left_out():
    found = read_detections(survey(history=["011", "010", "010", None, "011"]))
    whole, first, none = (
        found._binned(None, truncated=False, histories=kind) for kind in ("whole", "first", "none")
    )
    assert_array_equal(whole._cells.count, [[1, 1, 0, 0], [0, 1, 0, 1]])
    assert_array_equal(first._cells.count, [[0] * 4, [1, 2, 0, 1], [0] * 4])
    assert none.cells is None
    assert_array_equal(none._count, [1, 2, 0, 1])
    assert list(none.to_frame()) == ["site", "visit", "count", "wind"]


def test_only_covariates_of_the_visit_carry_over():
    counts = read_detections(survey()).to_counts()
    assert counts.covariates == {"wind": "visit"}
    assert_array_equal(counts._column("wind", "visit"), [2, 1, 0, 3])
    for use in (lambda: counts._column("sex", "visit"), lambda: counts._by_cell("sex")):
        with pytest.raises(DataError, match="between the animals of a visit: site 'P2', visit 2"):
            use()


def test_animals_outside_every_band_are_left_out_with_notice():
    with pytest.warns(DataWarning, match="1 animal beyond the last break, 50, such as in row 3"):
        counts = read_detections(survey())._binned([0, 50], truncated=True)
    assert_array_equal(counts._count, [0, 2, 0, 1])
    lacking = read_detections(survey(distance=[NAN, 0, 1, NAN, 2]))
    assert len(lacking.truncate(1)) == 3
    with pytest.warns(DataWarning, match="1 animal with no distance, such as in row 1"):
        assert lacking.to_counts([0, 5])._count.sum() == 3


def test_a_survey_that_found_nothing_is_all_zeros():
    found = read_detections({"site": [1, 2], "distance": [None, None]})
    assert len(found) == 0
    assert_array_equal(found.to_counts([0, 1, 2])._cells.count, np.zeros((2, 2)))
    emptied = read_detections({"history": ["010"], "distance": [9]}).truncate(1).to_counts()
    assert_array_equal(emptied._count, [0])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"history": ["01", "0x"]}, {}, "'0x' in row 2 of the table, which is not a history"),
        ({"history": ["01", "02"]}, {}, "'02' in row 2"),
        ({"history": ["01", "011", "10"]}, {}, "'011' in row 2 .* 3 occasions, but row 1"),
        ({"history": ["01", "00"]}, {}, "row 2 of the table is all zeros"),
        ({"history": [101, 11]}, {}, "11 in row 2 .* leading zeros"),
        ({"history": ["1", "1", "101"]}, {}, "'1' in row 1 .* leading zeros"),
        ({"history": [1e18, 1e18]}, {}, "row 1 .* too long"),
        ({"history": [None]}, {}, "is empty"),
        ({"a": [1, 2], "b": 0}, {"history": ["a", "b"]}, "'a' has 2 in row 2"),
        ({"a": [1, 1], "b": [0, None]}, {"history": ["a", "b"]}, "'b' is empty or NA in row 2"),
        ({"a": [1, 0], "b": 0}, {"history": ["a", "b"]}, "row 2 of the table is all zeros"),
        ({"a": [1]}, {"history": []}, "one for each occasion"),
        ({"distance": [1, -2]}, {}, "-2 in row 2"),
        ({"distance": [1, np.inf]}, {}, "inf in row 2"),
        ({"distance": ["1", ">50"]}, {}, "'>50' in row 2 of the table, which is not a distance"),
        ({"distance": [1, 2], "history": ["1", None]}, {}, "row 2 .* no history"),
        ({"distance": [1, None], "n": 2}, {"count": "n"}, "row 2 .* no distance"),
        ({"distance": [1, 2], "n": [1, None]}, {"count": "n"}, "empty or NA in row 2"),
        ({"distance": [1, 2], "n": [1, -1]}, {"count": "n"}, "-1 in row 2"),
        ({"distance": [1, 2], "site": ["A", None]}, {}, "empty or NA in row 2"),
        ({"distance": [1, 2], "e": [1, 0]}, {"effort": "e"}, "0 in row 2"),
        ({"distance": [1, 2], "e": [1, 2]}, {"effort": "e"}, "1 in row 1 .* but 2 elsewhere"),
        ({"distance": 1, "site": [1, 2], "e": [1, None]}, {"effort": "e"}, "NA for site 2"),
        ({"ch": ["01"]}, {}, "no column 'history' or 'distance'"),
        ({"distance": [1]}, {"site": "point"}, "no column 'point'"),
        ({"distance": []}, {}, "no rows"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(DataError, match=message):
        read_detections(table, **options)


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([0, 50], r"75.5 in row 3 of the table is beyond the last break, 50\."),
        ([10, 100], "0 in row 2 of the table is below the first break, 10"),
        *((bad, "does not mark out bands") for bad in (50, [50], [0, 9, 9], [-1, 9], "far")),
    ],
)
def test_bad_breaks(breaks, message):
    with pytest.raises(DataError, match=message):
        read_detections(survey()).to_counts(breaks)


@pytest.mark.parametrize("limit", [0, -1, NAN, True, None, "10", "100%", "-5%"])
def test_bad_truncation(limit):
    with pytest.raises(DataError, match="Cannot truncate"):
        read_detections(survey()).truncate(limit)


def test_histories_alone_have_no_distances():
    found = read_detections({"history": ["01"]})
    for use in (lambda: found.truncate(5), lambda: found.to_counts([0, 5])):
        with pytest.raises(DataError, match="no distances"):
            use()
