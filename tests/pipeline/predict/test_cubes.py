"""Cloudy cubes: filling them, and the share of the tree that a few days need."""

import copy

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.engine import halos, problem, walks
from hpipe.pipeline.predict import buckets, filling, kriging, routing
from hpipe.pipeline.solvers import walk
from hpipe.runtime.spilling import LocalParcel
from hpipe.tree.tree import LEAF
from tests import oracle
from tests.examples import MODEL, SEPARATORS

IN_TIME = hpipe.Model(hpipe.Matern(1.3, (0.3, 0.3, 2.0), 0.8), 0.05)
AXES = {"coords": ["x", "y", "time"], "scales": {"x": 0.3, "y": 0.3, "time": 2.0}}


def cloudy_cube(rng, days=4, side=7):
    """A cube whose dimensions are in no usual order, and whose y falls."""
    time = pd.date_range("2024-03-01", periods=days)
    coords = {"x": np.arange(side + 1) / side, "time": time, "y": np.arange(side)[::-1] / side}
    values = rng.normal(size=(side + 1, days, side))
    values[rng.random(values.shape) < 0.4] = np.nan
    cube = xr.DataArray(values, coords, name="chl", attrs={"units": "mg", "sensor": "OLCI"})
    return cube.assign_coords(orbit=("time", np.arange(days) + 7))


@pytest.fixture
def visited(monkeypatch):
    """The parts that each visitor is run at, with their replicates."""
    seen, visit = [], walk.visit_part

    def spy(visitor, ref, one, below, above, number, *arguments):
        inner = arguments[1] if visitor is buckets._on_the_way else visitor
        seen.append((inner.__name__, number, one.replicates))
        return visit(visitor, ref, one, below, above, number, *arguments)

    monkeypatch.setattr(walk, "visit_part", spy)
    return lambda name: [(number, which) for step, number, which in seen if step == name]


def test_a_bare_fill_takes_each_day_alone(rng):
    cube, model = cloudy_cube(rng), hpipe.Model(MODEL.kernel, 0.05, 0.0)
    found = cube.hpipe.fill(model)
    assert found.filled.chunks and found.filled.dims == found.sd.dims == cube.dims
    assert found.filled.attrs == cube.attrs
    for name in cube.coords:
        assert_array_equal(found[name], cube[name])
    day, found = cube.isel(time=2).to_dataframe().reset_index(), found.isel(time=2).compute()
    sites, gaps = day[["x", "y"]].to_numpy(), day.chl.isna().to_numpy()
    k = oracle.covariance(model.kernel, sites) + 0.05 * np.eye(len(sites))
    weights = np.linalg.solve(k[np.ix_(~gaps, ~gaps)], k[np.ix_(~gaps, gaps)])
    filled, sd = found.filled.values.ravel(), found.sd.values.ravel()
    assert_allclose(filled[gaps], day.chl[~gaps] @ weights, atol=1e-9)
    assert_allclose(sd[gaps] ** 2, 1.35 - (weights * k[np.ix_(~gaps, gaps)]).sum(axis=0))
    assert_array_equal(filled[~gaps], day.chl[~gaps])
    assert not sd[~gaps].any()


@pytest.mark.parametrize("model, options", [(MODEL, {"replicates": "time"}), (IN_TIME, AXES)])
def test_only_the_gaps_within_are_kriged(model, options, rng, monkeypatch):
    cube, counts = cloudy_cube(rng, 4, 14), []
    sea, options = cube.x + cube.y > 0.5, options | {"method": SEPARATORS}
    obs = hpipe.prepare(cube, **options)
    kriged = hpipe.krige(model, obs, noise=True).compute()

    def counting(at, solution, points, *arguments):
        counts.append(len(points))
        return kriging.summarise_points(at, solution, points, *arguments)

    monkeypatch.setattr(filling, "summarise_points", counting)
    for found in (
        filling.fill(model, obs, within=sea),
        cube.hpipe.fill(model, within=sea, **options),
    ):
        counts.clear()
        found = found.compute()
        assert sum(counts) == (cube.isnull() & sea).sum()
        assert_allclose(found.filled, cube.fillna(kriged.prediction).where(sea), atol=1e-12)
        assert_allclose(found.sd, (kriged.sd * cube.isnull()).where(sea), atol=1e-12)


def test_fill_says_how_to_make_time_an_axis(rng):
    cube = cloudy_cube(rng)
    with pytest.raises(hpipe.HpipeError, match=r"coords=\['x', 'y', 'time'\]"):
        cube.hpipe.fill(IN_TIME)
    with pytest.raises(hpipe.HpipeError, match="make time an axis"):
        cube.hpipe.fill(MODEL, time=True)


def test_sites_with_no_mean_are_not_left_empty_in_silence(rng):
    cube = cloudy_cube(rng)
    cube[0, :, 0] = np.nan
    with pytest.warns(hpipe.HpipeWarning, match="no mean"):
        found = cube.hpipe.fill(MODEL, anomalies=True).compute()
    assert found.filled[0, :, 0].isnull().all()
    assert_array_equal(found.sd.isnull(), found.filled.isnull())


