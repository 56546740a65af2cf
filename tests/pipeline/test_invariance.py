"""Nothing but the sites, the values and the method decides a result."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline import blocks
from hpipe.pipeline.predict import kriging, simulation
from tests import oracle
from tests.examples import CHEN_STEIN, METHODS, MODEL, SEPARATORS, cloudy

RNG = np.random.default_rng(5)
SITES = np.round(cloudy(RNG, 700), 2)  # with ties and repeats
VALUES, TARGETS = oracle.draw(MODEL, SITES, RNG), RNG.random((900, 2))


def results(source, method, targets=TARGETS):
    obs = hpipe.prepare(source, method=method)
    kriged = hpipe.krige(MODEL, obs, targets).compute()
    drawn = [
        hpipe.simulate(MODEL, targets, given=one, method=method, draws=3, seed=7, noise=True).values
        for one in (None, obs)
    ]
    return hpipe.loglik(MODEL, obs), np.vstack([kriged.prediction, kriged.sd, *drawn])


def assert_same(one, other):
    assert one[0] == pytest.approx(other[0], rel=1e-12)
    assert_allclose(one[1], other[1], atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.slow
def test_row_order(method, rng):
    rows, order = rng.permutation(len(SITES)), rng.permutation(len(TARGETS))
    value, table = results((SITES, VALUES), method)
    assert_same(
        results((SITES[rows], VALUES[rows]), method, TARGETS[order]), (value, table[:, order])
    )


@pytest.mark.parametrize("method", [SEPARATORS, CHEN_STEIN], ids=repr)
@pytest.mark.slow
def test_chunks_tiles_and_batches(method, monkeypatch):
    expected = results((SITES, VALUES), method)
    for module, name in [
        (blocks, "BLOCK_NUMBERS"),
        (kriging, "_TILE_RESULTS"),
        (kriging, "BATCH_RESULTS"),
        (simulation, "_TASK_NUMBERS"),
        (simulation, "_TILE_NUMBERS"),
    ]:
        monkeypatch.setattr(module, name, 1)
    source = (da.from_array(SITES, (97, 1)), da.from_array(VALUES, 133))
    assert_same(results(source, method, da.from_array(TARGETS, 211)), expected)


@pytest.mark.slow
def test_schedulers_and_workers(tmp_path):
    with dask.config.set(scheduler="synchronous"):
        expected = results((SITES, VALUES), SEPARATORS)
    assert_same(results((SITES, VALUES), SEPARATORS), expected)
    xr.Dataset({"v": ("i", VALUES)}, {"x": ("i", SITES[:, 0]), "y": ("i", SITES[:, 1])}).chunk(
        100
    ).to_zarr(tmp_path / "in.zarr", consolidated=False)
    with hpipe.cluster(workers=2, memory="1GB") as client:
        assert_same(results(tmp_path / "in.zarr", SEPARATORS), expected)
        client.cluster.scale(1)
        assert_same(results((SITES, VALUES), SEPARATORS), expected)


def test_the_sample_that_steers_the_top_cuts_ignores_order_and_chunks(rng, monkeypatch):
    sites = rng.random((70_000, 2))
    plan = hpipe.prepare((sites, sites[:, 0]), method="fast")._store.manifest
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 50_000)
    other = hpipe.prepare((sites[::-1], sites[::-1, 0]), method="fast")._store.manifest
    assert (plan.splits, plan.costs) == (other.splits, other.costs)


@given(
    kind=st.sampled_from(
        ["strided", "fortran", "float32", "integer", "read-only", "big-endian", "list"]
    )
)
def test_memory_layout_and_type(kind):
    sites, values = np.round(SITES[:150] * 100), np.round(VALUES[:150] * 10)
    change = {
        "strided": lambda a: np.stack([a, a + 1], axis=-1)[..., 0],
        "fortran": np.asfortranarray,
        "float32": lambda a: a.astype(np.float32),
        "integer": lambda a: a.astype(np.int16),
        "read-only": lambda a: np.broadcast_to(a, a.shape),
        "big-endian": lambda a: a.astype(">f8"),
        "list": np.ndarray.tolist,
    }[kind]
    model = hpipe.Model(hpipe.Matern(100, 20, 1.5), 5)
    one, other = (
        hpipe.prepare(pair, method=SEPARATORS)
        for pair in [(sites, values), (change(sites), change(values))]
    )
    assert hpipe.loglik(model, one) == hpipe.loglik(model, other)
    assert_allclose(
        hpipe.krige(model, one, sites + 1).sd,
        hpipe.krige(model, other, change(sites + 1)).sd,
        rtol=1e-14,
    )


def test_more_draws_extend_fewer_and_seeds_differ():
    few, many, other = (
        hpipe.simulate(MODEL, TARGETS[:50], draws=n, seed=seed).values
        for n, seed in [(2, 1), (5, 1), (2, 2)]
    )
    assert_allclose(many[:2], few, atol=1e-12)
    assert np.abs(other - few).min() > 0
    unseeded = hpipe.simulate(MODEL, TARGETS[:50])
    assert_allclose(unseeded, hpipe.simulate(MODEL, TARGETS[:50], seed=unseeded.attrs["seed"]))
