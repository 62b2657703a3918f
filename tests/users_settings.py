"""Work in a process whose user has set JAX up for code of their own, on two devices.

Run as a program, it prints each result as JSON, with JAX's defaults and with the user's settings.
"""

import contextlib
import json
import warnings

import jax
import many_devices as work
import numpy as np
import numpyro
import programs
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmix as jm
from jaxmix._bayes import priors
from jaxmix._compile import in_float64

PRESENCE = jm.Model(jm.Poisson(), jm.PresenceAbsence())
OPEN_TRUTH = work.TRUTH | {"growth[Intercept]": -0.1}
POINTS = np.array([[1.2, 0.1, -0.2], [1.5, 0.3, 0.0]])
CUT = PartitionSpec("own")


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("own",), axis_types=(kind,))


def years():
    return jm.simulate(work.OPEN, jm.survey_design(31, 3, 2), OPEN_TRUTH, seed=1)


@in_float64
def prior_draws(fit):
    """Those that a calibration study takes for its true values."""
    return priors.read(fit._solution.coefficients, None, {}, np.zeros(2)).draw(1, 3)


def verbs():
    closed = jm.fit(work.CLOSED, work.closed_counts(31))
    refits = jm.bootstrap(closed, replicates=5, seed=1).replicates.select_dtypes(float)
    fits = closed, jm.fit(work.OPEN, years()), jm.fit(PRESENCE, work.closed_counts(31))
    return [*map(work.numbers, fits), refits.to_numpy(), work.chains(), prior_draws(closed)]


def with_every_setting(function):
    with contextlib.ExitStack() as stack:
        for setting in (
            jax.set_mesh(mesh()),
            jax.numpy_dtype_promotion("strict"),
            jax.transfer_guard("disallow"),
            jax.debug_nans(True),
            jax.debug_infs(True),
            jax.threefry_partitionable(False),
            jax.default_prng_impl("rbg"),
            np.errstate(all="raise"),
        ):
            stack.enter_context(setting)
        found = function()
        assert jax.sharding.get_abstract_mesh().explicit_axes == ("own",)
        assert jax.config.jax_debug_nans and np.geterr()["under"] == "raise"
    return found


def own_code(build):
    """Values and gradients at two points, in each way that a user might spread them."""
    each = jax.vmap(jax.value_and_grad(build()))
    found = {"plain": jax.jit(each)(POINTS)}
    with jax.set_mesh(mesh()):
        found["explicit"] = jax.jit(each)(jax.device_put(POINTS, NamedSharding(mesh(), CUT)))
    auto = mesh(AxisType.Auto)
    manual = jax.shard_map(each, mesh=auto, in_specs=CUT, out_specs=CUT, check_vma=False)
    found["shard_map"] = jax.jit(manual)(POINTS)
    with jax.numpy_dtype_promotion("strict"):
        found["strict"] = jax.jit(each)(POINTS)
    built_inside = jax.value_and_grad(lambda x: build()(x))
    found["built under jit"] = jax.jit(jax.vmap(built_inside))(POINTS)
    found["built under pmap"] = jax.pmap(built_inside)(POINTS)
    return found


def factor(counts):
    found = jm.numpyro_factor(work.OPEN, counts)
    return numpyro.handlers.seed(lambda x: found("counts", x), 1)


def results():
    counts = years()
    found = {"verbs": {"plain": verbs(), "every setting": with_every_setting(verbs)}}
    with jax.enable_x64(True):
        found["likelihood"] = own_code(lambda: jm.likelihood(work.OPEN, counts))
        found["factor"] = own_code(lambda: factor(counts))
    return found


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmixWarning)
    with programs.unoptimised():
        print(json.dumps({k: {way: flat(x[way]) for way in x} for k, x in results().items()}))
