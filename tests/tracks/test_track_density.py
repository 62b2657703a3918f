"""The three methods, against independent calculations and against the truth."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
import track_twins
from scipy import stats
from scipy.special import expit
from track_twins import EFFORT

import jaxmix as jm
from jaxmix import tracks

TABLE = track_twins.table()
SLOPED = track_twins.table(slope=1.5)
SQUARE = shapely.box(0, 0, 100, 100)


def estimate(table, method, **options):
    return tracks.estimate(table, method=method, **{"daily_distance": 10} | options)


def test_fmp_is_the_ratio_with_scipys_bca_interval():
    table = track_twins.table(transects=80, years=1, density=0.01, size=0.3)
    y, effort = table.crossings.to_numpy(), EFFORT * table.days.to_numpy()
    expected = stats.bootstrap(
        (y, effort),
        lambda y, e, axis: y.sum(axis) / e.sum(axis),
        paired=True,
        confidence_level=0.9,
        n_resamples=40_000,
        random_state=np.random.default_rng(0),
    ).confidence_interval
    found = estimate(table, "fmp", level=0.9, draws=40_000).by_year().loc[2001]
    assert found.density == pytest.approx(y.sum() / effort.sum())
    # Both have a Monte Carlo error of about 0.4%; the percentile interval is off by 7%.
    assert [found.lower, found.upper] == pytest.approx(list(expected), rel=0.015)


def test_fmp_gives_an_upper_limit_for_a_year_without_crossings():
    table = TABLE.assign(crossings=TABLE.crossings * (TABLE.year != 2002))
    found = estimate(table, "fmp")
    row, effort = found.by_year().loc[2002], EFFORT * table.days[table.year == 2002].sum()
    assert (row.density, row.lower) == (0, 0)
    assert 3.68 / effort < row.upper < 10 * 3.69 / effort
    assert "nothing in 2002" in found.message
    nothing = estimate(TABLE.assign(crossings=0), "fmp").by_year().loc[2002]
    assert nothing.upper == pytest.approx(2 * 3.689 / effort, rel=0.005)


def test_uncertainty_in_daily_distance_widens_the_interval_as_it_should():
    sure = estimate(TABLE, "fmp").draws()
    unsure = estimate(TABLE, "fmp", daily_distance=(10, 2))
    assert (np.log(unsure.draws()).var() - np.log(sure).var()).to_numpy() == pytest.approx(
        np.log(1.04), rel=0.08
    )
    assert "the counts and daily distance" in " ".join(unsure.summary().split())


def test_the_temporal_posterior_is_that_of_plain_importance_sampling():
    """Sparse counts, where the posterior is skewed. Draws from the priors are weighted by SciPy."""
    table = track_twins.table(seed=3, density=0.002, size=0.5)
    level = np.log(table.crossings.sum() / (EFFORT * table.days.sum()))
    priors = {
        "density[Intercept]": dist.Normal(level, 0.5),
        "dispersion[Intercept]": dist.Normal(-0.5, 0.5),
    }
    random, count = np.random.default_rng(0), 200_000
    sd, phi = np.abs(random.normal(0, 0.5, count)), np.tanh(random.normal(1, 0.75, count))
    effects = [random.normal(size=count) * sd / np.sqrt(1 - phi**2)]
    for _ in range(3):
        effects.append(phi * effects[-1] + sd * random.normal(size=count))
    density = np.exp(random.normal(level, 0.5, count) + np.array(effects))
    size, power, total = (
        np.exp(random.normal(-0.5, 0.5, count)),
        expit(random.normal(np.log(4 / table.crossings.mean()), 1.5, count)),
        0,
    )
    for (year, days, y), times in table.groupby(["year", "days", "crossings"]).size().items():
        mean = EFFORT * days * density[year - 2001]
        own = size * (mean / table.crossings.mean()) ** power
        total = total + times * stats.nbinom.logpmf(y, own, own / (own + mean))
    weights = np.exp(np.nan_to_num(total - np.nanmax(total), nan=-np.inf))
    expected = [
        np.quantile(x, [0.025, 0.5, 0.975], weights=weights, method="inverted_cdf") for x in density
    ]
    # A limit's Monte Carlo error is about 2.5% for NUTS. A normal misses some of the skew.
    for options, tolerance in (
        ({"inference": "nuts", "draws": 1500, "target_accept": 0.9}, 0.08),
        ({}, 0.13),
    ):
        found = estimate(table, "temporal", priors=priors, **options)
        assert found.by_year()[["lower", "density", "upper"]].to_numpy() == pytest.approx(
            np.array(expected), rel=tolerance
        )
        assert found.by_year().density.to_numpy() == pytest.approx(
            np.array(expected)[:, 1], rel=0.04
        )
        assert found.converged
        assert ("r_hat" in found.parameters()) == bool(options)


def test_priors_and_plugging_in_change_the_smoothing():
    loose, tight = (estimate(TABLE, "temporal", priors=x) for x in ("loose", "tight"))
    assert np.ptp(np.log(tight.by_year().density)) < 0.8 * np.ptp(np.log(loose.by_year().density))
    assert estimate(TABLE, "temporal", inference="plugin").parameters().sd.iloc[1:].eq(0).all()
    bounded = {"density[log_sd|year]": jm.Natural(dist.Uniform(0.6, 0.8))}
    row = (
        estimate(TABLE, "temporal", priors=bounded)
        .parameters(scale="natural")
        .loc["density[log_sd|year]"]
    )
    assert 0.6 < row.lower < row.upper < 0.8
    assert row.prior == "Uniform(0.6, 0.8) on the natural scale"


def test_the_same_seed_gives_the_same_result_in_any_order_of_rows():
    first, second = (estimate(x, "temporal", seed=4) for x in (TABLE, TABLE[::-1]))
    pd.testing.assert_frame_equal(first.by_year(), second.by_year())


def test_years_without_counts_or_crossings_are_smoothed_over():
    gap = estimate(TABLE[TABLE.year != 2002], "temporal").by_year()
    assert gap.transects.tolist() == [32, 0, 32, 32]
    assert (gap.upper / gap.lower).idxmax() == 2002
    empty = estimate(TABLE.assign(crossings=TABLE.crossings * (TABLE.year != 2002)), "temporal")
    assert empty.converged
    assert 0 < empty.by_year().density[2002] < empty.by_year().density[2001] / 10


def test_a_single_transect_gives_wide_intervals():
    one = TABLE[TABLE.transect == "T0"]
    with pytest.warns(jm.DataWarning, match="under 5 transects"):
        rough = estimate(one, "fmp").by_year()
    smooth = estimate(one, "temporal").by_year()
    assert rough.density.to_numpy() == pytest.approx(one.crossings / one.days / EFFORT)
    for found in (rough, smooth):
        assert (found.upper > 2 * found.lower).all()
        assert one.truth.between(found.lower.to_numpy(), found.upper.to_numpy()).all()


def test_a_single_year_is_close_to_fmp():
    one = TABLE[TABLE.year == 2001]
    expected = estimate(one, "fmp").by_year().iloc[0, :3]
    assert estimate(one, "temporal").by_year().iloc[0, :3].to_numpy() == pytest.approx(
        expected.to_numpy(), rel=0.07
    )


def test_covariates_are_recovered_and_carried_over_the_region():
    table = SLOPED.assign(cover=1000 + 20 * SLOPED.x)
    x, y = np.indices((20, 20)).reshape(2, -1) * 5 + 2.5
    grid = pd.DataFrame({"x": x, "y": y, "cover": 1000 + 20 * x})
    found = estimate(table, "temporal", formula="~ cover", region=SQUARE, grid=grid)
    slope, total = found.parameters().loc["density[cover]"], found.total(2001)
    assert slope.lower < 1.5 / 1000 < slope.upper
    assert total.lower < 500 * np.sinh(1.5) / 1.5 < total.upper
    by_place = estimate(table, "temporal", formula="~ x", region=SQUARE)
    assert by_place.total(2001).estimate == pytest.approx(total.estimate, rel=0.015)
    with pytest.warns(jm.DataWarning, match="'cover' from the nearest transect"):
        borrowed = estimate(table, "temporal", formula="~ cover", region=SQUARE)
    assert borrowed.total(2001).estimate == pytest.approx(total.estimate, rel=0.1)
    table.loc[5, "cover"] = np.nan
    with pytest.warns(jm.DataWarning, match="Left out 1 count for want of 'cover', first row 6"):
        unplaced = estimate(table.drop(columns=["x", "y"]), "temporal", formula="~ cover").by_year()
    for places in ({}, {"x": 0, "y": 0}):
        placed = estimate(table.dropna().assign(**places), "temporal", formula="~ cover")
        pd.testing.assert_frame_equal(unplaced, placed.by_year())


def test_covariates_that_change_over_the_years():
    table = TABLE[TABLE.year != 2002].assign(snow=lambda x: x.year % 5 + x.x / 100)
    assert len(estimate(table, "temporal", formula="~ year").by_year()) == 4
    found = estimate(table, "temporal", formula="~ snow")
    assert len(found.by_year()) == 3
    with pytest.warns(jm.DataWarning, match="'snow' from the nearest transect"):
        found.total(2001, SQUARE)
        with pytest.raises(jm.DataError, match="beyond the transects"):
            found.total(2001, shapely.box(0, 0, 500, 500))
    with pytest.warns(jm.DataWarning, match="'snow' changes from year to year"):
        estimate(table, "temporal", formula="~ snow", grid=table[["x", "y", "snow"]])


@pytest.fixture(scope="module")
def mapped():
    return estimate(SLOPED, "spatiotemporal", region=SQUARE, formula="~ spatial(x, y, basis=8)")


def test_the_field_finds_where_the_animals_are(mapped):
    for west, sign in ((0, -1), (50, 1)):
        half = mapped.total(2001, shapely.box(west, 0, west + 50, 100))
        assert half.lower < 250 * sign * np.expm1(sign * 1.5) / 1.5 < half.upper
    cells = mapped.map(2003, cell=5).to_frame()
    assert np.corrcoef(np.log(cells.density), cells.x)[0, 1] > 0.9
    assert (cells.lower < cells.density).all() and (cells.density < cells.upper).all()
    assert cells.density.mean() == pytest.approx(mapped.draws()[2003].mean(), rel=0.003)


def test_a_bare_spatial_term_changes_nothing_and_far_places_are_uncertain():
    corners = SLOPED[(SLOPED.x - SLOPED.y).abs() < 25]
    plain, bare = (
        estimate(corners, "spatiotemporal", formula=x, inference="plugin")
        for x in ("~ 1", "~ spatial(x, y)")
    )
    pd.testing.assert_frame_equal(plain.by_year(), bare.by_year())
    cells = plain.map(2001, cell=10).to_frame()
    width, away = np.log(cells.upper / cells.lower), (cells.x - cells.y).abs()
    assert width[away > 60].mean() > 1.3 * width[away < 20].mean()


def test_nuts_agrees_with_laplace_on_the_field(mapped):
    options = {"region": SQUARE, "formula": "~ spatial(x, y, basis=8)", "target_accept": 0.9}
    found = estimate(SLOPED, "spatiotemporal", inference="nuts", **options)
    columns = ["lower", "density", "upper"]
    assert found.by_year()[columns].to_numpy() == pytest.approx(
        mapped.by_year()[columns].to_numpy(), rel=0.04
    )
    ours, theirs = mapped.parameters(), found.parameters()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.35 * theirs.sd).all()


@pytest.mark.parametrize(
    ("table", "method", "options", "message"),
    [
        (TABLE, "spatio-temporal", {}, "Did you mean 'spatiotemporal'"),
        (TABLE, "fmp", {"daily_distance": 1460}, "in metres"),
        (TABLE, "fmp", {"daily_distance": (10, -1)}, "standard error of daily_distance"),
        (TABLE, "fmp", {"formula": "~ x"}, "no use for formula="),
        (TABLE, "fmp", {"habitat": "map.tif"}, "habitat_weights"),
        (TABLE.assign(crossings=0), "temporal", {}, "nothing to smooth"),
        (TABLE[TABLE.transect == "T0"], "spatiotemporal", {}, "one place.*method='temporal'"),
        (TABLE.drop(columns=["x", "y"]), "spatiotemporal", {}, "no coordinates"),
        (TABLE, "temporal", {"formula": "~ (1 | transect)"}, "take no"),
        (TABLE, "temporal", {"formula": "~ spatial(x, y)"}, "needs method='spatiotemporal'"),
        (TABLE, "spatiotemporal", {"formula": "~ spatial(x, days)"}, r"write spatial\(x, y\)"),
        (TABLE, "temporal", {"formula": "~ snow"}, "needs a column 'snow'"),
        (TABLE, "temporal", {"formula": "~ y + x + I(2 * x)"}, r"tell density\[x\] and density\[I"),
        (TABLE, "temporal", {"priors": "firm"}, "'loose', 'tight'"),
        (TABLE, "temporal", {"priors": {"density[log_sd|x,y]": 1}}, "no parameter of this model"),
        (TABLE, "temporal", {"priors": {"density[Intercept]": dist.Cauchy()}}, "NumPyro Normal"),
    ],
)
def test_what_cannot_be_estimated_is_refused(table, method, options, message):
    with pytest.raises(jm.JaxmixError, match=message):
        estimate(table, method, **options)


def test_totals_need_an_area_that_is_there_and_a_year():
    found = estimate(TABLE, "fmp")
    assert "total" not in found.by_year()
    assert found.total(2001, SQUARE).estimate == pytest.approx(1e4 * found.by_year().density[2001])
    for arguments, message in [
        ((2001,), "needs an area"),
        ((1999, SQUARE), "one of 2001, 2002, 2003 and 2004"),
        ((2001, shapely.box(1e3, 0, 2e3, 1)), "lies outside"),
    ]:
        with pytest.raises(jm.JaxmixError, match=message):
            found.total(*arguments)
