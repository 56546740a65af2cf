"""Instruments with their own noise and bias, and footprints."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe import Exponential, HpipeError, Matern, Model, MultiMatern
from hpipe.engine.kernel.discs import averaged
from hpipe.engine.primitives.lookup import Places, sample_distances, tabulate
from tests import fusion_oracle as fusion
from tests import oracle
from tests.family_examples import TREE, differences

KERNEL = Matern(1.0, 0.3, 1.5)


def table_of(sites, values, **more):
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "v": values, **more})


def test_each_instrument_has_a_nugget_and_all_but_the_first_a_bias(rng):
    sites, of, targets = rng.random((90, 2)), np.arange(90) // 30, rng.random((5, 2))
    sites[60:70] = sites[:10]
    k = oracle.covariance(KERNEL, sites) + np.diag(np.array([0.01, 0.2, 0.05])[of])
    y = np.linalg.cholesky(k) @ rng.normal(size=90) + 2.0 * (of == 1)
    x = np.column_stack([np.ones(90), of == 1, of == 2])
    dense, names = oracle.Dense(k, y[:, None], x, 0.0), np.array(["buoy", "sat", "ship"])
    law = oracle.covariance(KERNEL, sites, targets), oracle.covariance(KERNEL, targets)
    mean, spread = dense.posterior(*law, np.tile([1.0, 0, 0], (5, 1)), 0)
    table = table_of(sites, y, by=names[of])
    model = Model(KERNEL, {"sat": 0.2, "buoy": 0.01, "ship": 0.05})
    sources = {name: one.drop(columns="by") for name, one in table.groupby("by")}
    for obs in (hpipe.prepare(table, value="v", instrument="by"), hpipe.prepare(sources)):
        value, gradient = hpipe.loglik(model, obs, gradient=True)
        assert value == pytest.approx(dense.loglik(), abs=1e-9)
        assert gradient == pytest.approx(differences(model, obs), rel=1e-5)
        found = hpipe.krige(model, obs, targets, noise=True)
        assert_allclose([found.prediction, found.sd**2], [mean, np.diag(spread) + 0.01], atol=1e-9)
        held = hpipe.cross_validate(model, obs, by="instrument", only="sat").compute()
        assert list(held.sd.notnull()) == list(of == 1) and hpipe.scores(held)["rmse"] < 0.8
    fit, covariance = hpipe.fit(model, obs), np.linalg.inv(x.T @ np.linalg.solve(k, x))
    assert fit.estimates["bias[sat]"] == pytest.approx(
        (covariance @ x.T @ np.linalg.solve(k, y))[1]
    )
    assert fit.stderr["bias[sat]"] == pytest.approx(covariance[1, 1] ** 0.5)


def test_sources_meet_in_the_system_and_the_calendar_of_the_first(rng):
    days = pd.date_range("2020-01-01", periods=2)
    grid = xr.DataArray(
        rng.normal(size=(2, 4, 5)),
        {"time": days, "lat": np.linspace(46, 47, 4), "lon": np.linspace(9, 10, 5)},
        name="sst",
        attrs={"units": "K"},
    )
    places = pd.DataFrame({"lon": 9 + rng.random(7), "lat": 46 + rng.random(7), "time": days[1]})
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(
        places.lon, places.lat
    )
    buoys = pd.DataFrame({"x": x, "y": y, "date": days[1], "temp": rng.normal(size=7)})
    obs = hpipe.prepare(
        {"satellite": grid, "buoys": buoys},
        coords={"satellite": ["lon", "lat", "time"], "buoys": ["x", "y", "date"]},
        crs={"buoys": "EPSG:32632"},
    )
    rows = [grid.to_dataframe().reset_index().assign(by="a"), places.assign(sst=buoys.temp, by="b")]
    same = hpipe.prepare(
        pd.concat(rows), value="sst", coords=["lon", "lat", "time"], instrument="by"
    )
    model = Model(Exponential(1, (80, 2)), [0.1, 0.2])
    assert hpipe.loglik(model, obs) == pytest.approx(hpipe.loglik(model, same), abs=1e-6)
    assert hpipe.krige(model, obs, grid).prediction.shape == grid.shape
    assert hpipe.cross_validate(model, obs).time.dtype.kind == "M"


@pytest.mark.parametrize("radii", [(0.0, 0.3), (0.2, 0.2), (0.05, 0.4)])
def test_a_table_averaged_over_discs(radii):
    """A polynomial has averages in closed form, and the exponential's is found by quadrature."""
    d, more = sample_distances(), sum(r * r for r in radii) / 2
    tables = np.array([tabulate(np.minimum(d, 500) ** 2, 0.0), tabulate(np.exp(-d), 1.0)])
    square, decay = averaged(tables, *radii)
    lags = np.array([0, 1e-5, 0.01, 0.15, 0.35, 0.41, 0.6, 3, 30])
    assert_allclose(Places(lags**2).look_up(square), lags**2 + more, rtol=1e-7)
    for lag in lags[[0, 3, 5, 7]]:
        (a, first), (b, second) = (
            fusion.on_discs(np.array([[at, 0.0]]), [2 * r], 24 + i, 61 + i)
            for i, (at, r) in enumerate(zip((0, lag), radii, strict=True))
        )
        expected = first @ oracle.covariance(Exponential(1, 1), a, b) @ second.T
        assert Places(np.array([lag**2])).look_up(decay)[0] == pytest.approx(
            expected.item(), abs=2e-5
        )


