"""The formulas within a formula that respect marginality."""

import ast
from collections import Counter
from collections.abc import Collection

from jaxmix._formulas.expressions import Call, Expression
from jaxmix._formulas.formula import Formula
from jaxmix._formulas.functions import FUNCTIONS, OPERATORS

_TIMES, _OVER = OPERATORS[ast.Mult], OPERATORS[ast.Div]
_POWERS = [OPERATORS[ast.Pow], FUNCTIONS["np.power"]]
# A change of origin or of unit leaves a variable's rank as it is.
_SAME_RANK = [FUNCTIONS[name] for name in ("I", "scale", "center")]


def _powers(expression: Expression) -> Counter[str]:
    """An expression as a product of whole powers: I(x ** 2 * z) has x twice and z once."""
    if isinstance(expression, float):
        return Counter()
    if isinstance(expression, Call):
        function, first, last = expression.function, expression.inputs[0], expression.inputs[-1]
        if function in _SAME_RANK or (function == _OVER and isinstance(last, float)):
            return _powers(first)
        if function == FUNCTIONS["np.square"]:
            return _powers(first) + _powers(first)
        if function == _TIMES:
            return _powers(first) + _powers(last)
        if function in _POWERS and isinstance(last, float) and last >= 1 and last.is_integer():
            return Counter({base: power * int(last) for base, power in _powers(first).items()})
    return Counter([repr(expression)])


def needs(formula: Formula) -> dict[str, set[str]]:
    """For each term, the terms of lower order that the formula has too."""
    factors = [_powers(factor.expression) for factor in formula.factors]
    powers = {
        term: sum((factors[i] for i in product), Counter[str]())
        for term, product in zip(formula.terms, formula.products, strict=True)
    }
    return {term: {x for x, lower in powers.items() if lower < own} for term, own in powers.items()}


def subsets(formula: Formula, kept: Collection[str], most: int) -> list[tuple[str, ...]]:
    """Every set of terms that has all that its terms need, or some more than `most` of them."""
    below = needs(formula)
    always = {x for term in {"1", *kept} & set(below) for x in (term, *below[term])}
    found = [always]
    for term in sorted(below, key=lambda term: len(below[term])):
        if term not in always and len(found) <= most:
            found += [terms | {term} for terms in found if below[term] <= terms]
    return [tuple(term for term in formula.terms if term in terms) for terms in found]


def written(formula: Formula, terms: tuple[str, ...]) -> str:
    """The formula with only these terms, and all its offsets and random terms."""
    parts = [term for term in terms if term != "1"] + [x.label for x in formula.offsets]
    parts += [x.text for x in formula.random]
    return "~ " + " + ".join((parts or ["1"]) if "1" in terms else ["0", *parts])
