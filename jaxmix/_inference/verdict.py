"""A fit's status, with its cause and its remedy in the user's own labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmix._errors import listing, quoted
from jaxmix._likelihood import capacity, jumps, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Predictor
from jaxmix._optimise.geometry import Geometry
from jaxmix._optimise.search import Summit
from jaxmix._parts import Link, PresenceAbsence
from jaxmix._results.maximum import Verdict
from jaxmix._results.solution import Solution

_LOG_HOPELESS = -25.0
_LIMITS = {
    Link.LOG: ("0", "infinity"),
    Link.LOGIT: ("0", "1"),
    Link.ATANH: ("-1", "1"),
    Link.IDENTITY: ("minus infinity", "infinity"),
}


class _Run(NamedTuple):
    """The rows on which one predictor runs to one of its limits."""

    predictor: Predictor
    upwards: bool
    rows: np.ndarray

    @property
    def everywhere(self) -> bool:
        return bool((self.rows == self.predictor.used).all())

    def describe(self) -> str:
        group = self.predictor.group
        return f"{group.meaning} goes to {_LIMITS[group.link][self.upwards]}{self._where()}"

    def _where(self) -> str:
        if self.everywhere:
            return ""
        used = self.predictor.used
        for name, values in self.predictor.values.items():
            codes, levels = pd.factorize(values[used], sort=True)
            inside = np.unique(codes[self.rows[used]])
            if len(inside) <= 6 and (np.isin(codes, inside) == self.rows[used]).all():
                shown = [f"{x:g}" if isinstance(x, float) else quoted(x) for x in levels[inside]]
                return f" where {name} is {' or '.join(shown)}"
        noun = {"visit": "visits", "step": "steps"}.get(self.predictor.group.level, "sites")
        noun = noun if self.predictor.pattern is None else "combinations of covariates"
        example = self.predictor.describe(int(self.rows.argmax()))
        if self.rows.sum() == 1 and set(self.predictor.values) <= set(self.predictor.slots):
            return f" at {example}"
        return f" at {self.rows.sum():,} of the {used.sum():,} {noun} (one is {example})"


def judge(solution: Solution) -> Verdict:
    """Name the status that a climb has earned, and say what to do about it."""
    binding, summit, geometry = solution.binding, solution.summit, solution.geometry
    if (overreach := _overreach(solution)) is not None:
        return overreach
    if summit.pinned and geometry.kind == "peak":
        return _pinned(solution)
    if geometry.kind == "peak":
        return Verdict("converged", "The likelihood has an interior maximum.")
    if summit.cramped:
        return _cramped(solution)
    if geometry.kind == "lost":
        return Verdict("failed", jumps.explained(_failed(summit), binding))
    coefficients = binding.coefficients
    loose = geometry.loose(coefficients.transform)
    names = listing([name for name, x in zip(coefficients.names, loose, strict=True) if x], 12)
    rest = "" if loose.all() else " The other estimates and their standard errors can be used."
    if not binding.seen.any():
        return Verdict(
            "boundary",
            "All counts are zero, so the likelihood keeps rising as abundance or detection goes "
            f"to 0, and there is no estimate of {names}. Check that the right column was counted.",
        )
    if geometry.kind == "ridge" and _all_in_sight(solution):
        return Verdict(
            "boundary",
            "The likelihood is highest where no animal is missed, so there is no estimate of "
            f"{names}. {coefficients.predictors['detection'].group.if_high}{rest}",
        )
    if (
        isinstance(binding.model.detection, PresenceAbsence)
        and binding.tally.total[binding.used].all()
    ):
        return Verdict(
            "boundary",
            "Every visit found the species, so the likelihood keeps rising with abundance or "
            f"detection, and there is no estimate of {names}. Use counts, or shorter visits.",
        )
    if geometry.kind == "ridge":
        message = f"The data cannot determine {names}: the likelihood is flat along a ridge."
        return Verdict("unidentifiable", f"{message} {_ridge_cause(binding)}{rest}")

    runs = [run for p in coefficients.everything for run in _runs(p, summit, geometry)]
    if run := _vanishing(solution, runs):
        return Verdict("unbounded", _unbounded(binding, run, names))
    cause = listing([run.describe() for run in runs]) or "coefficients run to infinity"
    return Verdict(
        "boundary",
        f"The likelihood keeps rising as {cause}, so there is no finite estimate of {names}. "
        f"{_boundary_advice(runs)}{rest}",
    )


def _overreach(solution: Solution) -> Verdict | None:
    """The verdict on a model that no counts in these cells could identify."""
    binding, held = solution.binding, frozenset(solution.fixed)
    if not (binding.seen.any() and (short := capacity.shortfall(binding, held))):
        return None
    # Visits with different covariates may together give what one visit cannot.
    if not short.certain and (
        solution.geometry.kind == "peak"
        or _collinear(binding)
        or not capacity.redundant(binding, held, solution.origin)
    ):
        return None
    remedy = "Use fewer classes or terms, count on more occasions"
    if binding.model.detection._plot():
        remedy = "Use more bands or a simpler detection function"
    return Verdict(
        "unidentifiable",
        f"The data cannot identify this model. {short.reason} {remedy}, or hold a coefficient at a "
        "known value with `fixed`.",
    )


def _all_in_sight(solution: Solution) -> bool:
    """Whether the shoulder of a detection function has come to cover the whole plot."""
    binding = solution.binding
    if not binding.model.detection._plot() or _collinear(binding):
        return False
    return bool(visits.chance_by_row(binding, solution.theta)[binding.used].min() > 1 - 1e-6)


def _vanishing(solution: Solution, runs: list[_Run]) -> _Run | None:
    """A run that takes away the chance of counting animals that were counted: N has no end then."""
    binding = solution.binding
    rows = np.flatnonzero(binding.used & (binding.tally.total > 0))
    runs = [run for run in runs if run.predictor.group.level == "visit"]
    if not binding.tally.layout.marks:
        falling = (
            run for run in runs if run.predictor.group.name == "detection" and not run.upwards
        )
        return next((run for run in falling if run.rows[rows].any()), None)
    # With cells, a chance can vanish on one occasion or in one class while animals are still found.
    kinds = np.unique(binding.kinds.of_row[rows])
    seen = visits.log_seen(binding, solution.theta)
    # A curve that has narrowed to the end of floating point has no slope left to show.
    gone = seen.value[kinds].min() < _LOG_HOPELESS
    if not (gone or solution.geometry.loose(seen.gradient[:, kinds].T, negligible=1e-2).any()):
        return None
    return next((run for run in runs if not run.upwards), None)


def _pinned(solution: Solution) -> Verdict:
    coefficients, position = solution.coefficients, solution.summit.pinned[0]
    group = next(p.group for p in coefficients.predictors.values() if p.span.stop > position)
    return Verdict(
        "boundary",
        f"The likelihood is highest where {coefficients.names[position]} is {group.ceiling:g}, the "
        f"most that it can be. {group.if_high}",
    )


def _runs(predictor: Predictor, summit: Summit, geometry: Geometry) -> list[_Run]:
    rows = predictor.saturated(summit.theta) & geometry.moves(predictor)
    high = predictor(summit.theta) > np.mean(predictor.limits)
    runs = [_Run(predictor, False, rows & ~high), _Run(predictor, True, rows & high)]
    return [run for run in runs if run.rows.any()]


def _boundary_advice(runs: list[_Run]) -> str:
    advice = []
    for run in runs:
        group = run.predictor.group
        if run.everywhere:
            advice.append(group.if_high if run.upwards else group.if_low)
        elif "latent_class" in run.predictor.values:
            advice.append(f"Use fewer classes, or drop a term from the {group.name} formula.")
        else:
            advice.append(f"Drop a term from the {group.name} formula, or merge sparse levels.")
    general = "Simplify the model, or hold a coefficient at a known value with `fixed`."
    return " ".join(dict.fromkeys(filter(None, advice))) or general


def _unbounded(binding: Binding, run: _Run, names: str) -> str:
    model = binding.model
    spread = model.abundance is not None and len(model.abundance._groups()) > 1
    remedies = [
        *(["Poisson abundance"] if spread else []),
        *(["fewer classes"] if "share" in binding.coefficients.predictors else []),
        "covariates that explain the differences between visits",
        "holding detection at a value known from elsewhere with `fixed`",
    ]
    if model.abundance is None:
        varied = set(run.predictor.values) - set(run.predictor.slots)
        shared = "sharing detection between sparse levels or leaving them out"
        remedies[-2:-1] = [shared] if varied and not run.everywhere else []
    more = "data" if model.abundance is None else "visits"
    hidden = " Setting max_abundance would only hide the problem." * (model.abundance is not None)
    return (
        f"No estimate of abundance exists: the likelihood keeps rising as abundance grows without "
        f"end and {run.describe()}, which leaves {names} without a value. "
        f"{model.detection._why_unbounded} Try {', '.join(remedies)}, or more {more}.{hidden}"
    )


def _cramped(solution: Solution) -> Verdict:
    binding, summit, geometry = solution.binding, solution.summit, solution.geometry
    bound = solution.engine.ceiling
    others = "another abundance" if binding.steps is None else "other dynamics or another initial"
    detection = binding.coefficients.predictors["detection"]
    free = geometry.loose(binding.coefficients.transform[detection.span]).all()
    chance, counted = visits.chance_seen(binding, summit.theta), binding.seen > 0
    # One stratum's animals can grow without end, while the others are well seen.
    faint = chance.sum() < 0.1 * binding.visits.sum() or (chance[counted] < 0.02).any()
    if not (np.isfinite(summit.loglik) and free and faint):
        return Verdict(
            "failed",
            f"The model needs more than {bound:,} animals at a site, the most that is tried for "
            "counts of this size. Check `start` and `fixed`, or set a larger max_abundance.",
        )
    return Verdict(
        "unbounded",
        "No estimate of abundance was found: the likelihood keeps rising as abundance grows and "
        f"detection shrinks, up to {bound:,} animals at a site, though no count is above "
        f"{binding.seen.max():,}. Try {others} distribution, covariates "
        "that explain the differences between visits, or holding detection at a known value with "
        "`fixed`.",
    )


def _collinear(binding: Binding) -> Predictor | None:
    """A formula that has a column to spare."""
    for predictor in binding.coefficients.predictors.values():
        columns = predictor.columns[:, predictor.used]
        if (np.abs(columns).max(axis=1, initial=0) < 1e-3).any():
            return predictor
    return None


def _ridge_cause(binding: Binding) -> str:
    if (predictor := _collinear(binding)) is not None:
        group = predictor.group
        cause = (
            f"Columns of the {group.name} formula {group.formula!r} are collinear: one repeats "
            "others, is constant, or is an empty combination of levels. Drop a term."
        )
        if {"occasion", "recapture"} <= set(predictor.values) & set(predictor.slots):
            cause += " `recapture` can be added to `occasion`, but not crossed with it."
        return cause
    if (coverage := binding.coefficients.predictors.get("coverage")) is not None:
        (lengths,) = coverage.values.values()
        if np.ptp(lengths[coverage.used]) == 0:
            return "All routes are equally long, so nothing shows how much of a plot they cover."
    single = binding.visits.max() == 1 and binding.steps is None
    if single and "availability" in binding.coefficients.predictors:
        return "Availability shows only in repeated visits, and each site has one. Leave it out."
    if single and not binding.tally.layout.marks:
        return (
            "With one visit to each site, the counts show only the product of abundance and "
            "detection. Add visits, or hold detection at a known value with `fixed`."
        )
    if "latent_class" in binding.coefficients.predictors["detection"].values:
        return "The data may not support this many classes, so try fewer."
    return "Simplify the model, or hold one of them at a known value with `fixed`."


def _failed(summit: Summit) -> str:
    if not np.isfinite(summit.loglik):
        return (
            "The likelihood cannot be computed at the starting values. Check `start`, `fixed` and "
            "any offsets for values that are far too large on their link scale, and the counts for "
            "one that is wildly out of line."
        )
    return (
        f"The optimiser stopped after {summit.steps} steps without finding a maximum, so the "
        "estimates cannot be trusted. Try a simpler model, and give its estimates as `start`."
    )