@pytest.mark.parametrize("many", [False, True])
def test_footprints_against_quadrature(many, rng):
    sites, targets = rng.random((40, 2)), rng.random((30, 2))
    sizes = rng.uniform(0.08, 0.3, 40) if many else np.array([0, 0.1, 0.25])[np.arange(40) % 3]
    nodes, shares = fusion.on_discs(sites, sizes)
    k = shares @ oracle.covariance(KERNEL, nodes) @ shares.T + 0.01 * np.eye(40)
    y = np.linalg.cholesky(k) @ rng.normal(size=40)
    law = shares @ oracle.covariance(KERNEL, nodes, targets), oracle.covariance(KERNEL, targets)
    mean, spread = oracle.Dense(k, y[:, None], np.ones((40, 1)), 0.0).posterior(
        *law, np.ones((30, 1)), 0
    )
    obs, model = (
        hpipe.prepare(table_of(sites, y, d=sizes), value="v", footprint="d"),
        Model(KERNEL, 0.01),
    )
    assert ("rounded" in repr(obs)) == many
    found, sd = hpipe.krige(model, obs, targets).compute(), np.diag(spread) ** 0.5
    errors = (found.prediction - mean) / sd
    rounding = obs._store.manifest.header.geometry.kinds.rounding
    assert abs(errors).max() < 0.002 + 2 * rounding and rounding < 0.09
    assert_allclose(found.sd, sd, rtol=0.002 + rounding)
    if not many:
        assert hpipe.loglik(model, obs, gradient=True)[1] == pytest.approx(
            differences(model, obs), rel=1e-4
        )


def test_a_downscaled_map_averages_back_to_its_cells(rng):
    axis = np.arange(22) / 21
    coarse = xr.DataArray(
        np.sin(5 * axis) * np.cos(9 * axis[:, None]), {"y": axis, "x": axis}, name="v"
    )
    coarse += 0.2 * rng.normal(size=coarse.shape)
    obs, model = (
        hpipe.prepare(coarse, footprint="cell", method=TREE),
        Model(Exponential(1, 0.3), 1e-6),
    )
    centres = np.column_stack([axis[3:19], axis[18:2:-1]])
    nodes, shares = fusion.on_discs(centres, np.full(16, 2 / 21 / np.sqrt(np.pi)))
    kriged = hpipe.krige(model, obs, nodes).prediction.values
    assert_allclose(
        shares @ kriged, coarse.values[np.arange(18, 2, -1), np.arange(3, 19)], atol=0.01
    )
    draws = hpipe.simulate(model, nodes, given=obs, seed=0).values[0]
    assert_allclose(shares @ draws, shares @ kriged, atol=0.05)


