"""Files in each released version of each format must keep opening. Never regenerate them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.main import main
from hpipe.inference import resuming
from tests import oracle, tree_oracle
from tests.promises.answers import FORMATS

TARGETS = np.array([[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]])
LOCAL, SMOOTH = hpipe.Wendland(1.0, (0.15, 0.1), angle=30.0), hpipe.Matern(2.0, 0.5, 1.5)
INDUCING = np.array([[0.2, 0.3], [0.7, 0.6]])
MODEL = hpipe.Model(LOCAL + hpipe.FIC(SMOOTH, INDUCING), 0.05, "linear")


@pytest.fixture(autouse=True)
def version_1(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMATS / "v1", tmp_path / "v1"))


def source():
    table = pd.read_csv("source.csv")
    return table[["x", "y"]].to_numpy(), table.v.to_numpy()


def dense_answers():
    sites, values = source()
    every, n = np.vstack([sites, TARGETS]), len(sites)
    k = oracle.covariance(LOCAL, every) + oracle.fic(SMOOTH, INDUCING, every)
    dense = oracle.dense(MODEL, sites, values, k[:n, :n])
    mean, spread = dense.posterior(k[:n, n:], k[n:, n:], oracle.regressors("linear", TARGETS))
    return mean, np.diag(spread) + MODEL.nugget


def test_the_model():
    assert hpipe.Model.load("model.json") == MODEL


def test_the_store():
    obs, model, (sites, values) = hpipe.open("store.zarr"), hpipe.Model(SMOOTH, 0.05), source()
    dense = oracle.dense(model, sites, values, tree_oracle.implied(obs._store, SMOOTH, sites))
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-6)
    assert_allclose(hpipe.cross_validate(model, obs).observed, values)


def test_the_sweep_is_not_computed_again(monkeypatch):
    obs = hpipe.open("store.zarr")
    expected, asked = hpipe.loglik(MODEL, obs), []
    monkeypatch.setattr(resuming, "evaluate_each", lambda models, *_: asked.extend(models))
    found = hpipe.sweep(MODEL, obs, over={"nugget": [0.03, 0.05]}, store="sweep")
    assert not asked and found.loglik[1] == pytest.approx(expected, rel=1e-9)


def test_the_predictors():
    assert_allclose(
        hpipe.PointPredictor.load("bounded.npz").predict(TARGETS), dense_answers(), atol=1e-3
    )
    kriged = hpipe.krige(MODEL, hpipe.open("store.zarr"), TARGETS, noise=True)
    found = hpipe.PointPredictor.load("tree.npz").predict(TARGETS)
    assert_allclose(found, [kriged.prediction, kriged.sd**2], rtol=1e-8)


def test_the_workflow():
    assert main(["run", "workflow.toml", "--out", "out"]) == 0
    kriged = xr.open_zarr("out/kriged.zarr").transpose("x", "y")
    found = [kriged.prediction.values.ravel(), kriged.sd.values.ravel() ** 2]
    assert_allclose(found, dense_answers(), rtol=1e-8)


def test_the_predictor_of_version_2():
    model = hpipe.Model.load(FORMATS / "v2/turned.json")
    obs = hpipe.open(shutil.copytree(FORMATS / "v2/store.zarr", "v2.zarr"))
    kriged = hpipe.krige(model, obs, TARGETS, noise=True)
    found = hpipe.PointPredictor.load(FORMATS / "v2/tree.npz").predict(TARGETS)
    assert_allclose(found, [kriged.prediction, kriged.sd**2], rtol=1e-7)
