"""The benchmarks reach into the package, so a change to it can break them unseen."""

import pytest
import surveys

import jaxmix as jm
from bench import kernels, operations


def test_the_pass_that_is_timed_gives_the_likelihood_and_its_operations_are_counted():
    fit = surveys.fitted()[0]
    call, ledger = kernels._pass(fit.model, fit.data, fit.coef), operations.Ledger()
    with ledger.open():
        value = call()[0]
    assert value == pytest.approx(jm.loglik(fit.model, fit.data, fit.coef))
    assert sum(ledger.counts()) > 0
