"""Keeps what a user has set up for their own JAX code away from jaxmix's programs."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import AbstractMesh

_NO_MESH = AbstractMesh((), ())


def _without_mesh() -> contextlib.AbstractContextManager[None]:
    try:
        return jax.set_mesh(None)
    except ValueError:
        # That is refused inside `shard_map` and `pmap`.
        return jax.sharding.use_abstract_mesh(_NO_MESH)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Run with the defaults that jaxmix relies on, and outside any function that is being traced.

    A trial step may overflow, so checks for NaN and infinity would stop sound work. And a seed must
    give the same draws in every process, which another generator or form of Threefry would not.
    """
    with (
        jax.core.eval_context(),
        _without_mesh(),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        np.errstate(under="ignore"),
    ):
        yield
