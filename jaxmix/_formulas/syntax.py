"""Read one variable of a formula, such as `I(x^2)`, into a syntax tree.

Python's own parser would get R's precedence, dotted names and keywords wrong. The tree is made of
Python's nodes all the same, so that `ast.unparse` spells labels as formulaic does. It is never
compiled.
"""

import ast
import math

from jaxmix._errors import FormulaError
from jaxmix._formulas.limits import MAX_COLUMNS, MAX_DEPTH
from jaxmix._formulas.tokens import NAME, Token, Tokens, unexpected

CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "np.e": math.e}
METHODS = ("mean", "std", "median", "min", "max")
TOO_DEEP = f"it nests more than {MAX_DEPTH} brackets or operations."

_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_NOT, _COMPARE, _RANGE, _SIGN, _POWER = 3, 4, 8, 9, 10
_INFIX: dict[str, tuple[int, ast.operator | ast.cmpop | None]] = {
    "|": (1, ast.BitOr()),
    "&": (2, ast.BitAnd()),
    "==": (_COMPARE, ast.Eq()),
    "!=": (_COMPARE, ast.NotEq()),
    "<": (_COMPARE, ast.Lt()),
    "<=": (_COMPARE, ast.LtE()),
    ">": (_COMPARE, ast.Gt()),
    ">=": (_COMPARE, ast.GtE()),
    "in": (_COMPARE, ast.In()),
    "+": (5, ast.Add()),
    "-": (5, ast.Sub()),
    "*": (6, ast.Mult()),
    "/": (6, ast.Div()),
    "%": (6, ast.Mod()),
    "//": (6, ast.FloorDiv()),
    "%%": (7, ast.Mod()),
    "%/%": (7, ast.FloorDiv()),
    "%in%": (7, ast.In()),
    ":": (_RANGE, None),
    "^": (_POWER, ast.Pow()),
    "**": (_POWER, ast.Pow()),
}
_PREFIX: dict[str, tuple[int, ast.unaryop]] = {
    "!": (_NOT, ast.Invert()),
    "~": (_SIGN, ast.Invert()),
    "-": (_SIGN, ast.USub()),
    "+": (_SIGN, ast.UAdd()),
}


def read_variable(tokens: Tokens) -> ast.expr:
    """Read a column name or a call from the front of the tokens."""
    if tokens.peek(1) != ("symbol", "(") and tokens.peek().text in CONSTANTS:
        # A constant is no use as a term, so a bare `pi` can only mean a column.
        return _column(tokens.take().text)
    return _operand(tokens, 0)


def _expression(tokens: Tokens, floor: int, depth: int) -> ast.expr:
    """Read on until an operator that binds no tighter than `floor`."""
    if depth > MAX_DEPTH:
        raise FormulaError(TOO_DEEP)
    left: ast.expr
    if tokens.peek().kind == "symbol" and tokens.peek().text in _PREFIX:
        strength, sign = _PREFIX[tokens.take().text]
        left = ast.UnaryOp(sign, _expression(tokens, strength, depth + 1))
    else:
        left = _operand(tokens, depth)
    previous = None
    while tokens.peek().kind in ("symbol", "name") and tokens.peek().text in _INFIX:
        strength, operator = _INFIX[tokens.peek().text]
        if strength <= floor:
            break
        if strength == previous == _COMPARE:
            raise FormulaError("comparisons cannot be chained. Write 0 < x & x < 1.")
        tokens.take()
        # Powers group from the right.
        right = _expression(tokens, strength - (strength == _POWER), depth + 1)
        if operator is None:
            left = _range(left, right)
        elif isinstance(operator, ast.cmpop):
            left = ast.Compare(left, [operator], [right])
        else:
            left = ast.BinOp(left, operator, right)
        previous = strength
    return left


def _operand(tokens: Tokens, depth: int) -> ast.expr:
    token = tokens.take()
    node: ast.expr
    if token.kind == "number":
        node = _number(token.text.removesuffix("L"))
    elif token.kind == "text":
        node = ast.Constant(token.text[1:-1])
    elif token.kind == "quoted":
        node = _column(token.text)
    elif token.kind == "name" and tokens.skip("("):
        owner, _, method = token.text.rpartition(".")
        function: ast.expr = ast.Name(token.text)
        if method in METHODS and owner not in ("", "np"):
            function = ast.Attribute(_name(owner), method)
        node = ast.Call(function, *_arguments(tokens, ")", depth))
    elif token.kind == "name":
        node = _name(token.text)
    elif token.text == "(":
        node = _expression(tokens, 0, depth + 1)
        if not tokens.skip(")"):
            raise unexpected(tokens.peek())
    elif token.text == "[":
        items, named = _arguments(tokens, "]", depth)
        if named:
            raise unexpected(Token("symbol", "="))
        node = ast.List(items)
    else:
        raise unexpected(token)
    if tokens.peek().kind == "name" and tokens.peek().text.startswith("."):
        method = tokens.take().text[1:]
        if method not in METHODS or not tokens.skip("("):
            raise _attribute(f".{method}")
        node = ast.Call(ast.Attribute(node, method), *_arguments(tokens, ")", depth))
    return node


def _arguments(tokens: Tokens, closer: str, depth: int) -> tuple[list[ast.expr], list[ast.keyword]]:
    plain: list[ast.expr] = []
    named: list[ast.keyword] = []
    while not tokens.skip(closer):
        if (plain or named) and not tokens.skip(","):
            raise unexpected(tokens.peek())
        if tokens.peek().kind == "name" and tokens.peek(1) == ("symbol", "="):
            name, _ = tokens.take(), tokens.take()
            named.append(ast.keyword(name.text, _expression(tokens, 0, depth + 1)))
        else:
            plain.append(_expression(tokens, 0, depth + 1))
    return plain, named


def _number(text: str) -> ast.Constant:
    if not math.isfinite(float(text)) or len(text) > 100:
        raise FormulaError("one of its numbers is too large.")
    return ast.Constant(int(text) if text.isdigit() else float(text))


def _range(first: ast.expr, last: ast.expr) -> ast.Slice:
    """R's `1:3`."""
    match first, last:
        case ast.Constant(int(start)), ast.Constant(int(stop)) if abs(stop - start) < MAX_COLUMNS:
            return ast.Slice(first, last)
    raise FormulaError(
        f"inside a call, ':' gives a range of at most {MAX_COLUMNS:,} whole numbers, as in "
        "levels=1:3. To multiply there, use '*'."
    )


def _name(text: str) -> ast.expr:
    if text in _TRUTH:
        return ast.Constant(_TRUTH[text])
    if text not in CONSTANTS and _looks_like_code(text):
        raise _attribute(text)
    return ast.Name(text)


def _column(name: str) -> ast.Name:
    """A column, in backticks only where it would otherwise be read as something else."""
    special = name in CONSTANTS or name in _TRUTH or name == "." or _looks_like_code(name)
    return ast.Name(name if NAME.fullmatch(name) and not special else f"`{name}`")


def _looks_like_code(name: str) -> bool:
    return name.startswith(("np.", "__")) or ".__" in name


def _attribute(text: str) -> FormulaError:
    return FormulaError(
        f"{text!r} is not allowed, as a formula cannot run code or read attributes. "
        "If it is the name of a column, put it in backticks."
    )
