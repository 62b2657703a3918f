"""One bound model in all the processes of a cluster."""

import dataclasses

from jaxmix._hardware import cluster, layout, settings
from jaxmix._likelihood.binding import Binding


def require_same(binding: Binding) -> None:
    """Processes that pooled their work on different data would agree on a wrong answer."""
    tally, coefficients = binding.tally, binding.coefficients
    cells = tally.layout.cell_of, tally.layout.marks
    cluster.require_same(
        model=binding.model,
        counts=(tally.total, tally.counts, tally.used, binding.populations.of_row, *cells),
        covariates=(
            coefficients.names,
            [[p.values[x] for x in sorted(p.values)] for p in coefficients.predictors.values()],
            [x.loadings.level for x in coefficients.effects],
        ),
        precision=settings.single(),
        device=layout.wide(),
    )


def in_common(binding: Binding) -> Binding:
    """The binding in the first process's coordinates, so that a `theta` means the same to all.

    With a balanced factor, among others, it is rounding that chooses the axes.
    """
    if cluster.place()[1] == 1:
        return binding
    require_same(binding)
    basis = cluster.of_first("basis", binding.coefficients.transform)
    return dataclasses.replace(binding, coefficients=binding.coefficients.in_basis(basis))
