"""One model fitted to many data sets."""

from collections.abc import Mapping
from typing import Any

from jaxmix import _batches
from jaxmix._data import Counts, Detections
from jaxmix._errors import (
    DataWarning,
    FitWarning,
    JaxmixError,
    ModelError,
    counted,
    listing,
    quoted,
    warn,
)
from jaxmix._inference.fit import Options, checked_restarts, fitted
from jaxmix._inference.progress import Counter
from jaxmix._likelihood.binding import check_arguments
from jaxmix._parts import Model
from jaxmix._results.fit import Fit
from jaxmix._results.fits import Fits


def fit_many(
    model: Model,
    datasets: Mapping[Any, Counts | Detections],
    *,
    max_abundance: int | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    restarts: int = 0,
    progress: bool | None = None,
) -> Fits:
    """Fit a model to each species, or to any other data sets. The options are those of `fit`.

    Returns:
        A dictionary with a `Fit` under each name, whose `to_frame()` has a row for each. Data that
        cannot be fitted at all get the status "failed", with the error as their `message`. One
        `FitWarning` sums up the statuses, and each `summary()` says what was left out.
    """
    if not (isinstance(datasets, Mapping) and datasets):
        raise ModelError(
            "fit_many takes a mapping from names to data, as in "
            "{name: jaxmix.read_counts(table, count=name) for name in species}."
        )
    if not isinstance(model, Model):
        check_arguments(model, None)
    options = Options(max_abundance, fixed, checked_restarts(restarts), False, batched=True)

    def attempt(data: Any) -> Fit:
        try:
            return fitted(model, data, start, options)
        except JaxmixError as error:
            return Fit._failure(model, data, str(error))

    fits = Fits()
    with Counter(progress, len(datasets), "Data sets") as counter:
        for name, fit in zip(
            datasets, _batches.in_threads(attempt, datasets.values()), strict=True
        ):
            fits[name] = fit
            counter(1)
    _report(fits)
    return fits


def _report(fits: Fits) -> None:
    by_status: dict[str, list[Any]] = {}
    for name, fit in fits.items():
        if not fit.converged:
            by_status.setdefault(fit.status, []).append(name)
    lines = [
        f"{len(x):,} {status!r} ({listing([quoted(name) for name in x], 3)})"
        for status, x in by_status.items()
    ]
    if lines:
        first = fits[by_status["failed"][0]].message if "failed" in by_status else None
        why = "Each one's `message` says why." + (f" The first failure: {first}" if first else "")
        warn(f"Among {counted(len(fits), 'fit')} there are {listing(lines)}. {why}", FitWarning)
    ragged = [
        quoted(name) for name, fit in fits.items() if fit._found and fit._found.binding.lacking
    ]
    if ragged:
        warn(
            f"Counts that lack a covariate were left out for {listing(ragged, 3)}: see each fit's "
            f"`left_out`.",
            DataWarning,
        )
