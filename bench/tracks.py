"""The track simulator beside plain NumPy and shapely, its growth, and the paper's evaluation."""

import math
import time
from typing import Any

from bench import surveys
from bench.measure import fresh, line, median_seconds, shown

_FINLAND = surveys.REAL / "finland.geojson"
_REPLICATES, _PLAIN_REPLICATES = 50, 6


def _ours() -> tuple[Any, list[tuple[float, int, int]]]:
    from jaxmix import tracks

    region, found = tracks.read_region(_FINLAND), []
    for seed, replicates in ((1, _REPLICATES), (2, _REPLICATES), (3, 1)):
        began = time.perf_counter()
        each = tracks.simulate("A", seed=seed, region=region, replicates=replicates)
        crossings = sum(x.surveys.to_frame()["crossings"].sum() for x in each)
        animals = sum(x.truth["animals"].sum() for x in each)
        found.append((time.perf_counter() - began, animals, crossings))
    return each[0].region.geometry, found


def simulator() -> None:
    """Scenario A in Finland. Populations differ, so times are for 4,000 animal-years."""
    from bench import plain_tracks

    shape, ours = fresh(_ours)
    began = time.perf_counter()
    each = [plain_tracks.scenario_a(shape, seed) for seed in range(_PLAIN_REPLICATES)]
    animals, crossings = (sum(sum(x[i]) for x in each) for i in (0, 1))
    plain = (time.perf_counter() - began) / animals * 4000
    expected = 2 / math.pi * 12 * 12 * math.gamma(1.5) * 500 / shape.area
    theirs = crossings / animals / expected
    works = f"{_REPLICATES} replicates, first call", "later call", "one replicate, later call"
    for work, (seconds, animals, crossings), target in zip(
        works, ours, (20, 20, None), strict=True
    ):
        mine = seconds / animals * 4000
        line(
            f"Scenario A, {work}",
            f"{shown(mine)} each",
            f"NumPy and shapely {shown(plain)}",
            f"{plain / mine:.0f}x the speed",
            f"{target}x" if target else "-",
            plain / mine >= target if target else None,
            f"crossings {crossings / animals / expected:.3f} and {theirs:.3f} of those expected",
        )


def _growth() -> dict[tuple[int, int], float]:
    from jaxmix import tracks

    region, found = tracks.read_region(_FINLAND), {}
    tracks.simulate("A", seed=0, region=region, years=2)
    for animals, transects in ((2000, 5000), (20_000, 5000), (2000, 50_000), (20_000, 50_000)):
        sizes = {"animals": animals, "transects": transects, "years": 3, "turnover": False}
        found[animals, transects] = median_seconds(
            lambda sizes=sizes: tracks.simulate("A", seed=1, region=region, **sizes).surveys, 3
        )
    return found


def growth() -> None:
    """Ten times the animals, the transects, and both."""
    (_, base), *others = fresh(_growth).items()
    for (animals, transects), seconds in others:
        work, ratio = f"{animals:,} animals, {transects:,} transects", seconds / base
        against = f"2,000 and 5,000: {shown(base)}"
        # Ten times both makes a hundred times the crossings, each of which must be found.
        target, met = ("-", None) if animals * transects > 1e8 else ("12x", ratio <= 12)
        line(work, shown(seconds), against, f"{ratio:.1f}x the time", target, met, "-")


def _evaluation() -> tuple[float, float]:
    from jaxmix import tracks

    began = time.perf_counter()
    summary = tracks.evaluate(seed=2016, region=_FINLAND).summary()
    return time.perf_counter() - began, summary["failed"].mean()


def evaluation() -> None:
    """Six scenarios of 50 replicates, each by four methods."""
    seconds, failed = fresh(_evaluation)
    work, minutes = "The paper's evaluation", f"{seconds / 60:.0f} minutes"
    line(work, minutes, "-", "-", "an hour", seconds < 3600, f"{failed:.1%} of fits failed")
