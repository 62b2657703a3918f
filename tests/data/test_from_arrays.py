import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxmix._data import Counts, read_counts
from jaxmix._errors import DataError


@pytest.mark.parametrize(
    "array",
    [
        np.array([[1, 2], [3, nan]]),
        [[1, 2], [3, None]],
        [[1, 2], [3]],
        [np.array([1, 2]), np.array([3])],
        np.ma.masked_equal([[1, 2], [3, -1]], -1),
        list(np.ma.masked_equal([[1, 2], [3, 9]], 9)),
    ],
)
def test_spellings_of_a_missing_count(array):
    counts = read_counts(array)
    assert list(counts.sites) == [1, 2]
    assert_array_equal(counts._site, [0, 0, 1, 1])
    assert_array_equal(counts._count, [1, 2, 3, nan])


def test_ragged_periods_and_an_empty_site():
    counts = Counts.from_arrays([[[1], [2, 3]], [], [[4]]])
    expected = [[[1, nan], [2, 3]], [[nan, nan], [nan, nan]], [[4, nan], [nan, nan]]]
    assert_array_equal(counts._count.reshape(3, 2, 2), expected)


def test_one_visit_and_a_frame_of_site_covariates():
    habitat = pd.Categorical(["wet", "dry"], ["wet", "dry"])
    frame = pd.DataFrame({"site": ["z", "a"], "habitat": habitat})
    counts = Counts.from_arrays([4, 5], site_covariates=frame, visit_covariates={"wind": [1, 2]})
    assert list(counts.sites) == ["z", "a"]
    assert list(counts._column("habitat", "site").categories) == ["wet", "dry"]
    assert_array_equal(counts._column("wind", "visit"), [1, 2])


def test_periods_are_sorted_along_with_everything_on_their_axis():
    array = np.arange(8.0).reshape(2, 2, 2)
    counts = Counts.from_arrays(
        array,
        periods=[2005, 2004],
        site_covariates={"elev": [1, 2]},
        period_covariates={"climate": [5, 4], "effort": [[1, 2], [3, 4]]},
        visit_covariates={"day": array},
    )
    array[:] = 0
    assert list(counts.periods) == [2004, 2005]
    assert_array_equal(counts._count, [2, 3, 0, 1, 6, 7, 4, 5])
    assert_array_equal(counts._column("day", "visit"), counts._count)
    assert_array_equal(counts._column("effort", "period"), [2, 1, 4, 3])
    assert_array_equal(counts._column("climate", "period"), [4, 5, 4, 5])
    assert_array_equal(counts._column("elev", "site"), [1, 2])


TWO = [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((40, 3)), {"site_covariates": {"x": np.ones(39)}}, r"\(39,\).*\(40, 3\)"),
        (TWO, {"visit_covariates": {"x": np.ones((2, 3))}}, r"\(2, 3\).*\(2, 2\)"),
        (TWO, {"sites": list("abc")}, "3 labels, but counts has 2 sites"),
        (TWO, {"sites": ["a", "a"]}, "'a' twice"),
        (TWO, {"sites": ["a", None]}, "Label 2 of sites is missing"),
        (TWO, {"periods": [1, 2]}, "no axis for periods"),
        (TWO, {"site_covariates": [1, 2]}, "must map names to arrays"),
        (TWO, {"site_covariates": {"x": [1, 2]}, "visit_covariates": {"x": TWO}}, "Rename"),
        (
            TWO,
            {"site_covariates": pd.DataFrame({"x": 0}, index=["b", "a"]), "sites": ["a", "b"]},
            "another order",
        ),
        (TWO, {"site_covariates": {"site": ["b", "a"]}, "sites": ["a", "b"]}, "does not match"),
        ([[1, 2], [0, -1]], {"sites": ["a", "b"]}, "-1 in the arrays at site 'b', visit 2"),
        ([[1, "5+"]], {}, r"'5\+'"),
        ([1, [2, 3]], {}, "mixes single values with lists"),
        ([], {}, r"shape \(0,\)"),
        (3, {}, r"shape \(\)"),
    ],
)
def test_bad_arrays(array, options, message):
    with pytest.raises(DataError, match=message):
        Counts.from_arrays(array, **options)
