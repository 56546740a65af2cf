import numpy as np
import pytest

import hpipe
from tests import oracle
from tests.examples import SEPARATORS
from tests.named import parameters, with_parameters

LOCAL = hpipe.Wendland(0.5, 0.15)


def test_fic_on_the_sphere_matches_dense_algebra(rng):
    sites, inducing = (rng.uniform([0, -90], [360, 90], (n, 2)) for n in (200, 15))
    smooth, values = hpipe.SquaredExponential(2.0, 5000.0), rng.standard_normal(200)
    model, points = hpipe.Model(hpipe.FIC(smooth, inducing), 0.1), oracle.on_sphere(sites)
    dense = oracle.dense(
        model, points, values, oracle.fic(smooth, oracle.on_sphere(inducing), points)
    )
    obs = hpipe.prepare((sites, values), geometry="sphere")
    assert hpipe.loglik(model, obs) == pytest.approx(dense.loglik(), rel=1e-9)


def test_a_single_inducing_point_at_the_origin_keeps_its_remainder(rng):
    model = hpipe.Model(LOCAL + hpipe.FIC(hpipe.Exponential(2.0, 0.5), [0.0]), 0.1)
    obs, targets = hpipe.prepare((rng.random(60), rng.random(60))), rng.random(5)
    variance = hpipe.point_predictor(model, obs, tol=1e-8, method="direct").predict(targets)[1]
    assert variance == pytest.approx(hpipe.krige(model, obs, targets, noise=True).sd.values ** 2)


@pytest.mark.parametrize("method", ["exact", SEPARATORS], ids=repr)
def test_the_gradient_matches_differences(method, rng):
    smooth = hpipe.Matern(2.0, (0.4, 0.7), 1.3, angle=20.0)
    kernel = LOCAL + hpipe.FIC(smooth, rng.random((9, 2))) + hpipe.Basis(np.cos, 0.7)
    model = hpipe.Model(kernel, 0.1)
    obs = hpipe.prepare((rng.random((300, 2)), rng.standard_normal(300)), method=method)
    geometry = obs._store.manifest.header.geometry
    values = parameters(model, geometry)
    for name, slope in hpipe.loglik(model, obs, gradient=True)[1].items():
        up, down = (
            hpipe.loglik(with_parameters(model, geometry, {name: values[name] * k}), obs)
            for k in (1 + 1e-4, 1 - 1e-4)
        )
        assert slope == pytest.approx((up - down) / (2e-4 * values[name]), rel=1e-5), name


def test_a_local_plus_global_model_is_fitted_and_saved(rng, tmp_path):
    sites, inducing = rng.random((500, 2)), rng.random((20, 2))
    smooth = hpipe.SquaredExponential(2.0, 0.3)
    k = oracle.covariance(LOCAL, sites) + oracle.fic(smooth, inducing, sites) + 0.05 * np.eye(500)
    obs = hpipe.prepare((sites, np.linalg.cholesky(k) @ rng.standard_normal(500)))
    fit = hpipe.fit(
        hpipe.Model(hpipe.Wendland() + hpipe.FIC(hpipe.SquaredExponential(), inducing)), obs
    )
    truth = hpipe.loglik(hpipe.Model(LOCAL + hpipe.FIC(smooth, inducing), 0.05), obs)
    assert fit.converged and 0 < fit.loglik - truth < 10
    fit.model.save(tmp_path / "model.json")
    assert hpipe.Model.load(tmp_path / "model.json") == fit.model
    hpipe.point_predictor(fit.model, obs, method="direct").save(tmp_path / "p.npz")
    assert hpipe.PointPredictor.load(tmp_path / "p.npz").predict(sites[:9] + 0.01)[
        0
    ] == pytest.approx(hpipe.krige(fit.model, obs, sites[:9] + 0.01).prediction.values, abs=1e-4)
    with pytest.raises(hpipe.HpipeError, match="cannot be saved"):
        hpipe.Model(hpipe.Basis(np.cos, 1.0), 0.1).save(tmp_path / "basis.json")
