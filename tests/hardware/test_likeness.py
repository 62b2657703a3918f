"""What counts as the same value on two machines."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jaxmix as jm
from jaxmix._hardware.likeness import Sketch

COLUMN = np.random.default_rng(0).normal(size=1000)


def are_alike(first, second):
    return Sketch.of(first).is_like(Sketch.of(second))


@pytest.mark.parametrize("size", [2, 40, 1000])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (0, 1e-12), (0, 1e200), (2e9, 1)])
def test_a_column_may_differ_by_rounding_and_not_in_one_value(size, origin, unit):
    column = origin + unit * COLUMN[:size]
    assert are_alike(column, np.nextafter(column, np.inf))
    assert not are_alike(column, column[::-1])
    for at in (0, size // 2, size - 1):
        assert not are_alike(column, column + 0.01 * unit * (np.arange(size) == at))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1.0, np.nan, 2.0], [1.0, 2.0, np.nan]),
        (np.array([1.0, np.nan]), np.array([1.0, np.inf])),
        (np.arange(6).reshape(2, 3), np.arange(6).reshape(3, 2)),
        (np.array(["é", "ß"]), np.array(["é", "鳥"])),
        (pd.Categorical(["a", "b"]), pd.Categorical(["b", "a"])),
        (np.array(["2020-01-01"], "M8[D]"), np.array(["2020-01-02"], "M8[D]")),
        (2**62, 2**62 + 1),
        ({"a": None}, {"a": 0}),
        (jm.Poisson("~ a"), jm.Poisson("~ b")),
        (jm.Poisson(), jm.NegativeBinomial()),
        (dist.Normal(0.0, 1.0), dist.Normal(1.0, 1.0)),
        (dist.Normal(1.0, 2.0), dist.Normal(2.0, 1.0)),
        (dist.Normal(0.0, 1.0), dist.Cauchy(0.0, 1.0)),
        (dist.Normal(0.0, 1.0), jm.Natural(dist.Normal(0.0, 1.0))),
        (dist.TruncatedNormal(0.0, 1.0, low=0.0), dist.TruncatedNormal(0.0, 2.0, low=0.0)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_any_other_difference_shows(first, second):
    assert are_alike(first, first) and not are_alike(first, second)


def test_a_coefficient_that_is_all_but_zero_is_like_zero():
    assert are_alike(1e-17, -3e-17) and not are_alike(0.0, 1e-4)


def test_a_finite_difference_is_another_point_of_a_climb():
    point = np.array([0.0, 0.3, 0.3])
    assert Sketch.of(point).is_at(Sketch.of(point + 1e-12))
    assert not Sketch.of(point).is_at(Sketch.of(point + np.array([1e-7, 0, 0])))
