"""Fitting Varying parameters: finding what is there, and nothing that is not."""

import numpy as np
import pandas as pd
import pytest

import hpipe
from hpipe import Matern, Model, Varying
from hpipe.inference.fitting.fields.cells import cells_of
from hpipe.inference.fitting.fields.estimate import without_fields
from hpipe.inference.fitting.fields.residuals import residuals_of
from hpipe.pipeline.predict.filling import fill

pytestmark = pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")


def survey(rng, n):
    """A stationary field with no noise, and a covariate that has nothing to do with it."""
    table = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    drawn = hpipe.simulate(Model(Matern(1.0, 0.08, 1.5), 0.0, 0.0), table, seed=3)
    return table.assign(value=drawn.values[0], c=100 + rng.standard_normal(n))


def test_a_stationary_field_gets_nearly_constant_parameters(rng):
    table = survey(rng, 1200)
    table["value"] += 0.3 * rng.standard_normal(len(table))
    obs, vary = hpipe.prepare(table, value="value", method="fast"), Varying()
    fit = hpipe.fit(Model(Matern(vary, vary, 1.5), vary), obs)
    assert fit.converged
    assert sum(fit.effective.values()) < 8
    assert np.log(hpipe.local_parameters(fit.model, obs)).std().to_dataarray().max() < 0.15
    assert fit.loglik == pytest.approx(hpipe.loglik(fit.model, obs))
    assert fit.aic == pytest.approx(2 * (4 + sum(fit.effective.values()) - fit.loglik))


@pytest.mark.slow
def test_a_field_and_a_slope_are_found_and_a_stopped_fit_repeats_no_pass(
    rng, tmp_path, monkeypatch
):
    table = survey(rng, 1200)
    log_nugget = -2 + 1.5 * np.sin(5 * table["x"]) + 0.8 * (table["c"] - 100)
    table["value"] += np.exp(log_nugget / 2) * rng.standard_normal(len(table))
    obs = hpipe.prepare(table, value="value", covariates=["c"], method="fast")
    model = Model(Matern(nu=1.5), Varying("c"))
    fit = hpipe.fit(model, obs, store=tmp_path / "passes")
    assert fit.converged
    assert abs(fit.estimates["log_nugget[c]"] - 0.8) < 3 * fit.stderr["log_nugget[c]"] < 0.3
    local = hpipe.local_parameters(fit.model, obs, table[["x", "y", "c"]])
    assert np.sqrt(np.mean((np.log(local["nugget"].values) - log_nugget) ** 2)) < 0.35
    assert "effective parameters in the fields: nugget" in repr(fit)

    monkeypatch.delattr("hpipe.inference.resuming.evaluate")
    assert hpipe.fit(model, obs, store=tmp_path / "passes").model == fit.model


def patches(rng, n):
    """A long-range field whose roughness changes a hundredfold between small patches."""
    table = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    wide, fine = (
        hpipe.simulate(Model(Matern(1.0, length, nu), 0.0, 0.0), table, seed=seed).values[0]
        for seed, (length, nu) in enumerate([(1.0, 1.5), (0.02, 0.5)])
    )
    sd = 0.03 * np.exp(2.3 * np.sin(35 * table["x"]) * np.sin(35 * table["y"]))
    return table.assign(value=3 * wide + sd * fine)


@pytest.mark.slow
def test_detail_finer_than_the_lattice_gives_honest_intervals_on_new_data(rng):
    table, vary = patches(rng, 5000), Varying()
    obs, test = hpipe.prepare(table[:3000], value="value", method="fast"), table[3000:]
    plain = hpipe.fit(Model(Matern()), obs)
    fit = hpipe.fit(Model(Matern(vary, vary), vary), obs)
    before, after = (
        hpipe.scores(
            hpipe.krige(one.model, obs, test[["x", "y"]], noise=True), test["value"].values
        )
        for one in (plain, fit)
    )
    assert fit.converged
    assert len(fit.model.nugget.field.lattice.nodes) > 2 * len(cells_of(obs._store).lattice.nodes)
    assert after["crps"] < 0.95 * before["crps"]
    assert 0.93 < after["coverage"] < 0.975
    assert fit.loglik == pytest.approx(hpipe.loglik(fit.model, obs))


