"""Check a syntax tree against the table of functions, and evaluate what passes."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxmix._errors import FormulaError, counted, listing, suggestion
from jaxmix._formulas.functions import FACTORS, FUNCTIONS, OPERATORS, TRUTH_LEVELS, Function
from jaxmix._formulas.limits import MAX_DEPTH
from jaxmix._formulas.options import OPTIONS, option_name, several
from jaxmix._formulas.syntax import CONSTANTS, TOO_DEEP
from jaxmix._formulas.values import Contrast, State, Value, as_numbers

_CONTRASTS = [f"contr.{name}" for name in ("treatment", "sum", "helmert", "poly", "SAS", "diff")]


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Call:
    function: Function
    inputs: tuple["Expression", ...]
    options: dict[str, Any]
    key: str = ""
    """Where its state is kept, if it learns."""


Expression: TypeAlias = Column | Call | np.float64 | str


def check(node: ast.expr, depth: int = 0) -> Expression:
    """Turn a tree into an expression, working out its constant parts."""
    if depth > MAX_DEPTH:
        raise FormulaError(TOO_DEEP)
    match node:
        case ast.Constant(str(text)):
            return text
        case ast.Constant(int(number) | float(number)):
            return np.float64(number)
        case ast.Name(name):
            return np.float64(CONSTANTS[name]) if name in CONSTANTS else Column(name.strip("`"))
        case ast.UnaryOp(sign, operand):
            return _call(node, "arithmetic", OPERATORS[type(sign)], [operand], [], depth)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            what = "%in%" if isinstance(operator, ast.In) else "arithmetic"
            return _call(node, what, OPERATORS[type(operator)], [left, right], [], depth)
        case ast.Call(ast.Attribute(owner, method), plain, named):
            function = FUNCTIONS["sd" if method == "std" else method]
            return _call(node, f"{method}()", function, [owner, *plain], named, depth)
        case ast.Call(ast.Name(name), plain, named) if name != "c":
            if name not in FUNCTIONS:
                raise FormulaError(
                    f"{name}() is not a function that formulas allow. {suggestion(name, FUNCTIONS)}"
                )
            if depth and (FUNCTIONS[name].basis or name == "offset"):
                raise FormulaError(f"{name}() cannot go inside another call.")
            return _call(node, f"{name}()", FUNCTIONS[name], plain, named, depth)
    raise FormulaError("a list of values can only follow %in% or a setting such as levels=.")


def evaluate(expression: Expression, columns: Mapping[str, Value], state: State) -> Any:
    """The value of an expression. Transforms that are not yet in `state` learn, and join it."""
    if isinstance(expression, Column):
        return columns[expression.name]
    if not isinstance(expression, Call):
        return expression
    function = expression.function
    inputs = [evaluate(part, columns, state) for part in expression.inputs]
    if not function.text:
        inputs = [as_numbers(value) for value in inputs]
    if function.learns:
        if not function.text:
            inputs = [np.atleast_1d(value) for value in inputs]
        inputs.insert(0, state.setdefault(expression.key, {}))
    return function.call(*inputs, **expression.options)


def columns_in(expression: Expression, *, skip_factors: bool = False) -> Iterator[str]:
    """The columns that are read, perhaps without those that are only made into factors."""
    if isinstance(expression, Column):
        yield expression.name
    elif isinstance(expression, Call):
        for part in expression.inputs:
            if not (skip_factors and isinstance(part, Column) and expression.function in FACTORS):
                yield from columns_in(part, skip_factors=skip_factors)


def _call(
    node: ast.expr,
    what: str,
    function: Function,
    plain: list[ast.expr],
    named: list[ast.keyword],
    depth: int,
) -> Expression:
    count = function.inputs or max(2, len(plain))
    if not count <= len(plain) <= count + len(function.options):
        settings = f", then {listing(function.options, 9)}" if function.options else ""
        raise FormulaError(f"{what} takes {counted(count, 'value')}{settings}.")
    inputs = [check(part, depth + 1) for part in plain[:count]]
    options = _options(what, function, plain[count:], named, depth + 1)
    if not function.text and any(isinstance(part, str) for part in inputs):
        raise FormulaError(f"{what} needs numbers, not text in quotes.")
    if function in FACTORS and isinstance(inputs[0], Call) and inputs[0].function.logical:
        inputs = [Call(TRUTH_LEVELS, (inputs[0],), {})]
    call = Call(function, tuple(inputs), options, ast.unparse(node) if function.learns else "")
    if any(isinstance(part, Column | Call) for part in inputs):
        return call
    if function.learns or function.text:
        raise FormulaError(f"{ast.unparse(node)} uses no column of the data.")
    # Constants are floats, so that 9**9**9 overflows at once instead of running for ever.
    with np.errstate(all="ignore"):
        constant = np.float64(evaluate(call, {}, {}))
    if not np.isfinite(constant):
        raise FormulaError(f"{ast.unparse(node)} is not a finite number.")
    return constant


def _options(
    what: str, function: Function, plain: list[ast.expr], named: list[ast.keyword], depth: int
) -> dict[str, Any]:
    nodes = {option_name(str(keyword.arg)): keyword.value for keyword in named}
    if len(nodes) < len(named):
        raise FormulaError(f"{what} is given the same setting twice.")
    # As in R, unnamed settings fill the places that named ones leave.
    free = [name for name in function.options if name not in nodes]
    if len(plain) > len(free):
        raise FormulaError(f"{what} is given the same setting twice.")
    options = {}
    for name, node in (nodes | dict(zip(free, plain, strict=False))).items():
        if name not in function.options:
            advice = suggestion(name, function.options)
            raise FormulaError(f"{what} has no setting {name!r}. {advice}")
        value = _setting(node, depth)
        if not OPTIONS[name].allows(value):
            raise FormulaError(f"{name} in {what} must be {OPTIONS[name].wanted}.")
        options[name] = OPTIONS[name].convert(value)
    if function.needs and options.keys().isdisjoint(function.needs):
        raise FormulaError(f"{what} needs {' or '.join(function.needs)}.")
    if "df" in options and "knots" in options:
        raise FormulaError(f"{what} takes df or knots, not both.")
    return options


def _setting(node: ast.expr, depth: int) -> Any:
    """The value of a setting, or `None` if it is not a constant."""
    match node:
        case ast.Constant(bool(flag)):
            return flag
        case ast.Name("T" | "F" as letter):
            # Only here, since anywhere else T is more likely a column of temperatures.
            return letter == "T"
        case ast.List(items) | ast.Call(ast.Name("c"), items, []):
            values = (_setting(item, depth + 1) for item in items)
            return tuple(item for value in values for item in several(value))
        case ast.Slice(ast.Constant(int(start)), ast.Constant(int(stop))):
            step = 1 if start <= stop else -1
            return tuple(map(float, range(start, stop + step, step)))
        case ast.Name(name) | ast.Call(ast.Name(name)) if name.startswith("contr."):
            return _contrast(name, node, depth)
    value = check(node, depth)
    if isinstance(value, Column | Call):
        return None
    return value if isinstance(value, str) else float(value)


def _contrast(name: str, node: ast.expr, depth: int) -> Contrast:
    if name not in _CONTRASTS:
        raise FormulaError(f"{name} is not a known coding. {suggestion(name, _CONTRASTS)}")
    kind = name.removeprefix("contr.")
    plain, named = (node.args, node.keywords) if isinstance(node, ast.Call) else ([], [])
    values = [_setting(part, depth + 1) for part in (*plain, *(key.value for key in named))]
    match kind, values, [key.arg for key in named]:
        case _, [], _:
            return Contrast(kind)
        case "treatment", [str() | float() as base], [] | ["base"]:
            return Contrast(kind, base)
        case "treatment", [float(), float(base)], [] | ["base"] | ["n", "base"]:
            return Contrast(kind, base, by_position=True)
        case "sum" | "helmert" | "poly", [float()], [] | ["n"]:
            # R wants the number of levels, which the data gives here.
            return Contrast(kind)
    raise FormulaError(
        f"the settings of {name} are not understood. Write it alone, or name a reference level, "
        'as in contr.treatment("wood").'
    )
