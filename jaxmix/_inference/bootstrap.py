"""The parametric bootstrap: simulate from a fit, and fit again."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmix import _batches
from jaxmix._arguments import whole_number
from jaxmix._compile import verb
from jaxmix._errors import (
    FitWarning,
    JaxmixError,
    MemoryBudgetError,
    ModelError,
    counted,
    warn,
)
from jaxmix._hardware import cluster, memory
from jaxmix._hardware.settings import Precision
from jaxmix._inference import own_statistics
from jaxmix._inference.progress import Counter
from jaxmix._inference.refit import Refits, Refitter
from jaxmix._inference.starts import starts
from jaxmix._likelihood import sameness
from jaxmix._optimise.batch import Climber
from jaxmix._results import selection
from jaxmix._results.bootstrap import Bootstrap, Draws, populations_by_period
from jaxmix._results.fit import Fit
from jaxmix._results.replicates import USABLE
from jaxmix._simulation import designs
from jaxmix._simulation.discrepancy import STATISTICS, discrepancies, fitted_tables
from jaxmix._simulation.simulators import Simulator, Surveys

Statistic = Callable[[Fit], float]


@verb
def bootstrap(
    fit: Fit,
    *,
    replicates: int = 500,
    seed: int,
    statistics: Mapping[str, Statistic] | None = None,
    sites: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    precision: Precision | None = None,
) -> Bootstrap:
    """Test a fit, and find intervals, by refitting its model to surveys simulated from it.

    Args:
        fit: The fit. Its fixed coefficients, its bound on N and its gaps hold in every replicate.
        replicates: How many surveys to simulate.
        seed: The same seed gives the same result.
        statistics: Further statistics by name, each a function from a `Fit` to a number that is
            large where the fit is poor.
        sites: The sites that totals are over, as labels or a mask; all by default.
        batch_size: How many replicates to work on at once. By default it suits the device.
        progress: Whether to show progress. By default a long job does, where it would be seen.
        precision: As in `fit`.

    Returns:
        A `Bootstrap`. A `FitWarning` says how many replicates have no estimate, and why.
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"bootstrap takes the result of jaxmix.fit, not a {type(fit).__name__}.")
    replicates = whole_number("replicates", replicates)
    own = own_statistics.checked(statistics, "a fit", "fit: fit.data", _is_taken)
    job = _Job(fit, seed, own, sites, batch_size, replicates)
    memory.require_on_host(
        replicates * 32 * (len(fit.coef) + len(job.weights) + len(job.statistics) + 4),
        f"Keeping {counted(replicates, 'replicate')}",
        "Ask for fewer.",
    )
    _require_same(fit, job, replicates=replicates, seed=seed)
    # Fits that the machines saved by themselves each have their own coordinates.
    coefficients, batches = fit._solution.coefficients, {}
    bases = cluster.exchanged("basis", coefficients.transform)
    with Counter(progress, replicates, "Bootstrap") as counter:
        # The observed values go first, so that their programs compile beside the sampler.
        mine = [None, *cluster.mine(_batches.spans(replicates, job.size))]
        makers = [cluster.place()[0]] * len(mine)
        results = zip(mine, _batches.in_threads(job, mine, job.apart), makers, strict=True)
        for numbers, found, maker in cluster.pooled("bootstrap", results):
            if not np.array_equal(bases[maker], coefficients.transform):
                found = found._replace(theta=found.theta @ (coefficients.inverse @ bases[maker]).T)
            batches[numbers.start if numbers else -1] = found
            counter(len(numbers or ()))
    observed, *rest = (batches[i] for i in sorted(batches))
    drawn = Draws(*(np.concatenate(x) for x in zip(*rest, strict=True)))
    result = Bootstrap(fit, (*STATISTICS, *job.statistics), job.weights, observed, drawn, int(seed))
    if result.used < replicates:
        warn(result._losses(), FitWarning)
    return result


def _require_same(fit: Fit, job: "_Job", **options: Any) -> None:
    """Refuse replicates that the processes of a cluster could not pool."""
    if cluster.place()[1] == 1:
        return
    solution = fit._solution
    sameness.require_same(solution.binding)
    # Along a ridge, two machines' own fits have the same likelihood but not the same coefficients.
    cluster.require_same(
        fit=(fit.loglik, sorted(solution.fixed.items()), solution.engine.bound),
        statistics=list(job.statistics),
        sites=job.weights,
        batch_size=job.size,
        **options,
    )


def _is_taken(name: Any) -> bool:
    """Whether `Bootstrap.replicates` has, or might have, such a column."""
    return name in (*STATISTICS, "status", "total") or "[" in str(name)