def test_residuals_are_those_of_cross_validation_with_gaps_and_many_parts(rng):
    sites, values = rng.random((200, 2)), rng.standard_normal((200, 2))
    values[:5, 0] = np.nan
    obs = hpipe.prepare((sites, values), method=hpipe.Separators(subtree=64))
    model, lattice = Model(Matern(1.0, 0.1, 0.5), 0.2), cells_of(obs._store).lattice
    found, left = residuals_of(model, obs._store, lattice, 1), hpipe.cross_validate(model, obs)
    squares = (((left["observed"] - left["prediction"]) / left["sd"]) ** 2).values
    weights = found.cells.counts * found.squares
    assert found.cells.counts.sum() == 395
    assert weights.sum() == pytest.approx(np.nansum(squares))
    # Merging a cell's sites moves each by less than the cell's width.
    centre = np.nansum(squares, axis=1) @ sites / weights.sum()
    assert weights @ found.cells.places / weights.sum() == pytest.approx(centre, abs=0.01)

    coarse, fine = rng.standard_normal(len(lattice.nodes)), found.cells.lattice
    padded = np.pad(coarse, (len(fine.nodes) - len(coarse), 0))
    assert fine.basis(sites).times(padded) == pytest.approx(lattice.basis(sites).times(coarse))


def noisier_eastwards(rng, sites, kernel, replicates=1):
    model = Model(kernel, 0.0, 0.0)
    field = hpipe.simulate(model, sites, coords=list(sites), draws=replicates, seed=1).values
    sd = 0.1 * np.exp(2.5 * sites["x"].values)
    return field + sd * rng.standard_normal(field.shape)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sum", "product", "time", "replicates"])
def test_fields_are_fitted_in_every_kind_of_model(name, rng):
    vary, timed = Varying(), name in ("product", "time")
    sites = pd.DataFrame(rng.random((350, 2 + timed)), columns=["x", "y", "time"][: 2 + timed])
    space, time = {"nu": 1.5, "axes": ("x", "y")}, Matern(1.0, 2.0, 1.5, axes=("time",))
    truth, kernel = {
        "sum": (Matern(1, 0.2, 1.5), Matern(vary, vary, 1.5) + Matern(vary, 1.0, 2.5)),
        "product": (Matern(1, 0.2, **space) * time, Matern(vary, vary, **space) * time),
        "time": (Matern(1, (0.2, 0.2, 2.0), 1.5), Matern(vary, vary, 1.5)),
        "replicates": (Matern(1, 0.2, 1.5), Matern(vary, vary, 1.5)),
    }[name]
    values = noisier_eastwards(rng, sites, truth, 4 if name == "replicates" else 1)
    if name == "replicates":
        values[0, :10] = np.nan
        obs = hpipe.prepare((sites.values, values.T))
    else:
        obs = hpipe.prepare(sites.assign(value=values[0]), value="value", coords=list(sites))
    fit = hpipe.fit(Model(kernel, vary), obs)
    assert fit.loglik == pytest.approx(hpipe.loglik(fit.model, obs))
    assert fit.aic < hpipe.fit(without_fields(Model(kernel, vary)), obs).aic - 20
    # The noise's sd is five times as large in the eastern third as in the western.
    sd = hpipe.krige(fit.model, obs, sites, noise=True)["sd"].values.reshape(len(sites), -1)
    assert sd[sites["x"] > 2 / 3].mean() > 2 * sd[sites["x"] < 1 / 3].mean()


@pytest.mark.slow
def test_gaps_are_filled_as_they_are_kriged(rng):
    x, y = np.meshgrid(*[np.linspace(0, 1, 18)] * 2)
    sites = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    values = noisier_eastwards(rng, sites, Matern(1, 0.2, 1.5))[0]
    gaps = rng.random(len(sites)) < 0.1
    grid = sites.assign(value=np.where(gaps, np.nan, values)).set_index(["y", "x"]).to_xarray()
    obs = hpipe.prepare(grid["value"])
    model = hpipe.fit(Model(Matern(Varying(), Varying(), 1.5), Varying()), obs).model
    filled, kriged = fill(model, obs), hpipe.krige(model, obs, sites[gaps])
    assert filled["filled"].values.ravel()[gaps] == pytest.approx(kriged["prediction"].values)


@pytest.mark.slow
@pytest.mark.parametrize("choice", [{"family": "poisson"}, {"transform": "log"}])
def test_a_field_is_fitted_on_the_latent_scale(choice, rng):
    sites = pd.DataFrame(rng.random((300, 2)), columns=["x", "y"])
    rates = np.exp(4 + noisier_eastwards(rng, sites, Matern(0.3, 0.3, 1.5))[0])
    values = rng.poisson(rates) if "family" in choice else rates
    obs = hpipe.prepare(sites.assign(value=values), value="value")
    fit = hpipe.fit(Model(Matern(nu=1.5), Varying(), **choice), obs)
    assert fit.loglik == pytest.approx(hpipe.loglik(fit.model, obs))
    west, east = hpipe.local_parameters(fit.model, obs, np.array([[0.1, 0.5], [0.9, 0.5]])).nugget
    assert east > 8 * west