def test_footprints_in_space_and_time_for_two_variables(rng):
    sites, of = rng.random((24, 3)), np.arange(24) % 2
    table = table_of(sites, rng.normal(size=24), time=sites[:, 2], name=of, d=0.2 * of)
    obs = hpipe.prepare(table, value="v", variable="name", footprint="d", coords=["x", "y", "time"])
    parts, in_time = (
        ([1, 2], 0.4, [1.5, 2.0], [[1, 0.5], [0.5, 1]]),
        Exponential(1, 0.7, axes="time"),
    )
    model = Model(MultiMatern(*parts, axes=("x", "y")) * in_time, 0.1, 0.0)
    nodes, shares = fusion.on_discs(sites, table.d)
    each = np.repeat(of, len(nodes) // 24)
    k = fusion.multi_matern(*parts, nodes[:, :2], each, nodes[:, :2], each)
    k = shares @ k @ shares.T * oracle.covariance(in_time, sites) + 0.1 * np.eye(24)
    value, gradient = hpipe.loglik(model, obs, gradient=True)
    assert value == pytest.approx(
        oracle.Dense(k, table[["v"]].values, np.zeros((24, 0)), 0.0).loglik(), abs=2e-3
    )
    assert gradient == pytest.approx(differences(model, obs), rel=1e-4)


def test_a_cell_on_the_sphere_is_in_km():
    cells = xr.DataArray(np.eye(3), {"lat": [59.9, 60, 60.1], "lon": [0, 0.1, 0.2]}, name="v")
    sizes = hpipe.prepare(cells, footprint="cell")._store.manifest.header.geometry.kinds.footprints
    assert np.median(sizes[1:]) == pytest.approx(2 * np.sqrt(11.1195**2 / 2 / np.pi), rel=1e-3)


def test_bad_input_and_combinations_are_named(rng):
    table = table_of(
        rng.random((20, 2)), rng.normal(size=20), w=rng.random(20), by=np.arange(20) % 2
    )
    two = hpipe.prepare(table, value=["v", "w"])
    discs, both = (
        hpipe.prepare(table, value="v", footprint=0.1),
        hpipe.prepare(table, value="v", instrument="by"),
    )
    field = table.set_index(["x"]).v.to_xarray()
    wrong = [[1, 2], [2, 1]]
    for call, said in [
        (lambda: hpipe.Coregional(Matern(), wrong), "not positive definite"),
        (lambda: Model(MultiMatern(), wrong), "not positive definite"),
        (
            lambda: MultiMatern(correlation=[[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]),
            "not positive",
        ),
        (
            lambda: hpipe.prepare(table.assign(w=np.nan), value=["v", "w"]),
            "'w' has no valid values",
        ),
        (lambda: hpipe.prepare(table.assign(by=range(20)), value="v", variable="by"), "limit is 8"),
        (
            lambda: hpipe.prepare(
                {"a": field.assign_attrs(units="K"), "b": field.assign_attrs(units="degC")}
            ),
            "units differ",
        ),
        (lambda: hpipe.prepare(table, value=["v", "w"], instrument="by"), "cannot also"),
        (lambda: hpipe.prepare(table, value=["v", "w"], method="hodlr"), "cannot have the method"),
        (lambda: hpipe.prepare(table, value="v", footprint="cell"), "needs a grid"),
        (lambda: hpipe.prepare(table, value="v", footprint=-1), "Give diameters"),
        (lambda: hpipe.fit(Model(Matern()), two), "MultiMatern"),
        (lambda: hpipe.fit(Model(MultiMatern()), both), "several variables"),
        (
            lambda: hpipe.fit(Model(MultiMatern(), family="student-t"), two),
            "cannot have the family",
        ),
        (lambda: hpipe.fit(Model(MultiMatern(), hpipe.Varying()), two), "Varying nugget"),
        (lambda: hpipe.fit(Model(MultiMatern(nu={"z": 1})), two), "'z'"),
        (lambda: hpipe.fit(Model(Matern(), [1, 2, 3]), both), "3 entries"),
        (lambda: hpipe.fit(Model(Matern(anisotropic=True)), discs), "anisotropic"),
        (lambda: hpipe.point_predictor(Model(KERNEL, 0.1), discs), "footprints"),
        (lambda: hpipe.gibbs(Model(Matern()), both), "several instruments"),
        (lambda: hpipe.cross_validate(Model(KERNEL, 0.1), both, only="z"), "choices"),
    ]:
        with pytest.raises(HpipeError, match=said):
            call()
