"""The methods that promise a tolerance, against dense algebra."""

import tracemalloc

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe.engine.kernel.translation import covariance_of
from hpipe.model.geometry import Geometry
from hpipe.queries.algebra.sites import bound_kernel, site_tree
from hpipe.queries.algebra.sparse import METHODS
from tests import oracle

KERNELS = {
    "wendland 0": lambda r: hpipe.Wendland(1.3, r, 0),
    "wendland 2": lambda r: hpipe.Wendland(40.0, r, 2),
    "spherical": lambda r: hpipe.Spherical(0.02, r),
    "gaussian": lambda r: hpipe.SquaredExponential(1.3, r / 3),
    "powered": lambda r: hpipe.PoweredExponential(1.3, r / 3, 0.7),
    "rational": lambda r: hpipe.RationalQuadratic(1.3, r / 4, 1.5),
    "matern": lambda r: hpipe.Matern(1.3, r / 3, 1.5),
    "sum": lambda r: hpipe.Wendland(1.0, r, 1) + hpipe.Exponential(0.5, r / 8),
}


def check(predictor, tol, mean, spread, targets):
    """`spread` is the field's posterior covariance at the targets."""
    found, variance = predictor.predict(targets)
    assert_allclose(found, mean, atol=tol, rtol=0)
    assert_allclose(variance, np.diag(spread) + predictor.model.nugget, atol=tol, rtol=0)
    for shift in (0, 1):
        others = np.roll(np.arange(len(targets)), shift)
        between = predictor.covariance(targets, targets[others])
        assert_allclose(between, spread[np.arange(len(targets)), others], atol=tol, rtol=0)


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from([1, 2, 3, "sphere"]),
    st.sampled_from([None, 0.03, 1e-4]),
    st.integers(-8, 0),
    st.sampled_from([0.5, "constant", "linear"]),
    st.sampled_from([1, 9, 150, 700]),
    st.sampled_from([1.0, 0.02]),
    st.integers(0, 99),
)
def test_every_method_keeps_to_the_tolerance(name, space, clump, digits, mean, n, noise, seed):
    rng, d, tol = np.random.default_rng(seed), 2 if space == "sphere" else space, 10.0**digits
    sites = rng.random((n + 20, d))
    sites = (
        sites
        if clump is None
        else rng.choice(sites[:12], n + 20) + rng.normal(0, clump, sites.shape)
    )
    near = sites[:10] + rng.normal(0, 0.003, (10, d))
    sites, targets = (
        sites[:n],
        np.vstack([sites[n:], sites[:5], near, rng.uniform(-0.5, 1.5, (10, d))]),
    )
    length = rng.uniform(1, 4) * 700 ** (-1 / d)
    if space == "sphere":
        sites, targets = ((x.clip(0, 1) - 0.5) * [360, 180] for x in (sites, targets))
        length *= 20_000
    points, places = (oracle.on_sphere(x) if space == "sphere" else x for x in (sites, targets))
    kernel = KERNELS[name](length)
    model = hpipe.Model(kernel, noise * kernel.terms[0].variance, mean if n > 9 else 0.5)
    values = oracle.draw(model, points, rng)
    obs = hpipe.prepare((sites, values), geometry="sphere" if space == "sphere" else "plane")
    expected = oracle.dense(model, points, values).posterior(
        oracle.covariance(kernel, points, places),
        oracle.covariance(kernel, places),
        oracle.regressors(model.mean, places),
    )
    for method in METHODS:
        check(hpipe.point_predictor(model, obs, tol=tol, method=method), tol, *expected, targets)


@pytest.mark.parametrize("method", METHODS)
def test_covariates_errors_repeats_replicates_and_no_nugget(method, rng):
    kernel = hpipe.Wendland(1.0, (0.2, 0.05), 1, angle=30.0) + hpipe.Spherical(0.4, (0.02, 0.1))
    model, sites = hpipe.Model(kernel, 0.0), rng.random((900, 2))
    sites[:50], error = sites[50:100], np.r_[np.full(100, 0.3), np.zeros(800)]
    heights, values, targets = rng.random((900, 1)), rng.normal(5, 1, (900, 3)), rng.random((30, 3))
    options = {"covariates": heights, "error": error, "method": hpipe.Separators(subtree=200)}
    predictor = hpipe.point_predictor(
        model, hpipe.prepare((sites, values), **options), tol=1e-6, method=method
    )
    dense, places = (
        oracle.dense(model, sites, values, covariates=heights, error=error),
        targets[:, :2],
    )
    blocks = oracle.covariance(kernel, sites, places), oracle.covariance(kernel, places)
    x = oracle.regressors("constant", places, targets[:, 2:])
    means, spreads = zip(*(dense.posterior(*blocks, x, r) for r in range(3)), strict=True)
    check(predictor, 1e-6, np.column_stack(means), spreads[0], targets)


