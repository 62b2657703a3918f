"""Write simulated_survey.csv, the made-up counts that `make demo` fits.

The truth: log mean abundance is 1.6 - 0.9 * elev / 1000 + 0.8 * forest, and the logit of detection
is 0.9 - 0.02 * day - 0.3 * wind.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

SITES, VISITS = 150, 3


def simulate() -> pd.DataFrame:
    """The survey as a long table, with about one visit in twenty missed."""
    random = np.random.default_rng(2005)
    elev = random.integers(30, 220, SITES) * 10
    forest = random.beta(1.5, 2, SITES).round(2)
    animals = random.poisson(np.exp(1.6 - 0.9 * elev / 1000 + 0.8 * forest))
    site, visit = np.divmod(np.arange(SITES * VISITS), VISITS)
    day = 20 * visit + random.integers(1, 20, len(site))
    wind = random.integers(0, 4, len(site))
    count = random.binomial(animals[site], expit(0.9 - 0.02 * day - 0.3 * wind))
    return pd.DataFrame(
        {
            "site": [f"sim{i + 1:03}" for i in site],
            "visit": visit + 1,
            "count": pd.Series(count, dtype="Int64").mask(random.random(len(site)) < 0.05),
            "elev": elev[site],
            "forest": forest[site],
            "day": day,
            "wind": wind,
        }
    )


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("simulated_survey.csv"), index=False)
