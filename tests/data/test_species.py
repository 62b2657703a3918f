"""`read_species` gives each name what `read_counts` would."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxmix as jm

BIRDS = ["Robin", "Tit", "Wren"]


def long(**keys):
    """Rows in no order, with a covariate on each side of the species."""
    random = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    table["wind"] = random.normal(size=len(table)).round(2)
    table[BIRDS] = random.poisson(2, (len(table), 3)).astype(float)
    table.loc[1, "Tit"] = np.nan
    return table.assign(elev=table["site"].str.len()).sample(frac=1, random_state=0)


SITES = ["Q10", "Q2", "Q1"]
WIDE = pd.DataFrame({"site": SITES, "Robin.1": [0, 1, 2], "Robin.2": 3, "Tit.1": 4, "Tit.2": 5})
LAYOUTS = {
    "visits": (long(site=SITES, visit=[1, 2]), BIRDS, {}),
    "unnumbered visits": (long(site=SITES, visit=[1, 2]).drop(columns="visit"), BIRDS, {}),
    "another case and order": (long(site=SITES, visit=[1, 2]), ["wren", "ROBIN"], {}),
    "years": (long(site=SITES, year=[2001, 2003], visit=[1, 2]), BIRDS, {"period": "year"}),
    "cells": (long(site=SITES, run=[1, 2, 3]), BIRDS, {"cell": "run"}),
    "wide": (WIDE, ["Robin", "Tit"], {}),
    "wide beside totals": (WIDE.assign(Robin=9, Wren=1), ["Robin", "Wren"], {}),
    "long, then wide": (WIDE.assign(Robin=9, Wren=1), ["Wren", "Robin"], {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("saved", [False, True])
def test_each_is_as_if_read_alone(layout, saved, tmp_path):
    source, names, options = LAYOUTS[layout]
    if saved:
        source.to_csv(source := tmp_path / "birds.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        found = jm.read_species(source, names, **options)
        assert list(found) == names
        for name, counts in found.items():
            alone = jm.read_counts(source, count=name, **options)
            assert_frame_equal(counts.to_frame(), alone.to_frame())
            assert (repr(counts), counts.covariates) == (repr(alone), alone.covariates)


@pytest.mark.parametrize(
    ("ends", "expected"),
    [(("robin", "Wren"), BIRDS), (("Tit", "Tit"), ["Tit"]), (("Tit", None), ["Tit", "Wren"])],
)
def test_a_range_has_both_its_ends(ends, expected):
    table = long(site=SITES, visit=[1, 2]).drop(columns="elev")
    assert list(jm.read_species(table, slice(*ends))) == expected


@pytest.mark.parametrize(
    ("species", "message"),
    [
        *((x, "species should name") for x in ("Tit", [], ["Tit", "Tit"], {"Tit"}, None)),
        *((x, "species should name") for x in (slice(None), slice(3, 5), slice("a", "b", 2))),
        (slice("Wren", "Robin"), "'Wren' comes after 'Robin'"),
        (slice("Robin", "Wran"), "no column 'Wran'.*Did you mean 'Wren'"),
        (["Robin", "Wran"], "no column 'Wran'.*Did you mean 'Wren'"),
        (["Robin", "site"], "both the site and the count"),
        (["Robin", "wind"], "'wind'.*not a count"),
    ],
)
def test_what_names_no_species_is_refused(species, message):
    with pytest.raises(jm.DataError, match=message):
        jm.read_species(long(site=SITES, visit=[1, 2]), species)


@pytest.mark.parametrize("options", [{}, {"cell": "visit"}])
def test_a_doubt_about_the_table_comes_once_and_one_about_a_later_species_too(options, tmp_path):
    table = long(site=[*(f"Q{i}" for i in range(30)), "Total"], visit=[1, 2])
    table.loc[[4, 9, 20], "Wren"] = 9999
    table.to_csv(path := tmp_path / "birds.csv", index=False)
    with pytest.warns(jm.DataWarning) as told:
        jm.read_species(path, BIRDS, **options)
    assert [("Total" in str(x.message), "'Wren'" in str(x.message)) for x in told] == [
        (True, False),
        (False, True),
    ]


def test_its_options_are_those_of_read_counts():
    ours, theirs = (
        dict(inspect.signature(x).parameters) for x in (jm.read_species, jm.read_counts)
    )
    del ours["species"], theirs["count"]
    assert ours == theirs
