"""Small open surveys, and models for them with their twins.

Each distinct set of parts, columns, years, visits and grid width is a program to compile, so tests
draw on the few cases here. The covariates are `elev` (by site), `heat` (by year), `rain` (by site
and year) and `wind` (by visit).
"""

import functools
import warnings

import numpy as np
import open_twins
import pandas as pd
from surveys import named, on, terms_of

import jaxmix as jm

FIRST_YEAR = 2001
# The largest bound on the narrowest grid.
NARROW = 31


class Case:
    """A model with coefficients. Each group is an intercept, or a mapping from terms to values."""

    def __init__(self, initial, kind, *, start="study", generations=1, **groups):
        self.initial, self.kind = initial, kind
        self.options = {"start": start, "generations": generations}
        self.coef = named(**groups)
        self.values = np.array(list(self.coef.values()))
        formulas = {name: "~ " + " + ".join(terms_of(x)) for name, x in groups.items()}
        steps = {
            group.removeprefix("step_"): formulas.pop(group)
            for group in open_twins.STEP_GROUPS
            if group in formulas
        }
        detection, mean = jm.Binomial(formulas.pop("detection")), formulas.pop("abundance")
        further = {group.removesuffix("_2"): formula for group, formula in formulas.items()}
        self.model = jm.Model(
            getattr(jm, initial)(mean, **further),
            detection,
            getattr(jm, kind)(**steps, **self.options),
        )

    def twin(self, frame, bound=NARROW):
        return open_twins.Twin(self.initial, self.kind, self.coef, frame, bound, **self.options)

    def at(self, frame, changes=None, **options):
        """The fit with every coefficient held."""
        return jm.fit(self.model, read(frame), fixed=self.coef | (changes or {}), **options)

    def survey(self, seed=0, *, bound=60, **shape):
        """A table of counts drawn from the twin."""
        frame = design(seed, **shape)
        drawn = self.twin(frame, bound).draw(self.values, np.random.default_rng(seed))
        frame.loc[frame["count"].notna(), "count"] = drawn
        return frame


def read(frame):
    return jm.read_counts(frame, period="year")


def design(seed=0, *, sites=60, years=5, visits=2, ragged=True):
    """Every site, year and visit, with counts of zero.

    Covariates of the dynamics take few values, which spares the twin most of its matrices. If
    ragged, some visits and years are missed, s01 starts in the third year, s02 ends in the second,
    and s03 has no count at all.
    """
    random = np.random.default_rng(seed + 100)
    site, year, visit = np.indices((sites, years, visits)).reshape(3, -1)
    levels = [-1.0, 0.2, 1.1]
    frame = pd.DataFrame(
        {
            "site": [f"s{i:02}" for i in site],
            "year": FIRST_YEAR + year,
            "visit": visit + 1,
            "count": 0.0,
            "elev": np.resize(levels, sites)[site],
            "heat": np.sin(1.0 + 2 * year),
            "rain": random.choice(levels, (sites, years))[site, year],
            "wind": random.uniform(-1.5, 1.5, len(site)),
        }
    )
    if ragged:
        missed = (random.random((sites, years)) < 0.1)[site, year] | (
            random.random(len(site)) < 0.1
        )
        ends = ((site == 1) & (year < 2)) | ((site == 2) & (year > 1)) | (site == 3)
        frame.loc[(missed & (site > 3)) | ends, "count"] = np.nan
    return frame


def tiny():
    """Seven sites over four years, with so few animals that every path can be listed."""
    _ = np.nan
    counts = [
        [2, 1, 3, 1, 0, 2, 1, 1],
        [_, _, _, _, 2, 3, 1, _],  # starts late
        [1, 0, 2, 2, _, _, _, _],  # ends early
        [_, _, _, _, _, _, _, _],
        [0, 0, 0, 0, 0, 0, 0, 0],
        [3, _, _, _, _, _, 0, 1],  # misses two years
        [0, 0, _, 1, _, _, 2, 0],
    ]
    return design(sites=7, years=4, ragged=False).assign(count=np.ravel(counts))


