"""Checks on the estimators' options."""

import math
from numbers import Integral, Real
from typing import Any

from jaxmix._errors import ModelError


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number from {least} up, but it is {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{name} must be a number above 0, but it is {value!r}.")
    return float(value)
