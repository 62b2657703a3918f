"""The settings that functions take, such as `df=4`, each with the values that it allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmix._formulas.limits import MAX_DEGREE, MAX_SPLINE
from jaxmix._formulas.values import Contrast


class Option(NamedTuple):
    wanted: str
    allows: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value


def several(value: Any) -> tuple[Any, ...]:
    return value if type(value) is tuple else (value,)


def _whole(least: int, most: int) -> Option:
    return Option(
        f"a whole number from {least} to {most}",
        lambda value: isinstance(value, float) and value in range(least, most + 1),
        int,
    )


def _numbers(wanted: str, least: int, most: int) -> Option:
    return Option(
        wanted,
        lambda value: (
            least <= len(several(value)) <= most
            and all(isinstance(item, float) for item in several(value))
        ),
        several,
    )


_FLAG = Option("TRUE or FALSE", lambda value: isinstance(value, bool))
_NUMBER = Option("a number", lambda value: isinstance(value, float))
_FLAG_OR_NUMBER = Option("TRUE, FALSE or a number", lambda value: isinstance(value, bool | float))
_LEVELS = Option(
    'a list of values, such as c("a", "b")',
    lambda value: all(isinstance(item, str | float | bool) for item in several(value)),
    several,
)

OPTIONS = {
    "base": _NUMBER,
    "boundary_knots": _numbers("two numbers, such as c(0, 10)", 2, 2),
    "center": _FLAG_OR_NUMBER,
    "constraints": Option('"center"', lambda value: value == "center"),
    "contrasts": Option("a coding, such as contr.sum", lambda value: isinstance(value, Contrast)),
    "ddof": _whole(0, 1),
    "degree": _whole(1, MAX_DEGREE),
    "df": _whole(1, MAX_SPLINE),
    "digits": _whole(-15, 15),
    "intercept": _FLAG,
    "knots": _numbers(f"at most {MAX_SPLINE} numbers, such as c(1, 2)", 0, MAX_SPLINE),
    "levels": _LEVELS,
    "lower_bound": _NUMBER,
    "na_rm": _FLAG,
    "raw": _FLAG,
    "ref": Option("a level", lambda value: isinstance(value, str | float | bool)),
    "scale": _FLAG_OR_NUMBER,
    "table": _LEVELS,
    "upper_bound": _NUMBER,
}
_ALIASES = {"include_intercept": "intercept", "contr": "contrasts", "decimals": "digits"}


def option_name(written: str) -> str:
    """One name for R's spelling and formulaic's."""
    name = written.lower().replace(".", "_")
    return _ALIASES.get(name, name)
