"""The abundance that the dynamics leave unchanged on average."""

import numpy as np
import open_twins
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose
from open import cases
from scipy import optimize, stats
from scipy.special import expit

import jaxmix as jm

AVERAGE = pd.DataFrame({"elev": [0.0], "heat": 0.0, "rain": 0.0})


def held(name, changes=None):
    return cases.quietly(cases.TINY[name].at, cases.tiny(), changes, max_abundance=5)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("constant", np.exp(-0.3) / expit(-0.4)),
        (
            "autoregressive, immigration, zero, by site and year, first visit",
            np.exp(-1.0) / (expit(-0.1) - expit(0.7) * np.exp(-0.8)),
        ),
        ("no trend, by site, zero-inflated, generations", expit(0.9) * np.exp(0.6)),
        (
            "exponential, immigration, zero, by site and year, generations",
            np.exp(-0.9) / (1 - expit(1.2) * np.exp(-0.3)),
        ),
        ("Ricker, by site, first visit", np.exp(1.0)),
        (
            "Gompertz, zero",
            (np.exp(1.1) + 1) ** (1 + np.log(expit(1.5)) / np.exp(-0.3)) - 1,
        ),
    ],
)
def test_closed_forms(name, expected):
    # Bisection runs to the last few bits.
    row = held(name).equilibrium(AVERAGE).iloc[0]
    assert_allclose(row[["estimate", "lower", "upper"]], expected, rtol=1e-12)
    assert row["se"] == 0


@pytest.mark.parametrize(("growth", "expected"), [(-0.1, 0), (0.1, np.inf)])
def test_exponential_change_without_immigrants_ends_at_zero_or_never(growth, expected):
    table = held("exponential", {"growth[Intercept]": growth}).equilibrium()
    assert table.to_numpy().tolist() == [[expected, 0, expected, expected]]


def root(twin, coef, table):
    rates = twin.rates(coef, table)
    rows = [{group: x[i] for group, x in rates.items()} for i in range(len(table))]
    return np.array(
        [
            optimize.brentq(lambda n, x=x: open_twins.successor(twin.kind, x, n) - n, 1e-3, 1e3)
            for x in rows
        ]
    )


@pytest.mark.parametrize("name", ["constant", "exponential", "no trend", "Ricker"])
def test_standard_errors_are_the_delta_methods(name):
    fit, twin, _ = cases.fitted(name)
    new = pd.DataFrame({"elev": [-0.5, 0.8], "rain": [-1.0, 0.1]})
    value = root(twin, fit.coef, new)
    se = np.sqrt(twins.delta_variance(lambda coef: root(twin, coef, new), fit))
    spread = np.exp(stats.norm.ppf(0.9) * se / value)
    found = fit.equilibrium(new, level=0.8)[["estimate", "se", "lower", "upper"]]
    # Central differences of a root found to 2e-12.
    assert_allclose(found, np.c_[value, se, value / spread, value * spread], rtol=1e-6)


def test_by_default_there_is_one_row_or_one_for_each_step():
    assert len(cases.fitted("constant")[0].equilibrium()) == 1
    fit, twin, _ = cases.fitted("no trend")
    steps, table = twin.cells.query("year < 2005"), fit.equilibrium()
    assert table.index.tolist() == steps.index.tolist()
    assert_allclose(table["estimate"], np.exp(twin.eta(fit.coef, "abundance", steps)), rtol=1e-12)


def test_an_interval_is_open_above_where_growth_might_be_positive():
    fit, _, _ = cases.fitted("exponential")
    level = -fit.coef["growth[Intercept]"] / fit.coef["growth[rain]"]
    table = fit.equilibrium({"rain": [level - 0.01, level + 0.01]})
    assert np.isfinite(table["estimate"]).tolist() == [True, False]
    assert np.isinf(table["upper"]).all()
    assert np.isfinite(table["lower"]).all()


def test_new_data_must_have_the_covariates_of_the_dynamics():
    with pytest.raises(jm.DataError, match="needs 'rain'"):
        cases.fitted("exponential")[0].equilibrium({"elev": [0.0]})


@pytest.mark.parametrize("kind", [jm.Ricker, jm.Gompertz])
def test_a_vague_growth_rate_leaves_the_equilibrium_at_the_capacity(kind):
    random = np.random.default_rng(0)
    animals = [random.poisson(4, 12)]
    for _ in range(3):
        animals.append(random.poisson(animals[-1] * np.exp(0.25 * (1 - animals[-1] / 5))))
    counts = jm.Counts.from_arrays(
        random.binomial(np.transpose(animals)[..., None], 0.7, (12, 4, 2))
    )
    fit = jm.fit(jm.Model(jm.Poisson(), jm.Binomial(), kind()), counts)
    # So vague that a 99% Wald interval of r itself would include zero.
    assert fit.se["growth[Intercept]"] > 1 / 2.57
    assert_allclose(
        fit.equilibrium(level=0.99), fit.predict("capacity", level=0.99).iloc[:1], rtol=1e-9
    )
