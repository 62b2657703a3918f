"""The exact sum, the truncated grid and a SciPy enumeration check each other."""

import jax
import numpy as np
import pytest
import surveys
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln
from scipy.stats import binom, poisson

import jaxmix as jm
from jaxmix._compile import compiled
from jaxmix._kernels.special import log_whole_factorial

# Far enough out that the twin's and the grid's tails are below rounding error.
WIDE = 400


@compiled
def values_and_gradients(likelihood, points):
    return jax.vmap(jax.value_and_grad(likelihood))(points)


@pytest.mark.parametrize("kind", surveys.KINDS)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1), sites=st.integers(5, 20), logit_p=st.floats(-1.5, 3))
def test_kernels_and_twin_agree_in_value_and_gradient(kind, seed, sites, logit_p):
    changed = {"detection[Intercept]": logit_p}
    frame = surveys.survey(kind, seed, sites=sites, coef=changed)
    centre = np.array(list((surveys.TRUTH[kind] | changed).values()))
    points = centre + np.random.default_rng(seed).uniform(-0.3, 0.3, (2, len(centre)))
    model, counts = surveys.model(kind), jm.read_counts(frame)

    twin = surveys.twin(kind, frame, bound=WIDE)
    expected = [twin.loglik(x) for x in points]
    slopes = twins.gradient(twin.loglik, points[1])
    for bound in (None, WIDE):
        likelihood = jm.likelihood(model, counts, max_abundance=bound)
        assert likelihood.names == tuple(surveys.TRUTH[kind])
        with jax.enable_x64(True):
            values, gradients = jax.device_get(values_and_gradients(likelihood, points))
        # Values differ by rounding alone; gradients by the error of the twin's differences.
        assert_allclose(values, expected, rtol=1e-11)
        assert_allclose(gradients[1], slopes, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", surveys.KINDS)
def test_the_fit_is_the_twins_maximum_with_the_twins_standard_errors(kind):
    fit, twin = surveys.fitted(kind)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), rel=1e-12)
    covariance = np.linalg.inv(-twins.hessian(twin.loglik, fit.coef))
    se = np.sqrt(np.diag(covariance))
    # A search ends with under 1e-9 left to gain, which is within 5e-5 standard errors of the top.
    assert np.abs(covariance @ twins.gradient(twin.loglik, fit.coef) / se).max() < 5e-5
    # Second differences are good to about 1e-6, and inverting them costs a digit.
    assert_allclose(fit.se, se, rtol=1e-5)
    assert_allclose(fit.vcov / np.outer(se, se), covariance / np.outer(se, se), atol=2e-5)


@pytest.mark.parametrize("kind", ["Poisson", "ZeroInflatedNegativeBinomial", "PoissonMixture"])
def test_the_fits_hessian_is_that_of_plain_autodiff(kind):
    fit, _ = surveys.fitted(kind)
    with jax.enable_x64(True):
        hessian = compiled(jax.hessian(jm.likelihood(fit.model, fit.data)))(fit.coef.to_numpy())
    # Both are exact, so only rounding in entries of up to a few hundred is left.
    assert_allclose(np.linalg.inv(fit.vcov), -np.asarray(hessian), atol=1e-9, rtol=0)


def test_sites_in_several_blocks_come_back_in_their_own_order():
    frame = surveys.survey(sites=1100)
    fit = jm.fit(surveys.model(), jm.read_counts(frame))
    twin = surveys.twin("Poisson", frame, bound=60)
    assert fit.loglik == pytest.approx(twin.loglik(fit.coef), rel=1e-12)
    assert_allclose(fit.site_abundance()["mean"], twin.mean(fit.coef), rtol=1e-10)
    # Four standard errors are passed by chance once in 4,000 surveys.
    assert (abs(fit.coef - list(surveys.TRUTH["Poisson"].values())) < 4 * fit.se).all()


def test_a_mixture_of_three_classes_matches_the_twin():
    frame = surveys.survey("PoissonMixture")
    coef = surveys.TRUTH["PoissonMixture"] | {
        "ratio_3[Intercept]": 1.0,
        "ratio_3[wet]": -0.3,
        "mixing_3[Intercept]": 0.4,
        "mixing_3[wet]": -0.5,
    }
    part = jm.PoissonMixture("~ elev", classes=3, ratio="~ wet", mixing="~ wet")
    found = jm.loglik(jm.Model(part, jm.Binomial("~ wind")), jm.read_counts(frame), coef)
    expected = twins.Twin("PoissonMixture", coef, frame).loglik(list(coef.values()))
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_negative_binomial_of_huge_size_is_a_poisson():
    counts, coef = jm.read_counts(surveys.survey()), surveys.TRUTH["Poisson"]
    huge = coef | {"dispersion[Intercept]": 40, "dispersion[wet]": 0}
    # The two differ by about N**2 / size, which is 1e-15.
    assert jm.loglik(surveys.model("NegativeBinomial"), counts, huge) == pytest.approx(
        jm.loglik(surveys.model(), counts, coef), rel=1e-12
    )


@pytest.mark.parametrize("visits", [1, 16, 17])
def test_the_grid_takes_few_visits_and_many_alike(visits):
    counts = np.random.default_rng(visits).binomial([[0], [3], [9]], 0.5, (3, visits))
    n = np.arange(41)[:, None]
    by_site = (poisson.pmf(n, np.e) * binom.pmf(counts, n[..., None], 0.5).prod(axis=2)).sum(axis=0)
    coef = {"abundance[Intercept]": 1, "detection[Intercept]": 0}
    model = jm.Model(jm.Poisson(), jm.Binomial())
    found = jm.loglik(model, jm.read_counts(counts), coef, max_abundance=40)
    assert found == pytest.approx(np.log(by_site).sum(), rel=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-15), (np.float32, 5e-7)])
def test_log_factorials_keep_their_digits_on_both_sides_of_the_series(dtype, error):
    n = np.append(np.arange(200), [1e3, 1e5, 1e7])
    with jax.enable_x64(True):
        found = compiled(log_whole_factorial)(n.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, gammaln(n + 1), rtol=error)
