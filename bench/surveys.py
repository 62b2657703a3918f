"""The data that the benchmarks fit, as long tables with a row for every site, period and visit."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

REAL = Path(__file__).resolve().parents[2] / "shared" / "data"
BREAKS = [0, 25, 50, 75, 100]


def mallard(seed: int) -> pd.DataFrame:
    """The mallard survey for seed 0, and otherwise a resample of its sites."""
    return _resampled(pd.read_csv(REAL / "mallard.csv"), seed)


def _resampled(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """A resample of sites that have three rows each."""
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


def patchy(sites: int, seed: int) -> pd.DataFrame:
    """Three visits to each site, with random effects of it and of 30 observers."""
    random = np.random.default_rng(seed)
    elev, own = random.normal(size=(2, sites))
    animals, site = random.poisson(np.exp(1 - 0.4 * elev + 0.5 * own)), np.arange(sites).repeat(3)
    wind, observer = random.normal(size=len(site)), random.integers(30, size=len(site))
    count = random.binomial(animals[site], expit(0.4 * random.normal(size=30)[observer] - wind / 3))
    table = pd.DataFrame({"site": site, "count": count, "elev": elev[site], "wind": wind})
    return table.assign(plot=[f"p{i}" for i in site], observer=[f"o{i}" for i in observer])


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


def regulated(seed: int) -> pd.DataFrame:
    """As `drifting`, but with Ricker growth at r = 0.05 and K = 10, and 0.5 immigrants a year."""
    random = np.random.default_rng(seed)
    animals = [random.poisson(10, 100)]
    for _ in range(39):
        animals.append(random.poisson(animals[-1] * np.exp(0.05 * (1 - animals[-1] / 10)) + 0.5))
    return _by_year(random.binomial(np.transpose(animals), 0.25))


def blackbird() -> pd.DataFrame:
    """The Swiss Blackbird counts, with forest and elevation scaled over the sites."""
    table = swiss().rename(columns={"common_blackbird": "count"}).dropna(subset="count")
    table = table[["site", "count", "forest", "elev", "length"]].astype({"count": int})
    sites = table.groupby("site")[["forest", "elev"]].first()
    return table.assign(**{x: (table[x] - sites[x].mean()) / sites[x].std() for x in sites})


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


def scrub_jay(seed: int) -> pd.DataFrame:
    """The Island Scrub-Jay's three bands for seed 0, and otherwise a resample of its points."""
    table = pd.read_csv(REAL / "scrub_jay_distance.csv").rename(columns={"band": "cell"})
    return _resampled(table, seed)


def turnover(removal: bool, seed: int) -> pd.DataFrame:
    """100 sites over 10 years, of 8 animals on average with survival 0.7, in passes or bands."""
    random = np.random.default_rng(seed)
    animals = [random.poisson(8, 100)]
    for _ in range(9):
        animals.append(random.binomial(animals[-1], 0.7) + random.poisson(2.4, 100))
    within = -2 * 0.5**2 * np.exp(-((np.array(BREAKS) / 50) ** 2) / 2)
    chances = 0.4 * 0.6 ** np.arange(3) if removal else np.diff(within)
    counts = random.multinomial(np.transpose(animals), [*chances, 1 - chances.sum()])[..., :-1]
    site, period, cell = np.indices(counts.shape).reshape(3, -1)
    return pd.DataFrame({"site": site, "period": period, "cell": cell, "count": counts.ravel()})


def animals(column: str, size: int, seed: int) -> pd.DataFrame:
    """So many animals that were seen, with a distance from a point or a history of 5 occasions."""
    random = np.random.default_rng(seed)
    x = random.normal(size=4 * size)
    if column == "distance":
        values = 100 * np.sqrt(random.random(len(x)))
        seen = random.random(len(x)) < np.exp(-((values / np.exp(3.8 + 0.2 * x)) ** 2) / 2)
    else:
        code = np.zeros(len(x), dtype=int)
        for _ in range(5):
            code = 2 * code + (random.random(len(x)) < expit(-1 + 0.2 * x + 0.5 * (code > 0)))
        values, seen = np.array([f"{i:05b}" for i in range(32)], dtype=object)[code], code > 0
    rows = np.flatnonzero(seen)[:size]
    return pd.DataFrame({column: values[rows], "size": x[rows]})


def swiss() -> pd.DataFrame:
    """The Swiss survey of 2014, with a column for each species."""
    return pd.read_csv(REAL / "swiss_2014.csv")


def species(table: pd.DataFrame) -> list[str]:
    """The columns of `swiss` that are species."""
    return list(table.columns[table.columns.get_loc("observer") + 1 :])


def wooded(removal: bool, seed: int) -> pd.DataFrame:
    """As `turnover`, but abundance and growth follow each site's forest, and detection the wind."""
    random = np.random.default_rng(seed)
    forest, wind = random.normal(size=100), random.normal(size=(100, 10, 1))
    animals = [random.poisson(np.exp(1.6 + 0.2 * forest))]
    for _ in range(9):
        animals.append(random.poisson(animals[-1] * np.exp(-0.02 + 0.02 * forest)))
    chance, scale = expit(-0.4 - 0.3 * wind), 50 * np.exp(-0.15 * wind)
    within = -2 * (scale / 100) ** 2 * np.exp(-((np.array(BREAKS) / scale) ** 2) / 2)
    chances = chance * (1 - chance) ** np.arange(3) if removal else np.diff(within)
    chances = np.concatenate([chances, 1 - chances.sum(axis=2, keepdims=True)], axis=2)
    counts = random.multinomial(np.transpose(animals), chances)[..., :-1]
    site, period, cell = np.indices(counts.shape).reshape(3, -1)
    table = {"site": site, "period": period, "cell": cell, "count": counts.ravel()}
    return pd.DataFrame({**table, "forest": forest[site], "wind": wind[site, period, 0]})
