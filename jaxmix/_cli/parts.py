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
    "detection": {"binomial": _parts.Binomial},
    "dynamics": {
        "exponential": _parts.Exponential,
        "ricker": _parts.Ricker,
        "gompertz": _parts.Gompertz,
        "constant": _parts.Constant,
        "autoregressive": _parts.Autoregressive,
        "notrend": _parts.NoTrend,
    },
}


# unmarked's names for the same things.
_SYNONYMS = {"trend": "exponential", "autoreg": "autoregressive", "nb": "negbin", "p": "poisson"}


def _plain(name: str) -> str:
    plain = name.lower().replace("_", "").replace("-", "")
    return _SYNONYMS.get(plain, plain)


def kind_of(role: str, name: str) -> type[_parts.Part]:
    """The class of a part, by its short name or by its name in Python."""
    for short, kind in KINDS[role].items():
        if _plain(name) in (short, kind.__name__.lower()):
            return kind
    choices = [kind.__name__ for kind in KINDS[role].values()]
    raise ModelError(f"There is no kind of {role} called {name!r}. {suggestion(name, choices)}")


def options_of(kind: type[_parts.Part]) -> list[str]:
    """The arguments that a part takes."""
    return [field.name for field in dataclasses.fields(kind)]


def build(role: str, name: str, options: Mapping[str, Any]) -> Any:
    """A part from its kind's name and its arguments."""
    kind = kind_of(role, name)
    for option in options:
        if option not in options_of(kind):
            advice = suggestion(option, options_of(kind))
            raise ModelError(f"{kind.__name__} has no setting {option!r}. {advice}")
    return kind(**options)
