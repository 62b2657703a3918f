"""Slow twins of the closed likelihood, in SciPy and mpmath. They share no code with jaxmix."""

import mpmath
import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax


def predictor(terms, coef, group, table):
    """A group's linear predictor, from (group, column) pairs and their coefficients."""
    columns = [
        value * (np.ones(len(table)) if term == "Intercept" else table[term].to_numpy(float))
        for (owner, term), value in zip(terms, coef, strict=True)
        if owner == group
    ]
    return np.sum(columns, axis=0)


def pmf(kind, eta, n):
    """P(N = n) with shape (site, n), from each group's linear predictor by site."""
    eta = {group: np.asarray(values)[:, None] for group, values in eta.items()}
    mean = np.exp(eta["abundance"])
    if kind == "PoissonMixture":
        further = range(2, 2 + sum(group.startswith("ratio_") for group in eta))
        means = [mean, *(mean * np.exp(eta[f"ratio_{k}"]) for k in further)]
        shares = softmax([0 * mean, *(eta[f"mixing_{k}"] for k in further)], axis=0)
        return sum(share * stats.poisson.pmf(n, m) for share, m in zip(shares, means, strict=True))
    if kind.endswith("NegativeBinomial"):
        size = np.exp(eta["dispersion"])
        chance = stats.nbinom.pmf(n, size, size / (size + mean))
    else:
        chance = stats.poisson.pmf(n, mean)
    if kind.startswith("ZeroInflated"):
        return expit(eta["zero"]) * (n == 0) + expit(-eta["zero"]) * chance
    return chance


class Twin:
    """A closed model on a long table, summed over every N up to `bound`.

    `names` are coefficients such as `abundance[elev]`, whose terms are `Intercept` or a column.
    Methods take a vector in that order, and give sites in sorted order.
    """

    def __init__(self, kind, names, frame, bound=150):
        self.kind, self.names, self.n = kind, list(names), np.arange(bound + 1)
        self.terms = [tuple(name.removesuffix("]").split("[")) for name in self.names]
        frame = frame.assign(Intercept=1.0)
        self.sites = frame.groupby("site").first()
        self.rows = frame.dropna(subset=["count", *(term for _, term in self.terms)])
        self.owner = self.sites.index.get_indexer(self.rows["site"])
        self.surveyed = np.isin(np.arange(len(self.sites)), self.owner)
        self.y = self.rows["count"].to_numpy(float)[:, None]

    def eta(self, coef, group, table):
        return predictor(self.terms, coef, group, table)

    def prior(self, coef, table=None):
        """P(N = n) at the sites, or at the rows of another table."""
        table = self.sites if table is None else table
        groups = {group for group, _ in self.terms} - {"detection"}
        return pmf(self.kind, {group: self.eta(coef, group, table) for group in groups}, self.n)

    def detection(self, coef):
        return expit(self.eta(coef, "detection", self.rows))

    def log_joint(self, coef):
        with np.errstate(divide="ignore"):
            joint = np.log(self.prior(coef))
        by_visit = stats.binom.logpmf(self.y, self.n, self.detection(coef)[:, None])
        np.add.at(joint, self.owner, by_visit)
        return joint

    def loglik(self, coef):
        return logsumexp(self.log_joint(coef)[self.surveyed], axis=1).sum()

    def posterior(self, coef):
        return softmax(self.log_joint(coef), axis=1)

    def mean(self, coef):
        return self.posterior(coef) @ self.n

    def variance(self, coef):
        return (self.posterior(coef) * (self.n - self.mean(coef)[:, None]) ** 2).sum(axis=1)

    def occurrence(self, coef):
        return 1 - self.posterior(coef)[:, 0]

    def quantile(self, coef, share):
        return (self.posterior(coef).cumsum(axis=1) < share).sum(axis=1)

    def chance_seen(self, coef):
        missed = np.ones(len(self.sites))
        np.multiply.at(missed, self.owner, 1 - self.detection(coef))
        return 1 - missed

    def maximum(self, start, held=()):
        """The highest log-likelihood and its place, with the positions `held` as in `start`."""
        point, free = np.array(start, dtype=float), np.delete(np.arange(len(start)), list(held))

        def loss(values):
            point[free] = values
            return -self.loglik(point)

        found = optimize.minimize(loss, point[free], method="BFGS", options={"gtol": 1e-4})
        return -loss(found.x), point


def gradient(function, at, step=1e-5):
    """Central differences along the last axis: good to about 1e-8 on these smooth functions."""
    at = np.asarray(at, dtype=float)
    slopes = [(function(at + d) - function(at - d)) / (2 * step) for d in step * np.eye(len(at))]
    return np.stack(slopes, axis=-1)


def hessian(function, at, step=3e-4):
    """Central second differences: good to about 1e-6 of the largest entry."""
    at = np.asarray(at, dtype=float)
    moves, matrix = step * np.eye(len(at)), np.empty((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        both, apart = moves[i] + moves[j], moves[i] - moves[j]
        change = sum(function(at + s * both) - function(at + s * apart) for s in (-1, 1))
        matrix[i, j] = matrix[j, i] = change / (4 * step**2)
    return matrix


def delta_variance(function, fit):
    """The delta-method variance of a function of a fit's coefficients, or of each of its values."""
    slopes = gradient(function, fit.coef)
    return np.einsum("...i,ij,...j->...", slopes, fit.vcov.to_numpy(), slopes)


def precise_site(counts, log_mean, logit_p, bound, log_size=None):
    """One site's log-likelihood, and its slopes in log mean and logit p, to 40 digits.

    Each term of the sum over N follows from the last. The slopes are the posterior means of the
    score at known N. Abundance is Poisson, or negative binomial if it has a size.
    """
    with mpmath.workdps(40):
        counts = [int(y) for y in counts]
        mean, p, first = mpmath.exp(log_mean), 1 / (1 + mpmath.exp(-logit_p)), max(counts)
        if log_size is None:
            term, damping = mpmath.exp(-mean) * mean**first / mpmath.factorial(first), 1
        else:
            size = mpmath.exp(log_size)
            damping = size / (size + mean)
            term = mpmath.binomial(first + size - 1, first) * damping**size * (1 - damping) ** first
        for y in counts:
            term *= mpmath.binomial(first, y) * p**y * (1 - p) ** (first - y)
        total = moment = 0
        for n in range(first, bound):
            total, moment = total + term, moment + n * term
            term *= (mean if log_size is None else (n + size) * (1 - damping)) / (n + 1)
            term *= mpmath.fprod((1 - p) * (n + 1) / (n + 1 - y) for y in counts)
        assert term < 1e-20 * total, "the twin's bound is too low"
        expected = moment / total
        slopes = [damping * (expected - mean), sum(counts) - len(counts) * p * expected]
        return float(mpmath.log(total)), np.array(slopes, dtype=float)
