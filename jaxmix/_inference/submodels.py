"""A model's submodels, each as the coefficients of the whole model that it holds at zero."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxmix._errors import JaxmixError, ModelError, listing, silenced, suggestion
from jaxmix._formulas import Formula, parse_formula
from jaxmix._formulas.submodels import subsets, written
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.coefficients import Predictor
from jaxmix._parts import Model, Part

MOST_SUBMODELS = 50_000
_ROLES = ("abundance", "detection", "dynamics")


class Submodel(NamedTuple):
    """A model, and the positions of the whole model's coefficients that it lacks."""

    model: Model
    dropped: frozenset[int]


def submodels(binding: Binding, kept: Mapping[str, set[str]]) -> list[Submodel]:
    """All those that respect marginality and have each group's `kept` terms."""
    model, predictors = binding.model, binding.coefficients.predictors
    always = {name: kept.get(name, set()) | _baseline(p) for name, p in predictors.items()}
    roles = [role for role in _ROLES if getattr(model, role) is not None]
    choices = [_term_sets(getattr(model, role), always) for role in roles]
    if (count := math.prod(len(x) for part in choices for x in part)) > MOST_SUBMODELS:
        raise ModelError(
            f"This model has {count:,} submodels or more, and a search is limited to "
            f"{MOST_SUBMODELS:,}. Drop some terms, or name those that every model needs in `keep`."
        )
    variants = [_variants(getattr(model, role), x) for role, x in zip(roles, choices, strict=True)]
    dropped = functools.cache(functools.partial(_dropped, binding))
    models = (
        dataclasses.replace(model, **dict(zip(roles, parts, strict=True)))
        for parts in itertools.product(*variants)
    )
    return [
        Submodel(each, frozenset().union(*(dropped(g.name, g.formula) for g in each._groups())))
        for each in models
    ]


def kept_terms(bindings: Sequence[Binding], keep: Any) -> dict[str, set[str]]:
    """The terms that a user's `keep` names in each group. Not every model need have the group."""
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise ModelError(
            f"keep takes terms, as in ['elev', 'detection[date]'], but it is {keep!r}."
        )
    terms: dict[str, dict[frozenset[str], str]] = {}
    for binding in bindings:
        for name, p in binding.coefficients.predictors.items():
            if p.group.terms is None:
                terms.setdefault(name, {}).update(_by_factors(p.design.formula))
    kept: dict[str, set[str]] = {name: set() for name in terms}
    for asked in names:
        group, _, inner = asked.partition("[")
        named = group in terms and inner.endswith("]")
        try:
            wanted = _by_factors(parse_formula(f"~ 0 + {inner[:-1] if named else asked}")).keys()
        except JaxmixError:
            wanted = {}.keys()
        homes = [x for x in ([group] if named else terms) if wanted and wanted <= terms[x].keys()]
        if not homes:
            known = [f"{name}[{x}]" for name in terms for x in terms[name].values() if x != "1"]
            raise ModelError(
                f"keep names {asked!r}, which is no term of this model. {suggestion(asked, known)}"
            )
        for name in homes:
            kept[name].update(terms[name][factors] for factors in wanted)
    return kept


def _by_factors(formula: Formula) -> dict[frozenset[str], str]:
    """The terms by what they multiply, since a:b is b:a."""
    return {
        frozenset(formula.factors[i].label for i in product): term
        for term, product in zip(formula.terms, formula.products, strict=True)
    }


def _baseline(predictor: Predictor) -> set[str]:
    """The intercept, or else the first term of factors alone, which then takes its place."""
    formula = predictor.design.formula
    spans = [coding[2] for coding in predictor.design.state["codings"]]
    terms = zip(formula.terms, formula.products, strict=True)
    return set([term for term, product in terms if all(spans[i] for i in product)][:1])


def _term_sets(part: Part, kept: Mapping[str, set[str]]) -> list[list[tuple[str, ...]]]:
    """The choices of terms for each of a part's formulas."""
    leaves, structure = jax.tree.flatten(part)
    choices = []
    for i, leaf in enumerate(leaves):
        # The groups that a formula drives are those that change with it.
        marked: Any = jax.tree.unflatten(structure, [*leaves[:i], "~ 0 + `?`", *leaves[i + 1 :]])
        names = [group.name for group in marked._groups() if "`?`" in group.formula]
        formula = parse_formula(leaf)
        always = {x for name in names for x in kept[name]} if names else formula.terms
        choices.append(subsets(formula, always, MOST_SUBMODELS))
    return choices


def _variants(part: Part, choices: list[list[tuple[str, ...]]]) -> list[Any]:
    """The part with each choice of terms that its options allow."""
    (leaves, structure), found = jax.tree.flatten(part), []
    texts = [
        [whole.text if terms == whole.terms else written(whole, terms) for terms in sets]
        for whole, sets in zip(map(parse_formula, leaves), choices, strict=True)
    ]
    for formulas in itertools.product(*texts):
        variant = jax.tree.unflatten(structure, formulas)
        try:
            for piece in variant._pieces():
                piece._check_formulas()
        except JaxmixError:
            continue
        found.append(variant)
    return found


def _dropped(binding: Binding, group: str, text: str) -> frozenset[int]:
    p = binding.coefficients.predictors[group]
    if text == p.group.formula:
        return frozenset()
    formula, whole = parse_formula(text), p.design.formula
    with silenced():
        names = formula.learn(p.values, len(p.used), p.used, p.describe)[0].names
    missing = listing([repr(term) for term in whole.terms if term not in formula.terms])
    if len(formula.offsets) != len(whole.offsets):
        raise ModelError(
            f"Without its terms in the lines' length, the {group} formula {whole.text!r} would "
            "gain that length as an offset. Name one of them in `keep`, or leave them all out."
        )
    if not set(names) <= set(p.design.names):
        raise ModelError(
            f"Without {missing}, the {group} formula {whole.text!r} codes its factors in another "
            "way. Name such a term in `keep`, or add the lower-order terms that the formula lacks."
        )
    return frozenset(p.span.start + i for i, name in enumerate(p.design.names) if name not in names)
