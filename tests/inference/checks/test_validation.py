import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.inference.checks import hold_outs
from hpipe.pipeline.solvers.folds import Blocks, Fold
from tests import oracle
from tests.examples import METHODS, MODEL, cloudy
from tests.tree_oracle import from_conditionals, read_plan, with_targets

LINEAR = hpipe.Model(MODEL.kernel, 0.05, "linear")


def predicted_without(hidden, k, y, x, replicate):
    """Dense kriging of the hidden rows of one replicate, with k holding the noise too."""
    y = y.copy()
    y[hidden, replicate] = np.nan
    mean, covariance = oracle.Dense(k, y, x).posterior(
        k[:, hidden], k[np.ix_(hidden, hidden)], x[hidden], replicate
    )
    return mean, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_leave_one_out_matches_dense_algebra(method, rng):
    sites = cloudy(rng, 400)
    sites[:3] = sites[3]
    y, error, height = oracle.draw(MODEL, sites, rng, 2), 0.3 * rng.random(400), rng.random(400)
    y[10:60, 1] = np.nan
    obs = hpipe.prepare((sites, y), method=method, error=error, covariates=height)
    found = hpipe.cross_validate(LINEAR, obs).compute()
    k = from_conditionals(read_plan(obs._store), MODEL.kernel, sites) + np.diag(0.05 + error**2)
    x = oracle.regressors("linear", sites, height[:, None])
    for row in [0, 3, *range(70, 400, 15)]:
        mean, sd = predicted_without([row], k, y, x, row % 2)
        assert_allclose(
            [found.prediction[row, row % 2], found.sd[row, row % 2]],
            [mean[0], sd[0]],
            rtol=1e-6,
            atol=1e-6,
        )
    assert_allclose(found.observed, y)
    assert (found.prediction.isnull() == np.isnan(y)).all()


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_block_hold_out_matches_dense_algebra(method, rng):
    sites = cloudy(rng, 400)
    y = oracle.draw(MODEL, sites, rng, 1)
    obs = hpipe.prepare((sites, y[:, 0]), method=method)
    found = hpipe.cross_validate(LINEAR, obs, blocks=0.2, folds=3, seed=1).compute()
    k = from_conditionals(read_plan(obs._store), MODEL.kernel, sites)
    for number in range(3):
        fold = Fold(Blocks(0.2, 3, 1), number)
        hidden = np.flatnonzero(fold.holds(sites, obs._store.manifest.header))
        rest = np.delete(np.arange(400), hidden)
        dense = oracle.dense(LINEAR, sites[rest], y[rest], k[np.ix_(rest, rest)])
        law = with_targets(obs._store, MODEL.kernel, sites[rest], sites[hidden], 0.05)
        mean, spread = dense.posterior(*law, oracle.regressors("linear", sites[hidden]))
        assert_allclose(found.prediction[hidden], mean, atol=2e-6)
        assert_allclose(found.sd[hidden], np.sqrt(np.diag(spread) + 0.05), rtol=1e-6)
    assert hpipe.scores(found)["n"] == 400
    assert (
        hpipe.scores(found)["rmse"] > 1.2 * hpipe.scores(hpipe.cross_validate(LINEAR, obs))["rmse"]
    )


def test_what_cannot_be_held_out_is_refused(rng):
    sites, y = rng.random((30, 2)), rng.random(30)
    with pytest.raises(hpipe.HpipeError, match="smaller size"):
        hpipe.cross_validate(MODEL, hpipe.prepare((sites, y)), blocks=5)
    with pytest.raises(hpipe.HpipeError, match="without one of the observations"):
        hpipe.cross_validate(MODEL, hpipe.prepare((sites[:1], y[:1]))).compute()


IN_TIME = hpipe.Model(hpipe.Matern(1.3, (0.3, 0.3, 2.0), 0.8), 0.05)


