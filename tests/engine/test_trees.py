"""The tree methods against dense matrices built from their definitions."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline.predict.joint import joint_store
from hpipe.pipeline.predict.normals import Request
from hpipe.readers.targets import read_bare_targets
from hpipe.store.store import Store
from tests import oracle, tree_oracle
from tests.examples import CHEN_STEIN, MODEL, SEPARATORS, TURNED_SUM, cloudy
from tests.tree_oracle import implied, with_targets


def check(model, method, sites, values, targets, sphere=False):
    obs = hpipe.prepare((sites, values), geometry="sphere" if sphere else None, method=method)
    points, places = (oracle.on_sphere(x) if sphere else x for x in (sites, targets))
    dense = oracle.dense(model, points, values, implied(obs._store, model.kernel, points))
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-6)
    kriged = hpipe.krige(model, obs, targets).compute()
    for replicate in range(obs.n_replicates):
        seen, cross = dense.seen[replicate], np.zeros((len(sites), len(targets)))
        cross[seen], prior = with_targets(
            obs._store, model.kernel, points[seen], places, model.nugget
        )
        mean, spread = dense.posterior(
            cross, prior, oracle.regressors(model.mean, places), replicate
        )
        found = kriged.isel(replicate=replicate, missing_dims="ignore")
        assert_allclose(found.prediction, mean, atol=1e-6 * np.abs(mean).max(), rtol=0)
        assert_allclose(found.sd**2, np.diag(spread), rtol=1e-6)
    return obs


@pytest.mark.parametrize("method", [SEPARATORS, CHEN_STEIN], ids=repr)
class TestAgainstDense:
    @pytest.mark.parametrize("dimensions", [1, 2, 3])
    def test_plane(self, method, dimensions, rng):
        model, sites = hpipe.Model(hpipe.Exponential(1.3, 0.2), 0.05), cloudy(rng, 500, dimensions)
        obs = check(
            model,
            method,
            sites,
            oracle.draw(model, sites, rng),
            rng.uniform(-0.1, 1.1, (60, dimensions)),
        )
        assert len(obs._store.manifest.outline.buckets) == 4

    @pytest.mark.parametrize(("mean", "nugget"), [(1.0, 0.0), ("constant", 1e-4), ("linear", 0.2)])
    def test_means_and_nuggets(self, method, mean, nugget, rng):
        model, sites = hpipe.Model(TURNED_SUM, nugget, mean), cloudy(rng, 400)
        check(model, method, sites, oracle.draw(model, sites, rng, 2), rng.random((40, 2)))

    def test_sphere(self, method, rng):
        model, sites = (
            hpipe.Model(hpipe.Matern(1, 3000, 0.7), 0.05),
            rng.uniform([0, -90], [300, 90], (450, 2)),
        )
        values = oracle.draw(model, oracle.on_sphere(sites), rng)
        check(model, method, sites, values, rng.uniform([0, -90], [360, 90], (50, 2)), sphere=True)

    def test_replicates_with_their_own_gaps_and_repeated_sites(self, method, rng):
        sites = cloudy(rng, 350)
        sites = np.vstack([sites, sites[:60], sites[:10]])
        values = oracle.draw(MODEL, sites, rng, 4)
        values[sites[:, 0] < 0.4, 1] = values[::3, 2:] = np.nan
        obs = check(MODEL, method, sites, values, rng.random((30, 2)))
        assert (obs.n_sites, len(obs._store.manifest.groups)) == (420, 3)


def test_a_grid_shares_factors_between_translates(rng):
    sites = np.stack(np.meshgrid(0.3 + np.arange(127) / 47, np.arange(11) / 47), axis=-1).reshape(
        -1, 2
    )
    model = hpipe.Model(hpipe.Exponential(1, 0.1), 0.05)
    obs = check(
        model, hpipe.Separators(1, 64), sites, oracle.draw(model, sites, rng), rng.random((40, 2))
    )
    nodes = obs._store.part(0).read().tree.nodes
    assert (nodes["twin"] != np.arange(len(nodes))).any()


@given(
    n=st.integers(1, 260),
    width=st.floats(0.2, 4),
    cap=st.integers(1, 40),
    power=st.floats(1, 3),
    seed=st.integers(0, 99),
)
def test_any_separators_on_clustered_sites(n, width, cap, power, seed):
    rng = np.random.default_rng(seed)
    model, sites = hpipe.Model(hpipe.Exponential(1, 0.1), 0.1), rng.random((n, 2)) ** power
    check(
        model,
        hpipe.Separators(width, cap, subtree=64),
        sites,
        3 + oracle.draw(model, sites, rng),
        rng.random((5, 2)),
    )


@pytest.fixture
def unit_normals(monkeypatch):
    """Make draw 0 use no noise, and each later draw one unit vector: draws become a factor."""
    offsets = {}

    def normals(self, stream, part, replicates, count):
        first = offsets.setdefault((stream, part), 1 + 400 * len(offsets))
        assert count <= 400
        return 1.0 * (first + np.arange(count)[:, None] == np.array(self.draws))

    monkeypatch.setattr(Request, "normals", normals)


@pytest.mark.parametrize("method", ["exact", SEPARATORS, CHEN_STEIN], ids=repr)
@pytest.mark.parametrize("conditional", [False, True])
def test_the_covariance_of_draws(method, conditional, rng, unit_normals):
    model, sites, targets = (
        hpipe.Model(hpipe.Exponential(1.3, 0.2), 0.05),
        cloudy(rng, 200),
        rng.random((180, 2)),
    )
    values = oracle.draw(model, sites, rng)
    obs = hpipe.prepare((sites, values), method=method) if conditional else None
    draws = (
        hpipe.simulate(model, targets, given=obs, draws=3300, method=method)
        .compute(scheduler="sync")
        .values
    )
    factor = draws[1:] - draws[0]

    store = joint_store(
        model, read_bare_targets(targets, None, None, []), obs and obs._store, method, False
    )
    k = implied(store, model.kernel, np.vstack([sites, targets]) if conditional else targets)
    mean = np.zeros(len(targets))
    if conditional:
        dense = oracle.dense(model, sites, values, k[:200, :200])
        mean, k = dense.posterior(k[:200, 200:], k[200:, 200:], np.ones((180, 1)))
    assert_allclose(draws[0], mean, atol=1e-6, rtol=0)
    assert_allclose(factor.T @ factor, k, atol=1e-6 * k.max(), rtol=0)


def test_chen_stein_follows_the_paper(rng):
    sites = rng.random((2100, 2)) * [2, 1]
    node, depth = (
        tree_oracle.read_plan(hpipe.prepare((sites, sites[:, 0]), method="chen-stein")._store),
        0,
    )
    assert (node.axis, (sites[:, 0] < node.cut).sum()) == (0, 1050)
    assert [len(np.unique(axis)) for axis in node.own.T] == [15, 8]
    while node.children:
        node, depth = node.children[0], depth + 1
    assert (depth, len(node.own)) == (4, 131)


def test_chen_stein_draws_keep_the_model_of_the_observations(rng, unit_normals):
    sites, targets = rng.random((200, 2)), rng.random((150, 2)) / 2
    obs = hpipe.prepare((sites, oracle.draw(MODEL, sites, rng)), method=CHEN_STEIN)
    centre = hpipe.simulate(MODEL, targets, given=obs).compute(scheduler="sync")[0]
    assert_allclose(centre, hpipe.krige(MODEL, obs, targets).prediction, atol=1e-6)


def test_leaves_whose_sites_all_went_to_separators(rng):
    model, sites = hpipe.Model(hpipe.Exponential(1.3, 0.2), 0.05), rng.random((500, 2))
    obs = check(
        model, hpipe.Separators(24, 500), sites, oracle.draw(model, sites, rng), sites[:30] + 0.01
    )
    nodes = obs._store.part(0).read().tree.nodes
    assert ((nodes["n_own"] == 0) & (nodes["n_given"] > 0)).any()


def test_far_given_points_are_left_out_at_little_loss(rng):
    """The log-determinant's excess is twice the expected loss of log-likelihood."""
    model, sites = hpipe.Model(hpipe.Matern(1, 0.2, 1.5), 1e-4, 0.0), rng.random((3000, 2))
    tree, exact = (
        hpipe.prepare((sites, np.zeros(3000)), method=how) for how in ("balanced", "exact")
    )
    plan = tree._store.part(0).read().tree
    assert (plan.n_used < plan.nodes["n_given"]).sum() > 5
    assert 0 < hpipe.loglik(model, exact) - hpipe.loglik(model, tree) < 3000 * 5e-4


