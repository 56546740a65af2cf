"""Tasks that take whole branches give what a task for each part does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from benchmarks.billion import enlarged, graphs_of
from hpipe.pipeline.solvers import branches
from hpipe.runtime import graph
from tests.examples import MODEL

COUNTS = hpipe.Model(hpipe.Matern(0.5, 0.2, 1.5), 0.01, family="poisson")
TARGETS = hpipe.grid(x=(0, 1, 0.1), y=(0, 1, 0.1))


def gradient(model, obs):
    value, slopes = hpipe.loglik(model, obs, gradient=True)
    return [value, *slopes.values()]


CALLS = {
    "gradient": lambda obs: gradient(MODEL, obs),
    "map": lambda obs: hpipe.krige(MODEL, obs, TARGETS).to_array(),
    "corner": lambda obs: hpipe.krige(MODEL, obs, np.array([[0.1, 0.1]])).to_array(),
    "leave-one-out": lambda obs: hpipe.cross_validate(MODEL, obs).to_array(),
    "folds": lambda obs: hpipe.cross_validate(MODEL, obs, blocks=0.2, folds=2).to_array(),
    "draws": lambda obs: hpipe.simulate(MODEL, TARGETS, given=obs, seed=0),
    "prior draws": lambda obs: hpipe.simulate(
        MODEL, obs, seed=0, method=obs._store.manifest.method
    ),
    "averages": lambda obs: hpipe.average(MODEL, obs, TARGETS, regions=IN_CORNER).to_array(),
    "predictor": lambda obs: hpipe.point_predictor(MODEL, obs, method="tree").predict([0.2, 0.7]),
    "family's gradient": lambda obs: gradient(COUNTS, obs),
    "family's map": lambda obs: hpipe.krige(COUNTS, obs, TARGETS).to_array(),
}
IN_CORNER = (TARGETS.x < 0.15) & (TARGETS.y < 0.15)


@pytest.fixture(scope="module")
def obs():
    rng = np.random.default_rng(0)
    source = rng.random((480, 2)), rng.poisson(3, 480)
    return hpipe.prepare(source, method=hpipe.Separators(2, 16, subtree=64))


@pytest.mark.parametrize(
    "name",
    [one if i < 4 else pytest.param(one, marks=pytest.mark.slow) for i, one in enumerate(CALLS)],
)
def test_branches_change_no_answer(name, obs, monkeypatch):
    expected = np.asarray(CALLS[name](obs))
    monkeypatch.setattr(branches, "_DEPTHS", (1, 1))
    monkeypatch.setattr(graph, "_MOST_TASKS", 3)
    assert len(branches.tasks_of(obs._store.manifest, graph.Graph())) == 3
    assert np.isfinite(expected).all()
    assert_allclose(CALLS[name](obs), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_the_tasks_stop_growing_with_the_sites(rng):
    source = rng.random((200, 2)), rng.poisson(3, 200)
    store = hpipe.prepare(source, method=hpipe.Separators(2, 16, subtree=64))._store
    for name, build in graphs_of(enlarged(store, 64 << 13)).items():
        assert len(build()) < 5000, name
