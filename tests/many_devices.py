"""Work whose result must not depend on how many devices or processes share it.

Run as a program, it prints the results as JSON. None of its sizes divides evenly.
"""

import json
import sys
import warnings

import jax
import numpy as np
import programs

import jaxmix as jm

CLOSED = jm.Model(jm.Poisson(), jm.Binomial())
OPEN = jm.Model(jm.Poisson(), jm.Binomial(), jm.Exponential())
TRUTH = {"abundance[Intercept]": 1.5, "detection[Intercept]": 0.3}


def closed_counts(sites, seed=0):
    random = np.random.default_rng(seed)
    animals = random.poisson(4.5, (sites, 1))
    return jm.Counts.from_arrays(random.binomial(animals, 0.57, (sites, 3)))


def open_counts():
    random = np.random.default_rng(1)
    animals = [random.poisson(3, 333)]
    for _ in range(2):
        animals.append(random.poisson(0.8 * animals[-1]))
    return jm.Counts.from_arrays(
        random.binomial(np.transpose(animals)[..., None], 0.8, (333, 3, 2))
    )


def numbers(fit):
    return [fit.loglik, *fit.coef, *fit.se]


def study(replicates, **options):
    found = jm.study(
        CLOSED, jm.survey_design(31, visits=3), TRUTH, replicates=replicates, seed=5, **options
    )
    return found.estimates.select_dtypes(float).to_numpy().ravel().tolist()


def bootstrap():
    found = jm.bootstrap(jm.fit(CLOSED, closed_counts(31)), replicates=83, seed=1)
    return found.replicates.select_dtypes(float).to_numpy().ravel().tolist()


def species(count=3):
    fits = jm.fit_many(CLOSED, {i: closed_counts(31, i) for i in range(count)})
    return [numbers(x) for x in fits.values()]


def chains():
    # So short a run leaves rounding error no time to grow.
    found = jm.sample(CLOSED, closed_counts(31), seed=2, chains=3, draws=10, warmup=4)
    return found.draws.to_numpy().tolist()


WORK = {
    "sites": lambda: numbers(jm.fit(CLOSED, closed_counts(5301))),
    "open sites": lambda: numbers(jm.fit(OPEN, open_counts())),
    "study": lambda: study(21),
    "bootstrap": bootstrap,
    "species": species,
    "many species": lambda: species(37),
    "chains": chains,
}


def done(name):
    """A result, with each hot program's devices, and how much work the programs were sent."""
    with warnings.catch_warnings(), programs.recorded() as calls:
        warnings.simplefilter("ignore", jm.SamplingWarning)
        result = WORK[name]()
    ways = {x.name: len(x.kwargs["layout_"].devices) for x in calls}
    sent = sum(np.size(x) for call in calls for x in jax.tree.leaves(call.args[1:]))
    homes = len({x.devices for x in calls})
    return {"result": result, "devices": ways, "calls": len(calls), "numbers": sent, "homes": homes}


if __name__ == "__main__":
    task, path, *rest = sys.argv[1:]
    if task != "devices":
        jm.join_cluster(timeout=120)
    if task == "journal":
        found = study(int(rest[1]), path=rest[0], batch_size=2)
    else:
        found = {name: done(name) for name in WORK}
    with open(path, "w") as file:  # noqa: PTH123
        json.dump(found, file)
