"""A year's walk for the animals of many replicates, packed into programs of one size."""

import itertools
import math

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxmix import _batches
from jaxmix._compile import hot, placed
from jaxmix._hardware import layout
from jaxmix._kernels.shapes import round_up
from jaxmix._kernels.walk import QUANTILES, Gait, Walkers, walk
from jaxmix.tracks._simulator.arena import Arena
from jaxmix.tracks._simulator.scenario import Scenario

# On a CPU, as many as keep their part of the grid in the cache.
_LANES_ON_CPU, _MOST_LANES = 256, 1 << 16
_walk = hot(walk, static_argnames=("kept", "candidates", "pulled"), tuning="thorough")

Walked = tuple[Float[np.ndarray, "walker 2"], Float[np.ndarray, "2 place walker"]]


class Movement:
    """Walks of one scenario, in cells of its arena. They are in float32 unless they are `exact`."""

    def __init__(self, arena: Arena, scenario: Scenario, weights: np.ndarray, exact: bool) -> None:
        share = (np.arange(QUANTILES) + 0.5) / QUANTILES
        lengths = scenario.step_scale * (-np.log(share)) ** (1 / scenario.step_shape) / arena.cell
        turns = ndtri(share) * math.sqrt(-2 * math.log(max(scenario.correlation, 1e-9)))
        parts = (
            lengths,
            np.cos(turns),
            np.sin(turns),
            scenario.pull,
            scenario.territory / arena.cell,
        )
        self._dtype = np.float64 if exact else np.float32
        self._gait = placed(Gait._make(np.asarray(x, self._dtype) for x in parts))
        self._ground = arena.ground(tuple(weights))
        self._options = {
            "kept": scenario.season * scenario.steps_per_day,
            "candidates": 1 if scenario.preferences is None else scenario.candidates,
            "pulled": scenario.residents > 0,
        }

    def __call__(self, each: list[Walkers], steps: int) -> list[Walked]:
        """For each replicate, where its walkers end, and their paths through the season."""
        walkers = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *each)
        total = len(walkers.x)
        lanes = min(round_up(total, bits=1, least=_LANES_ON_CPU), _MOST_LANES)
        lanes = lanes if layout.wide() else _LANES_ON_CPU
        ends = np.empty((2, total), self._dtype)
        paths = np.empty((2, self._options["kept"] + 1, total), self._dtype)
        paths[:, 0] = walkers.x, walkers.y

        def run(span: range) -> None:
            at = np.minimum(np.arange(span.start, span.start + lanes), span.stop - 1)
            own = jax.tree.map(lambda x: x[..., at], walkers)
            found = _walk(self._ground, self._gait, own, np.int32(steps), **self._options)
            last, path = (np.asarray(x)[..., : len(span)] for x in found)
            ends[:, span.start : span.stop], paths[:, 1:, span.start : span.stop] = last, path

        spans = _batches.spans(total, lanes)
        threaded = _batches.has_cores() and len(spans) > 1
        list(_batches.in_threads(run, spans, apart=True) if threaded else map(run, spans))
        cuts = itertools.pairwise(np.cumsum([0, *(len(x.x) for x in each)]))
        return [(ends[:, a:b].T, paths[..., a:b]) for a, b in cuts]
