"""Sampling, as a command line or a config asks for it: priors as text, and the report."""

import ast
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxmix._bayes.posterior import Posterior
from jaxmix._bayes.priors import Natural
from jaxmix._cli.output import Findings, effects_table
from jaxmix._compile import in_float64
from jaxmix._errors import JaxmixError, ModelError, counted, suggestion
from jaxmix._results.summary import title

_EXAMPLES = '"Normal(0, 10)" or "Natural(Uniform(0, 200))"'


@in_float64
def priors_of(texts: Mapping[str, str] | None) -> dict[str, Any]:
    """NumPyro's distributions, as Python spells them. None of the text is run as code."""
    found = {}
    for name, text in (texts or {}).items():
        try:
            found[name] = _built(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, ValueError, TypeError, AssertionError, RecursionError) as error:
            reason = str(error).rstrip(".") if not isinstance(error, SyntaxError) else error.msg
            raise ModelError(
                f"The prior {text!r} for {name!r} cannot be read: {reason}. Write {_EXAMPLES}."
            ) from None
    return found


def _built(node: ast.expr) -> Any:
    from numpyro import distributions

    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise ValueError("it is no distribution")
    kinds: dict[str, Any] = {
        name: x
        for name, x in vars(distributions).items()
        if isinstance(x, type) and issubclass(x, distributions.Distribution)
    }
    makers = ("TruncatedNormal", "TruncatedCauchy", "TruncatedDistribution")
    kinds |= {name: getattr(distributions, name) for name in makers}
    if node.func.id == "Natural" and len(node.args) == 1 and not node.keywords:
        return Natural(_built(node.args[0]))
    if node.func.id not in kinds:
        raise ValueError(f"there is no {node.func.id!r}. {suggestion(node.func.id, kinds)}")
    keywords = {str(x.arg): _argument(x.value) for x in node.keywords}
    return kinds[node.func.id](*map(_argument, node.args), **keywords, validate_args=True)


def _argument(node: ast.expr) -> Any:
    if isinstance(node, ast.Call):
        return _built(node)
    try:
        return float(ast.literal_eval(node))
    except (ValueError, TypeError):
        raise ValueError(f"{ast.unparse(node)} is no number") from None


def findings(
    posterior: Posterior,
    level: float,
    *,
    totals: bool,
    check: bool,
    loo: bool,
    files: bool,
    forecast: int | None = None,
    future: Path | None = None,
) -> Findings:
    """A posterior's summary, and the results that are wanted of it."""
    found, summary = Findings(), posterior.summary(level=level)
    chains, draws = (len(x) for x in posterior.draws.index.levels)  # type: ignore[attr-defined]
    found.lines += [title(posterior.model), f"{counted(chains, 'chain')} of {draws:,} draws"]
    fields = ("converged", "message", "divergences", "max_abundance", "lost_mass")
    found.record |= {name: getattr(posterior, name) for name in fields}
    found.table("summary", "Coefficients, on their link scales", summary)
    natural = posterior.summary(level=level, scale="natural")
    if len(natural := natural[natural["mean"] != summary["mean"]].iloc[:, :5]):
        found.table("natural", "The quantities themselves", natural)
    found.record["priors"] = posterior.priors.to_dict()
    found.lines += ["", "Priors:", *(f"  {k}: {x}" for k, x in posterior.priors.items())]
    found.note(posterior.message)
    if totals:
        _totals(found, posterior, level)
    if forecast:
        found.table(
            "forecast", "Forecast", posterior.forecast(forecast, future, level=level).totals
        )
    if check:
        try:
            found.table("check", "Posterior predictive check", posterior.predictive_check())
        except JaxmixError as error:
            found.note(f"There is no check. {error}")
    for result in (posterior.loo(), posterior.waic()) if loo else ():
        found.record[result.method] = {x: getattr(result, x) for x in ("elpd", "se", "p")}
        found.tables[result.method] = result.pointwise
        found.note(repr(result).removesuffix(" See .pointwise."))
    if files:
        found.tables |= {"draws": posterior.draws, "sites": posterior.site_abundance(level=level)}
        if posterior._binding.coefficients.effects:
            found.tables["effects"] = effects_table(posterior.random_effects(level=level))
    return found


def _totals(found: Findings, posterior: Posterior, level: float) -> None:
    if posterior.data.periods is None:
        found.estimate("total", posterior.total(level=level))
        if posterior.model.coverage is not None:
            try:
                found.estimate("exposed", posterior.total(level=level, exposed=True))
            except JaxmixError as error:
                found.note(f"There is no total of the exposed animals. {error}")
        return
    found.table("periods", "Abundance by period", table := posterior.by_period(level=level))
    try:
        found.estimate("trend", posterior.trend(table.index[0], table.index[-1], level=level))
    except JaxmixError as error:
        found.note(f"There is no trend. {error}")
