import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpipe
from hpipe.pipeline.prepare import version1
from tests.surveys import holes, plot

GAPS = holes(plot())
SOURCE = xr.Dataset(
    {"v": plot().where(~GAPS), "height": 50 * plot() ** 2},
    {"name": ("x", list("abcdefgh")), "area": 2 * plot()},
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("reuse") / "obs.zarr"
    hpipe.prepare(SOURCE, path, covariates="height")
    return path


def test_the_same_data_in_other_chunks_reuse_a_store(store):
    before = (store / "zarr.json").read_bytes()
    hpipe.prepare(SOURCE.chunk(x=3, y=2), store, covariates="height")
    assert (store / "zarr.json").read_bytes() == before


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (SOURCE.assign(height=SOURCE.height + 500 * GAPS), {}),
        (SOURCE.assign(height=SOURCE.height.assign_attrs(units="ft")), {}),
        (SOURCE.assign_coords(name=("x", list("abcdefgz"))), {}),
        (SOURCE.assign_coords(area=SOURCE.area + GAPS), {}),
        (SOURCE.assign_coords(x=SOURCE.x.assign_attrs(units="km")), {}),
        (SOURCE, {"crs": 32632}),
        (SOURCE, {"missing": -9999}),
    ],
)
def test_whatever_shaped_a_store_must_be_unchanged(source, options, store):
    with pytest.raises(hpipe.HpipeError, match="already exists"):
        hpipe.prepare(source, store, covariates="height", **options)


def test_a_store_of_version_1_is_reused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "formats/v1", tmp_path / "v1")
    store, table = folder / "store.zarr", pd.read_csv(folder / "source.csv")
    method, before = hpipe.open(store)._store.manifest.method, (store / "zarr.json").read_bytes()
    assert hpipe.prepare(folder / "source.csv", store, method=method).n_sites == len(table)
    assert (store / "zarr.json").read_bytes() == before
    for source, options in [(table.assign(v=-table.v), {}), (table, {"crs": 32632})]:
        with pytest.raises(hpipe.HpipeError, match="already exists"):
            hpipe.prepare(source, store, method=method, **options)
    balanced = {"type": "separators", "width": 2.2, "cap": 384, "subtree": 10_240}
    assert version1.method_table("auto", 4001, 512) == balanced


@pytest.mark.parametrize("spelling", ["{}/a.zarr/", "file://{}/b/../a.zarr/v", "{}/link", "{}"])
def test_a_store_never_takes_the_place_of_its_source(spelling, tmp_path):
    plot().to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "link").symlink_to(tmp_path / "a.zarr")
    (tmp_path / "b").mkdir()
    with pytest.raises(hpipe.HpipeError, match="the input"):
        hpipe.prepare(tmp_path / "a.zarr", spelling.format(tmp_path), overwrite=True)
    assert np.array_equal(xr.open_zarr(tmp_path / "a.zarr", consolidated=False).v, plot())
