"""How long the sampler's paths may be."""

import numpy as np
import pytest
import surveys

import jaxmix as jm
from jaxmix._bayes import chains
from jaxmix._bayes.nuts import DEEPEST, Trace

POINTS = np.random.default_rng(0).normal(size=(4, 60, 5))


def trace(slope, points=POINTS, effects=0, diverging=False):
    numbers = np.zeros(points.shape[:2])
    draws = np.zeros((*numbers.shape, effects))
    return Trace(points, slope, points, draws, *[numbers] * 5, numbers + diverging > 0)


@pytest.mark.parametrize(("step", "depth"), [(1.7, 2), (0.9, 2), (0.6, 3), (0.1, 5), (1e-4, 10)])
def test_paths_on_a_normal_posterior_move_a_quarter_turn(step, depth):
    mixing = np.random.default_rng(1).normal(size=(5, 5))
    assert chains._depth(trace(3 - POINTS @ mixing @ mixing.T), step) == depth


def test_paths_are_left_free_on_any_other_evidence():
    heavy_tail = np.where(np.arange(5)[None, None] == 2, POINTS / (0.5 + POINTS**2), POINTS)
    few = POINTS[:, :10]
    others = [trace(-heavy_tail), trace(-POINTS, effects=1), trace(-POINTS, diverging=True)]
    assert {chains._depth(x, 0.9) for x in [*others, trace(-few, few)]} == {DEEPEST}


def test_no_path_circles_a_normal_posterior(monkeypatch):
    counts = jm.read_counts(surveys.survey(sites=500))
    found, advance = [], chains.Chains._advance

    def noted(*arguments):
        found.append(advance(*arguments))
        return found[-1]

    monkeypatch.setattr(chains.Chains, "_advance", noted)
    summary = jm.sample(surveys.model(), counts, seed=1, target_accept=0.75).summary()
    assert found[-1].steps.max() <= 7
    assert summary["ess_bulk"].min() > 3000 and summary["ess_tail"].min() > 2000
    # With so many sites the priors hardly matter, and an SD has a Monte Carlo error of 2%.
    np.testing.assert_allclose(summary["sd"], jm.fit(surveys.model(), counts).se, rtol=0.07)
