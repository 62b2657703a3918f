"""The memory budget: chunks that fit it, the same results, and refusals that say what is needed."""

import functools
import re
import time

import jax
import many_devices as work
import numpy as np
import pandas as pd
import programs
import pytest

import jaxmix as jm
from jaxmix import _batches
from jaxmix._hardware import memory, settings

LONG = jm.Model(jm.Poisson(), jm.Binomial(), jm.Ricker(immigration="~ 1"))
REGULATED = work.TRUTH | {
    "growth[Intercept]": -1.0,
    "capacity[Intercept]": 1.5,
    "immigration[Intercept]": -0.7,
}


def least_budget(job, hot=True):
    """Follow the refusals up from next to nothing."""
    budget, refusals = 1000, 0
    while True:
        try:
            with jm.using(memory=budget), programs.recorded(hot) as calls:
                return budget, refusals, job(), calls
        except jm.MemoryBudgetError as error:
            assert calls == [], "it was refused halfway"
            assert f"needs {memory.shown(error.needed)}" in str(error) and error.needed > budget
            budget, refusals = error.needed, refusals + 1


def test_closed_sites_go_in_smaller_blocks_and_in_turns():
    counts = work.closed_counts(30_001)
    with jm.using(memory="1.5 MB"), programs.recorded() as calls:
        found = work.numbers(jm.fit(work.CLOSED, counts))
    np.testing.assert_allclose(found, work.numbers(jm.fit(work.CLOSED, counts)), rtol=1e-9)
    blocks = jax.tree.leaves(calls[-1].args[2])[0].shape
    assert blocks[-1] < 512 and blocks[0] * blocks[-1] < 30_001 / 4
    assert calls[-1].working_bytes() < 250_000


def test_a_long_series_goes_in_segments_within_the_amount_that_was_asked_for():
    counts = jm.simulate(LONG, jm.survey_design(3, 150, 2), REGULATED, seed=1)
    job = functools.partial(jm.fit, LONG, counts, start=REGULATED, max_abundance=31)
    budget, refusals, fit, calls = least_budget(job)
    model = jax.tree.map(lambda x: x, calls[-1].args[0])
    assert (refusals, model.segment) == (1, 12)
    assert calls[-1].working_bytes() < budget / 2
    np.testing.assert_allclose(work.numbers(fit), work.numbers(job()), rtol=1e-8)


def test_so_do_its_totals_by_period_however_many_there_are():
    counts = jm.simulate(LONG, jm.survey_design(3, 150, 2), REGULATED, seed=1)
    fit = jm.fit(LONG, counts, start=REGULATED, max_abundance=31)
    budget, _, table, calls = least_budget(fit.by_period, hot=False)
    model = jax.tree.map(lambda x: x, calls[-1].args[0])
    assert (calls[-1].name, model.segment) == ("_responses", 12)
    # It keeps tangents at each step, and the sites' own table does not.
    assert budget > least_budget(fit.site_abundance, hot=False)[0]
    assert calls[-1].working_bytes() < budget / 2
    np.testing.assert_allclose(table, fit.by_period(), rtol=1e-8)


def test_replicates_go_in_smaller_batches():
    with jm.using(memory="1.6 MB"), programs.recorded() as calls:
        found = work.study(70)
    np.testing.assert_allclose(found, work.study(70), rtol=1e-9)
    assert max(len(x.args[1][1]) for x in calls if x.name == "_climbs") < 64


@pytest.mark.parametrize(
    ("job", "what"),
    [
        (lambda fit: jm.bootstrap(fit, replicates=10**7, seed=1), "10,000,000 replicates"),
        (lambda fit: jm.bootstrap(fit, seed=1, batch_size=60_000), "Lower batch_size"),
        (lambda fit: fit.simulate(seed=1, replicates=10**6), "1,000,000 surveys"),
        (lambda fit: jm.sample(fit.model, fit.data, seed=1, draws=10**7), "10,000,000 draws"),
        (lambda _: work.study(10**6), "1,000,000 replicates of 1 case"),
        (lambda _: jm.tracks.simulate("A", seed=1, replicates=99, paths=True), "their paths"),
    ],
)
def test_results_that_could_not_be_kept_are_refused_before_any_work(job, what):
    fit = jm.fit(work.CLOSED, work.closed_counts(31))
    with (
        jm.using(memory="100 MB"),
        programs.recorded() as calls,
        pytest.raises(jm.MemoryBudgetError, match=what) as refusal,
    ):
        job(fit)
    assert "the budget is 100 MB" in str(refusal.value) and calls == []


