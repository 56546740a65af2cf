import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpipe
from hpipe.pipeline.predict.targets import targets_for
from hpipe.readers.observed import read_observed
from tests.surveys import EAST, NORTH, likelihood, near, stations, survey

TIMES = pd.date_range("2021-03-27", periods=3)
DAYS = 18713.0 + np.arange(3)
SPELLINGS = {
    "dates": TIMES,
    "zoned": TIMES.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "python": np.array([one.date() for one in TIMES]),
    "python zoned": TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo").to_pydatetime(),
    "periods": TIMES.to_period("D"),
    "hours": ("time", [24, 48, 72], {"units": "hours since 2021-03-26 00:00:00"}),
    "offset": ("time", [0.0, 1, 2], {"units": "days since 2021-03-27 02:00:00 +02:00"}),
}


def record(times=TIMES):
    return hpipe.prepare(
        survey(4).merge(pd.DataFrame({"time": times}), how="cross"), coords="x,y,time"
    )._store


def at(time):
    return xr.Dataset(coords={"x": [EAST], "y": [NORTH], "time": time})


@pytest.fixture(scope="module")
def store():
    return record()


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_time_is_the_same_day(name, store):
    source = at(SPELLINGS[name]).assign(v=("time", [1.0, 2, 4]))
    sites = read_observed(source, coords="time")
    assert sites.geometry.times == ("time",)
    assert_allclose(sites.coordinates[0], DAYS, rtol=1e-14)
    assert_allclose(targets_for(store, source).coordinates[2], DAYS, rtol=1e-14)
    own = targets_for(hpipe.prepare(source, coords="time")._store, None)
    assert_allclose(own.coordinates[0], DAYS, rtol=1e-14)


def test_doubtful_times_are_told(store):
    with pytest.warns(hpipe.HpipeWarning, match="days since 1970"):
        targets_for(store, at([3.0]))
    with pytest.warns(hpipe.HpipeWarning, match="no time zone"):
        targets_for(record(SPELLINGS["zoned"]), at(TIMES))
    for attrs, message in [
        ({"units": "months since 2021-01-01"}, "Give dates"),
        ({"units": "days since 2021-01-01", "calendar": "360_day"}, "calendar"),
    ]:
        with pytest.raises(hpipe.HpipeError, match=message):
            targets_for(store, at(("time", [3.0], attrs)))


@pytest.mark.parametrize("bad", [-9999, 4e17])
def test_one_bad_time_never_changes_the_units(bad):
    hours = ("row", [24, 48, bad, 72], {"units": "hours since 2021-03-26"})
    source = xr.Dataset({"v": ("row", [1.0, 2, 3, 4]), "time": hours})
    with pytest.raises(hpipe.HpipeError, match="missing"):
        read_observed(source)
    assert_allclose(read_observed(source, missing=[bad]).coordinates[0], np.insert(DAYS, 2, np.nan))


@pytest.mark.parametrize("bad", [20210230, 99999999])
def test_one_bad_date_among_packed_ones(bad):
    table = pd.DataFrame({"date": [20210327, 20210328, bad, 20210329], "v": [1.0, 2, 3, 4]})
    with pytest.raises(hpipe.HpipeError, match=str(bad)):
        read_observed(table, value="v")
    found = read_observed(table, value="v", missing=[bad]).coordinates[0]
    assert_allclose(found, np.insert(DAYS, 2, np.nan))


def test_days_of_a_long_table_may_be_python_dates():
    table = stations(20).merge(pd.DataFrame({"date": TIMES}), how="cross").assign(v=stations().v)
    expected = likelihood(table, value="v", replicates="date")
    assert likelihood(table.assign(date=table.date.dt.date), replicates="date") == near(expected)


@pytest.mark.parametrize(
    "span",
    [
        ("2021-03-27", "2021-03-30", 1),
        (datetime.date(2021, 3, 27), datetime.date(2021, 3, 30), "24h"),
        (pd.Period("2021-03-27"), pd.Period("2021-03-30"), np.int64(1)),
        (*pd.DatetimeIndex(["2021-03-27 01:00", "2021-03-30 02:00"], tz="Europe/Berlin"), 1.0),
    ],
)
def test_a_grid_of_dates(span):
    assert_array_equal(hpipe.grid(time=span).time, TIMES)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"x": (0, 1e4, 1e-4), "y": (0, 1e4, 1e-4)}, r"1e\+16 cells"),
        ({"x": (0, 1, 1e-300), "y": (0, 1, 1e-300)}, "limits"),
        ({"time": ("1900-01-01", "2100-01-01", "1s")}, "6,311,433,600"),
        ({"time": ("2000-01-01", "2001-01-01", 0)}, "step"),
        ({"time": ("2000-01-01T00:00Z", "2001-01-01", 1)}, "time zone"),
        ({"x": (0, np.inf, 1)}, "step"),
        ({"lon": (0, 1, 1), "lat": (0, 1, 1), "crs": 32632}, "x and y"),
    ],
)
def test_a_grid_that_cannot_be_meant(axes, message):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.grid(**axes)
