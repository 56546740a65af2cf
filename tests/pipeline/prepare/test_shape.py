"""`prepare` learns the field's shape from its values."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.pipeline import blocks
from hpipe.tree.shape import distortion
from tests.shapes import STRETCHED, TURNED, metric_of, records, rough_field, turned

RNG = np.random.default_rng(0)
SITES = RNG.random((5000, 2))
ROUND, LONG = rough_field(SITES / 0.1), rough_field(SITES / [0.5, 0.05])
NOISE = RNG.standard_normal(len(SITES))


def shape(source, **options):
    return hpipe.prepare(source, method="fast", **options)._store.manifest.header.shape


@pytest.mark.parametrize(
    "values",
    [ROUND, ROUND + 1e3 * SITES[:, 0], ROUND > 0, NOISE, NOISE / ROUND, SITES[:, 0], 0 * NOISE],
    ids=["field", "trend", "binary", "noise", "heavy tails", "linear", "constant"],
)
def test_isotropy_stands_without_strong_evidence(values):
    found = shape((SITES, 1.0 * values))
    assert (found.lengths, found.shear) == ((1.0, 1.0), ())


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (LONG + 0.5 * NOISE, {}),
        (LONG + 100 * (NOISE > 2), {}),
        (1.0 * (LONG > 0), {}),
        (np.maximum(LONG - 0.5, 0) ** 2, {}),
        (LONG + 30 * NOISE, {"covariates": NOISE[:, None]}),
        (np.where(RNG.random((5000, 3)) < 0.5, np.nan, LONG[:, None]), {}),
    ],
    ids=["noisy", "outliers", "binary", "zeros", "covariate", "replicates"],
)
def test_a_stretch_is_found_in_awkward_values(values, options):
    assert distortion(shape((SITES, values), **options).metric, np.diag([1, 10.0])) < 2


@pytest.mark.parametrize("angle", [3.0, 30.0, 100.0])
def test_a_turned_stretch_is_found(angle):
    metric = turned((1.0, 0.01), angle)
    obs = hpipe.prepare((SITES, rough_field(SITES @ metric.T)), method="fast")
    assert distortion(metric_of(obs), metric) < 1.6
    assert "to 1 along" in repr(obs)


@pytest.mark.parametrize(
    ("sites", "ranges"),
    [
        (records(8, np.arange(800.0)), (600, 600, 5)),
        (records(2000, np.arange(3.0)), (100, 100, 3)),
        (records(50, 10.0 * np.arange(100), jitter=0.5), (300, 300, 30)),
    ],
    ids=["long records", "three days", "jittered levels"],
)
def test_the_third_axis_gets_its_own_scale(sites, ranges):
    found = shape((sites, rough_field(sites / ranges)))
    assert found.lengths[:2] == (1.0, 1.0)
    assert distortion(found.metric, np.diag(1 / np.array(ranges))) < 1.8


@pytest.mark.parametrize("factor", [1e-6, 3.7, 1e6])
def test_units_change_nothing(factor):
    values = rough_field(SITES @ turned((0.5, 0.02), 25.0).T)
    one, other = (shape((SITES * [1, by], values)) for by in (1, factor))
    assert one.shear == other.shear != ()
    assert_allclose(other.lengths, np.multiply(one.lengths, [1, factor]), rtol=1e-9)


def test_order_chunks_and_repeats_leave_the_plan_alone(rng, monkeypatch):
    sites = np.round(SITES, 2)
    values, rows = rough_field(sites @ TURNED.T) + 0.1 * NOISE, rng.permutation(len(sites))
    plan = hpipe.prepare((sites, values))._store.manifest
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 5000)
    source = (da.from_array(sites[rows], (700, 2)), da.from_array(values[rows], 700))
    other = hpipe.prepare(source)._store.manifest
    assert plan.header.shape.shear
    assert (plan.header.shape, plan.splits, plan.costs) == (
        other.header.shape,
        other.splits,
        other.costs,
    )


def test_distances_stay_in_the_units_of_the_data():
    learnt, plain = (hpipe.prepare((SITES, LONG), scales=one) for one in (None, (1, 1)))
    assert "learnt from the values" in repr(learnt)
    one, other = (hpipe.variogram(obs, bins=5) for obs in (learnt, plain))
    assert_allclose(one.distance, other.distance, rtol=0.02)
    assert learnt._store.manifest.header.scales == (1.0, 1.0)


def test_scales_as_a_mapping_a_tuple_or_a_model():
    ways = [{"y": 0.05, "x": 0.5}, (10, 1), np.array([10, 1]), STRETCHED]
    for scales in ways:
        assert_allclose(shape((SITES[:500], ROUND[:500]), scales=scales).lengths, (1, 0.1))
    table = pd.DataFrame(RNG.random((500, 4)), columns=["lon", "lat", "depth", "v"])
    for scales in [(100, 20), (100, 100, 20)]:
        found = shape(table, coords=["lon", "lat", "depth"], scales=scales)
        assert found.lengths == (1, 1, 1, 0.2)


@pytest.mark.parametrize("scales", [(1, 2, 3), 5.0, "wide", (1, -1), hpipe.Model(hpipe.Matern())])
def test_bad_scales_are_refused(scales):
    with pytest.raises(hpipe.HpipeError, match=r"scale|incomplete"):
        hpipe.prepare((SITES[:50], ROUND[:50]), scales=scales)


def test_a_store_keeps_its_shape_and_tells_it_from_a_given_one(tmp_path):
    source = (SITES, rough_field(SITES @ TURNED.T))
    first, again = (hpipe.prepare(source, tmp_path / "s") for _ in range(2))
    assert first._store.manifest == again._store.manifest
    assert first._store.manifest.header.shape.shear
    with pytest.raises(hpipe.HpipeError, match="other data or options"):
        hpipe.prepare(source, tmp_path / "s", scales=(1, 1))


def test_an_axis_of_one_value_is_left_out():
    cube = xr.DataArray(LONG, dims="i").assign_coords(
        x=("i", SITES[:, 0]), y=("i", SITES[:, 1]), z=("i", 0 * NOISE + 7)
    )
    found = shape(cube.rename("v"), coords=["x", "y", "z"])
    assert distortion(found.metric[:2, :2], np.diag([1, 10.0])) < 2
