"""A model's submodels, each as the coefficients of the whole model that it holds at zero."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import pandas as pd

from jaxmix._errors import JaxmixError, ModelError, listing, silenced, suggestion
from jaxmix._formulas import parse_formula
from jaxmix._formulas.submodels import subsets, written
from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Model, Part

MOST_SUBMODELS = 50_000
_ROLES = ("abundance", "detection", "dynamics")


class Submodel(NamedTuple):
    """A model, and the positions of the whole model's coefficients that it lacks."""

    model: Model
    dropped: frozenset[int]


def submodels(binding: Binding, keep: Collection[str]) -> list[Submodel]:
    """All those that respect marginality and have the terms in `keep`."""
    model, kept = binding.model, _kept(binding, keep)
    roles = [role for role in _ROLES if getattr(model, role) is not None]
    choices = [_formulas(getattr(model, role), kept) for role in roles]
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


def _kept(binding: Binding, keep: Collection[str]) -> dict[str, set[str]]:
    """The terms that each group always has."""
    predictors = binding.coefficients.predictors
    kept: dict[str, set[str]] = {name: set() for name in predictors}
    terms = {name: p.design.formula.terms for name, p in predictors.items()}
    for asked in keep:
        group, _, inner = str(asked).partition("[")
        named = group in predictors and inner.endswith("]")
        wanted = parse_formula(f"~ 0 + {inner[:-1] if named else asked}").terms
        homes = [
            x for x in ([group] if named else terms) if wanted and set(wanted) <= set(terms[x])
        ]
        if not homes:
            known = [f"{name}[{x}]" for name in terms for x in terms[name] if x != "1"]
            raise ModelError(
                f"keep names {asked!r}, which is no term of this model. {suggestion(asked, known)}"
            )
        for name in homes:
            kept[name].update(wanted)
    for name, p in predictors.items():
        formula = p.design.formula
        # Without an intercept, the first factor takes its place.
        if "1" not in formula.terms:
            factors = (
                x
                for x in formula.terms
                if isinstance(p.values.get(x), pd.Categorical) or x.startswith(("C(", "factor("))
            )
            kept[name].update(itertools.islice(factors, 1))
    return kept


def _formulas(part: Part, kept: dict[str, set[str]]) -> list[list[str]]:
    """The choices for each of a part's formulas."""
    leaves, structure = jax.tree.flatten(part)
    choices = []
    for i, leaf in enumerate(leaves):
        # The groups that a formula drives are those that change with it.
        marked: Any = jax.tree.unflatten(structure, [*leaves[:i], "~ 0 + `?`", *leaves[i + 1 :]])
        names = [group.name for group in marked._groups() if "`?`" in group.formula]
        formula = parse_formula(leaf)
        found = subsets(formula, {x for name in names for x in kept[name]}, MOST_SUBMODELS)
        whole = [leaf if terms == formula.terms else written(formula, terms) for terms in found]
        choices.append(whole if names else [leaf])
    return choices


def _variants(part: Part, choices: list[list[str]]) -> list[Any]:
    """The part with each choice of formulas that its options allow."""
    structure, found = jax.tree.structure(part), []
    for formulas in itertools.product(*choices):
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
    same_offsets = [x.label for x in formula.offsets] == [x.label for x in whole.offsets]
    if not (same_offsets and set(names) <= set(p.design.names)):
        missing = listing([repr(term) for term in whole.terms if term not in formula.terms])
        raise ModelError(
            f"Without {missing}, the {group} formula {whole.text!r} changes its meaning. Name "
            "such a term in `keep`, or give the formula an intercept."
        )
    return frozenset(p.span.start + i for i, name in enumerate(p.design.names) if name not in names)
