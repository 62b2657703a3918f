"""The data that the benchmarks fit, as long tables with a row for every site, period and visit."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

REAL = Path(__file__).resolve().parents[2] / "shared" / "data"


def mallard(seed: int) -> pd.DataFrame:
    """The mallard survey for seed 0, and otherwise a resample of its sites."""
    table = pd.read_csv(REAL / "mallard.csv")
    if seed == 0:
        return table
    sites = np.random.default_rng(seed).integers(0, len(table) // 3, len(table) // 3)
    rows = (3 * sites[:, None] + np.arange(3)).ravel()
    return table.iloc[rows].assign(site=table["site"].to_numpy()).reset_index(drop=True)


def closed(sites: int, seed: int) -> pd.DataFrame:
    """Three visits to each site, with the mallard's covariate names and about 3 animals a site."""
    random = np.random.default_rng(seed)
    length, elev, forest = random.normal(size=(3, sites))
    animals = random.poisson(np.exp(1 + 0.2 * length - 0.4 * elev + 0.3 * forest))
    site, visit = np.divmod(np.arange(3 * sites), 3)
    ivel, date = random.normal(size=(2, len(site)))
    count = random.binomial(animals[site], expit(0.2 + 0.3 * ivel - 0.4 * date - 0.1 * date**2))
    columns = {"length": length[site], "elev": elev[site], "forest": forest[site]}
    table = {"site": site, "visit": visit, "count": count, "ivel": ivel, "date": date, **columns}
    return pd.DataFrame(table, copy=False)


def _by_year(counts: np.ndarray, **covariates: np.ndarray) -> pd.DataFrame:
    site, period = np.indices(counts.shape).reshape(2, -1)
    columns = {name: values.ravel() for name, values in covariates.items()}
    return pd.DataFrame({"site": site, "period": period, "count": counts.ravel(), **columns})


def drifting(seed: int) -> pd.DataFrame:
    """100 sites over 40 years: initial mean 10, exponential growth at r = 0, and p = 0.25."""
    random = np.random.default_rng(seed)
    animals = [random.poisson(10, 100)]
    for _ in range(39):
        animals.append(random.poisson(animals[-1]))
    return _by_year(random.binomial(np.transpose(animals), 0.25))


def continental(routes: int, years: int, ricker: bool) -> pd.DataFrame:
    """Routes whose N reaches about 600, with growth that is Ricker or follows the weather."""
    random = np.random.default_rng(routes + years)
    weather = random.normal(size=(routes, years))
    animals = [random.negative_binomial(3, 3 / (3 + 90), routes)]
    for year in range(years - 1):
        n = animals[-1]
        rate = 0.01 * (1 - n / 120) if ricker else -0.015 + 0.02 * weather[:, year]
        animals.append(random.poisson(n * np.exp(rate) + 0.5))
    return _by_year(random.binomial(np.transpose(animals), 0.3), weather=weather)


def wood_thrush() -> pd.DataFrame:
    """The Wood Thrush routes, with an empty row for each year in which a route was not run."""
    table = pd.read_csv(REAL / "bbs_wood_thrush.csv").set_index(["route", "year"])
    grid = pd.MultiIndex.from_product(table.index.levels, names=["site", "period"])
    return table.reindex(grid)[["count", "wind", "first_run"]].reset_index()


def willow_tit() -> pd.DataFrame:
    """The Swiss Willow Tit counts of ten years."""
    table = pd.read_csv(REAL / "swiss_tits.csv").rename(
        columns={"year": "period", "willow_tit": "count"}
    )
    return table[["site", "period", "visit", "count", "elev", "forest", "date"]]
