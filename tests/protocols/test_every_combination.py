"""Every abundance, with every detection, with every dynamics, against the twin."""

import pytest
from protocols import cases

import jaxmix as jm
from jaxmix._parts import Abundance, Detection, Dynamics


@pytest.mark.parametrize("dynamics", cases.DYNAMICS)
@pytest.mark.parametrize("detection", cases.DETECTIONS)
@pytest.mark.parametrize("abundance", cases.ABUNDANCES)
def test_the_likelihood_is_the_sum_over_every_abundance(abundance, detection, dynamics):
    # A closed sum is exact, so its twin goes far enough to lose nothing. An open one is cut where
    # its twin is, on the narrowest grid.
    bound = None if dynamics is None else 31
    survey = cases.Survey(detection, abundance, dynamics, shape=(6, 2, 2), log_mean=0.5, bound=31)
    with cases.uncompiled():
        found = survey.loglik(max_abundance=bound)
    # Both sides sum the same terms, so only rounding and the twin's quadrature set them apart.
    assert found == pytest.approx(survey.twin(bound or 120).loglik(survey.values), rel=1e-10)


def test_no_part_is_left_out():
    def exported(base):
        parts = {name: getattr(jm, name) for name in jm.__all__}
        return {name for name, x in parts.items() if isinstance(x, type) and issubclass(x, base)}

    assert exported(Abundance) == set(cases.ABUNDANCES)
    assert exported(Detection) == set(cases.DETECTIONS)
    assert exported(Dynamics) == set(cases.DYNAMICS) - {None} | {"Leslie"}  # only simulated
