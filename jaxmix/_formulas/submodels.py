"""The formulas within a formula that respect marginality."""

import re
from collections import Counter
from collections.abc import Collection

from jaxmix._formulas.formula import Formula

_POWER = re.compile(r"(?P<base>.+) \*\* (?P<power>[1-9]\d*)")


def _is_whole(text: str) -> bool:
    """Whether text is one operand: it has no space outside brackets and backticks."""
    text = re.sub(r"`[^`]*`", "x", text)
    while (shorter := re.sub(r"\([^()]*\)", "x", text)) != text:
        text = shorter
    return " " not in text


def _as_power(label: str) -> tuple[str, int]:
    """A variable as a power of its base: I(x ** 2) and I(x * x) are ("x", 2)."""
    if not label.startswith("I("):
        return label, 1
    base, power = label[2:-1], 1
    if (found := _POWER.fullmatch(base)) and _is_whole(found["base"]):
        base, power = found["base"], int(found["power"])
    elif len(set(same := base.split(" * "))) == 1 and _is_whole(same[0]):
        base, power = same[0], len(same)
    return (base[1:-1] if base.startswith("(") and _is_whole(base) else base), power


def needs(formula: Formula) -> dict[str, set[str]]:
    """For each term, the terms of lower order that the formula has too."""
    powers: dict[str, Counter[str]] = {}
    for term, product in zip(formula.terms, formula.products, strict=True):
        powers[term] = Counter()
        for base, power in (_as_power(formula.factors[i].label) for i in product):
            powers[term][base] += power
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
    """The formula with only these terms, and all its offsets."""
    parts = [term for term in terms if term != "1"] + [x.label for x in formula.offsets]
    return "~ " + " + ".join((parts or ["1"]) if "1" in terms else ["0", *parts])
