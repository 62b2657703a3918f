"""A step of the dynamics, with its first two derivatives in the step's linear predictors.

With D the forward difference along N', E[f(N')] has the derivative E[Df(N')] in the Poisson mean,
and N E[Df(N')], with one animal set aside, in survival. So each derivative is the step's own map
applied to a difference, times a factor that autodiff finds from the model's formula alone. No
matrix is ever differentiated. On a lattice, each order's map has its difference built in.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmix._kernels.curvature import jets
from jaxmix._kernels.lattice import Lattice
from jaxmix._kernels.transitions import Branch, Map, Stack, maps, maps_on

# From a step's linear predictors and the grid of N to the step's branches.
Law = Callable[[Float[Array, "input #site 1"], Float[Array, "1 n"]], tuple[Branch, ...]]
_ByN = Float[Array, "site n"]


class _Term(NamedTuple):
    """One term of the step's Taylor series about the current predictors."""

    branch: int
    aside: int  # its order in survival
    order: int  # its whole order, which is how often the function is differenced


def _terms(branches: tuple[Branch, ...], order: int) -> list[_Term]:
    return [
        _Term(i, aside, whole)
        for i, branch in enumerate(branches)
        for aside in range(1 if branch.logit_survival is None else order + 1)
        for whole in range(aside, order + 1)
    ]


class Retreat(NamedTuple):
    """What the backward pass finds in one step. Fields beyond the order asked for are None."""

    stack: Stack  # each N's weight and its tangents, before the step
    scores: Float[Array, "site input"] | None
    bends: Float[Array, "site input input"] | None
    ahead: Float[Array, "site coef input"] | None


class Step:
    """A step at given predictors. `order` is the highest derivative that will be asked of it."""

    def __init__(
        self,
        law: Law,
        inputs: Float[Array, "input #site"],
        width: int,
        order: int,
        dense: bool = True,
        lattice: Lattice | None = None,
    ) -> None:
        n = jnp.asarray(np.arange(width) if lattice is None else lattice.n, inputs.dtype)[None]
        self._order, self._whole = order, lattice is None
        self._branches = branches = law(inputs[..., None], n)
        self._maps: list[tuple[Map, ...]] = [
            maps(x, width, dense, order) if lattice is None else maps_on(lattice, x, order)
            for x in branches
        ]
        # The term of order zero has derivatives only through a branch's weight.
        self._terms = [
            term
            for term in _terms(branches, order)
            if order and (term.order or branches[term.branch].weight is not None)
        ]

        def factors(at: Array) -> list[Array]:
            moved = law(at[..., None], n)
            return [
                _factor(term, moved[term.branch], branches[term.branch], n) for term in self._terms
            ]

        slopes: tuple[list[Array], list[Array]] = (
            jets(factors, inputs, order) if order else ([], [])
        )
        self._first, self._second = slopes

    def _weighted(self, branch: int, stack: Stack) -> Stack:
        weight = self._branches[branch].weight
        return stack if weight is None else stack * weight[..., None]

    def push(self, before: _ByN) -> tuple[_ByN, Float[Array, "site input n"] | None]:
        """The distribution after the step and, at second order, its derivatives."""
        jobs = [
            (_Term(i, 0, 0), self._weighted(i, before[:, None])) for i in range(len(self._maps))
        ]
        if self._order == 2:
            jobs += [
                (term, before[:, None] * first.swapaxes(0, 1))
                for term, first in zip(self._terms, self._first, strict=True)
                if term.order <= 1
            ]
        pushed = self._run(jobs, lambda chosen, stack: chosen.push(stack))
        count = len(self._maps)
        slopes = [
            _difference_back(stack) if term.order and self._whole else stack
            for (term, _), stack in zip(jobs[count:], pushed[count:], strict=True)
        ]
        return _total(pushed[:count])[:, 0], _total(slopes) if slopes else None

    def carry(self, stack: Stack) -> Stack:
        """Each of some measures on N, after the step."""
        return _total([own[0].push(self._weighted(i, stack)) for i, own in enumerate(self._maps)])

    def pull(self, after: Stack, before: _ByN) -> tuple[Stack, Array | None, Array | None]:
        """The expectation of each function of N', given N.

        For the first function, there follow that expectation's derivatives (site, input, n), and
        its second derivatives averaged over `before` (site, input, input), as the order allows.
        """
        differences = [after[:, :1]]
        for _ in range(self._order):
            differences.append(_difference(differences[-1]) if self._whole else after[:, :1])
        count = len(self._maps)
        jobs = [(_Term(i, 0, 0), after) for i in range(count)]
        jobs += [(term, differences[term.order]) for term in self._terms]
        pulled = self._run(jobs, lambda chosen, stack: chosen.pull(stack))
        expected = _total([self._weighted(i, pulled[i]) for i in range(count)])
        if not self._order:
            return expected, None, None
        parts = zip(self._terms, self._first, pulled[count:], strict=True)
        slopes = _total([first.swapaxes(0, 1) * x for term, first, x in parts if term.order <= 1])
        if self._order == 1:
            return expected, slopes, None
        bends = [
            second * (before * x[:, 0])[None, None]
            for second, x in zip(self._second, pulled[count:], strict=True)
        ]
        return expected, slopes, _total(bends).sum(axis=-1).transpose(2, 0, 1)

    def retreat(
        self, after: Stack, amounts: Array | None, before: _ByN, pushed_slopes: Array | None
    ) -> Retreat:
        """`pull`, given the `amounts` by which tangents move the inputs, and what `push` found."""
        stack, slopes, bends = self.pull(after, before)
        if slopes is None:
            return Retreat(stack, None, None, None)
        scores = (slopes * before[:, None]).sum(axis=2)
        if amounts is None or pushed_slopes is None:
            return Retreat(stack, scores, None, None)
        ahead = inner(after[:, 1:], pushed_slopes)
        return Retreat(add_tangents(stack, amounts, slopes), scores, bends, ahead)

    def _run(self, jobs: list[tuple[_Term, Array]], apply: Callable) -> list[Array]:
        """Apply each job's map, with all the jobs that share a map in one matrix product."""
        done: dict[int, Stack] = {}
        keys = [(term.branch, term.aside if self._whole else term.order) for term, _ in jobs]
        for key in dict.fromkeys(keys):
            own = {i: stack for i, (_, stack) in enumerate(jobs) if keys[i] == key}
            result = apply(self._maps[key[0]][key[1]], jnp.concatenate(list(own.values()), axis=1))
            first = 0
            for i, stack in own.items():
                done[i], first = result[:, first : first + stack.shape[1]], first + stack.shape[1]
        return [done[i] for i in range(len(jobs))]