class _Job:
    """Works out the `Draws` of some replicates, or of the observed data."""

    def __init__(
        self,
        fit: Fit,
        seed: int,
        statistics: dict[str, Statistic],
        sites: Any,
        batch_size: int | None,
        count: int,
    ) -> None:
        solution = fit._trusted()
        self._fit, self.statistics = fit, statistics
        self._binding = binding = designs.at_fitted_reach(designs.completed(solution.binding))
        bound = solution.engine.bound
        # The estimates replace the likeliest start, unless they lie where a climb can get stuck.
        # The other starts stand for other maxima, which a replicate may well prefer.
        points = [solution.theta, *starts(binding)[1 if fit.converged else 0 :]]
        self._refitter = Refitter(
            binding, points, solution.fixed, bound, batch_size, fit._widths, count, with_means=True
        )
        self._refitter.trusting = fit.converged
        climber = self._refitter.climber
        self.size = climber.size if climber else _batches.batch_size(batch_size or 4, 0)
        self.apart = not isinstance(climber, Climber)
        self._simulator = Simulator(binding, solution.theta, seed, None, self.size, solution.draws)
        populations = binding.populations
        chosen = selection.estimable(binding, selection.of_sites(populations, sites))
        self.weights = populations_by_period(populations, chosen)
        # Every replicate's exact distances are sorted into the same bands.
        self._breaks = None
        if "distance" in binding.tally.layout.marks and (span := binding.tally.layout.span):
            bands = int(np.clip(math.sqrt(fit.sample_size) / 2, 2, 15))
            self._breaks = np.linspace(*span, bands + 1)

    def __call__(self, numbers: range | None) -> Draws:
        if numbers is None:
            return self._observed()
        surveys = self._simulator(numbers)
        found = self._refitter(surveys)
        usable = np.isin(found.status, USABLE)

        def fit_of(i: int) -> Fit:
            return self._refitter.fit(surveys, found, i)

        means = np.full((2, *surveys.animals.shape), np.nan)
        pending = usable.copy()
        if (summits := found.summits) is not None and summits.means:
            # A climb that went on after the program left it has moved from the program's means.
            stayed = summits.settled & (found.theta == summits.theta).all(axis=1)
            pending &= ~stayed | np.isnan(summits.means["mean"]).all(axis=1)
            means = np.array(
                [summits.means["mean"], summits.means.get("exposed", summits.means["mean"])]
            )
        for i in np.flatnonzero(pending).tolist():
            try:
                means[:, i] = _means(fit_of(i))
            except MemoryBudgetError:
                raise
            except JaxmixError:
                usable[i], found.status[i] = False, "failed"
        return self._draws(surveys, found, means, usable, fit_of)

    def _observed(self) -> Draws:
        fit, binding, climber = self._fit, self._binding, self._refitter.climber
        theta = fit._solution.theta
        if not isinstance(climber, Climber):
            means = _means(fit)
        else:
            at = climber.at(theta)
            means = np.array([at["mean"], at.get("exposed", at["mean"])])
        table = None
        if binding.model.abundance is not None:
            table = self._simulator.observed[None]
        surveys = Surveys(binding, means[:1], means[1:], table)
        found = Refits([fit.status], np.array([fit.loglik]), theta[None], fit.se.to_numpy()[None])
        return self._draws(surveys, found, means[:, None], np.ones(1, dtype=bool), lambda _: fit)

    def _draws(
        self,
        surveys: Surveys,
        found: Refits,
        means: np.ndarray,
        usable: np.ndarray,
        fit_of: Callable[[int], Fit],
    ) -> Draws:
        values = np.full((len(surveys), len(STATISTICS) + len(self.statistics)), np.nan)
        conditional = self._binding.model.abundance is None
        if not conditional:
            assert surveys.tables is not None
            coefficients = self._binding.coefficients
            draws = np.zeros((len(surveys), coefficients.n_draws))
            for i in np.flatnonzero(usable).tolist() if coefficients.effects else ():
                draws[i] = fit_of(i)._solution.draws
            fitted = fitted_tables(self._simulator, found.theta, draws, means[1])
            with np.errstate(over="ignore", invalid="ignore"):
                values[:, : len(STATISTICS)] = discrepancies(surveys.tables, *fitted)
        for i in np.flatnonzero(usable).tolist() if conditional or self.statistics else ():
            if conditional:
                values[i, : len(STATISTICS)] = self._pooled(fit_of(i))
            values[i, len(STATISTICS) :] = [
                own_statistics.as_number(k, f(fit_of(i))) for k, f in self.statistics.items()
            ]
        values[~usable] = np.nan
        estimated, true = (np.nan_to_num(x) @ self.weights.T for x in (means[0], surveys.animals))
        status = np.array(found.status, dtype=object)
        estimated[~usable] = np.where(status[~usable, None] == "unbounded", np.inf, np.nan)
        return Draws(status, found.theta, np.isinf(found.se), values, estimated, true)

    def _pooled(self, fit: Fit) -> np.ndarray:
        """The statistics of a fit without abundance, from the cells of its Pearson test."""
        try:
            cells = fit.chi_square(self._breaks).table
        except ModelError:
            # Margins and very long histories have no such test, but intervals need none.
            return np.full(len(STATISTICS), np.nan)
        seen, due = (cells[name].to_numpy(float)[None] for name in ("observed", "expected"))
        return discrepancies(seen, due, due)[0]


def _means(fit: Fit) -> Float[np.ndarray, "2 population"]:
    """Each population's estimated animals, and those of them that are exposed."""
    solution = fit._solution
    engine: Any = solution.engine
    if fit.model.abundance is None:
        populations = solution.binding.populations
        return np.tile(
            engine.by_group(solution.theta, populations.of_row, len(populations))[0], (2, 1)
        )
    found = engine.moments(solution.theta)
    return np.array([found["mean"], found.get("exposed", found["mean"])])
