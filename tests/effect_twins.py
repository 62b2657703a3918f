"""Surveys with random effects, and slow likelihoods for them in SciPy."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit

N = np.arange(120)


def crossed(sites=60, visits=4, seed=0, site_sd=0.6, observer_sd=0.7, observers=10):
    """A closed survey with an effect of the site on abundance, and of the observer on detection."""
    random = np.random.default_rng(seed)
    site, visit = np.divmod(np.arange(sites * visits), visits)
    elev, wind = random.normal(size=sites), random.normal(size=len(site))
    observer = random.integers(observers, size=len(site))
    of_site, of_observer = random.normal(size=sites), random.normal(size=observers)
    animals = random.poisson(np.exp(1.3 + 0.4 * elev + site_sd * of_site))
    chance = expit(0.3 - 0.4 * wind + observer_sd * of_observer[observer])
    table = {"site": site, "visit": visit, "count": random.binomial(animals[site], chance)}
    table |= {"elev": elev[site], "wind": wind, "observer": [f"o{i}" for i in observer]}
    table |= {"region": site % 3, "effect": site_sd * of_site[site], "animals": animals[site]}
    return pd.DataFrame(table)


def yearly(sites=12, years=6, seed=0, sd=0.25):
    """An open survey whose growth has good and bad years."""
    random = np.random.default_rng(seed)
    animals = [random.poisson(4, sites)]
    for luck in sd * random.normal(size=years - 1):
        animals.append(random.poisson(animals[-1] * np.exp(luck - 0.05)))
    site, year, visit = np.indices((sites, years, 2)).reshape(3, -1)
    count = random.binomial(np.array(animals)[year, site], 0.6)
    places = random.uniform(0, 10, (2, sites))[:, site]
    table = {"site": site, "year": 2001 + year, "visit": visit, "count": count}
    return pd.DataFrame(
        table | {"observer": (site + year // 3) % 4, "x": places[0], "y": places[1]}
    )


def closed_joint(table, log_mean, logit):
    """Each site's joint probability of N and its counts, at predictors that are given by row."""
    each = stats.binom.logpmf(table["count"].to_numpy()[:, None], N, expit(logit)[:, None])
    visits = len(table) // table["site"].nunique()
    prior = stats.poisson.logpmf(N, np.exp(log_mean[::visits, None]))
    return np.exp(prior + each.reshape(-1, visits, len(N)).sum(axis=1))


def closed(table, log_mean, logit):
    return np.log(closed_joint(table, log_mean, logit).sum(axis=1)).sum()


def opened(table, mean, growth, logit):
    """Exponential growth. `growth` is by site and step, and `logit` by row."""
    n, shape = np.arange(45), (table["site"].nunique(), table["year"].nunique(), -1)
    counts, chance = table["count"].to_numpy().reshape(shape), expit(logit).reshape(shape)
    emitted = stats.binom.pmf(counts[..., None], n, chance[..., None]).prod(axis=2)
    now = stats.poisson.pmf(n, mean) * emitted[:, 0]
    for t in range(shape[1] - 1):
        step = stats.poisson.pmf(n, (np.exp(growth[:, t, None]) * n)[..., None])
        now = np.einsum("sn,snm->sm", now, step) * emitted[:, t + 1]
    return np.log(now.sum(axis=1)).sum()


def laplace(loglik, size):
    """Laplace's value for a function of standard normal draws, with the mode and its covariance."""

    def energy(z):
        return z @ z / 2 - loglik(z)

    mode = optimize.minimize(energy, np.zeros(size), jac="3-point", options={"gtol": 1e-7}).x
    steps, hessian = 2e-3 * np.eye(size), np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        corners = [
            a * b * energy(mode + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)
        ]
        hessian[i, j] = hessian[j, i] = sum(corners) / 4e-3**2
    return -energy(mode) - np.linalg.slogdet(hessian)[1] / 2, mode, np.linalg.inv(hessian)