class Influx(NamedTuple):
    """A step with one input: the mean of some further arrivals, which is zero.

    They come after the step's own map, so their derivatives take differences and no products.
    """

    step: Step  # of order zero

    def push(self, before: _ByN) -> tuple[_ByN, Float[Array, "site 1 n"]]:
        pushed = self.step.push(before)[0]
        return pushed, _difference_back(pushed[:, None])

    def carry(self, stack: Stack) -> Stack:
        return self.step.carry(stack)

    def retreat(self, after: Stack, amounts: Array | None, pushed: _ByN) -> Retreat:
        pushed_slopes = _difference_back(pushed[:, None])
        sums, bends, ahead = inner(after, pushed_slopes), None, None
        if amounts is not None:
            slopes = _difference(after[:, :1])
            bends, ahead = inner(slopes, pushed_slopes), sums[:, 1:]
            after = add_tangents(after, amounts, slopes)
        return Retreat(self.step.pull(after, pushed)[0], sums[:, 0], bends, ahead)


def inner(left: Float[Array, "site a n"], right: Float[Array, "site b n"]) -> Array:
    """The inner products of each site's functions of N."""
    return (left[:, :, None] * right[:, None]).sum(axis=3)


def add_tangents(
    stack: Stack,
    amounts: Float[Array, "site stack source"],
    sources: Float[Array, "site source n"],
) -> Stack:
    """A stack with so much of each source added to each of its functions."""
    for i in range(sources.shape[1]):
        stack = stack + amounts[:, :, i, None] * sources[:, None, i]
    return stack


def _factor(term: _Term, moved: Branch, base: Branch, n: Array) -> Array:
    """What multiplies a term's map when the predictors move from `base` to `moved`."""
    factor = jnp.ones_like(n) if moved.weight is None else moved.weight * jnp.ones_like(n)
    if in_mean := term.order - term.aside:
        factor = (
            factor * (moved.arrivals(n) - base.arrivals(n)) ** in_mean / math.factorial(in_mean)
        )
    for k in range(term.aside):
        assert base.logit_survival is not None and moved.logit_survival is not None
        # Taking the change from the death rate keeps its digits as survival nears 1.
        change = jax.nn.sigmoid(-base.logit_survival) - jax.nn.sigmoid(-moved.logit_survival)
        factor = factor * change * (n - k) / (k + 1)
    return factor


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])


def _difference(stack: Stack) -> Stack:
    return jnp.pad(stack[..., 1:], [(0, 0), (0, 0), (0, 1)]) - stack


def _difference_back(stack: Stack) -> Stack:
    """The transpose of `_difference`."""
    return jnp.pad(stack[..., :-1], [(0, 0), (0, 0), (1, 0)]) - stack