def quietly(function, *args, **options):
    """A call whose bound is meant to cut off real probability."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.TruncationWarning)
        return function(*args, **options)


_COUNTED = {"abundance": on("elev", 0.6, -0.3), "detection": on("wind", 0.3, -0.5)}


def small(initial, kind, **groups):
    return Case(initial, kind, **(_COUNTED | groups))


# Every dynamics with and without immigration, with the other choices spread over them.
TINY = {
    "constant": small("Poisson", "Constant", survival=0.4, recruitment=-0.3),
    "autoregressive, by year, mixture": small(
        "PoissonMixture",
        "Autoregressive",
        abundance=-0.5,
        ratio_2=1.4,
        mixing_2=0.2,
        survival=on("heat", 0.2, 0.7),
        recruitment=on("heat", -0.9, -0.4),
    ),
    "autoregressive, immigration, zero, by site and year, first visit": small(
        "Poisson",
        "Autoregressive",
        survival=on("rain", 0.1, 0.6),
        recruitment=on("rain", -0.8, -0.3),
        immigration=on("rain", -1.0, 0.5),
        step_zero=on("rain", -0.7, 0.8),
        start="first_visit",
    ),
    "no trend, by site, zero-inflated, generations": small(
        "ZeroInflatedPoisson", "NoTrend", zero=-0.9, survival=on("elev", 0.8, 0.5), generations=2
    ),
    "exponential": small("Poisson", "Exponential", growth=-0.1),
    "exponential, immigration, by site and year, generations, first visit": small(
        "Poisson",
        "Exponential",
        growth=on("rain", -0.4, 0.2),
        immigration=on("heat", -0.8, 0.5),
        generations=2,
        start="first_visit",
    ),
    "exponential, immigration, zero, by site and year, generations": small(
        "NegativeBinomial",
        "Exponential",
        dispersion=1.5,
        growth=on("rain", -0.3, 0.15),
        immigration=on("rain", -0.9, -0.4),
        step_zero=on("rain", -1.2, 0.6),
        generations=2,
    ),
    "Ricker, by site, first visit": small(
        "ZeroInflatedNegativeBinomial",
        "Ricker",
        dispersion=1.5,
        zero=-1.0,
        growth=on("elev", -0.6, 0.4),
        capacity=on("elev", 1.0, -0.3),
        start="first_visit",
    ),
    "Ricker, immigration, by year": small(
        "Poisson",
        "Ricker",
        growth=on("heat", -0.4, 0.5),
        capacity=on("heat", 0.7, 0.4),
        immigration=on("heat", -1.0, 0.6),
    ),
    "Gompertz, zero": small("Poisson", "Gompertz", growth=-0.3, capacity=1.1, step_zero=-1.5),
    "Gompertz, immigration, by site and year": small(
        "Poisson",
        "Gompertz",
        growth=on("rain", -0.5, 0.4),
        capacity=on("rain", 0.8, -0.3),
        immigration=on("elev", -1.1, 0.3),
    ),
}

_SEEN_WELL = {"abundance": on("elev", 1.2, -0.3), "detection": on("wind", 0.8, -0.5)}

# Each has an interior maximum on its `survey()`.
FITTED = {
    "constant": Case("Poisson", "Constant", **_SEEN_WELL, survival=0.6, recruitment=0.1),
    "exponential": Case(
        "Poisson", "Exponential", **_SEEN_WELL, growth=on("rain", -0.3, 0.2), immigration=-0.3
    ),
    # These two have derivatives of their own, which come from the means of N.
    "growth alone, by site and year": Case(
        "Poisson", "Exponential", **_SEEN_WELL, growth=on("heat", -0.1, 0.15)
    ),
    "growth alone, generations": Case(
        "NegativeBinomial",
        "Exponential",
        **_SEEN_WELL,
        dispersion=1.0,
        growth=on("rain", -0.2, 0.1),
        generations=2,
        start="first_visit",
    ),
    "autoregressive": Case(
        "ZeroInflatedPoisson",
        "Autoregressive",
        abundance=1.3,
        detection=on("wind", 1.8, -0.5),
        zero=-1.0,
        survival=on("rain", 0.7, 0.5),
        recruitment=on("elev", -1.3, 0.3),
        immigration=-0.8,
        step_zero=-0.2,
        start="first_visit",
    ),
    "no trend": Case(
        "NegativeBinomial",
        "NoTrend",
        **_SEEN_WELL,
        dispersion=1.0,
        survival=on("elev", 1.2, 0.4),
        generations=2,
    ),
    "Ricker": Case(
        "NegativeBinomial",
        "Ricker",
        abundance=1.2,
        detection=on("wind", 1.2, -0.5),
        dispersion=1.0,
        growth=on("elev", -0.2, 0.3),
        capacity=on("rain", 1.7, 0.2),
        immigration=-0.6,
        step_zero=on("rain", -1.4, 0.6),
        start="first_visit",
    ),
    "Gompertz": Case(
        "Poisson",
        "Gompertz",
        **_SEEN_WELL,
        growth=-0.3,
        capacity=on("heat", 1.7, 0.3),
        generations=2,
    ),
}


@functools.cache
def fitted(name):
    """The fit to a case's survey with bounds chosen automatically, its twin, and the survey."""
    case = FITTED[name]
    frame = case.survey()
    # No site of these surveys has 1e-12 of its probability above the twin's bound.
    return jm.fit(case.model, read(frame)), case.twin(frame, 55), frame
