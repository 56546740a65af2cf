import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hpipe
from tests.surveys import MODEL, kriged, region, stations

LABELS = {
    "station": [9021, 23, 2**60 + 1],
    "station name": ["a b", "c", "Zürich"],
    "basin/river": pd.Categorical(["x", "y", "x"]),
    "Station": pd.array([4, 5, 6], dtype="Int64"),
    "well_id": [1.5, 2.5, 3.5],
    "open": [True, False, True],
    "visited": pd.date_range("2001-01-01", periods=3),
    "zarr.json": ["p", "q", "r"],
}


@pytest.mark.parametrize("own", [True, False], ids=["through the store", "as targets"])
def test_labels_of_every_type_and_spelling_reach_the_result(own):
    table = stations(3).assign(**LABELS, remark=["wet", None, "dry"], sd=["u", "v", "w"])
    obs = hpipe.prepare(table if own else stations(), value="v")
    result = hpipe.krige(MODEL, obs, None if own else table).to_dataframe()
    for name, labels in LABELS.items():
        assert list(result[name]) == list(labels)
    assert list(result.remark) == ["wet", "", "dry"] and list(result.target_sd) == ["u", "v", "w"]
    assert "v" not in result


def test_a_long_table_keeps_its_stations_numbers():
    table = (
        stations(3).assign(number=[7, 8, 9]).merge(pd.DataFrame({"day": ["a", "b"]}), how="cross")
    )
    result = hpipe.krige(MODEL, hpipe.prepare(table, value="v", replicates="day"))
    assert result.number.values.tolist() == [7, 8, 9] and result.day.values.tolist() == ["a", "b"]


def test_a_covariate_may_have_a_slash_in_its_name():
    table = stations().assign(wind=np.random.default_rng(2).gamma(3, size=60))
    expected = kriged(hpipe.prepare(table, value="v", covariates=["wind"]))
    table = table.rename(columns={"wind": "wind_m/s"})
    assert_allclose(kriged(hpipe.prepare(table, value="v", covariates=["wind_m/s"])), expected)


def test_a_stacked_grid():
    stacked = region().stack(cell=["lat", "lon"])
    assert_allclose(kriged(hpipe.prepare(stacked)), kriged(hpipe.prepare(region())))
