"""Model parts from the names and options that a command line or a config gives."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxmix import _parts
from jaxmix._errors import ModelError, suggestion

KINDS: dict[str, dict[str, type[_parts.Part]]] = {
    "abundance": {
        "poisson": _parts.Poisson,
        "negbin": _parts.NegativeBinomial,
        "zip": _parts.ZeroInflatedPoisson,
        "zinb": _parts.ZeroInflatedNegativeBinomial,
        "mixture": _parts.PoissonMixture,
    },
    "detection": {
        "binomial": _parts.Binomial,
        "beta-binomial": _parts.BetaBinomial,
        "presence-absence": _parts.PresenceAbsence,
        "removal": _parts.Removal,
        "capture-history": _parts.CaptureHistory,
        "dependent-observers": _parts.DependentObservers,
        "distance": _parts.Distance,
        "distance-removal": _parts.DistanceRemoval,
    },
    "coverage": {"coverage": _parts.Coverage},
    "dynamics": {
        "exponential": _parts.Exponential,
        "ricker": _parts.Ricker,
        "gompertz": _parts.Gompertz,
        "constant": _parts.Constant,
        "autoregressive": _parts.Autoregressive,
        "notrend": _parts.NoTrend,
    },
}
# Parts that only a study's generating model can have, and that so need no flags.
_SIMULATED: dict[str, dict[str, type[_parts.Part]]] = {"dynamics": {"leslie": _parts.Leslie}}

# unmarked's names for the same things.
_SYNONYMS = {"trend": "exponential", "autoreg": "autoregressive", "nb": "negbin", "p": "poisson"}


def _plain(name: str) -> str:
    plain = name.lower().replace("_", "").replace("-", "")
    return _SYNONYMS.get(plain, plain)


def kind_of(role: str, name: str, simulated: bool = False) -> type[_parts.Part]:
    """The class of a part, by its short name or by its name in Python."""
    kinds = KINDS[role] | (_SIMULATED.get(role, {}) if simulated else {})
    for short, kind in kinds.items():
        if _plain(name) in (_plain(short), kind.__name__.lower()):
            return kind
    choices = [kind.__name__ for kind in kinds.values()]
    raise ModelError(f"There is no kind of {role} called {name!r}. {suggestion(name, choices)}")


def options_of(kind: type[_parts.Part]) -> list[str]:
    """The arguments that a part takes."""
    return [field.name for field in dataclasses.fields(kind)]


def nested_in(kind: type[_parts.Part]) -> dict[str, type[_parts.Part]]:
    """The arguments that are parts themselves, with their classes."""
    return {
        field.name: field.type
        for field in dataclasses.fields(kind)
        if isinstance(field.type, type) and issubclass(field.type, _parts.Part)
    }


def as_table(given: Any, key: str = "formula") -> Any:
    """A part's arguments, of which a bare string is the first."""
    return {key: given} if isinstance(given, str) else given


def build(kind: type[_parts.Part], given: Mapping[str, Any]) -> Any:
    """A part from its arguments. A part inside it is a table of its own, or a bare formula."""
    options = dict(given)
    for option in options:
        if option not in options_of(kind):
            advice = suggestion(option, options_of(kind))
            if homes := [x for x, inner in nested_in(kind).items() if option in options_of(inner)]:
                advice = f"Put it in the table {' or '.join(map(repr, homes))}."
            raise ModelError(f"{kind.__name__} has no setting {option!r}. {advice}")
    for name, inner in nested_in(kind).items():
        table = as_table(options.get(name, {}))
        if not isinstance(table, dict):
            raise ModelError(f"{name} takes a table or a formula, but it is {table!r}.")
        table = dict(table)
        if _plain(str(named := table.pop("kind", inner.__name__))) != inner.__name__.lower():
            raise ModelError(f"In {kind.__name__}, {name} is a {inner.__name__}, not {named!r}.")
        options[name] = build(inner, table)
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in options:
            raise ModelError(f"{kind.__name__} needs the setting {field.name!r}.")
    return kind(**options)


def usual_protocol(data: Mapping[str, Any]) -> type[_parts.Part] | None:
    """The one protocol that suits the columns that are read, or None if there are several."""
    history, distance = (data.get(key) is not None for key in ("history", "distance"))
    if data.get("cell") is not None or (history and distance):
        return None
    return _parts.CaptureHistory if history else _parts.Distance if distance else _parts.Binomial