def waves(points):
    return np.column_stack([np.sin(3 * points[:, 0]), points[:, 1] ** 2])


@pytest.mark.parametrize("method", [*METHODS, "tree"])
def test_local_plus_global_models(method, rng):
    sites, inducing = rng.random((600, 2)), rng.random((12, 2))
    sites[0], targets = sites[1], np.vstack([rng.random((20, 2)), sites[:6], sites[5:6]])
    local, smooth = hpipe.Wendland(0.5, 0.08), hpipe.Matern(2.0, (0.4, 0.7), 1.5)
    model = hpipe.Model(local + hpipe.FIC(smooth, inducing) + hpipe.Basis(waves, 3.0), 0.1)
    every = np.vstack([sites, targets])
    k = oracle.covariance(local, every) + oracle.fic(smooth, inducing, every)
    k += 3 * waves(every) @ waves(every).T
    values = rng.standard_normal(600)
    obs, dense = hpipe.prepare((sites, values)), oracle.dense(model, sites, values, k[:600, :600])
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-9)
    expected = dense.posterior(k[:600, 600:], k[600:, 600:], np.ones((27, 1)))
    check(hpipe.point_predictor(model, obs, tol=1e-7, method=method), 1e-7, *expected, targets)


def test_the_inverse_is_never_dense(rng):
    n, model = 12_000, hpipe.Model(hpipe.Wendland(1.0, 0.012), 1.0)
    obs = hpipe.prepare((rng.random((n, 2)), rng.standard_normal(n)), method="fast")
    hpipe.point_predictor(model, hpipe.prepare((rng.random((20, 2)), rng.random(20))))
    tracemalloc.start()
    predictor = hpipe.point_predictor(model, obs, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert predictor.method == "hybrid-dense" and "within 0.001" in repr(predictor)
    assert peak < 8 * n**2 / 10


def test_an_inverse_that_is_too_full_is_refused(rng, monkeypatch):
    monkeypatch.setattr("hpipe.queries.build.MOST_AROUND", 400)
    obs = hpipe.prepare((rng.random((5000, 2)), rng.standard_normal(5000)), method="fast")
    model = hpipe.Model(hpipe.Matern(1.0, 0.3, 1.5), 0.1)
    with pytest.raises(hpipe.HpipeError, match=r'not sparse enough.*method="tree"'):
        hpipe.point_predictor(model, obs, tol=1e-4, method="product-tree")
    with pytest.warns(hpipe.HpipeWarning, match="does not promise tol"):
        assert hpipe.point_predictor(model, obs, tol=1e-4).method == "tree"


@numba.njit
def _bounds(out, kernel, spots, tree):
    bound_kernel(out, kernel, spots, tree, 0)


def _gaussian(delta):
    return np.exp(-(delta**2))


#: The kernel, the power of the product metric δ, and the lower and upper bound as functions of δ.
TABLE_1 = [
    (hpipe.PoweredExponential(1.0, 1.0, 2.0), 2, _gaussian, _gaussian),
    (hpipe.PoweredExponential(1.0, 1.0, 1.3), 1.3, *[lambda x: np.exp(-(x**1.3))] * 2),
    (hpipe.Wendland(1.0, 1.0, 0), 1, lambda x: max(1 - x, 0), lambda x: max(1 - x / 2, 0) ** 2),
    (
        hpipe.RationalQuadratic(1.0, 1.0, 2.0),
        2,
        lambda x: (1 + x**2 / 4 + x**4 / 64) ** -2,
        lambda x: (1 + x**2 / 4) ** -2,
    ),
    (
        hpipe.Matern(1.0, 1.0, 1.5),
        1,
        lambda x: (1 + 3**0.5 * x) * np.exp(-(3**0.5) * x),
        lambda x: (1 + 3**0.5 * x + 0.75 * x**2) * np.exp(-(3**0.5) * x),
    ),
]


@pytest.mark.parametrize(("kernel", "power", "lower", "upper"), TABLE_1)
def test_the_bounds_hold_and_are_within_those_of_table_1(kernel, power, lower, upper, rng):
    tabled = covariance_of(kernel, Geometry(False, ("x",)), np.zeros(1))
    for _ in range(50):
        sites, spots, out = (
            rng.uniform(0, 0.3, (8, 1)),
            rng.normal(0, 0.5, (1, 2)),
            np.zeros((1, 4)),
        )
        _bounds(out, tabled, spots, site_tree(sites)[0])
        least, most = out[0, :2] * out[0, 2:]
        weights = np.outer(*oracle.covariance(kernel, spots.T, sites))
        delta = np.linalg.norm(spots[0] - (sites.min() + sites.max()) / 2, power)
        radius = np.linalg.norm([np.ptp(sites) / 2] * 2, power)
        chain = [lower(delta + radius), least, weights.min(), weights.max(), most]
        assert (np.diff([*chain, upper(max(delta - radius, 0))]) > -1e-12).all()
