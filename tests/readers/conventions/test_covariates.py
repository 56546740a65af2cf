import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from tests.surveys import MODEL, holes, kriged, likelihood, near, plot, survey

SOILS = np.array(["clay", "sand", "peat"])


def with_indicators(frame):
    kind = np.arange(len(frame)) % 3
    return frame.assign(second=1.0 * (kind == 1), third=1.0 * (kind == 2))


def with_classes(frame, labels=SOILS):
    return frame.assign(soil=labels[np.arange(len(frame)) % 3])


@pytest.mark.parametrize("labels", [pd.Categorical([0, 2, 10]), SOILS], ids=["numbers", "text"])
def test_each_class_has_its_own_mean(labels):
    table, targets = survey(), survey(9, seed=1)[["x", "y"]]
    table["v"] += np.tile([0.0, 4.0, 1.0], 20)
    twin = hpipe.prepare(with_indicators(table), value="v", covariates=["second", "third"])
    obs = hpipe.prepare(with_classes(table, labels), value="v", covariates=["soil"])
    expected = kriged(twin, with_indicators(targets))
    assert_allclose(kriged(obs, with_classes(targets, labels)), expected, atol=1e-8)
    assert_allclose(kriged(obs), kriged(twin), atol=1e-8)
    assert "soil (3 classes" in repr(obs)
    points = with_classes(targets, np.asarray(labels))
    predictor = hpipe.point_predictor(MODEL, obs, method="tree")
    found = predictor.predict(points if labels is SOILS else points.to_numpy())
    assert_allclose(found[0], expected[0], atol=1e-8)
    unnamed = {"soil": with_classes(table, labels).soil}
    assert likelihood(table, covariates=unnamed) == near(hpipe.loglik(MODEL, twin))


def test_a_class_that_was_never_sampled_gets_no_number():
    table = with_classes(survey())
    table.loc[table.soil == "clay", "v"] = np.nan
    obs = hpipe.prepare(table, value="v", covariates="soil")
    with pytest.warns(hpipe.HpipeWarning) as told:
        assert_array_equal(np.isnan(kriged(obs)[0]), table.soil == "clay")
    assert "never sampled (clay)" in str(told[0].message)
    with pytest.raises(hpipe.HpipeError, match="never sampled"):
        kriged(obs, table.assign(soil="Sand"))


def test_flags_of_a_lazy_raster_are_classes():
    cover = plot().copy(data=np.arange(48).reshape(6, 8) % 3 * 10)
    twin = xr.Dataset({"v": plot(), "a": cover == 10, "b": cover == 20})
    cover.attrs = {"flag_values": [0, 10, 20], "flag_meanings": "water grass wood"}
    obs = hpipe.prepare(xr.Dataset({"v": plot(), "cover": cover}).chunk(x=4), covariates="cover")
    assert_allclose(kriged(obs), kriged(hpipe.prepare(twin, covariates="a,b")), atol=1e-8)


def test_numbers_with_a_slip_are_not_classes():
    table = survey().assign(height=[*map(str, range(59)), "1O0"])
    with pytest.raises(hpipe.HpipeError, match="1O0"):
        hpipe.prepare(table, value="v", covariates="height")


@pytest.fixture
def hills():
    table = survey().assign(height=np.random.default_rng(2).uniform(100, 900, 60))
    return table.assign(v=table.v - 0.0065 * table.height)


@pytest.mark.filterwarnings("ignore:The results are NaN")
def test_a_no_data_code_in_the_targets_is_not_a_height(hills):
    terrain, voids = (50 * plot()).round().rename("height"), holes(plot())
    told, untold = (hpipe.prepare(hills, covariates="height", missing=m) for m in (-9999, None))
    expected = kriged(told, terrain.where(~voids))
    assert_allclose(kriged(told, terrain.where(~voids, -9999).astype("int16")), expected)
    for targets in (terrain.where(~voids, -32768).chunk(x=4), xr.full_like(terrain, -32768)):
        with pytest.raises(hpipe.HpipeError, match="-32768"):
            kriged(untold, targets)
    for obs, message in ((told, "no answer"), (untold, "-9999")):
        with pytest.raises(hpipe.HpipeError, match=message):
            hpipe.point_predictor(MODEL, obs, method="tree").predict([5e5, 5_757_000, -9999])
    assert np.isfinite(kriged(untold, xr.full_like(terrain, 999))).all()


def test_a_covariate_in_other_units_is_converted(hills):
    source = hills.to_xarray()
    source.height.attrs["units"] = "m"
    obs = hpipe.prepare(source, value="v", covariates="height")
    feet = source.assign(height=(source.height / 0.3048).assign_attrs(units="ft"))
    assert_allclose(kriged(obs, feet), kriged(obs))


def test_zero_as_a_code_spares_the_axes_of_a_grid():
    field = plot().assign_coords(x=100.0 * np.arange(8))
    gaps = holes(field)
    assert likelihood(field.where(~gaps, 0), missing=0) == near(likelihood(field.where(~gaps)))
    with pytest.warns(hpipe.HpipeWarning, match="true zeros"):
        hpipe.prepare(field.to_dataframe().reset_index(), missing=0)
