"""A detection part with the meaning of its cells, for visits that are laid out in any shape."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmix._likelihood.binding import Binding
from jaxmix._parts import Detection, Predictors, Records
from jaxmix._parts.detection import Marks, Thinning


class Observer(eqx.Module):
    """A part sees one axis of rows. Here the rows have the shape of `records.total`."""

    detection: Detection
    marks: Marks
    groups: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, binding: Binding) -> "Observer":
        detection = binding.model.detection
        groups = tuple(group.name for group in detection._groups())
        return cls(detection._without_formulas(), binding.tally.marks, groups)

    def _flat(self, eta: Predictors, records: Records) -> tuple[Any, Any]:
        rank, size = records.total.ndim, records.total.size
        own = {name: eta[name] for name in self.groups}
        return jax.tree.map(lambda x: jnp.reshape(x, (*x.shape[:-rank], size)), (own, records))

    def thinning(self, eta: Predictors, records: Records, surveyed: Any) -> Thinning:
        """The part's `_thinning`, summed over the visits, which are the first axis."""
        found = self.detection._thinning(*self._flat(eta, records), self.marks)
        return Thinning(
            *(jnp.where(surveyed, x.reshape(surveyed.shape), 0).sum(axis=0) for x in found)
        )

    def log_emission(
        self, eta: Predictors, records: Records, surveyed: Any, n: Float[Array, "... n"]
    ) -> Float[Array, "visit ... n"]:
        """Each visit's log P(counts | N). Below the visit's total it is finite but meaningless."""
        n = jnp.maximum(n[None], records.total[..., None])
        rows = n.reshape(-1, n.shape[-1])
        found = self.detection._log_emission(*self._flat(eta, records), self.marks, rows)
        return jnp.where(surveyed[..., None], found.reshape(n.shape), 0)
