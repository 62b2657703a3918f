"""Many sets of coefficients and random effects, and the draws of N that go with each."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmix import _batches
from jaxmix._arguments import tails
from jaxmix._likelihood import latent, visits
from jaxmix._likelihood.binding import Binding
from jaxmix._likelihood.engine import Weights
from jaxmix._likelihood.latent import Animals
from jaxmix._likelihood.surface import Pure
from jaxmix._results.estimate import with_means

_R = TypeVar("_R")

# Draws of N are kept for the next question if there are no more than this.
_KEPT = 20_000_000


class Ensemble:
    """`pure` is the likelihood, on bounds that hold for all the sets."""

    def __init__(
        self,
        binding: Binding,
        pure: Pure,
        bound: int | None,
        thetas: Float[np.ndarray, "set coef"],
        draws: Float[np.ndarray, "set draw"],
        seed: int,
    ) -> None:
        self.binding, self.pure, self.bound = binding, pure, bound
        self.thetas, self.draws, self.seed = thetas, draws, seed
        self._kept: list[tuple[np.ndarray, Animals]] = []

    def __len__(self) -> int:
        return len(self.thetas)

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k != "_latent"} | {"_kept": []}

    def picks(self, count: int) -> Int[np.ndarray, " set"]:
        """At most so many sets, evenly spaced."""
        count = min(count, len(self))
        return np.arange(count) * len(self) // count

    def only(self, picks: Int[np.ndarray, " set"]) -> "Ensemble":
        """Some of the sets."""
        sets = self.thetas[picks], self.draws[picks]
        return Ensemble(self.binding, self.pure, self.bound, *sets, self.seed)

    def eta(self, number: int) -> dict[str, np.ndarray]:
        """One set's predictors."""
        return self.binding.coefficients.linear(self.thetas[number], self.draws[number])

    def etas(self, numbers: Int[np.ndarray, " set"]) -> dict[str, np.ndarray]:
        """Some sets' predictors, along a first axis."""
        return self.binding.coefficients.stacked(self.thetas[numbers], self.draws[numbers])

    @functools.cached_property
    def _latent(self) -> latent.Latent:
        return latent.Latent(self.binding, self.pure, self.bound)

    @property
    def size(self) -> int:
        """How many sets are worked on at once."""
        return latent.batch(self.binding, 1)

    def in_batches(self, function: Callable[[np.ndarray], _R]) -> Iterator[tuple[np.ndarray, _R]]:
        """The sets' numbers, so many at a time, with a function of them."""
        first, *rest = (np.array(x) for x in _batches.spans(len(self), self.size))
        # The first batch goes alone, so that nothing is compiled twice.
        for some in ([first], rest):
            yield from zip(some, _batches.in_threads(function, some), strict=True)

    def batches(self) -> Iterator[tuple[Int[np.ndarray, " set"], Animals]]:
        """The sets' numbers, with one draw of N for each."""
        if self._kept:
            yield from self._kept
            return
        small, found = len(self) * len(self.binding.populations) <= _KEPT, []
        for batch in self.in_batches(self._animals):
            found += [batch] if small else []
            yield batch
        self._kept = found

    def _animals(self, numbers: np.ndarray) -> Animals:
        if self.binding.model.abundance is None:
            return Animals(np.array([self._unseen_too(i)[None] for i in numbers]), None)
        own = _batches.filled(numbers, self.size)
        found = self._latent(self.etas(own), self.seed, own)
        return jax.tree.map(lambda x: x[: len(numbers)], found)  # type: ignore[no-any-return]

    def _unseen_too(self, number: int) -> Float[np.ndarray, " population"]:
        """Each animal seen has a geometric number that were not: Horvitz & Thompson's moments."""
        binding, random = self.binding, np.random.default_rng([self.seed, number])
        given = binding.given(self.thetas[number], self.draws[number])
        chance = visits.chance_by_row(given, self.thetas[number])[binding.used]
        seen = binding.tally.total[binding.used]
        animals = seen + random.negative_binomial(seen, np.maximum(chance, 1e-9))
        owner = binding.populations.of_row[binding.used]
        return np.where(binding.known, np.bincount(owner, animals, len(binding.known)), np.nan)

    def animals(self, chosen: Any, exposed: bool = False) -> Float[np.ndarray, "set population"]:
        """The draws of some populations."""
        parts = [x[int(exposed)][:, 0, chosen].astype(np.float32) for _, x in self.batches()]  # type: ignore[index]
        return np.concatenate(parts)

    def sums(self, weights: Weights, exposed: bool = False) -> Float[np.ndarray, "set sum"]:
        """Weighted sums over the populations."""
        rows = sparse.csr_array(weights)
        parts = (x[int(exposed)][:, 0] for _, x in self.batches())  # type: ignore[index]
        return np.concatenate([(rows @ x.T).T for x in parts])


def described(draws: Float[np.ndarray, "set item"], level: float) -> dict[str, np.ndarray]:
    """The `estimate`, `se`, `lower` and `upper` of each item: its mean, SD and central interval."""
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper = np.quantile(draws, tails(level), axis=0)
        mean, sd = draws.mean(axis=0, dtype=float), draws.std(axis=0, ddof=1, dtype=float)
    return {"estimate": mean, "se": sd, "lower": lower, "upper": upper}


def totals_table(sums: np.ndarray, sites: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns of `by_period`, from draws of totals that are each over so many sites."""
    found = described(sums, level)
    return with_means(sites, {"total": found.pop("estimate"), **found})


def sites_table(draws: Float[np.ndarray, "set population"], level: float) -> dict[str, np.ndarray]:
    """The `mean`, `sd`, `mode`, `lower`, `upper` and `occurrence` of each population."""
    table = {"mean": draws.mean(axis=0, dtype=float), "sd": draws.std(axis=0, ddof=1, dtype=float)}
    table |= {name: x.astype(float) for name, x in latent.described(draws, level).items()}
    return table | {"occurrence": np.minimum(draws, 1).mean(axis=0, dtype=float)}
