"""Derivatives and results of closed models, with binomial totals and without."""

import pytest
from protocols import routes

each_route = pytest.mark.parametrize("name", ["slots", "tiles"])


@each_route
def test_the_optimiser_gets_the_twins_gradient_and_hessian(name):
    routes.check_objective(name)


@each_route
def test_autodiff_of_the_likelihood_gives_them_too(name):
    routes.check_autodiff(name, hessian=True)


@each_route
def test_float32_keeps_four_digits(name):
    routes.check_autodiff(name, float64=False)


@each_route
def test_each_site_has_the_twins_posterior(name):
    routes.check_sites(name)


@each_route
@pytest.mark.parametrize("quantity", ["mean", "exposed", "occurrence"])
def test_sums_over_sites_allow_for_the_coefficients(name, quantity):
    routes.check_total(name, quantity)


@pytest.mark.parametrize("quantity", ["mean", "exposed"])
def test_each_period_has_its_own_total(quantity):
    routes.check_by_period("slots", quantity)


@each_route
def test_a_profile_limit_is_where_the_twins_likelihood_has_fallen_enough(name):
    routes.check_profile(name)


@each_route
def test_a_fit_survives_pickling(name):
    routes.check_pickle(name)
