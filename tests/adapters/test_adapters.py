import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_estimator

import hpipe
from tests import surveys
from tests.examples import MODEL


@pytest.mark.parametrize("imports", ["hpipe, xarray", "xarray, hpipe"])
def test_the_accessor_is_there_in_either_order_of_imports(imports):
    code = f"import {imports}; print(hasattr(xarray.DataArray, 'hpipe'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


def test_fill_keeps_the_values_and_kriges_the_gaps(rng):
    field = xr.DataArray(
        rng.random((3, 8, 9)),
        {"time": [1, 2, 3], "y": np.arange(8) / 8, "x": np.arange(9) / 9},
        attrs={"units": "K"},
    )
    field += 10 * field.x
    field[0, 2:4, 3:6] = -999
    options = {"replicates": "time", "missing": -999, "anomalies": True}
    found, gaps = field.hpipe.fill(MODEL, **options).compute(), (field == -999).values
    kriged = hpipe.krige(MODEL, hpipe.prepare(field, **options), noise=True)
    assert_allclose(
        found.filled, field.where(~gaps, kriged.prediction + field.where(~gaps).mean("time"))
    )
    assert_allclose(found.sd, kriged.sd * gaps)
    assert found.filled.attrs == field.attrs


@pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning", "ignore:Skipping")
@pytest.mark.slow
def test_the_regressor_passes_the_estimator_checks():
    results = check_estimator(hpipe.Regressor(), on_fail=None)
    assert [
        (one["check_name"], one["exception"]) for one in results if one["status"] == "failed"
    ] == []
    assert len(results) > 40


def test_a_users_text_stays_text_in_html(rng):
    obs = hpipe.prepare(xr.DataArray(rng.random(9), {"x": np.arange(9)}, name="<script>"))
    assert "&lt;script&gt;" in obs._repr_html_() and "<script>" not in obs._repr_html_()
    assert "nugget" in MODEL._repr_html_() and "AIC" in hpipe.fit(MODEL, obs)._repr_html_()


@pytest.mark.parametrize("code", [-9999, 0])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": np.float32(0.1), "add_offset": 3.3}])
def test_a_bare_nodata_marks_the_gaps(code, packing):
    raw = xr.DataArray(np.arange(1, 9, dtype="int16"), {"x": np.arange(8.0)}, name="v")
    raw[[2, 5]] = code
    raw.attrs = {"nodata": code} | packing
    for field in raw, xr.decode_cf(raw.to_dataset()).v:
        assert np.flatnonzero(field.hpipe.fill(MODEL).sd).tolist() == [2, 5]
        assert field.attrs["nodata"] == code


@pytest.mark.filterwarnings("ignore:v counts as missing")
@pytest.mark.parametrize(
    ("code", "attrs"),
    [(0, {"_FillValue": 0}), (255, {"missing_value": 255}), (250, {"valid_max": 200})],
)
def test_fill_sees_the_gaps_that_prepare_sees(code, attrs):
    field, gaps = (10 * surveys.plot()).round(), surveys.holes(surveys.plot())
    raster = surveys.raster(field.where(~gaps, code).astype("uint8"), 32632).assign_attrs(attrs)
    found = raster.hpipe.fill(surveys.MODEL).filled
    assert_allclose(found, field.where(~gaps).hpipe.fill(surveys.MODEL).filled)
    assert found.attrs["grid_mapping"] == "spatial_ref"


def test_the_regressor_honours_column_names():
    table, targets = surveys.stations(), surveys.stations(5, seed=1)[["lat", "lon"]]
    regressor = hpipe.Regressor(surveys.MODEL, geometry="sphere")
    found = regressor.fit(table[["lat", "lon"]], table.v).predict(targets)
    assert_allclose(found, surveys.kriged(hpipe.prepare(table), targets)[0])