def test_replicates_that_share_gaps_may_lie_in_different_chunks(rng, monkeypatch, visited):
    cube = cloudy_cube(rng, 5)
    cube[:, 3] = 2 * cube[:, 0].values
    obs = hpipe.prepare(cube, replicates="time")
    whole = hpipe.krige(MODEL, obs).compute()
    monkeypatch.setattr(kriging, "_FEWEST_RESULTS", 1)
    lazy, before = hpipe.krige(MODEL, obs), len(visited("_estimated"))
    xr.testing.assert_allclose(lazy.isel(time=4).compute(), whole.isel(time=4))
    assert visited("_estimated")[before:] == [(0, (4,))]
    xr.testing.assert_allclose(lazy.compute(), whole)


@pytest.mark.parametrize("asked", ["a slice", "a forecast"])
def test_a_day_needs_only_its_own_subtrees(asked, rng, monkeypatch, visited):
    monkeypatch.setattr(routing, "_FEWEST_TARGETS", 1)
    cube = cloudy_cube(rng, 48, 6)
    obs = hpipe.prepare(cube, method=SEPARATORS, **AXES)
    if asked == "a slice":
        day = hpipe.krige(IN_TIME, obs).isel(time=[0]).compute()
    else:
        later = cube.isel(time=[-1]).assign_coords(time=[np.datetime64("2024-05-01")])
        day = hpipe.krige(IN_TIME, obs, later).compute()
    table, manifest = day.to_dataframe().reset_index(), obs._store.manifest
    days = (table.time - pd.Timestamp(0)).dt.days
    places = manifest.header.shape.planned(np.column_stack([table.x, table.y, days]))
    needed = set(manifest.outline.bucket_of(places).tolist())
    assert 4 * len(needed) <= len(manifest.outline.buckets)
    assert sorted(part for part, _ in visited("_estimated")) == sorted(needed)
    assert {part for part, _ in visited("hand_down")} == manifest.outline.above(needed)
    expected = hpipe.krige(IN_TIME, obs, table[["x", "y", "time"]])
    assert_allclose(table.prediction, expected.prediction, atol=1e-12)


def test_a_grid_names_no_subtree_that_lies_between_its_targets(rng, visited):
    obs = hpipe.prepare((rng.random((1200, 2)), rng.random(1200)), method=SEPARATORS, coords="x,y")
    corners = xr.Dataset(coords={"x": [0.0, 1.0], "y": [0.0, 1.0]})
    assert hpipe.krige(MODEL, obs, corners).compute().prediction.notnull().all()
    assert len(visited("_estimated")) == 4 < len(obs._store.manifest.outline.buckets)


def test_one_target_needs_one_path_of_its_subtree(rng, monkeypatch):
    obs = hpipe.prepare((rng.random((1500, 2)), rng.random(1500)), method=hpipe.Separators(2, 24))
    paths, descend = [], problem.predict_targets

    def spy(tree, visited, *rest):
        paths.append(tree.nodes[visited])
        descend(tree, visited, *rest)

    monkeypatch.setattr(problem, "predict_targets", spy)
    with dask.config.set(scheduler="synchronous"):
        hpipe.krige(MODEL, obs, [[0.3, 0.6]]).compute()
    (path,) = paths
    assert len(path) > 3 and path["kind"][-1] == LEAF
    assert_array_equal(path["depth"], np.arange(len(path)))


def test_a_subtree_is_factorized_once_if_its_factors_can_wait(rng, monkeypatch):
    obs = hpipe.prepare((rng.random((600, 2)), rng.random((600, 2))), method=SEPARATORS)
    targets, passes, ascend = rng.random((200, 2)), [], walks.upward_pass

    def spy(tree, *rest):
        passes.append(LEAF in tree.nodes["kind"])
        ascend(tree, *rest)

    def kriged(times):
        passes.clear()
        result = hpipe.krige(MODEL, obs, targets).compute()
        assert sum(passes) == times * len(obs._store.manifest.outline.buckets)
        return result

    monkeypatch.setattr(walks, "upward_pass", spy)
    once = kriged(1)
    with monkeypatch.context() as moving:  # to another worker, which a copy stands for
        moving.setattr(
            "hpipe.pipeline.solvers.tree.LocalParcel", lambda *a: copy.copy(LocalParcel(*a))
        )
        xr.testing.assert_equal(kriged(2), once)
    monkeypatch.setattr(buckets, "_KEPT_BYTES", 0)
    xr.testing.assert_allclose(kriged(2), once, rtol=1e-10)


def test_a_halo_is_the_nearest_observed_points_that_a_leaf_lacks(rng):
    obs = hpipe.prepare((rng.random((900, 3)), rng.random(900)), method=hpipe.Separators(1, 24))
    tree = obs._store.part(0).read().tree
    places, observed = tree.points, rng.random(len(tree.points)) < 0.8
    leaves = np.flatnonzero(tree.nodes["kind"] == LEAF)
    cells = halos._cells(tree, np.array([places.min(axis=0), places.max(axis=0)]))
    for leaf, front in zip(
        leaves, halos.own_and_halo(tree, places, observed, leaves, 20), strict=True
    ):
        node, cell = tree.nodes[leaf], cells[leaf]
        keys = (places - places.clip(*cell)) ** 2 + halos._CENTRING * (places - cell.mean(0)) ** 2
        keys = np.where(observed, keys.sum(axis=1), np.inf)
        keys[node["own"] :][: node["n_own"]] = np.inf
        keys[tree.members[node["given"] :][: node["n_given"]]] = np.inf
        assert_array_equal(front[-20:], np.argsort(keys)[:20])
