"""Expand a formula into its terms, by formulaic's algebra.

formulaic sees only a skeleton such as `v0 * (v1 + v2)`, so none of the user's text reaches it.
"""

import ast
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from jaxmix._errors import FormulaError
from jaxmix._formulas.expressions import Column, Expression, check
from jaxmix._formulas.limits import MAX_DEPTH, MAX_ORDER, MAX_PRODUCTS, MAX_TERMS
from jaxmix._formulas.syntax import TOO_DEEP, read_variable
from jaxmix._formulas.tokens import END, Tokens, unexpected

_PARSER = DefaultFormulaParser()
_OPERATORS = _PARSER.operator_resolver.operator_table  # type: ignore[attr-defined]
# R binds %in% tighter than * and looser than :, where formulaic ranks it with *.
_OPERATORS["in"][0].precedence = _OPERATORS["*"][0].precedence + 1
_JOINS = ("+", "-", "*", "/", ":", "%in%")


@dataclass(frozen=True)
class Variable:
    """One of the things that a term multiplies: a column or a call."""

    label: str
    expression: Expression
    is_offset: bool

    @property
    def name(self) -> str:
        """The label as it appears in the names of coefficients."""
        return self.expression.name if isinstance(self.expression, Column) else self.label


def read_terms(text: str) -> tuple[list[tuple[Variable, ...]], list[Variable]]:
    """The terms, by degree and then as written, and the offsets. The intercept is `()`."""
    skeleton, variables = _skeleton(_right_side(Tokens(text)))
    try:
        expanded = _expand(_PARSER.get_ast(skeleton), variables)
    except FormulaicError:
        raise FormulaError("its operators are not in an order that has a meaning.") from None
    keys = [tuple(f.expr for f in term.factors if f.expr != "1") for term in expanded]
    terms: dict[frozenset[str], tuple[Variable, ...]] = {}
    for key in sorted(keys, key=len):
        terms.setdefault(frozenset(key), tuple(variables[name] for name in key))
    offsets = {name: variable for name, variable in variables.items() if variable.is_offset}
    for name, offset in offsets.items():
        alone = terms.pop(frozenset([name]), None)
        if alone is None or any(name in key for key in terms):
            raise FormulaError(
                f"{offset.label} has no coefficient, so it cannot be part of an interaction or "
                "be taken away. Add it with '+', with any arithmetic inside the brackets."
            )
    return list(terms.values()), list(offsets.values())


def _right_side(tokens: Tokens) -> Tokens:
    depth, tildes = 0, []
    for position, token in enumerate(tokens.rest):
        depth += (token == ("symbol", "(")) - (token == ("symbol", ")"))
        if token == ("symbol", "~") and not depth:
            tildes.append(position)
    if len(tildes) > 1:
        raise FormulaError(
            "it has more than one '~'. Give each part of the model its own formula: unmarked's "
            "'~ a ~ b' is '~ a' for detection and '~ b' for abundance."
        )
    if tildes and tildes[0]:
        raise FormulaError(
            "it has a left-hand side, but the counts are always the response. "
            "Write only the '~' and what follows it."
        )
    tokens.skip("~")
    if tokens.peek() == END:
        raise FormulaError("it is empty. Write '~ 1' for an intercept alone.")
    return tokens


def _skeleton(tokens: Tokens) -> tuple[str, dict[str, Variable]]:
    """Check the order of the tokens, and swap each variable for a placeholder."""
    parts: list[str] = []
    names: dict[str, str] = {}
    variables: dict[str, Variable] = {}
    depth, complete = 0, False
    while not (complete and not depth and tokens.peek() == END):
        kind, text = token = tokens.peek()
        symbol = text if kind == "symbol" else None
        previous = parts[-1] if parts else "+"
        if not complete and kind in ("name", "quoted"):
            variable = _variable(tokens)
            parts.append(names.setdefault(variable.label, f"v{len(names)}"))
            variables[parts[-1]], complete = variable, True
            continue
        tokens.take()
        if not complete and kind == "number":
            _check_intercept(text, previous, tokens.peek().text, depth)
            complete = True
        elif not complete and symbol == "(":
            depth += 1
            if depth > MAX_DEPTH:
                raise FormulaError(TOO_DEEP)
        elif not complete and symbol in ("+", "-") and previous in ("+", "-", "("):
            pass
        elif complete and symbol == ")" and depth:
            depth -= 1
        elif complete and symbol in _JOINS:
            complete = False
        elif complete and symbol in ("^", "**"):
            if previous.startswith("**"):
                raise FormulaError("a power of a power only works inside I().")
            power = tokens.take().text
            if not (power.isascii() and power.isdigit() and 0 < float(power) < 1e9):
                raise FormulaError(
                    f"outside I(), {symbol!r} gives interactions up to a whole order, as in "
                    "(a + b)^2. For a power of a variable, write I(x^0.5)."
                )
            text = f"** {int(float(power))}"
        elif symbol in ("==", "!=", "<", "<=", ">", ">=", "&", "!", "%%"):
            raise FormulaError(f"{symbol!r} only works inside a call, as in I(x > 0).")
        else:
            raise unexpected(token)
        parts.append(text)
    return " ".join(parts), variables


