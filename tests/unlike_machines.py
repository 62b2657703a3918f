"""Work for a cluster whose machines round differently, and calls that it must refuse.

Run as a program, it prints the results as JSON. The process of rank 1 stands for another kind of
processor: it takes other axes for the same columns, and its covariates differ in their last digit.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro import distributions as dist
from surveys import poisson

import jaxmix as jm
from jaxmix._bayes import mode
from jaxmix._compile import verb
from jaxmix._hardware import cluster, settings
from jaxmix._likelihood import designs

TRUTH = {"abundance[Intercept]": 1.0, "detection[Intercept]": 0.2}
OPEN = jm.Model(jm.Poisson("~ x"), jm.Binomial(), jm.Exponential())


def turn_the_axes():
    usual, find = designs.standardise, mode.find

    def turned(matrix, used):
        columns, transform = usual(matrix, used)
        if len(transform) < 2:
            return columns, transform
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=transform.shape))[0]
        return turn.T @ columns, transform @ turn

    def reflected(*arguments):
        centre = find(*arguments)
        return centre._replace(root=-centre.root)

    designs.standardise, mode.find = turned, reflected


def covariates(sites, rank):
    x = np.random.default_rng(7).normal(size=sites)
    return {"x": np.nextafter(x, 9) if rank else x, "soil": np.resize(list("abc"), sites)}


def closed(rank, sites=60, seed=0):
    random, own = np.random.default_rng(seed), covariates(sites, rank)
    animals = random.poisson(np.exp(1 + 0.3 * covariates(sites, 0)["x"]))
    counts = random.binomial(animals[:, None], 0.6, (sites, 3))
    return jm.Counts.from_arrays(counts, site_covariates=own)


def years(rank):
    random = np.random.default_rng(1)
    animals = [random.poisson(3, 333)]
    for _ in range(2):
        animals.append(random.poisson(0.8 * animals[-1]))
    counts = random.binomial(np.transpose(animals)[..., None], 0.8, (333, 3, 2))
    return jm.Counts.from_arrays(counts, site_covariates=covariates(333, rank))


def numbers(fit):
    return [fit.loglik, *fit.coef, *fit.se, fit.total().upper]


def floats(table):
    return table.select_dtypes(float).to_numpy().ravel().tolist()


def selected(rank):
    found = jm.select(poisson("~ x + soil", "~ x"), closed(rank))
    return floats(found.table) + [x for row in found.table.index for x in numbers(found.fit(row))]


def replicated(fit, **options):
    found = jm.bootstrap(fit, **{"replicates": 16, "seed": 1, "batch_size": 4} | options)
    return floats(found.replicates) + floats(found.confint())


def sampled(rank, **options):
    # So short a run leaves rounding error no time to grow.
    found = jm.sample(poisson("~ x"), closed(rank), seed=2, chains=2, draws=10, warmup=4, **options)
    return floats(found.draws)


def priors(rank):
    given = {
        "abundance[Intercept]": jm.Natural(dist.Uniform(0, 50)),
        "abundance[x]": dist.StudentT(4, 0, 2),
    }
    return dict(reversed(given.items())) if rank else given


def studied(**options):
    options = {"coef": TRUTH, "replicates": 6, "seed": 5} | options
    return floats(jm.study(poisson(), jm.survey_design(60, visits=3), **options).estimates)


def by_distance(scale):
    distances = scale * np.random.default_rng(0).uniform(0, 60, 90)
    animals = jm.read_detections(pd.DataFrame({"site": np.arange(90) // 3, "distance": distances}))
    return jm.fit(jm.Model(detection=jm.Distance(truncation=80)), animals)


def many(datasets, **options):
    return [numbers(x) for x in jm.fit_many(poisson("~ x"), datasets, **options).values()]


def own_fit(rank, formula="~ x"):
    """As if each machine had loaded a file that it had saved by itself."""
    with settings.changed(together=False):
        return jm.fit(poisson(formula), closed(rank))


# Each gives what a lone process gives with a rank of 0.
SHARED = {
    "sites": lambda rank: numbers(jm.fit(poisson("~ x + soil"), closed(rank, 5301))),
    "open sites": lambda rank: numbers(jm.fit(OPEN, years(rank))),
    "select": selected,
    "bootstrap": lambda rank: replicated(jm.fit(poisson("~ x + soil"), closed(rank))),
    "bootstrap of own fits": lambda rank: replicated(own_fit(rank, "~ x + soil")),
    # Such names print as their addresses, which differ between processes.
    "species": lambda rank: many({object(): closed(rank, seed=i) for i in range(3)}),
    "chains": lambda rank: sampled(rank, priors=priors(rank)),
    "study": lambda rank: studied(coef={k: x + 1e-13 * rank for k, x in TRUTH.items()}),
}

# Their climbs go different ways. Each gives what a lone process gives with the same rank.
PARTED = {
    "sites": lambda rank: numbers(
        jm.fit(poisson("~ x + soil"), closed(rank, 5301), fixed={"abundance[x]": rank / 5})
    ),
    "open sites": lambda rank: numbers(jm.fit(OPEN, years(rank), fixed={"abundance[x]": rank / 5})),
}

# Each is refused in these words.
REFUSED = {
    "fit: counts": lambda rank: by_distance(1 + rank / 10),
    "fit: model": lambda rank: jm.fit(poisson(["~ x", "~ soil"][rank]), closed(0)),
    "fit: max_abundance": lambda rank: jm.fit(poisson(), closed(0), max_abundance=50 + rank),
    "bootstrap: model": lambda rank: replicated(own_fit(0, ["~ x", "~ soil"][rank])),
    "bootstrap: fit": lambda rank: replicated(
        jm.fit(poisson("~ x"), closed(0), fixed={"abundance[x]": rank / 5})
    ),
    "bootstrap: sites": lambda rank: replicated(own_fit(0), sites=[1, 2 + rank]),
    "bootstrap: statistics": lambda rank: replicated(own_fit(0), statistics={f"s{rank}": len}),
    "sample: priors": lambda rank: sampled(0, priors={"abundance[x]": dist.Normal(0, 1.0 + rank)}),
    "sample: fixed": lambda rank: sampled(0, fixed={"abundance[x]": rank}),
    "select: fixed": lambda rank: jm.select(
        poisson("~ x"), closed(0), fixed={"detection[Intercept]": rank}
    ),
    "select: keep": lambda rank: jm.select(
        poisson("~ x + soil"), closed(0), keep=["abundance[x]", "abundance[soil]"][rank]
    ),
    "fit_many: counts": lambda rank: many({0: closed(0), 1: closed(0, seed=rank)}),
    "fit_many: datasets": lambda rank: many({f"bird {rank}": closed(0)}),
    "fit_many: fixed": lambda rank: many({0: closed(0)}, fixed={"abundance[x]": rank}),
    "study: coef": lambda rank: studied(coef={k: x + 1e-4 * rank for k, x in TRUTH.items()}),
    "study: level": lambda rank: studied(total=True, level=0.9 - rank / 10),
}


def on_a_ridge(rank):
    """A tiny difference in the start stands for rounding, which decides where such a climb ends."""
    start = {"abundance[x]": 0.3 + 1e-7 * rank, "abundance[I(2 * x)]": 0.0}
    return jm.fit(poisson("~ x + I(2 * x)"), closed(rank), start=start).coef.tolist()


@verb
def one_step_more(rank):
    """Rounding can make one climb take a step that the other has no need of."""
    return [cluster.parts_of_sum(float(step), rank) for step in range(1 + rank)]


def with_sums(job, rank):
    """A result, and whether each sum that it offered to share was shared."""
    shared, usual = [], cluster.parts_of_sum

    def noted(*arguments):
        shared.append((found := usual(*arguments)) is not None)
        return found

    cluster.parts_of_sum = noted
    try:
        return {"result": job(rank), "shared": shared}
    finally:
        cluster.parts_of_sum = usual


def refusal(job, rank):
    try:
        job(rank)
    except jm.ClusterError as error:
        return str(error)
    return "accepted"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmixWarning)
    path, rank = Path(sys.argv[1]), int(sys.argv[2])
    if rank:
        turn_the_axes()
    jm.join_cluster(timeout=120)
    found = {"refused": {name: refusal(job, rank) for name, job in REFUSED.items()}}
    found["parted"] = {name: with_sums(job, rank) for name, job in PARTED.items()}
    found["shared"] = {name: with_sums(job, rank) for name, job in SHARED.items()}
    found["ridge"] = on_a_ridge(rank)
    found["steps"] = one_step_more(rank)  # last, so that no later call can stand in for its end
    if not rank:
        found["walk"] = len(jm.tracks.simulate(seed=1, years=1).truth)
    path.write_text(json.dumps(found))
