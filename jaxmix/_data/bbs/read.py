"""One species' counts on the acceptable runs of a release."""

import os
from collections.abc import Container, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmix._data.bbs.columns import unpack
from jaxmix._data.bbs.regions import find_regions, region_name, route_name
from jaxmix._data.bbs.release import Release
from jaxmix._data.bbs.runs import read_routes, read_runs
from jaxmix._data.bbs.species import Species, find_species
from jaxmix._data.bbs.tally import describe_run, may_hold, tally
from jaxmix._data.counts import Counts
from jaxmix._data.read import read_counts
from jaxmix._data.values import categorical, text_of
from jaxmix._errors import DataError, DataWarning, counted, listing, warn

# Most pairs of similar species have a few unidentified birds, which change nothing.
_NOTABLE_UNIDENTIFIED = 0.1


def read_bbs(
    folder: str | os.PathLike[str],
    *,
    species: str | int,
    regions: str | int | Iterable[str | int] | None = None,
    years: int | Iterable[int] | None = None,
) -> Counts:
    """Read one species from a USGS release of the North American Breeding Bird Survey.

    The result has a count, zeros included, for each acceptable run (RunType 1, RPID 101), by
    `route` and `year`. Its covariates are `wind` and `first_run`, after Hostetler and Chandler
    (2015), and `observer`, `day_of_year`, `latitude`, `longitude`, `region`, `bcr` and `stratum`.

    Args:
        folder: The release as it was downloaded: a folder or a zip, with any zips inside.
        species: An English or scientific name, which takes in all of a species' forms, or the AOU
            number of one entry in the species list.
        regions: States, provinces or territories, by name, postal abbreviation or state number.
            By default, all that have a count file.
        years: A year, or any iterable of years. A tuple of two is the first and the last year:
            `(1966, 2010)` is 45 years, and `[1966, 2010]` is two.

    Raises:
        DataError: A file is missing or damaged, a name is unknown, or one of `regions` has no
            counts. The message says where, and what to do.
    """
    wanted_years = _years(years)
    with ExitStack() as stack:
        release = Release(folder, stack)
        bird = find_species(release.find("SpeciesList.csv", "SpeciesList.txt"), species)
        routes = read_routes(release.find("Routes.csv"))
        every_run = read_runs(release.find("Weather.csv"))
        asked = None if regions is None else find_regions(regions, set(every_run["region"]))
        runs = _select(every_run, asked, wanted_years)
        files = [file for file in release.files if asked is None or may_hold(file, asked)]
        found = tally(files, bird, set(runs["region"]))
    runs = _with_count_files(runs, found, release, required=asked is not None)
    _check_listed(found.index.difference(every_run.index).to_numpy(), asked, wanted_years)
    runs = _zero_fill(runs, found)
    _check_species(runs, bird)
    counts = read_counts(_long_table(runs, routes), site="route", period="year")
    return Counts(replace(counts._rows, source=f"the BBS ({bird.name})"))


def _years(years: Any) -> Container[int] | None:
    if years is None or isinstance(years, range):
        return years
    many = isinstance(years, Iterable) and not isinstance(years, str | bytes)
    texts = [text_of(year) for year in (years if many else [years])]
    if wrong := [text for text in texts if not (text.isdecimal() and len(text) == 4)]:
        raise DataError(
            f"years= has {wrong[0]!r}, which is not a year. Give one such as 2010, a span such as "
            "(1966, 2010), or a list."
        )
    numbers = list(map(int, texts))
    if not (isinstance(years, tuple) and len(numbers) == 2):
        return set(numbers)
    if numbers[0] > numbers[1]:
        raise DataError(f"years={years} ends before it starts. Put the first year first.")
    return range(numbers[0], numbers[1] + 1)


def _within(
    runs: pd.DataFrame, regions: set[int] | None, years: Container[int] | None
) -> pd.DataFrame:
    if regions is not None:
        runs = runs[runs["region"].isin(regions)]
    if years is not None:
        runs = runs[runs["year"].isin([year for year in set(runs["year"]) if year in years])]
    return runs


def _select(
    every_run: pd.DataFrame, regions: set[int] | None, years: Container[int] | None
) -> pd.DataFrame:
    acceptable = every_run[every_run["acceptable"]]
    if acceptable.empty:
        raise DataError("The weather file has no acceptable run (RunType 1, RPID 101).")
    runs = _within(acceptable, regions, years)
    empty = (regions or set()) - set(runs["region"])
    if empty or runs.empty:
        known = _within(acceptable, empty or None, None)["year"]
        where = f" in {_names(empty)}" if empty else ""
        advice = (
            f" in those years. The first is in {known.min()} and the last in {known.max()}."
            if len(known)
            else ". Leave that out of regions=."
        )
        raise DataError(f"The weather file has no acceptable run{where}{advice}")
    return runs


