"""Each site's own removal estimate, against a search of every N and a grid of p."""

import itertools
import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln, xlogy

import jaxmix as jm
from jaxmix._estimators import removal_by_site

DROP = stats.chi2.ppf(0.95, 1) / 2
NA = math.nan


def by_site(rows, **options):
    rows = np.array(rows, dtype=float)
    site, number = np.indices(rows.shape).reshape(2, -1) + 1
    table = {"site": site, "pass": number, "count": rows.ravel()}
    return removal_by_site(jm.read_counts(table, cell="pass"), **options)


def profile(row, sizes, durations=None):
    """The multinomial log-likelihood of each N, at the best of a fine grid of rates."""
    row = np.array(row, dtype=float)
    known = ~np.isnan(row)
    times = np.append(0, np.cumsum(np.ones(len(row)) if durations is None else durations))
    staying = np.exp(-np.outer(np.geomspace(1e-4, 30, 12_000), times))
    cells = -np.diff(staying)[:, known]
    left = np.asarray(sizes) - row[known].sum()
    heights = xlogy(left[:, None], (1 - cells.sum(axis=1)).clip(0))
    heights += xlogy(row[known], cells).sum(axis=1)
    return heights.max(axis=1) + gammaln(np.asarray(sizes) + 1) - gammaln(left + 1)


def check(row, found, durations=None, reach=150):
    sizes = found.removed + np.arange(reach)
    heights = profile(row, sizes, durations)
    # The grid of rates costs the twin up to about 1e-4, so closer calls are ties.
    if found.estimate <= sizes[-1]:
        assert heights[sizes == found.estimate][0] > heights.max() - 1e-4
        cut = heights.max() - DROP
    else:
        cut = profile(row, [min(found.estimate, 1000 * found.removed)], durations)[0] - DROP
        assert heights.max() < cut + DROP + 1e-4
    inside = (sizes >= found.lower) & (sizes <= found.upper)
    assert (heights[~inside] < cut + 2e-3).all()
    assert (heights[(sizes == found.lower) | (sizes == found.upper)] > cut - 2e-3).all()


@pytest.mark.parametrize("durations", [None, (3, 2, 5)])
def test_small_counts_agree_with_the_twin(durations):
    rows = list(itertools.product([0, 2, 9], [0, 1, 6], [0, 1, 4]))[1:]
    for row, found in zip(rows, by_site(rows, durations=durations).itertuples(), strict=True):
        check(row, found, durations, reach=80)


@pytest.mark.parametrize("durations", [None, (1, 2, 0.5, 3)])
def test_missing_passes_are_summed_out(durations):
    rows = [
        (4, NA, 1, NA),
        (40, NA, 9, 5),
        (NA, 30, 12, 6),
        (NA, 7, 0, 0),
        (12, NA, NA, 0),
        (25, 11, NA, NA),
        (NA, 3, NA, 9),
        (0, NA, 2, 0),
    ]
    table = by_site(rows, durations=durations)
    assert list(table["passes"]) == [2, 3, 3, 3, 2, 2, 2, 3]
    for row, found in zip(rows, table.itertuples(), strict=True):
        check(row, found, durations)


def test_each_status_and_what_it_reports():
    rows = [(100, 75, 240), (9, NA, NA), (0, 0, 0), (NA, NA, NA), (5, 0, 0), (40, NA, 10)]
    table = by_site([*rows, (40, 0, 10)])
    expected = ["unbounded", *["unidentifiable"] * 3, "boundary", "converged", "converged"]
    assert list(table["status"]) == expected
    np.testing.assert_array_equal(table["estimate"][:5], [math.inf, NA, 0, NA, 5])
    np.testing.assert_array_equal(table["upper"][:5], [math.inf] * 4 + [5])
    np.testing.assert_array_equal(table["p"][:5], [0, NA, NA, NA, 1])
    assert table.loc[1, "lower"] > 415 and list(table["lower"][1:4]) == [9, 0, 0]
    assert table.loc[6, "estimate"] > 1.4 * table.loc[7, "estimate"]


@pytest.mark.parametrize("row", [(2000, 900, 400), (200_000, 90_000, 40_000), (1000, 990, 960)])
def test_large_counts_are_exact(row):
    def height(size):
        size, removed = mpmath.mpf(size), sum(row)
        waited = row[1] + 2 * row[2] + 3 * (size - removed)
        p = removed / (removed + waited)
        ways = mpmath.loggamma(size + 1) - mpmath.loggamma(size - removed + 1)
        return ways + removed * mpmath.log(p) + waited * mpmath.log(1 - p)

    (found,) = by_site([row]).itertuples()
    with mpmath.workdps(40):
        top = height(found.estimate)
        assert height(found.estimate - 1) < top > height(found.estimate + 1)
        assert height(found.lower - 1) < top - DROP < height(found.lower)
        if found.upper < math.inf:
            assert height(found.upper + 1) < top - DROP < height(found.upper)
    assert found.p == pytest.approx(sum(row) / (3 * found.estimate - 2 * row[0] - row[1]))


def test_the_darters(real_data):
    path = real_data / "okaloosa_darter.csv"
    table = removal_by_site(jm.read_counts(path, cell="pass"))
    rows = pd.read_csv(path).pivot(index="site", columns="pass", values="count")
    assert (table["passes"] == 1).sum() == 28
    assert table["status"].value_counts().to_dict() == {"unidentifiable": 29, "converged": 24}
    for found in table[table["status"] == "converged"].itertuples():
        check(rows.loc[int(found.Index)], found)


def test_thousands_of_sites_are_covered_as_promised():
    random = np.random.default_rng(1)
    sizes = random.poisson(150, 3000)
    table = by_site(random.multinomial(sizes, [0.5, 0.25, 0.125, 0.125])[:, :3], level=0.9)
    assert ((table["lower"] <= sizes) & (sizes <= table["upper"])).mean() == pytest.approx(
        0.9, 0.03
    )


def test_rows_keep_the_users_labels():
    index = pd.MultiIndex.from_product(
        [["007", "weir"], [2020, 2021], [1, 2], [1, 2]], names=["reach", "year", "visit", "pass"]
    )
    table = pd.DataFrame({"count": [20, 5] * 7 + [60, 10]}, index).reset_index()[::-1]
    found = removal_by_site(jm.read_counts(table, site="reach", period="year", cell="pass"))
    assert found.index.names == ["reach", "year", "visit"]
    assert found.loc[("weir", 2021, 2), "removed"] == 70 and found.index[0] == ("007", 2020, 1)


def test_bad_input_is_named():
    with pytest.raises(jm.DataError, match="counts by pass"):
        removal_by_site(jm.Counts.from_arrays([[3, 1]]))
    with pytest.raises(jm.ModelError, match="3 numbers above 0"):
        by_site([(3, 2, 1)], durations=[1, 2])
    for labels, message in [
        (["01", "10", "11"], "histories"),
        (["up", "down", "x"], "order"),
        ([1, 2, 4], "a pass is skipped"),
    ]:
        table = {"site": 1, "cell": labels, "count": [3, 2, 1]}
        with pytest.raises(jm.DataError, match=message):
            removal_by_site(jm.read_counts(table, cell="cell"))
