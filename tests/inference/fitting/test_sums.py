"""A sum of kernels finds its best fit with no start values."""

import warnings

import numpy as np
import pytest

import hpipe
from hpipe import Exponential, Matern, Model, SquaredExponential
from tests import oracle


def observed(kernel, seed, n=150, **options):
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    return hpipe.prepare((sites, oracle.draw(Model(kernel, 0.01), sites, rng, 2)), **options)


def top(kernel, obs, **options):
    with warnings.catch_warnings(action="ignore", category=hpipe.HpipeWarning):
        return hpipe.fit(Model(kernel), obs, **options).loglik


@pytest.mark.parametrize("seed", range(3))
def test_either_order_reaches_the_top_beside_the_truth(seed):
    rough, smooth = [(0.03, 0.3), (0.5, 0.04), (1.0, 0.15)][seed]
    truth = Exponential(1.0, rough) + SquaredExponential(1.0, smooth)
    obs = observed(truth, seed)
    best = top(Exponential() + SquaredExponential(), obs, start=Model(truth, 0.01))
    assert top(Exponential() + SquaredExponential(), obs) > best - 0.05
    assert top(SquaredExponential() + Exponential(), obs) > best - 0.05


@pytest.mark.parametrize(("n", "method"), [(120, "exact"), (1200, "fast")])
def test_a_larger_sum_does_not_end_below_one_that_it_contains(n, method):
    obs = observed(Matern(1.0, 0.2, 1.5), 3, n, method=method)
    a, b = Matern(nu=1.5), Exponential()
    alone, pair = max(top(a, obs), top(b, obs)), top(b + a, obs)
    assert pair > alone - 0.05
    if method == "exact":
        assert top(b + a + a, obs) > pair - 0.05


def test_terms_that_are_given_in_part_or_whole():
    truth = Exponential(1.0, 0.5) + SquaredExponential(0.5, 0.05)
    obs = observed(truth, 4)
    floor = hpipe.loglik(Model(truth, 0.01), obs)
    assert top(Exponential(1.0, 0.5) + SquaredExponential(), obs) > floor
    assert top(Exponential(range=0.5) + SquaredExponential(0.5), obs) > floor


@pytest.mark.slow
def test_a_thin_term_is_found_across_the_direction_of_a_stronger_one():
    truth = Matern(1.0, (0.12, 0.05), 1.5, angle=20) + Exponential(0.5, (3.0, 0.1), angle=-50)
    obs = observed(truth, 5, 400)
    kernel = Matern(nu=1.5, anisotropic=True) + Exponential(anisotropic=True)
    assert top(kernel, obs) > top(kernel, obs, start=Model(truth, 0.01)) - 0.05