def _with_count_files(
    runs: pd.DataFrame, found: pd.DataFrame, release: Release, *, required: bool
) -> pd.DataFrame:
    absent = set(runs["region"]) - set(unpack(found.index.to_numpy())["region"])
    if not absent:
        return runs
    left_out = runs["region"].isin(absent)
    problem = f"{release.path} has no count file for {_names(absent)}"
    if required or left_out.all():
        raise DataError(f"{problem}. Add the release's States.zip, or the files needed from it.")
    warn(
        f"{problem}, so {counted(left_out.sum(), 'acceptable run')} there had to be left out. Add "
        "the counts from the release's States.zip, or choose the other regions with regions=.",
        DataWarning,
    )
    return runs[~left_out]


def _check_listed(keys: np.ndarray, regions: set[int] | None, years: Container[int] | None) -> None:
    unlisted = _within(pd.DataFrame(unpack(keys), index=keys), regions, years)
    if len(unlisted):
        warn(
            f"Left out {_runs(unlisted)} that the count files have but the weather file lacks. "
            "Check that the weather file is complete and from the same release.",
            DataWarning,
        )


def _zero_fill(runs: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """No row for the species is a zero only if the count files do cover the run."""
    complete = unpack(found.index[found["complete"]].to_numpy())["region"]
    runs = runs.join(found[["count", "unidentified", "records"]])
    seen = runs["species_seen"]
    birdless = (seen == 0) | (seen.isna() & runs["region"].isin(complete))
    unknown = runs["records"].isna() & ~birdless
    if unknown.any():
        problem = f"The count files have no rows for {_runs(runs[unknown])}"
        advice = (
            "Check that they are complete and from the same release as the weather file."
            if runs["region"][unknown].isin(complete).any()
            else "The 50-stop files mostly start in 1997; add States.zip for earlier years."
        )
        if unknown.all():
            raise DataError(f"{problem}. {advice}")
        warn(f"{problem}, which had to be left out. {advice}", DataWarning)
    doubtful = (runs["count"] == 0) & (runs["records"] < seen)
    if doubtful.any():
        warn(
            f"The count files have fewer species than the weather file's TotalSpp for "
            f"{_runs(runs[doubtful])}, so the zeros there may be false. Check that the count files "
            "are complete.",
            DataWarning,
        )
    return runs[~unknown].fillna({"count": 0, "unidentified": 0})


def _check_species(runs: pd.DataFrame, bird: Species) -> None:
    birds, unidentified = int(runs["count"].sum()), int(runs["unidentified"].sum())
    if unidentified > _NOTABLE_UNIDENTIFIED * birds:
        warn(
            f"These runs have {counted(birds, 'bird')} listed as {bird.name!r}, and leave out "
            f"{unidentified:,} listed as {listing(list(map(repr, bird.unidentified.values())))}. "
            "If the species was split, use years= to start after the split.",
            DataWarning,
        )
    elif not birds:
        warn(
            f"{bird.name!r} was not recorded on any of these runs, so every count is 0. Check the "
            "species, regions and years.",
            DataWarning,
        )


def _long_table(runs: pd.DataFrame, routes: pd.DataFrame) -> pd.DataFrame:
    if unplaced := sorted(set(runs["route"]) - set(routes.index)):
        warn(
            f"The routes file lacks {listing(list(map(route_name, unplaced)))}, so latitude, "
            "longitude, bcr and stratum are missing there. Check that it is from the same release.",
            DataWarning,
        )
    columns = ["route", "year", "count", "wind", "first_run", "observer", "day_of_year", "region"]
    table = runs[columns].join(routes, on="route")
    labels = {"route": route_name, "region": region_name}
    for name in ("route", "region", "observer", "bcr", "stratum"):
        codes, numbers = pd.factorize(table[name], sort=True)
        table[name] = categorical(codes, map(labels.get(name, text_of), numbers))
    return table


def _names(regions: set[int]) -> str:
    return listing(sorted(map(region_name, regions)))


def _runs(runs: pd.DataFrame) -> str:
    examples = listing(list(map(describe_run, runs.index[:3])), total=len(runs))
    return f"{counted(len(runs), 'run')} ({examples})"
