"""Replicates with their own gaps, and branches of the outline as single tasks."""

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpipe
from hpipe.engine import problem
from hpipe.pipeline.solvers.branches import branches_of
from tests import oracle, tree_oracle
from tests.examples import MODEL, SEPARATORS, cloudy


def check(model, sites, values, method=SEPARATORS, **options):
    obs = hpipe.prepare((sites, values), method=method, **options)
    k = tree_oracle.implied(obs._store, model.kernel, sites)
    dense = oracle.dense(model, sites, values, k, error=options.get("error", 0.0))
    for reml in (False, True):
        assert hpipe.loglik(model, obs, reml=reml) == pytest.approx(dense.loglik(reml), rel=1e-6)
    # The gradient's passes share nothing.
    assert hpipe.loglik(model, obs) == pytest.approx(hpipe.loglik(model, obs, True)[0], rel=1e-9)


@pytest.fixture
def shared(monkeypatch):
    """How many patterns each shared factorization served."""
    counts, change_at_root = [], problem.change_at_root

    def counted(tree, work, missing, *rest):
        change = change_at_root(tree, work, missing, *rest)
        counts.append(len(missing))
        return change

    monkeypatch.setattr(problem, "change_at_root", counted)
    return counts


@pytest.mark.parametrize(("mean", "nugget"), [("linear", 0.05), (1.0, 1e-6), ("constant", 0.0)])
def test_scattered_gaps_share_one_factorization(mean, nugget, shared, rng):
    model, sites = hpipe.Model(MODEL.kernel, nugget, mean), cloudy(rng, 600)
    values = oracle.draw(model, sites, rng, 8)
    values[:, :6][rng.random((600, 6)) < 0.015] = np.nan
    values[sites[:, 0] < 0.45, 5] = np.nan
    check(model, sites, values, hpipe.Separators(2, 24, subtree=300))
    assert set(shared) == ({6} if nugget else set())


@settings(max_examples=8)
@given(seed=st.integers(0, 99), share=st.floats(0, 0.06), repeats=st.integers(0, 30))
def test_any_gaps_with_errors_and_repeats(seed, share, repeats):
    rng = np.random.default_rng(seed)
    sites = cloudy(rng, 300)
    sites = np.vstack([sites, sites[:repeats]])
    values = oracle.draw(MODEL, sites, rng, 6)
    values[:, 1:][rng.random((len(sites), 5)) < share] = np.nan
    check(MODEL, sites, values, error=rng.random(len(sites)) / 3)


def test_a_grid_under_clouds(rng):
    sites = np.stack(np.meshgrid(np.arange(63), np.arange(11)), axis=-1).reshape(-1, 2) / 30
    values = oracle.draw(MODEL, sites, rng, 5)
    values[sites[:, 0] > 0.6, 0] = values[sites[:, 0] < 1.5, 1] = np.nan
    values[:, 2:][rng.random((len(sites), 3)) < 0.01] = np.nan
    check(MODEL, sites, values, hpipe.Separators(1, 64))


def test_branches_cover_the_buckets_and_change_no_answer(rng):
    sites = rng.random((1500, 2))
    obs = hpipe.prepare((sites, rng.random(1500)), method=hpipe.Separators(2, 24, subtree=100))
    outline, values = obs._store.manifest.outline, set()
    for workers in (1, 2, 3, 64):
        branches = branches_of(obs._store.manifest, workers)
        assert len(branches) >= min(workers, len(outline.buckets))
        assert all(len(branches & {one, *outline.above([one])}) == 1 for one in outline.buckets)
        with dask.config.set(num_workers=workers):
            values.add(hpipe.loglik(MODEL, obs))
    assert len(values) == 1