def _variable(tokens: Tokens) -> Variable:
    if tokens.peek() == ("name", "."):
        raise FormulaError("'.' for all the columns is not supported. Name each covariate.")
    is_offset = tokens.peek() == ("name", "offset") and tokens.peek(1) == ("symbol", "(")
    node = read_variable(tokens)
    expression = check(node)
    label = ast.unparse(node)
    if isinstance(expression, float) and not is_offset:
        raise FormulaError(f"{label} uses no column of the data.")
    return Variable(label, expression, is_offset)


def _check_intercept(number: str, before: str, after: str, depth: int) -> None:
    if number not in ("0", "1"):
        raise FormulaError(
            f"the number {number} is not a term. Write arithmetic inside I(), as in I(x / 1000), "
            "and put a column name that starts with a digit in backticks."
        )
    removes = number == "0" or before == "-"
    if removes and (depth or before not in ("+", "-") or after not in ("+", "-", "")):
        raise FormulaError(
            "to drop the intercept, write '0 +' or '- 1' outside all brackets and interactions."
        )


def _expand(root: Any, variables: dict[str, Variable]) -> Any:
    """Work out the terms from the leaves up, checking the cost of each step before taking it."""
    budget = MAX_PRODUCTS
    too_many = FormulaError(f"it expands to too many terms; the limit is {MAX_TERMS}.")

    def combine(operator: Any, *sides: Any) -> Any:
        nonlocal budget
        multiplies = operator.symbol not in "+-"
        if multiplies:
            if not all(sides):
                raise FormulaError(f"one side of {operator.symbol!r} is left with no terms.")
            budget -= len(sides[0]) * len(sides[1])
        if budget < 0:
            raise too_many
        terms = operator.to_terms(*sides)
        if len(terms) > MAX_TERMS:
            raise too_many
        if multiplies and max(term.degree for term in terms) > MAX_ORDER:
            raise FormulaError(f"an interaction can have at most {MAX_ORDER} variables.")
        return terms

    # A long sum is a deep tree, so this is a loop rather than a recursion.
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    results: dict[int, Any] = {}
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            results[id(node)] = node.to_terms()
            continue
        sides = [results[id(side)] for side in node.args]
        if node.operator.symbol == "**":
            terms = sides[0]
            for _ in range(min(_order(node, terms, variables), MAX_ORDER + 1) - 1):
                terms = combine(_OPERATORS[":"][0], terms, sides[0])
        else:
            terms = combine(node.operator, *sides)
        if node.operator.symbol == "in":
            # In R, `b %in% a` is the interaction alone; formulaic adds `a`.
            terms = terms - sides[1]
        results[id(node)] = terms
    return results[id(root)]


def _order(node: Any, base: Any, variables: dict[str, Variable]) -> int:
    """The exponent of a power, which must change the meaning of its base."""
    exponent = node.args[1]
    if len(base) == 1:
        labels = [variables[f.expr].label for f in next(iter(base)).factors if f.expr != "1"]
        plain, product = ":".join(labels) or "1", " * ".join(labels) or "1"
        if len(labels) > 1:
            product = f"({product})"
        raise FormulaError(
            f"outside I(), {product}^{exponent.token} means plain {plain}, because '^' and '**' "
            f"only cross terms with each other. For the power, write I({product}^{exponent.token})."
        )
    return int(exponent.token)
