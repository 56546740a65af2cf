from pathlib import Path

import fsspec
import geopandas
import pytest
import rioxarray  # noqa: F401
from numpy.testing import assert_array_equal

import hpipe
from hpipe.readers.files import as_dataset, paths_of


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("place", ["bucket", "website"])
def test_every_format_is_read_from_a_url(place, request, field, table):
    field.to_netcdf("4.nc")
    field.to_netcdf("3.nc", format="NETCDF3_CLASSIC")
    for version in (2, 3):
        field.to_zarr(f"{version}.zarr", zarr_format=version, consolidated=True)
    field.assign_attrs(long_name="v").rename(lon="x", lat="y").rio.to_raster("a.tif")
    table.to_csv("a.csv", index=False)
    table.to_parquet("a.parquet")
    table.to_excel("a.xlsx", index=False)
    points = geopandas.points_from_xy(table.lon, table.lat)
    geopandas.GeoDataFrame(table, geometry=points, crs=4326).to_file("a.shp")
    url = request.getfixturevalue(place)
    for path in Path().rglob("*") if place == "bucket" else ():
        if path.is_file():
            fsspec.filesystem("memory").pipe_file(f"{url}/{path.as_posix()}", path.read_bytes())
    for name in ("4.nc", "3.nc", "2.zarr", "3.zarr", "a.tif"):
        assert_array_equal(as_dataset(f"{url}/{name}").v, field)
    for name in ("a.csv", "a.parquet", "a.xlsx", "a.shp"):
        assert_array_equal(as_dataset(f"{url}/{name}").v, table.v)
    with pytest.raises(hpipe.HpipeError, match="no file or folder"):
        as_dataset(f"{url}/absent.nc")


def test_a_pattern_is_expanded_unless_it_is_a_name(bucket, table):
    for name, rows in {"p1": table[:7], "p2": table[7:], "q[1]": table[:2], "q1": table}.items():
        fsspec.filesystem("memory").pipe_file(f"{bucket}/{name}.csv", rows.to_csv().encode())
    assert paths_of(f"{bucket}/p*.csv") == [f"{bucket}/p1.csv", f"{bucket}/p2.csv"]
    assert_array_equal(as_dataset(f"{bucket}/p*.csv").v, table.v)
    assert as_dataset(f"{bucket}/q[1].csv").v.size == 2


def test_a_missing_driver_is_named():
    with pytest.raises(hpipe.HpipeError, match=r"no driver .*nosuch"):
        as_dataset("nosuch://bucket/a.nc")
