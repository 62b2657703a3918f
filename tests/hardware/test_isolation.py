"""What a user's process has set up for other work does not change or stop jaxmix's."""

import json
import os

import numpy as np
import pytest
import users_settings
from processes import finished, started

WAYS = ["explicit", "shard_map", "strict", "built under jit", "built under pmap"]
FORKS = """
import multiprocessing, jaxmix as jm

counts = jm.Counts.from_arrays([[3, 4, 5], [1, 2, 1], [0, 0, 1], [7, 8, 6]])
model = jm.Model(jm.Poisson(), jm.Binomial())

def fitted():
    return jm.fit(model, counts).loglik

def summary():
    return str(fit.summary())

def in_a_fork(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function).get(120)

early, fit = in_a_fork(fitted), jm.fit(model, counts)
assert early == fit.loglik and in_a_fork(summary) == summary()
try:
    in_a_fork(fitted)
except jm.ConfigError as error:
    print(error)
"""


@pytest.fixture(scope="module")
def found():
    two = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    return json.loads(finished(started([users_settings.__file__], **two)))


def test_verbs_ignore_the_settings_of_a_users_own_jax_code(found):
    assert np.isfinite(found["verbs"]["plain"]).all()
    np.testing.assert_array_equal(found["verbs"]["every setting"], found["verbs"]["plain"])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["likelihood", "factor"])
def test_the_likelihood_works_in_a_users_sharded_code(found, name, way):
    assert np.isfinite(found[name]["plain"]).all()
    np.testing.assert_allclose(found[name][way], found[name]["plain"], rtol=1e-10)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_after_a_fit_is_refused_and_does_not_hang():
    assert "get_context('spawn')" in finished(started(["-c", FORKS]))
