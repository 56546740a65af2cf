from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.readers.files import as_dataset

OPENINGS = {
    "path": lambda path: path,
    "decoded": xr.load_dataset,
    "raw": lambda path: xr.load_dataset(path, mask_and_scale=False),
}
PACKING = {"scale_factor": 0.5, "add_offset": 100.0}


def stored(values, dtype, name="field.nc", **attrs):
    """Write exactly these numbers and attributes."""
    with netCDF4.Dataset(name, "w") as file:
        file.createDimension("x", len(values))
        file.createVariable("x", "f8", "x")[:] = np.arange(len(values))
        variable = file.createVariable("v", dtype, "x", fill_value=attrs.pop("_FillValue", None))
        variable[:] = np.array(values, dtype)
        variable.setncatts(attrs)
    return name


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("opening", OPENINGS)
@pytest.mark.parametrize(
    ("values", "dtype", "attrs", "expected"),
    [
        ([-5, 0, 40, 41], "f8", {"valid_range": [0.0, 40.0]}, [np.nan, 0, 40, np.nan]),
        ([-5, 0, 9], "i4", {"valid_min": 0}, [np.nan, 0, 9]),
        ([0.1, 0.2], "f4", {"valid_max": 0.1}, [0.1, np.nan]),
        ([1, 50], "f4", {"valid_range": "0, 40"}, [1, np.nan]),
        ([1, 2], "f4", {"valid_range": [0.0, 0.0]}, [1, 2]),
        (
            [-1, 0, 8, 9],
            "i2",
            PACKING | {"valid_range": np.int16([0, 8])},
            [np.nan, 100, 104, np.nan],
        ),
        (
            [-1, 0, 8, 9],
            "i2",
            PACKING | {"valid_range": [100.0, 104.0]},
            [np.nan, 100, 104, np.nan],
        ),
        ([0, 8, 31000], "i2", PACKING | {"valid_range": [0.0, 30000.0]}, [100, 104, np.nan]),
        ([-1, 2], "i2", {"scale_factor": -2.0, "valid_min": np.int16(0)}, [np.nan, -4]),
        ([1, 9.969209968386869e36], "f4", {}, [1, np.nan]),
        ([2, -32767], "i2", PACKING, [101, np.nan]),
        ([2, -32767, -32768], "i2", {"_FillValue": -32768}, [2, -32767, np.nan]),
        ([0, 255], "u1", {}, [0, 255]),
        ([0, -1, -2], "i2", {"_FillValue": -1, "missing_value": np.int16(-2)}, [0, np.nan, np.nan]),
        ([0, -1, -2], "f4", {"missing_value": [-1.0, -2.0]}, [0, np.nan, np.nan]),
        ([0, -999.9], "f4", {"missing_value": -999.9}, [0, np.nan]),
        ([0, -99], "f4", {"missing_value": "-99"}, [0, np.nan]),
        ([1, -56, -1], "i1", {"_Unsigned": "true", "_FillValue": -1}, [1, 200, np.nan]),
        (
            [1, -56, -2],
            "i1",
            {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
            [1, 200, np.nan],
        ),
    ],
)
def test_whatever_a_variable_declares_missing_is_nan(values, dtype, attrs, expected, opening):
    source = OPENINGS[opening](stored(values, dtype, **attrs))
    assert_allclose(as_dataset(source).v, expected, rtol=1e-7)


def test_gaps_reach_the_store_and_the_object_is_left_alone(field, gaps):
    source = field.where(~gaps, 255).astype("uint8").assign_attrs(_FillValue=255)
    assert hpipe.prepare(source).n_sites == (~gaps).sum()
    assert source.attrs == {"_FillValue": 255} and source.max() == 255


def test_a_range_that_outlived_arithmetic_is_not_applied_in_silence(field):
    anomalies = (field - 10).assign_attrs(valid_range=[0.0, 40.0])
    with pytest.warns(hpipe.HpipeWarning, match=f"drops {int((field < 10).sum())} values"):
        as_dataset(anomalies)


def half_written(field, version, fill):
    field.to_dataset().drop_vars("v").to_zarr("a.zarr", zarr_format=version, consolidated=False)
    dims = list(field.dims)
    naming = (
        {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    )
    array = zarr.open_group("a.zarr").create_array(
        "v", shape=field.shape, chunks=(3, 4), dtype="f8", fill_value=fill, **naming
    )
    array[:3] = field.values[:3]
    return "a.zarr"


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_chunks_that_were_never_written_are_gaps(version, field):
    path, expected = half_written(field, version, -1), field.where(field.lat > 5)
    assert_array_equal(as_dataset(path).v, expected)
    assert_array_equal(as_dataset(xr.open_zarr(path, consolidated=False)).v, expected)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_fill_value_of_zero_drops_nothing_and_warns(version, field):
    field[0, 0] = 0
    with pytest.warns(hpipe.HpipeWarning, match="missing=0"):
        found = as_dataset(half_written(field, version, 0)).v
    assert_array_equal(found, field.where(field.lat > 5, 0))


def test_zeros_that_xarray_has_masked_are_told_of(field):
    with pytest.warns(hpipe.HpipeWarning, match="zeros as missing"):
        as_dataset(xr.open_zarr(half_written(field, 2, 0), consolidated=False))


def test_a_zero_coordinate_survives_a_zarr_fill_value_of_zero(field):
    field.to_zarr("a.zarr", zarr_format=2, consolidated=False, encoding={"lon": {"_FillValue": 0}})
    assert_array_equal(as_dataset("a.zarr").lon, field.lon)


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("unlimited", [[], ["lat"]])
def test_a_netcdf_file_that_lost_its_end_is_refused(kind, unlimited, field):
    source = field.to_dataset().assign_attrs(history="regridded; " * 40)
    source.to_netcdf("a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    assert_array_equal(as_dataset("a.nc").v, field)
    for end in (-1, -160, 30):
        Path("b.nc").write_bytes(Path("a.nc").read_bytes()[:end])
        with pytest.raises(hpipe.HpipeError, match="cut short"):
            as_dataset("b.nc")


@pytest.mark.parametrize("position", [0, 1, 2])
def test_one_bad_time_is_a_gap_and_the_rest_are_dates(position):
    hours = np.where(np.arange(3) == position, 1e20, np.arange(3.0))
    with pytest.warns(hpipe.HpipeWarning, match="beyond any calendar"):
        found = as_dataset(stored(hours, "f8", units="hours since 2020-01-01")).v.values
    expected = np.datetime64("2020-01-01", "h") + np.arange(3)
    expected[position] = "NaT"
    assert_array_equal(found, expected)


def test_an_undecodable_variable_leaves_the_time_axis_as_dates():
    time = ("time", [0, 1], {"units": "days since 2020-01-01"})
    age = ("time", [1.0, 2.0], {"units": "years since planting"})
    xr.Dataset({"age": age}, {"time": time}).to_netcdf("a.nc")
    found = as_dataset("a.nc")
    assert found.time[1] == np.datetime64("2020-01-02") and list(found.age.values) == [1, 2]
