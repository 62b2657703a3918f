"""Write the made-up point counts that distance.toml and removal.toml fit, and the watched birds.

The truth: there are 1.2 wrens and 0.6 thrushes a hectare. Each sings at random, 0.4 times a minute,
and one that sings is heard with a half-normal chance whose scale is 35 m for a wren and 55 m for a
thrush. In the removal counts, log mean abundance is 1.2 + 0.9 * shrubs, and a bird is noticed at
0.3 a minute in intervals of 2, 3 and 5 minutes.
"""

from pathlib import Path

import numpy as np
import pandas as pd

POINTS, RADIUS, SONGS_A_MINUTE, COUNT_MINUTES = 80, 150, 0.4, 3
SPECIES = {"wren": (1.2, 35), "thrush": (0.6, 55)}


def distances() -> pd.DataFrame:
    """A row for each bird that was heard, and an empty one for a point with none."""
    random = np.random.default_rng(2004)
    sings, hectares = -np.expm1(-SONGS_A_MINUTE * COUNT_MINUTES), np.pi * RADIUS**2 / 1e4
    rows = []
    for site in (f"sim{i + 1:02}" for i in range(POINTS)):
        heard = []
        for species, (density, scale) in SPECIES.items():
            r = RADIUS * np.sqrt(random.random(random.poisson(density * hectares)))
            found = random.random(len(r)) < sings * np.exp(-((r / scale) ** 2) / 2)
            heard += [(site, species, round(x, 1)) for x in r[found]]
        rows += heard or [(site, None, None)]
    return pd.DataFrame(rows, columns=["site", "species", "distance"])


def songs() -> pd.DataFrame:
    """The songs of 60 birds, each found by sight and watched for 10 minutes."""
    return pd.DataFrame({"songs": np.random.default_rng(5).poisson(10 * SONGS_A_MINUTE, 60)})


def removals() -> pd.DataFrame:
    """A row for each point and interval, with the birds first noticed in it."""
    random = np.random.default_rng(2006)
    shrubs = random.random(POINTS).round(2)
    chances = -np.diff(np.exp(-0.3 * np.array([0, 2, 5, 10])))
    count = random.poisson(np.exp(1.2 + 0.9 * shrubs)[:, None] * chances)
    site, interval = np.indices(count.shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "site": [f"sim{i + 1:02}" for i in site],
            "interval": interval + 1,
            "count": count.ravel(),
            "shrubs": shrubs[site],
        }
    )


TABLES = {
    "simulated_distances.csv": distances,
    "simulated_songs.csv": songs,
    "simulated_removals.csv": removals,
}

if __name__ == "__main__":
    for name, simulate in TABLES.items():
        simulate().to_csv(Path(__file__).with_name(name), index=False)
