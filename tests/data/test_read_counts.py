"""Long and wide tables: keys, order and the way back to a frame."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from jaxmix._data import read_counts
from jaxmix._errors import DataError, DataWarning


def read(options=None, **columns):
    return read_counts(pd.DataFrame(columns), **options or {})


def test_mallard_is_the_same_long_and_wide(real_data):
    long = read_counts(real_data / "mallard.csv")
    wide = read_counts(real_data / "mallard_wide.csv")
    assert_frame_equal(long.to_frame(), wide.to_frame(), check_like=True)
    assert_array_equal(long._count, pd.read_csv(real_data / "mallard.csv")["count"])
    assert list(long.sites) == [str(site) for site in range(1, 240)]
    levels = dict.fromkeys(["elev", "length", "forest"], "site") | {
        "ivel": "visit",
        "date": "visit",
    }
    assert long.covariates == wide.covariates == levels


def test_routes_by_year_round_trip(real_data):
    counts = read_counts(real_data / "bbs_wood_thrush.csv", site="route", period="year")
    assert (counts.sites.name, len(counts.sites)) == ("route", 124)
    assert list(counts.periods) == list(range(1966, 2011))
    assert (counts.covariates["latitude"], counts.covariates["wind"]) == ("site", "period")
    assert counts._describe_row(0) == "route 'MD001', year 1966, visit 1"
    frame = counts.to_frame()
    assert_frame_equal(read_counts(frame, period="period").to_frame(), frame)


def test_row_order_does_not_matter(real_data):
    frame = pd.read_csv(real_data / "swiss_tits.csv")
    options = {"count": "coal_tit", "period": "year"}
    shuffled = read_counts(frame.sample(frac=1, random_state=0), **options)
    assert_frame_equal(shuffled.to_frame(), read_counts(frame, **options).to_frame())


@pytest.mark.parametrize(
    "ordered", [["Q2", "Q10"], ["2", "007", "7", "10"], ["A9b", "A10a", "B1"], [2, 10], [0.5, 2.0]]
)
def test_sites_keep_their_type_and_sort_naturally(ordered):
    counts = read(site=ordered[::-1], count=range(len(ordered)))
    assert list(counts.sites) == ordered
    assert_array_equal(counts._count, np.arange(len(ordered))[::-1])


def test_rows_without_a_visit_column_are_visits_in_order():
    counts = read(site=["b", "a", "b", "b"], count=[5, 1, None, 3])
    assert_array_equal(counts._site, [0, 1, 1, 1])
    assert_array_equal(counts._period, [0, 0, 0, 0])
    assert_array_equal(counts._count, [1, 5, np.nan, 3])
    assert_array_equal(counts._column("visit", "visit"), [1, 1, 2, 3])
    assert counts.periods is None
    assert set(counts._columns) == {"site", "visit"}


def test_periods_are_numbers_where_they_can_be():
    options = {"period": "t"}
    assert list(read(options, site=1, t=["10", "9"], count=0).periods) == [9, 10]
    seasons = pd.Categorical(["autumn", "spring"], ["spring", "summer", "autumn"])
    counts = read(options, site=1, t=seasons, count=[1, 2])
    assert list(counts.periods) == ["spring", "autumn"]
    assert_frame_equal(
        read_counts(counts.to_frame(), period="period").to_frame(), counts.to_frame()
    )
    with pytest.warns(DataWarning, match="'2OO6' in row 3"):
        read(options, site=1, t=["2004", "2005", "2OO6"], count=0)


def test_repeated_rows_are_named_and_a_period_is_suggested():
    with pytest.raises(DataError, match=r"site 'a', visit 1: row 1 .* row 3 .*period='year'"):
        read(site=["a", "b", "a"], visit=1, count=0, wind=[1, 2, 3], year=[2004, 2004, 2005])
    with pytest.raises(DataError, match=r"row 2 of the table\. Remove"):
        read(site=[1, 1, 2, 3, 4], visit=1, count=0, wind=range(5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "cuont"}, "Did you mean 'count'"),
        ({"period": "year"}, "no column 'year'"),
        ({"visit": "site"}, "both the site and the visit"),
        ({"period": "gap"}, "'gap' is empty or NA in row 2 of the table"),
    ],
)
def test_bad_key_columns(options, message):
    with pytest.raises(DataError, match=message):
        read(options, site=[1, 2], count=0, gap=[1, None])


def test_a_covariate_named_like_a_key_is_kept():
    counts = read({"count": "tit", "site": "plot"}, plot=[1, 2], tit=[3, 4], count=[7, 8], site=9)
    assert_array_equal(counts._column("count", "site"), [7, 8])
    assert counts.to_frame().to_dict("list") == {
        "site": [1, 2],
        "visit": [1, 1],
        "count": [3, 4],
        "count_": [7, 8],
        "site_": [9, 9],
    }


def test_wide_visits_sort_as_numbers():
    visits = sorted(range(1, 12), key=str)
    columns = {f"{stem}.{visit}": [visit] for stem in ("y", "day") for visit in visits}
    counts = read(**columns, y=[5], bio1=[1], bio12=[2])
    assert list(counts.sites) == [1]
    assert_array_equal(counts._count, range(1, 12))
    assert_array_equal(counts._column("day", "visit"), range(1, 12))
    assert counts.covariates == {"y": "site", "bio1": "site", "bio12": "site", "day": "visit"}


def test_wide_with_periods_and_its_own_stem():
    columns = {"site": ["b", "a", "a"], "year": [1, 2, 1], "n_1": [1, 3, 5], "n_2": [2, 4, 6]}
    columns |= {"sky_1": ["sun", "fog", "sun"], "sky_2": np.nan}
    counts = read({"count": "n", "period": "year"}, **columns)
    assert_array_equal(counts._count, [5, 6, 3, 4, 1, 2])
    assert_array_equal(counts._period, [0, 0, 1, 1, 0, 0])
    assert_array_equal(counts._column("sky", "visit").codes, [1, -1, 0, -1, 1, -1])
    with pytest.raises(DataError, match="period='year'"):
        read({"count": "n"}, **columns)


def test_bad_wide_tables():
    with pytest.raises(DataError, match=r"'y\.2' has 0\.5 in row 2"):
        read(**{"y.1": [1, 2], "y.2": [1, 0.5]})
    with pytest.raises(DataError, match="not numbered in one way"):
        read(**{"y.1": [1], "y.2": [1], "y_3": [1]})


def test_keys_in_the_index_and_nullable_columns():
    frame = pd.DataFrame({"site": [2, 1], "visit": 1, "count": [None, 4], "wet": [True, None]})
    counts = read_counts(frame.convert_dtypes().set_index(["site", "visit"]))
    assert counts.sites.dtype == np.int64
    assert_array_equal(counts._count, [4, np.nan])
    assert_array_equal(counts._column("wet", "site"), [np.nan, 1])


def test_polars_matches_pandas(real_data):
    path = real_data / "mallard.csv"
    expected = read_counts(pd.read_csv(path)).to_frame()
    assert_frame_equal(read_counts(pl.scan_csv(path)).to_frame(), expected)


def test_counts_own_their_data_and_pickle():
    frame = pd.DataFrame({"site": [1, 2], "count": [1.0, 2.0], "x": [3.0, 4.0]})
    counts = read_counts(frame)
    expected = counts.to_frame()
    for other in (frame, counts.to_frame()):
        other.loc[0, ["site", "count", "x"]] = 9
    counts.sites.name = "plot"
    assert_frame_equal(pickle.loads(pickle.dumps(counts)).to_frame(), expected)
    assert counts.sites.name == "site"
    with pytest.raises(AttributeError):
        counts.sites = [3, 4]


def test_locate():
    counts = read(site=["3", "007", "10"], count=0)
    assert_array_equal(counts._locate([10, "007", 3.0]), [2, 1, 0])
    assert_array_equal(read(site=[5, 6], count=0)._locate("6"), [1])
    with pytest.raises(DataError, match="no site 7 and 'x' in the table"):
        counts._locate([3, 7, "x"])


def test_repr():
    counts = read(site=[1, 1, 2], count=[0, None, 4], elev=[1, 1, 2], wind=[1, 2, 3])
    assert repr(counts).splitlines() == [
        "Counts from the table: 2 sites, up to 2 visits",
        "  count: 2 values from 0 to 4, 1 missing",
        "  site covariates: elev",
        "  visit covariates: wind",
    ]