@pytest.mark.parametrize(
    ("given", "size"),
    [("8GB", 8e9), ("1.5 gib", 1.5 * 2**30), ("500M", 5e8), (2e6, 2e6), ("12000", 12000)],
)
def test_amounts_are_read_as_people_write_them(given, size):
    assert settings.read_memory(given) == size
    assert size <= settings.read_memory(memory.shown(size)) < 1.1 * size


@pytest.mark.parametrize("given", [8, "8", "lots", "-1GB", float("nan"), True, "8 GB RAM"])
def test_an_amount_without_a_unit_or_a_meaning_is_refused(given):
    with pytest.raises(jm.ConfigError, match="'8 GB'"), jm.using(memory=given):
        pass


# One animal in twenty is counted, where the first guess is one in two.
SHY = {"abundance[Intercept]": 5, "detection[Intercept]": -3, "growth[Intercept]": 0}
MISLED = {"fixed": {"abundance[Intercept]": 5}, "start": {"detection[Intercept]": 0.0}}


def shy_counts(seed=1):
    return jm.simulate(work.OPEN, jm.survey_design(6, 3, 2), SHY, seed=seed)


def test_a_fit_that_outgrows_the_budget_can_go_on_from_where_it_was():
    job = functools.partial(jm.fit, work.OPEN, shy_counts(), **MISLED)
    with jm.using(memory="1 MB"), pytest.raises(jm.MemoryBudgetError, match="go on") as refusal:
        job()
    assert refusal.value.needed > 1e6
    with jm.using(memory=re.search(r"more than (\S+ .B)", str(refusal.value))[1]):
        np.testing.assert_allclose(job(start=refusal.value.start).coef, job().coef, atol=1e-4)
        with pytest.warns(jm.FitWarning, match="more than 1,023 animals"):
            job(fixed={"detection[Intercept]": -5.5}, start=None)


@pytest.fixture
def on_four_threads(monkeypatch):
    monkeypatch.setattr(_batches, "workers", lambda: 4)


def test_a_data_set_that_outgrows_its_threads_share_gets_the_whole_budget(on_four_threads):
    datasets = {seed: shy_counts(seed) for seed in range(4)}
    with jm.using(memory="12 MB"):
        fits = jm.fit_many(work.OPEN, datasets, **MISLED)
    for seed, counts in datasets.items():
        np.testing.assert_allclose(fits[seed].coef, jm.fit(work.OPEN, counts, **MISLED).coef, 1e-5)
    with jm.using(memory="1 MB"), pytest.warns(jm.FitWarning, match="4 'failed'"):
        fits = jm.fit_many(work.OPEN, datasets, **MISLED)
    assert all("the budget is 1 MB" in x.message for x in fits.values())


def test_so_does_a_batch_of_replicates(on_four_threads):
    fit = jm.fit(work.OPEN, shy_counts(), **MISLED)
    job = functools.partial(jm.bootstrap, fit, replicates=16, seed=1)
    with jm.using(memory="8 MB"):
        found = job().replicates
    pd.testing.assert_frame_equal(found, job().replicates, rtol=1e-4)


def test_jobs_that_need_the_whole_budget_run_alone_and_keep_their_order(on_four_threads):
    running, beside = set(), {}

    def job(i):
        memory.require(900 if i % 3 else 200, "It", "")
        running.add(i)
        time.sleep(0.002)
        beside[i] = len(running) - 1
        running.remove(i)
        return i

    with jm.using(memory=1000):
        assert list(_batches.in_threads(job, range(60))) == list(range(60))
        with pytest.raises(jm.MemoryBudgetError) as refusal:
            list(_batches.in_threads(lambda _: memory.require(1200, "It", ""), range(9)))
    assert not any(x for i, x in beside.items() if i % 3) and refusal.value.needed == 1200
