"""Conditional likelihoods with every term spelled out. They share no code with jaxmix.

A twin takes coefficients by name, and gives each row's log-likelihood and chance of being seen.
"""

import functools
import re

import numpy as np
from scipy.integrate import quad
from scipy.special import eval_hermitenorm, expit, softmax


def linear(coef, group, size, values):
    """A group's predictor, read off the names of its coefficients."""
    total = np.zeros(size)
    for name, weight in coef.items():
        if name.startswith(f"{group}["):
            column = np.ones(size)
            for factor in name[len(group) + 1 : -1].split(":"):
                if level := re.fullmatch(r"(\w+)\[(?:T\.)?(\w+)\]", factor):
                    column = column * (np.asarray(values[level[1]]).astype(str) == level[2])
                elif factor != "Intercept":
                    column = column * values[factor]
            total = total + weight * column
    return total


def histories(table, *, classes=1, durations=None, fixed_p=None, removal=False):
    """Otis's models and Pledger's mixtures."""
    found = np.array([[digit == "1" for digit in text] for text in table["history"]])
    size, occasions = found.shape
    columns = {name: table[name].to_numpy() for name in table}

    def chance(coef, k, t, before):
        length = 1 if durations is None else durations[t]
        if k == 1 and fixed_p is not None:
            return np.full(size, 1 - (1 - fixed_p) ** length)
        own = {x.split(".")[0]: v for x, v in columns.items() if x.endswith(f".{t + 1}")}
        own |= {"latent_class": k, "occasion": t + 1, "recapture": before}
        eta = linear(coef, "detection", size, columns | own)
        return expit(eta) if durations is None else 1 - np.exp(-np.exp(eta) * length)

    def twin(coef):
        labels = range(1, classes + 1)
        odds = [
            linear(coef, "share", size, columns | {"latent_class": k}) * (k > 1) for k in labels
        ]
        own = seen = 0
        for k, share in zip(labels, softmax(odds, axis=0), strict=True):
            path = never = 1
            for t in range(occasions):
                before = found[:, :t].any(axis=1)
                p = chance(coef, k, t, before)
                path = path * np.where(before & removal, 1, np.where(found[:, t], p, 1 - p))
                never = never * (1 - chance(coef, k, t, 0))
            own, seen = own + share * path, seen + share * (1 - never)
        return np.log(own / seen), seen

    return twin


def distances(table, outer, *, key="half_normal", transect="point", breaks=None, series=None):
    """Exact or banded distances, integrated by adaptive quadrature."""
    r, power = table["distance"].to_numpy(), int(transect == "point")
    inner = 0 if breaks is None else breaks[0]
    columns = {name: table[name].to_numpy() for name in table}

    def twin(coef):
        weights = {
            int(name[:-1].split("_")[1]): x for name, x in coef.items() if name.startswith("adj")
        }

        def factor(x):
            term = {
                "cosine": lambda j: np.cos(j * np.pi * x / outer),
                "polynomial": lambda j: (x / outer) ** j,
                "hermite": lambda j: eval_hermitenorm(j, x / outer),
            }.get(series)
            return 1 + sum(weight * term(j) for j, weight in weights.items())

        def curve(x, scale, shape):
            if key == "hazard_rate":
                plain = 1 - np.exp(-((x / scale) ** -shape))
            else:
                falls = {"half_normal": (x / scale) ** 2 / 2, "exponential": x / scale}
                plain = np.exp(-falls.get(key, 0))
            return x**power * plain * factor(x) / factor(0)

        @functools.cache
        def mass(a, b, scale, shape):
            return quad(curve, a, b, (scale, shape), epsabs=0, epsrel=1e-12)[0]

        scale, shape = (np.exp(linear(coef, x, len(r), columns)) for x in ("detection", "shape"))
        whole = np.array([mass(inner, outer, *x) for x in zip(scale, shape, strict=True)])
        if breaks is None:
            own = curve(r, scale, shape)
        else:
            band = [next(i for i, edge in enumerate(breaks[1:]) if x <= edge) for x in r]
            rows = zip(band, scale, shape, strict=True)
            own = np.array([mass(breaks[i], breaks[i + 1], *x) for i, *x in rows])
        area = (outer ** (power + 1) - inner ** (power + 1)) / (power + 1)
        return np.log(own / whole), whole / area

    return twin


def slopes(function, coef, step=1e-4):
    """Central differences of a function of the coefficients, with one row for each."""
    moves = step * np.eye(len(coef))
    return np.array([function(coef + x) - function(coef - x) for x in moves]) / (2 * step)


def horvitz_thompson(twin, coef, vcov, weights):
    """The total, its variance at known chances, and the variance that the coefficients add."""
    seen = twin(coef)[1]
    gradient = slopes(lambda at: np.sum(weights / twin(at)[1]), coef)
    return (
        np.sum(weights / seen),
        np.sum(weights * (1 - seen) / seen**2),
        gradient @ vcov @ gradient,
    )
