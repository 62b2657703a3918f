"""Poisson singing rates, against Alldredge's Ovenbirds and a density spelled out."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import jaxmix as jm
from jaxmix._estimators import singing_rate

RATES, SHARES = np.array([0.54, 2.02]), np.array([0.66, 0.34])


def density(songs, minutes, rates, shares, biased):
    songs, minutes = np.broadcast_arrays(songs, minutes)
    plain = stats.poisson.pmf(songs[:, None], np.outer(minutes, rates)) @ shares
    return songs * plain / (minutes * np.dot(rates, shares)) if biased else plain


def heard(seed, birds=269, minutes=5):
    """Birds drawn from a large population in proportion to their songs."""
    random = np.random.default_rng(seed)
    songs = random.poisson(random.choice(RATES, 50_000, p=SHARES) * minutes)
    return random.choice(songs, birds, p=songs / songs.sum())


def test_the_ovenbird_results_follow_from_the_published_rates():
    songs = np.arange(1, 40)
    sample = np.repeat(songs, np.round(1e5 * density(songs, 5, RATES, SHARES, True)).astype(int))
    # The published rates and share are rounded to two decimals.
    assert sample.mean() == pytest.approx(8.56, abs=0.02)
    two, one = (singing_rate(sample, minutes=5, classes=k) for k in (2, 1))
    np.testing.assert_allclose([two.rates, two.shares], [RATES, SHARES], atol=1e-3)
    assert one.rates[1] == pytest.approx(1.71, abs=0.005)
    for fit, published in [(two, [0.57, 0.77, 0.87]), (one, [0.82, 0.97, 0.99])]:
        found = [fit.availability(minutes, replicates=20).estimate for minutes in (1, 2, 3)]
        np.testing.assert_allclose(found, published, atol=0.005)


def test_the_bootstrap_gives_the_published_standard_errors():
    songs = np.arange(1, 40)
    cumulative = density(songs, 5, RATES, SHARES, True).cumsum()
    sample = songs[np.searchsorted(cumulative, (np.arange(269) + 0.5) / 269)]
    fit = singing_rate(sample, minutes=5, classes=2)
    # These 269 birds are ideal ones, and the real ones were not.
    found = [fit.availability(minutes).se for minutes in (1, 2, 3)]
    np.testing.assert_allclose(found, [0.029, 0.030, 0.025], rtol=0.5)
    table = fit.confint()
    assert list(table.index) == ["rate[1]", "rate[2]", "share[1]", "share[2]"]
    np.testing.assert_allclose(table["se"], [0.061, 0.069, 0.036, 0.036], rtol=0.5)
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


@pytest.mark.parametrize("biased", [True, False])
def test_the_fit_is_the_maximum_of_the_density_with_unequal_watches(biased):
    table = pd.DataFrame({"Songs": np.r_[heard(1, 80, 5), heard(2, 80, 12)]})
    table["watch"] = np.repeat([5, 12], 80)
    fit = singing_rate(table, minutes="watch", classes=2, size_biased=biased)

    def loglik(rates, share):
        shares = [share, 1 - share]
        return np.log(density(table["Songs"], table["watch"], rates, shares, biased)).sum()

    assert fit.loglik == pytest.approx(loglik(fit.rates, fit.shares[1]), abs=1e-8)
    twin = optimize.minimize(lambda x: -loglik(np.exp(x[:2]), expit(x[2])), [-0.5, 0.7, 0])
    assert fit.loglik == pytest.approx(-twin.fun, abs=1e-6)
    np.testing.assert_allclose(fit.rates, np.exp(twin.x[:2]), rtol=1e-4)
    assert (fit.status, fit.aic) == ("converged", pytest.approx(6 - 2 * fit.loglik))
    assert fit.chi_square().table["expected"].sum() == pytest.approx(160)


def test_three_classes_are_found_and_ordered():
    random = np.random.default_rng(3)
    songs = random.poisson(10 * random.choice([4.0, 0.2, 1.5], 600, p=[0.05, 0.35, 0.6]))
    fit = singing_rate(songs, minutes=10, classes=3, size_biased=False)
    np.testing.assert_allclose(fit.rates, [0.2, 1.5, 4.0], rtol=0.1)
    np.testing.assert_allclose(fit.shares, [0.35, 0.6, 0.05], atol=0.04)


def test_intervals_cover_the_truth_and_repeat_with_their_seed():
    truth = SHARES @ -np.expm1(-2 * RATES)
    fits = [singing_rate(heard(seed), minutes=5, classes=2) for seed in range(30)]
    found = [fit.availability(2, replicates=100, level=0.9) for fit in fits]
    assert sum(x.lower < truth < x.upper for x in found) >= 23
    assert np.mean([x.estimate for x in found]) == pytest.approx(truth, abs=0.025)
    again = singing_rate(heard(0), minutes=5, classes=2)
    assert again.availability(2, replicates=100, level=0.9) == found[0]
    assert again.availability(2, replicates=100, level=0.9, seed=1).se != found[0].se


def test_pearsons_test_tells_one_rate_from_two():
    songs = heard(4)
    one, two = (singing_rate(songs, minutes=5, classes=k) for k in (1, 2))
    assert one.chi_square().p_value < 1e-6 < 0.05 < two.chi_square().p_value
    assert two.aic < one.aic - 50
    assert two.chi_square().table["expected"].min() >= 5

    test, top = two.chi_square(pool=0), songs.max()
    expected = 269 * density(np.arange(1, top), 5, two.rates, two.shares, True)
    twin = stats.chisquare(np.bincount(songs)[1:], [*expected, 269 - expected.sum()], ddof=3)
    assert (test.statistic, test.p_value) == pytest.approx(tuple(twin))
    assert (test.df, test.table.index[0], test.table.index[-1]) == (top - 4, "1", f"{top}+")
    assert f"on {test.df} df" in repr(test) and "rough guide" in one.chi_square(pool=0).note


def test_too_few_cells_give_no_p_value():
    test = singing_rate([1, 2, 2, 3], minutes=5).chi_square()
    assert np.isnan(test.p_value) and "no degrees of freedom" in test.note
    assert "no P value" in str(test)


def test_a_mixture_that_collapses_says_so_and_keeps_its_availability():
    songs = np.repeat([4, 5, 6, 7], 20)
    with pytest.warns(jm.FitWarning, match="3 classes fit no better than 1"):
        fit = singing_rate(songs, minutes=5, classes=3)
    one = singing_rate(songs, minutes=5, size_biased=True)
    assert fit.status == "unidentifiable" and "Status: unidentifiable" in fit.summary()
    assert fit.loglik == pytest.approx(one.loglik) and fit.shares.sum() == pytest.approx(1)
    found, twin = fit.availability(1, replicates=200), one.availability(1, replicates=200)
    assert (found.estimate, found.se) == pytest.approx((twin.estimate, twin.se), rel=1e-4)


def test_a_rate_of_zero_is_a_boundary_and_under_size_bias_leaves_no_bound():
    songs = np.r_[np.zeros(40), np.random.default_rng(5).poisson(12, 60)]
    with pytest.warns(jm.FitWarning, match="40% of the birds never sing"):
        fit = singing_rate(songs, minutes=5, classes=2, size_biased=False)
    assert fit.status == "boundary"
    assert fit.availability(60, replicates=50).estimate == pytest.approx(0.6, abs=1e-4)
    with pytest.warns(jm.FitWarning, match="any number of birds"):
        fit = singing_rate(songs + 1, minutes=5, classes=2)
    chance = fit.availability(3, replicates=50)
    assert fit.status == "unbounded" and chance.estimate == 0 and "unbounded" in chance.note


def test_a_bird_without_a_count_is_left_out_with_notice(tmp_path):
    (tmp_path / "songs.csv").write_text("bird,songs,minutes\na,4,5\nb,,\nc,11,10\n")
    with pytest.warns(jm.DataWarning, match="line 3 of songs.csv"):
        fit = singing_rate(tmp_path / "songs.csv", minutes="minutes")
    assert (fit.n_birds, fit.rates[1]) == (2, pytest.approx(1.0))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([3, 0, 4], {"classes": 2}, "row 2 .* size_biased=False"),
        ([3, 1.5], {}, "row 2 .* not a count"),
        ([3], {}, "several birds"),
        ([0, 0], {}, "sang nothing"),
        ([1, 1], {"size_biased": True}, "exactly once"),
        ({"song": [1, 2]}, {}, "Did you mean 'song'"),
        ({"songs": [1, 2], "t": [5, 0]}, {"minutes": "t"}, "'t' has 0 in row 2"),
        ([1, 2], {"minutes": -1}, "minutes must be"),
        ([1, 2], {"classes": 0}, "classes must be"),
        ([1, 2], {"size_biased": "no"}, "True or False"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(jm.JaxmixError, match=message):
        singing_rate(source, **{"minutes": 5, **options})


@pytest.mark.parametrize(
    "options", [{"minutes": 0}, {"replicates": 1}, {"seed": -1}, {"level": 95}, {"population": 0}]
)
def test_bad_options_of_availability_are_named(options):
    with pytest.raises(jm.ModelError, match=f"{next(iter(options))} must"):
        singing_rate([3, 4], minutes=5).availability(**{"minutes": 3, **options})
