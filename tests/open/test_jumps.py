"""Counts that change so much in one step that their chance nears the smallest float."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmix as jm

BOUND = 1023
STEADY = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential(immigration="~ 1"))
BY_SITE = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential("~ wet", immigration="~ 1"))


def read(counts):
    route, year = np.indices(np.shape(counts)).reshape(2, -1)
    table = {"route": [f"r{i}" for i in route], "year": 2001 + year, "count": np.ravel(counts)}
    return jm.read_counts(pd.DataFrame(table | {"wet": route % 2}), site="route", period="year")


def in_logs(counts, abundance, detection, growth, immigration):
    """One site's log-likelihood, with no probability ever leaving the log scale."""
    n = np.arange(BOUND + 1)
    steps = stats.poisson.logpmf(n, n[:, None] * np.exp(growth) + np.exp(immigration))
    seen = stats.binom.logpmf(np.array(counts)[:, None], n, special.expit(detection))
    logs = stats.poisson.logpmf(n, np.exp(abundance)) + seen[0]
    for later in seen[1:]:
        logs = special.logsumexp(logs[:, None] + steps, axis=0) + later
    return special.logsumexp(logs)


CRASHES = [[740, 27, 25], [735, 30, 33]]
COEF = {"abundance": 6.6, "detection": 4.5, "growth": 0.0, "immigration": -0.7}


@pytest.mark.parametrize("model", [STEADY, BY_SITE], ids=["steady", "by site"])
def test_a_crash_keeps_its_likelihood(model):
    coef = {f"{group}[Intercept]": x for group, x in COEF.items()}
    slope = {"growth[wet]": 0.02} if model is BY_SITE else {}
    expected = sum(
        in_logs(counts, **COEF | {"growth": wet * sum(slope.values())})
        for wet, counts in enumerate(CRASHES)
    )
    found = jm.loglik(model, read(CRASHES), coef | slope, max_abundance=BOUND)
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_crash_keeps_its_gradient():
    likelihood = jm.likelihood(STEADY, read(CRASHES), max_abundance=BOUND)
    assert likelihood.names == tuple(f"{group}[Intercept]" for group in COEF)
    at = np.array(list(COEF.values()))
    with jax.enable_x64(True):
        found = np.asarray(jax.grad(likelihood)(at))
    expected = [
        sum(in_logs(x, *(at + step)) - in_logs(x, *(at - step)) for x in CRASHES) / 2e-5
        for step in 1e-5 * np.eye(4)
    ]
    # Central differences of a value in the thousands are good to about 1e-7.
    assert_allclose(found, expected, rtol=0, atol=1e-6)


FLOCK = [[3, 2, 4, 3], [2, 4, np.nan, 900], *[[1, 0, 2, 2], [4, 3, 3, 5]] * 100]
NAMED = r"The count at route 'r1', year 2004 is 900, after 4 in 2002\."


def test_a_fit_that_a_flock_defeats_names_it():
    with pytest.warns(jm.JaxmixWarning, match=NAMED):
        fit = jm.fit(STEADY, read(FLOCK))
    assert fit.status == "failed"


def test_a_likelihood_that_a_flock_defeats_names_it():
    coef = {f"{group}[Intercept]": x for group, x in (COEF | {"abundance": 1.0}).items()}
    with pytest.raises(jm.ModelError, match=NAMED):
        jm.loglik(STEADY, read(FLOCK), coef, max_abundance=BOUND)


def test_large_sites_beside_small_ones_are_not_blamed_for_wild_coefficients():
    coef = {f"{group}[Intercept]": x for group, x in COEF.items()} | {"growth[Intercept]": -400}
    with pytest.raises(jm.ModelError, match=r"logit of a probability\.$"):
        jm.loglik(STEADY, read([[3, 2, 4], [800, 790, 810]]), coef, max_abundance=BOUND)
