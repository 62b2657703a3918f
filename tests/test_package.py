"""What importing the package gives, and what it leaves alone."""

import inspect
import subprocess
import sys
from importlib import metadata, resources

import jax.numpy as jnp
import pytest
from click.testing import CliRunner
from jaxtyping import TypeCheckError

import jaxmix as jm

USE = """
import os, warnings
import equinox, formulaic, jax, numpy, optax, pandas, scipy.special

def settings():
    return dict(jax.config.values), dict(os.environ), numpy.geterr(), list(warnings.filters)

before = settings()
import jaxmix as jm
assert settings() == before, "importing changed a setting"
counts = jm.Counts.from_arrays([[3, 4, 5], [1, 2, 1], [0, 0, 1], [7, 8, 6]])
fit = jm.fit(jm.Model(jm.Poisson(), jm.Binomial()), counts)
assert settings()[:3] == before[:3], "fitting changed a setting"
assert fit.coef.dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
"""


def test_importing_and_fitting_change_no_global_setting():
    done = subprocess.run([sys.executable, "-c", USE], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_the_public_names_are_listed_and_documented():
    public = {name for name, x in vars(jm).items() if name[0] != "_" and not inspect.ismodule(x)}
    assert public <= set(jm.__all__)
    assert [name for name in jm.__all__ if not getattr(jm, name).__doc__] == []


def test_errors_and_warnings_have_common_bases():
    for suffix, base in [("Error", jm.JaxmixError), ("Warning", jm.JaxmixWarning)]:
        kinds = [getattr(jm, name) for name in jm.__all__ if name.endswith(suffix)]
        assert len(kinds) > 1
        assert all(issubclass(kind, base) for kind in kinds)


def test_the_package_is_typed_and_installs_its_command():
    assert (resources.files("jaxmix") / "py.typed").is_file()
    (command,) = metadata.entry_points(group="console_scripts", name="jaxmix")
    assert jm.__version__ in CliRunner().invoke(command.load(), ["--version"]).stdout


def test_array_annotations_are_checked_during_the_tests():
    with pytest.raises(TypeCheckError):
        jm.Poisson()._log_pmf({"abundance": jnp.zeros(2)}, jnp.zeros(3))
