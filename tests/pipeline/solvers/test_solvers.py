"""Every solver, through every operation, beside the dense oracle."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.hodlr import matrix
from hpipe.pipeline.solvers import small
from tests import oracle

N, M = 260, 40
TRUE = {"variance": 1.3, "range": 0.2, "nugget": 0.05}
#: Separators so wide that nothing is left out give the kernel itself, through merges too.
METHODS = {
    "small": "exact",
    "exact": "exact",
    "tree": hpipe.Separators(32, 8192, subtree=64),
    "hodlr": hpipe.HODLR(1e-13),
}


def model_of(variance, range, nugget):
    return hpipe.Model(hpipe.Exponential(variance, range), nugget, "linear")


MODEL = model_of(**TRUE)


@dataclass
class Case:
    obs: hpipe.Observations
    sites: np.ndarray
    values: np.ndarray
    targets: np.ndarray

    def dense(self, model=MODEL, rows=slice(None)):
        return oracle.dense(model, self.sites[rows], self.values[rows])

    def posterior(self, targets, rows=slice(None)):
        cross = oracle.covariance(MODEL.kernel, self.sites[rows], targets)
        prior = oracle.covariance(MODEL.kernel, targets)
        return self.dense(rows=rows).posterior(cross, prior, oracle.regressors("linear", targets))


@pytest.fixture(autouse=True)
def small_subtrees(monkeypatch):
    monkeypatch.setattr(matrix, "_SUBTREE_POINTS", 20)


@pytest.fixture(scope="module", params=METHODS)
def case(request):
    rng = np.random.default_rng(0)
    sites, targets = rng.random((N, 2)), rng.random((M, 2))
    values = oracle.draw(MODEL, sites, rng)
    obs = hpipe.prepare((sites, values), method=METHODS[request.param])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(small, "SMALL_SITES", N * (request.param == "small"))
        yield Case(obs, sites, values, targets)


@pytest.mark.parametrize("reml", [False, True])
def test_the_likelihood_and_its_gradient(case, reml):
    value, gradient = hpipe.loglik(MODEL, case.obs, gradient=True, reml=reml)
    assert value == pytest.approx(case.dense().loglik(reml), rel=1e-6)
    for name, size in TRUE.items():
        up, down = (
            case.dense(model_of(**TRUE | {name: size * (1 + step)})).loglik(reml)
            for step in (1e-5, -1e-5)
        )
        assert gradient[name] == pytest.approx((up - down) / (2e-5 * size), rel=1e-4)


def test_kriging(case):
    mean, covariance = case.posterior(case.targets)
    kriged = hpipe.krige(MODEL, case.obs, case.targets).compute()
    assert_allclose(kriged.prediction, mean, atol=1e-6)
    assert_allclose(kriged.sd**2, np.diag(covariance), rtol=1e-6)


def test_point_queries(case):
    mean, covariance = case.posterior(case.targets)
    found = hpipe.point_predictor(MODEL, case.obs, method="tree").predict(case.targets)
    assert_allclose(found, [mean, np.diag(covariance) + MODEL.nugget], atol=1e-6)


def test_an_average(case):
    mean, covariance = case.posterior(case.targets)
    found = hpipe.average(MODEL, case.obs, case.targets)
    assert float(found.prediction) == pytest.approx(mean.mean(), abs=1e-6)
    assert float(found.sd) ** 2 == pytest.approx(covariance.mean(), rel=1e-5)


def test_leaving_one_out(case):
    found = hpipe.cross_validate(MODEL, case.obs).compute()
    for row in range(0, N, 40):
        mean, covariance = case.posterior(case.sites[[row]], np.arange(N) != row)
        assert found.prediction[row] == pytest.approx(mean[0], abs=1e-6)
        assert found.sd[row] ** 2 == pytest.approx(covariance[0, 0] + MODEL.nugget, rel=1e-6)


@pytest.mark.parametrize("conditional", [False, True])
def test_draws(case, conditional):
    mean, covariance = 0.0, oracle.covariance(MODEL.kernel, case.targets)
    if conditional:
        mean, covariance = case.posterior(case.targets)
    given, method = case.obs if conditional else None, case.obs._store.manifest.method
    draws = hpipe.simulate(MODEL, case.targets, given=given, draws=1000, seed=0, method=method)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.values - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(1000)
    assert np.abs(np.cov(white) - np.eye(M)).max() < 5.5 / np.sqrt(1000)


def test_the_covariance_operator(case):
    expected = oracle.covariance(MODEL.kernel, case.sites) + MODEL.nugget * np.eye(N)
    found = hpipe.covariance(MODEL, case.obs)
    assert_allclose(found.to_dense(), expected, atol=1e-6)
    assert_allclose(expected @ found.solve(case.values), case.values, atol=1e-5)
    assert found.logdet() == pytest.approx(np.linalg.slogdet(expected)[1], rel=1e-6)