def records(rng, stations=9, days=12):
    """Two readings a day at each station, with gaps."""
    places, station = rng.random((stations, 2)), np.repeat(np.arange(stations), 2 * days)
    day = np.tile(np.arange(2 * days) / 2, stations)
    table = pd.DataFrame(places[station], columns=["x", "y"]).assign(station=station, day=day)
    table["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(day, "D")
    table["v"] = rng.normal(size=len(table))
    return table[rng.random(len(table)) < 0.85].reset_index(drop=True)


@pytest.mark.parametrize("method", ["exact", hpipe.Separators(32, 512, subtree=64)], ids=str)
@pytest.mark.parametrize(
    "options, folds_of",
    [
        ({"by": "station", "folds": 1000}, lambda table: table.station),
        ({"by": "day", "folds": 12}, lambda table: table.day // 1),
        ({"future": "2024-03-10"}, lambda table: table.day.where(table.day >= 9) * 0),
    ],
    ids=["stations", "days", "future"],
)
def test_stations_days_and_the_future_match_dense_algebra(method, options, folds_of, rng):
    """Separators this wide leave out nothing, so both methods have the kernel's own law."""
    table = records(rng)
    obs = hpipe.prepare(table, value="v", coords="x,y,time", method=method)
    found, folds = hpipe.cross_validate(IN_TIME, obs, **options).compute(), folds_of(table)
    k = oracle.covariance(IN_TIME.kernel, table[["x", "y", "day"]].to_numpy())
    k += 0.05 * np.eye(len(k))
    for hidden in table.groupby(folds).indices.values():
        mean, sd = predicted_without(hidden, k, table[["v"]].to_numpy(), np.ones((len(k), 1)), 0)
        assert_allclose(found.prediction[hidden], mean, atol=1e-6)
        assert_allclose(found.sd[hidden], sd, rtol=1e-6)
    assert_allclose(found.observed, table.v.where(folds.notna()))
    assert hpipe.scores(found)["n"] == folds.notna().sum()


def test_a_station_is_held_out_of_every_replicate(rng):
    sites, y = rng.random((8, 2)), rng.normal(size=(8, 3))
    y[2, 1] = np.nan
    found = hpipe.cross_validate(MODEL, hpipe.prepare((sites, y)), by="station", folds=8).compute()
    k = oracle.covariance(MODEL.kernel, sites) + 0.05 * np.eye(8)
    for station in range(8):
        rest = y.copy()
        rest[station] = np.nan
        mean, sd = predicted_without([station], k, rest, np.ones((8, 1)), 2)
        assert_allclose([found.prediction[station, 2], found.sd[station, 2]], [*mean, *sd])
    assert (found.prediction.isnull() == np.isnan(y)).all()


@pytest.mark.parametrize("counted, sizes", [(4096, [10, 10, 10, 10]), (8, None)])
def test_stations_are_dealt_whole(counted, sizes, rng, monkeypatch):
    monkeypatch.setattr(hold_outs, "_MOST_COUNTED", counted)
    table = records(rng, 40, 2).rename(columns={"x": "lon", "y": "lat"})
    store = hpipe.prepare(table, value="v", coords="lon,lat,time")._store
    header = store.manifest.header
    points = header.geometry.embed(table[["lon", "lat", "day"]].to_numpy())
    table["fold"] = hold_outs.dealing_for(store, None, "station", None, 4, 0).numbers(
        points, header
    )
    assert (table.groupby("station").fold.nunique() == 1).all()
    dealt = table.groupby("fold").station.nunique().tolist()
    assert len(dealt) == 4 and sizes in (None, dealt)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_the_future_is_a_date_of_the_observations_calendar(calendar, rng):
    time = xr.date_range("2024-02-26", periods=8, calendar=calendar)
    cube = xr.DataArray(rng.random((8, 2, 2)), {"time": time, "y": [0, 1], "x": [0, 1]})
    obs = hpipe.prepare(cube, coords="x,y,time")
    found = hpipe.cross_validate(IN_TIME, obs, future="2024-03-01").prediction[:, 0, 0]
    assert (found.notnull() == (cube.time.dt.month == 3)).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"by": "stations"}, "station"),
        ({"by": "day", "blocks": 0.1}, "Give one of them"),
        ({"future": "2025-01-01"}, "no later than time=2024-03-12"),
        ({"future": "soon"}, "Give a date"),
        ({"future": 2024}, "Give a date"),
    ],
)
def test_a_slip_in_a_hold_out_is_named(options, message, rng):
    obs = hpipe.prepare(records(rng), value="v", coords="x,y,time")
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.cross_validate(IN_TIME, obs, **options)


@pytest.mark.parametrize("options", [{"by": "day"}, {"future": "2024-03-10"}])
def test_replicates_have_no_days_to_hold_out(options, rng):
    obs = hpipe.prepare(records(rng, 5, 2), value="v", coords="x,y", replicates="time")
    with pytest.raises(hpipe.HpipeError, match="--coords x,y,time"):
        hpipe.cross_validate(MODEL, obs, **options)
