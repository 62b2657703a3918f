"""Derivatives and results of open models, with binomial totals and under coverage."""

import numpy as np
import open_twins
import pandas as pd
import pytest
from protocols import routes

each_route = pytest.mark.parametrize("name", ["totals", "general"])


@each_route
def test_the_optimiser_gets_the_twins_gradient_and_hessian(name):
    routes.check_objective(name)


@pytest.mark.parametrize(("name", "float64"), [("totals", False), ("general", True)])
def test_autodiff_of_the_likelihood_gives_the_gradient(name, float64):
    routes.check_autodiff(name, float64=float64, max_abundance=31)


@each_route
def test_each_site_and_year_has_the_twins_posterior(name):
    routes.check_sites(name)


@pytest.mark.parametrize(("name", "quantity"), [("totals", "mean"), ("general", "exposed")])
def test_totals_by_period_allow_for_the_coefficients(name, quantity):
    routes.check_by_period(name, quantity)


def test_occupancy_is_of_the_whole_plot():
    routes.check_total("general", "occurrence")


def test_a_forecast_is_of_the_whole_plot():
    fit, _, survey = routes.fitted("general")
    last = survey.visits[survey.visits["year"] == survey.visits["year"].max()]
    visits = pd.concat([survey.visits, last.assign(year=last["year"] + 1)], ignore_index=True)
    slow = survey.twin(visits=visits, y=np.r_[survey.y, np.full((len(last), 1), np.nan)])
    expected = pd.DataFrame(open_twins.summary(slow.posterior(fit.coef)[:, -1]))
    expected["extinction"] = 1 - expected.pop("occurrence")

    found = fit.forecast(1)
    assert list(found.sites) == list(expected)
    np.testing.assert_allclose(found.sites, expected, **routes.CLOSE)
    total = routes.summed(fit, slow, "mean")[-1:]
    np.testing.assert_allclose(found.totals[["total", "se"]], total, **routes.CLOSE)


@each_route
def test_a_profile_limit_is_where_the_twins_likelihood_has_fallen_enough(name):
    routes.check_profile(name)


@each_route
def test_a_fit_survives_pickling(name):
    routes.check_pickle(name)