def test_halos_bring_kriging_beside_a_cut_near_to_dense_algebra(rng):
    model, sites = hpipe.Model(hpipe.Matern(1, 0.3, 2.5), 1e-6, 0.0), rng.random((1500, 2))
    values = oracle.draw(model, sites, rng)
    obs = hpipe.prepare((sites, values), method=hpipe.Separators(1.5, 512, subtree=400))
    axis, cut = obs._store.manifest.outline.split(0)
    targets = rng.random((200, 2))
    targets[:, axis] = cut + rng.normal(0, 0.005, 200)
    cross, prior = (
        oracle.covariance(model.kernel, sites, targets),
        oracle.covariance(model.kernel, targets),
    )
    mean, spread = oracle.dense(model, sites, values).posterior(cross, prior, np.zeros((200, 0)))
    with_halos = hpipe.krige(model, obs, targets).prediction.values
    manifest = obs._store.manifest
    bare = dataclasses.replace(manifest, header=dataclasses.replace(manifest.header, halo=0))
    without = hpipe.krige(model, hpipe.Observations(Store(obs._store.place, bare)), targets)
    errors = [
        np.std((found - mean) / np.sqrt(np.diag(spread)))
        for found in (with_halos, without.prediction.values)
    ]
    assert errors[0] < errors[1] / 2
