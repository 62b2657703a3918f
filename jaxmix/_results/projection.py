"""Forecasts by simulation, for a posterior or for a fit with random effects."""

import numpy as np
import pandas as pd

from jaxmix import _batches
from jaxmix._likelihood import latent
from jaxmix._likelihood.mixed.engine import MixedEngine
from jaxmix._results import ensemble
from jaxmix._results.ensemble import Ensemble
from jaxmix._results.future import Future
from jaxmix._results.solution import Solution

_SETS = 1000


def around(solution: Solution) -> Ensemble:
    """Sets from the normal form of a fit. The spreads stay at their estimates."""
    engine, random = solution.engine, np.random.default_rng(0)
    assert isinstance(engine, MixedEngine)
    root, fixed = solution.geometry.root, solution.coefficients.n_fixed
    moves = random.normal(size=(_SETS // 2, root.shape[1])) @ root.T
    moves = np.vstack([moves, -moves])
    moves[:, fixed:] = 0
    draws = solution.integral.sample(_SETS, random) + moves @ solution.integral.moves.T
    thetas = solution.theta + moves
    pure = engine.pure_for(thetas[:8], draws[:8])
    return Ensemble(solution.binding, pure, engine.bound, thetas, draws, 0)


def project(sets: Ensemble, future: Future, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A forecast's totals and sites. Each set carries its own draw of N on, with new effects."""
    binding, steps, dynamics = sets.binding, future.steps, sets.binding.model.dynamics
    assert dynamics is not None
    predictors, sites = binding.coefficients.predictors, len(binding.origins)
    placed = [
        x.placed(future.values, len(steps), steps.describe)[0]
        for x in binding.coefficients.effects
        if x.group.level == "step"
    ]
    active = np.zeros((len(future.periods) - 1, sites), dtype=bool)
    active[steps.period, steps.site] = True
    parts = binding.abundance._without_formulas(), dynamics._without_formulas()
    found = []
    for numbers, animals in sets.batches():
        own, past = _batches.filled((numbers, animals.all), sets.size)
        etas = {name: np.zeros((len(own), *active.shape)) for name in future.columns}
        for i, number in enumerate(own.tolist()):
            theta, random = sets.thetas[number], np.random.default_rng([sets.seed, 2, number])
            eta = {
                name: np.append(theta[predictors[name].span], 1) @ columns
                for name, columns in future.columns.items()
            }
            for x in placed:
                eta[x.effect.group.name] += x.drawn(theta, sets.draws[number], random)
            for name, values in eta.items():
                etas[name][i, steps.period, steps.site] = values
        known = past.reshape(len(own), 1, sites, -1).swapaxes(2, 3)
        known = np.pad(known, [(0, 0), (0, 0), (0, future.ahead), (0, 0)], constant_values=np.nan)
        initial = latent.initial_predictors(binding, sets.etas(own))
        keys = latent.keys_for(sets.seed, 2, own)
        paths = np.asarray(latent.onwards(parts, initial, etas, known, active, keys))
        found.append(paths[: len(numbers), 0, -future.ahead :][..., future.wanted])
    paths = np.concatenate(found)
    sums = paths.sum(axis=2)
    totals = ensemble.totals_table(sums, np.full(future.ahead, paths.shape[2]), level)
    table = ensemble.sites_table(paths.swapaxes(1, 2).reshape(len(paths), -1), level)
    table["extinction"] = 1 - table.pop("occurrence")
    return future.frames(totals | {"extinction": (sums == 0).mean(axis=0)}, table)
