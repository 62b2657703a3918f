"""How far counts lie from what a fit expects."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmix import _batches
from jaxmix._compile import hot
from jaxmix._hardware import layout
from jaxmix._simulation import scene
from jaxmix._simulation.scene import Scene
from jaxmix._simulation.simulators import Simulator

STATISTICS = ("sse", "chi_square", "freeman_tukey")


def discrepancies(
    observed: np.ndarray, given: np.ndarray, expected: np.ndarray
) -> Float[np.ndarray, "replicate 3"]:
    """The `STATISTICS`, from what is expected `given` the counts and without them.

    Arrays have a first axis for the replicates, and `observed` is NaN where there is no count.
    """
    observed, given, expected = (x.reshape(len(x), -1) for x in (observed, given, expected))
    counted = ~np.isnan(observed)
    terms = (
        (observed - given) ** 2,
        (observed - expected) ** 2 / np.maximum(expected, 1e-100),
        (np.sqrt(observed) - np.sqrt(expected)) ** 2,
    )
    return np.stack([x.sum(axis=1, where=counted) for x in terms], axis=1)


@hot
def _fitted(stage: Scene, jobs: Any, count: Any) -> Any:
    def one(job: Any) -> Any:
        eta, exposed = job
        return stage.fitted(eta, exposed), stage.fitted(eta, stage.mean_exposed(eta))

    return layout.mapped(one, jobs, count=count)


def fitted_tables(
    simulator: Simulator,
    theta: Float[np.ndarray, "replicate coef"],
    draws: Float[np.ndarray, "replicate draw"],
    exposed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The counts expected of the posterior mean animals, and of the prior mean, as tables."""
    count = len(theta)
    eta = simulator.binding.coefficients.stacked(np.nan_to_num(theta), draws)
    jobs = scene.laid_out(simulator.binding, eta), np.nan_to_num(exposed)
    found = _fitted(simulator.scene, _batches.filled(jobs, simulator.size), count)
    given, expected = (simulator.as_tables(x[:count]) for x in found)
    return given, expected
