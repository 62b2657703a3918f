"""Track surveys drawn from the model itself, and that model with dense matrices in SciPy."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit

# With 10 km a day, a transect of 12 km expects this many crossings of one animal per km².
EFFORT = 2 / np.pi * 12 * 10


def table(seed=0, transects=32, years=4, density=0.05, slope=0.0, size=4.0):
    """Log density rises by `slope` from the middle of a square of 100 km to its east side."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 100, (2, transects))
    frame = pd.DataFrame(
        {
            "transect": np.tile([f"T{i}" for i in range(transects)], years),
            "year": np.repeat(2001 + np.arange(years), transects),
            "x": np.tile(x, years),
            "y": np.tile(y, years),
            "length": 12.0,
            "days": random.integers(1, 4, transects * years),
        }
    )
    frame["truth"] = density * np.exp(slope * (frame.x - 50) / 50 + 0.2 * (frame.year - 2001))
    mean = EFFORT * frame.days * frame.truth
    return frame.assign(crossings=random.negative_binomial(size, size / (size + mean)))


def prior_covariance(survey, spreads):
    """Of the latent values: each year's effect and field weights, and then the coefficients."""
    years, size = survey.shape
    lags = np.abs(np.subtract.outer(np.arange(years), np.arange(years)))
    year, field = np.zeros((2, size, size))
    year[0, 0] = np.exp(2 * spreads[2]) / (1 - np.tanh(spreads[3]) ** 2)
    blocks = np.kron(np.tanh(spreads[3]) ** lags, year)
    if size > 1:
        nu, kappa = survey.smoothness, np.sqrt(2 * survey.smoothness) / np.exp(spreads[5])
        power = 4 * np.pi * nu * kappa ** (2 * nu) / (kappa**2 + survey.squares) ** (nu + 1)
        field[1:, 1:] = np.exp(2 * spreads[4]) * survey.loadings * power @ survey.loadings.T
        blocks += np.kron(np.tanh(spreads[6]) ** lags, field)
    found = np.pad(blocks, (0, len(survey.centre)))
    found[len(blocks) :, len(blocks) :] = np.linalg.inv(survey.stiffness)
    return found


def dense(survey):
    """The design, the offset and the count of each row in use."""
    (years, size), rows = survey.shape, []
    for year, slot in np.argwhere(survey.used):
        own = survey.design[year, :, slot]
        rows.append(np.r_[np.kron(np.eye(years)[year], own[:size]), own[size:]])
    counts = np.bincount(survey.hits, survey.counts, survey.used.size)
    return np.array(rows), survey.offset[survey.used], counts[survey.used.ravel()]


def log_likelihoods(survey, spreads, eta, counts):
    size = np.exp(spreads[0] + expit(spreads[1]) * (eta - survey.log_mean))
    return stats.nbinom.logpmf(counts, size, size / (size + np.exp(eta)))


def laplace(survey, spreads):
    """The mode, the covariance there, and the log evidence with all its constants."""
    design, offset, counts = dense(survey)
    covariance = prior_covariance(survey, spreads)
    centre = np.r_[np.zeros(len(covariance) - len(survey.centre)), survey.centre]
    root, step = np.linalg.cholesky(covariance), 1e-3

    def around(noise):
        eta = design @ (centre + root @ noise) + offset
        return [log_likelihoods(survey, spreads, eta + k * step, counts) for k in (-1, 0, 1)]

    def loss(noise):
        below, at, above = around(noise)
        return noise @ noise / 2 - at.sum(), noise - (above - below) / (2 * step) @ design @ root

    best = optimize.minimize(loss, 0 * centre, jac=True, method="BFGS", tol=1e-7)
    below, at, above = around(best.x)
    scaled, bend = design @ root, np.maximum(2 * at - below - above, 0) / step**2
    precision = np.eye(len(centre)) + scaled.T * bend @ scaled
    evidence = -best.fun - np.linalg.slogdet(precision)[1] / 2
    return centre + root @ best.x, root @ np.linalg.solve(precision, root.T), evidence
