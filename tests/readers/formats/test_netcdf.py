import tempfile
import tracemalloc
from pathlib import Path

import dask
import h5py
import numpy as np
import psutil
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import hpipe
from hpipe.readers import chunks
from hpipe.readers.files import as_dataset


@pytest.mark.parametrize("value", [None, "v", "retrieval/v", "/product/retrieval/v"])
def test_a_variable_in_a_group_has_the_coordinates_of_the_groups_above(value, field):
    xr.Dataset(coords=field.coords).to_netcdf("a.nc")
    field.drop_vars(["lat", "lon"]).to_netcdf("a.nc", mode="a", group="product/retrieval")
    xr.testing.assert_equal(as_dataset("a.nc", value)[value or "v"], field)


def test_a_name_in_two_groups_needs_its_group(field):
    field.to_netcdf("a.nc", group="day")
    (field + 1).to_netcdf("a.nc", mode="a", group="night")
    for value in (None, "v", "w"):
        with pytest.raises(hpipe.HpipeError, match="day/v, night/v"):
            as_dataset("a.nc", value)
    assert_array_equal(as_dataset("a.nc", "night/v")["night/v"], field + 1)


def test_coordinates_named_by_path_beat_those_of_another_sibling():
    values = xr.Dataset({"v": ("n", [1.0, 2.0], {"coordinates": "../fine/lat"})})
    values.to_netcdf("a.nc", group="data")
    for group, lat in {"coarse": [0.0, 0.0], "fine": [5.0, 6.0]}.items():
        xr.Dataset({"lat": ("n", lat)}).to_netcdf("a.nc", mode="a", group=group)
    assert_array_equal(as_dataset("a.nc", "v").v.lat, [5, 6])


def test_unnamed_hdf_dimensions_are_matched_within_a_swath(rng):
    lat, values = rng.random((2, 4, 4)), rng.random((2, 4, 4))
    with h5py.File("a.he5", "w") as file:
        for i, swath in enumerate("AB"):
            file[f"HDFEOS/SWATHS/{swath}/Data Fields/v"] = values[i]
            file[f"HDFEOS/SWATHS/{swath}/Geolocation Fields/Latitude"] = lat[i]
    found = as_dataset("a.he5", "B/v")
    assert found.Latitude.dims == found["B/v"].dims
    assert_array_equal([found.Latitude, found["B/v"]], [lat[1], values[1]])


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (("station", [2, 0, 1], {"sample_dimension": "obs"}), [10, 10, 30]),
        (("obs", [2, 0, 2, -1], {"instance_dimension": "station", "_FillValue": -1}), [30, 10, 30]),
    ],
)
def test_each_sample_of_a_ragged_array_has_its_stations_place(link, expected):
    source = xr.Dataset(
        {"v": ("obs", [1.0, 2, 3, np.nan]), "link": link, "height": ("station", [7.0, 8, 9])},
        {"lon": ("station", [10.0, 20, 30]), "station": ["a", "b", "c"]},
    )
    source.to_netcdf("a.nc")
    for one in (source, "a.nc"):
        assert_array_equal([as_dataset(one, "v").lon, as_dataset(one).v], [expected, [1, 2, 3]])
        assert_array_equal(as_dataset(one, "height").lon, [10, 20, 30])


def test_counts_that_outrun_the_samples_are_refused():
    counts = ("station", [2, 2], {"sample_dimension": "obs"})
    with pytest.raises(hpipe.HpipeError, match="counts 4 samples"):
        as_dataset(xr.Dataset({"v": ("obs", [1.0, 2, 3]), "size": counts}))


def test_gathered_points_get_their_grids_coordinates(field):
    land = ("land", [1, 17], {"compress": "lat lon"})
    found = as_dataset(xr.Dataset({"v": ("land", [1.0, 2.0])}, {"land": land, **field.coords}))
    assert_array_equal([found.v.lat, found.v.lon], [[10, 6], [1, 1]])


def test_a_file_can_be_mended_after_it_was_refused(field, gaps):
    field.where(~gaps, -9999).to_netcdf("field.nc")
    with pytest.raises(hpipe.HpipeError, match="-9999") as last_error:
        hpipe.prepare("field.nc")
    field.where(~gaps).to_netcdf("field.nc")
    assert hpipe.prepare("field.nc").n_sites == (~gaps).sum() and last_error.value
    assert not [one for one in psutil.Process().open_files() if one.path.endswith("field.nc")]


def peak_of(work):
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("by_xarray", [False, True])
def test_a_contiguous_variable_is_read_a_piece_at_a_time(by_xarray):
    xr.DataArray(np.ones((2000, 2000)), name="v").to_netcdf("a.nc")
    with xr.open_dataset("a.nc") as opened:
        source = opened if by_xarray else "a.nc"
        total, peak = peak_of(lambda: as_dataset(source).v.data.sum().compute())
    assert total == 4e6 and peak < 20e6


def test_replicates_that_are_stored_one_by_one_go_through_the_disk(rng, monkeypatch):
    monkeypatch.setattr(chunks, "_HELD_BYTES", 0)
    monkeypatch.setattr(chunks, "CHUNK_NUMBERS", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    values = xr.DataArray(rng.random((24, 300, 300)), name="v")
    values.to_netcdf("a.nc", encoding={"v": {"chunksizes": (1, 200, 300)}})
    tiles = chunks.with_whole_rows(as_dataset("a.nc").v.data.transpose(1, 2, 0), (90, 110))
    means, peak = peak_of(tiles.mean(axis=-1).compute)
    assert peak < values.nbytes / 2 and means.shape == (300, 300)
    assert_array_equal(tiles, values.values.transpose(1, 2, 0))
    assert [one.name for one in Path.cwd().iterdir()] == ["a.nc"]
