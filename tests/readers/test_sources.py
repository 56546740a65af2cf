"""Several sources, and what is known of each row, as one table in the first source's terms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from hpipe.errors import DataError
from hpipe.readers.sources import read_sources

TABLE = pd.DataFrame({"x": [0.5, 1.5, 2.5], "y": [0.5, 2.5, 1.5], "v": [1.5, 2.5, 0.5]})
DAYS = pd.to_datetime(["1970-01-02", "1970-01-03", "1970-01-05"])


def read(source, **options):
    usual = {"value": "v", "missing": (), "variable": None, "error": None, "footprint": None}
    return read_sources(source, **usual | options)


def with_units(table, **units):
    dataset = xr.Dataset({name: ("site", column.to_numpy()) for name, column in table.items()})
    for name, unit in units.items():
        dataset[name].attrs["units"] = unit
    return dataset


def test_covariates_take_the_units_of_the_first_source():
    first = with_units(TABLE.assign(h=[100.0, 200, 300]), h="m")
    second = with_units(TABLE.assign(h=[0.4, 0.5, -99]), h="km")
    sites = read({"a": first, "b": second}, covariates=["h"], missing=(-99,))
    assert_allclose(sites.covariates["h"], [100, 200, 300, 400, 500, np.nan])
    with pytest.raises(DataError, match="first source lacks the covariate 'h'"):
        read({"a": first, "b": second}, covariates={"b": ["h"]})


def test_cells_are_measured_in_the_first_source_s_units():
    steps = 1000.0 * np.arange(3)
    grid = xr.DataArray(np.eye(3), {"y": steps, "x": 500_000 + steps}, name="v")
    buoys = TABLE.rename(columns={"x": "lon", "y": "lat"})
    sites = read({"buoys": buoys, "grid": grid}, crs={"grid": 32631}, footprint="cell")
    assert_allclose(sites.geometry.kinds.footprints, [0, 2 / np.sqrt(np.pi)], rtol=5e-3)


@pytest.mark.parametrize(
    "second",
    [
        with_units(TABLE.assign(date=DAYS)).assign_coords(issued=("site", DAYS[::-1])),
        TABLE.assign(time=DAYS[::-1], date=DAYS),
        with_units(TABLE.assign(date=[24, 48, 96]), date="hours since 1970-01-01"),
    ],
)
def test_each_source_keeps_its_own_times(second):
    first = with_units(TABLE.assign(time=DAYS)).assign_coords(issued=("site", DAYS[::-1]))
    sites = read({"a": first, "b": second}, coords={"a": "x,y,time", "b": "x,y,date"})
    assert_allclose(sites.coordinates[2], [1, 2, 4] * 2)


def test_an_error_named_for_all_is_passed_over_only_where_it_is_absent():
    sites = read({"a": TABLE, "b": TABLE.assign(sd=0.25)}, error="sd")
    assert_allclose(sites.error, [0, 0, 0, 0.25, 0.25, 0.25])
    faulty = {"a": TABLE.assign(sd=0.25), "b": TABLE.assign(sd=["0.1", "0.2", "bad"])}
    with pytest.raises(DataError, match=r"source 'b'.*'bad'"):
        read(faulty, error="sd")
    with pytest.raises(DataError, match="no 'sd'"):
        read({"a": TABLE, "b": TABLE}, error="sd")
    with pytest.raises(DataError, match="needs a grid"):
        read({"a": TABLE, "b": TABLE}, footprint="cell")


def test_a_code_is_no_footprint():
    sites = read({"a": TABLE, "b": TABLE.assign(d=[2, 2, 9999])}, footprint="d", missing=(9999,))
    assert sites.geometry.kinds.footprints == (0, 2)


def test_a_column_of_variables_is_not_passed_over():
    long = TABLE.assign(of=["p", "q", "p"])
    with pytest.raises(DataError, match="several variables"):
        read({"a": long, "b": long}, variable="of")


def test_numbers_never_replace_a_column_that_is_in_use():
    with pytest.raises(DataError, match="another use"):
        read(TABLE.rename(columns={"v": "error"}), value="error", error=np.ones(3))
    with pytest.raises(DataError, match="another use"):
        read(TABLE.assign(exposure=[0.1, 0.5, 0.2]), covariates=["exposure"], exposure=np.ones(3))


def test_only_the_values_lie_along_a_dimension_of_variables():
    values = xr.DataArray(np.ones((2, 3)), {"of": ["p", "q"], "x": [0.0, 1, 2]})
    source = xr.Dataset({"v": values, "sd": values / 4})
    with pytest.raises(DataError, match="long table"):
        read(source, variable="of", error="sd")
    sites = read(source.to_dataframe(), variable="of", error="sd")
    assert sites.geometry.kinds.variables == ("p", "q")


def test_a_column_may_be_named_by_a_number():
    assert_allclose(read(TABLE.rename(columns={"v": 0}), value=0).values, TABLE.v)


def test_a_footprint_s_own_units_are_converted():
    globe = TABLE.rename(columns={"x": "lon", "y": "lat"}).assign(size=[0.0, 3000, 3000])
    in_metres = with_units(globe, size="m")
    assert read(in_metres, footprint="size").geometry.kinds.footprints == pytest.approx((0, 3))
    first = with_units(TABLE, x="km", y="km")
    second = with_units(TABLE.assign(size=2.0), x="m", y="m", size="mi")
    kinds = read({"a": first, "b": second}, footprint="size").geometry.kinds
    assert kinds.footprints == pytest.approx((0, 3.218688))
    with pytest.raises(DataError, match="'size' is in degrees"):
        read(with_units(globe, size="degrees"), footprint="size")
