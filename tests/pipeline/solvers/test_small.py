"""The NumPy solver of small stores, beside the engine."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpipe
from hpipe.errors import NumericalError
from hpipe.pipeline.solvers import small
from tests import oracle
from tests.examples import KERNELS, MODEL, TURNED_SUM

JOB = """
import numpy as np, hpipe
sites = np.random.default_rng(0).random((155, 2))
obs = hpipe.prepare((sites, np.sin(9 * sites[:, 0]) + np.random.default_rng(1).random(155)))
fit = hpipe.fit(hpipe.Model(hpipe.Matern(nu=1.5)), obs)
assert hpipe.krige(fit.model, obs, sites).compute().sd.min() > 0
"""


def bell(a, b, width):
    return np.exp(-((a[:, None] - b) ** 2).sum(axis=-1) / width)


@pytest.fixture(scope="module")
def obs():
    """Repeats, errors, two patterns of gaps and a covariate."""
    rng = np.random.default_rng(0)
    sites = rng.random((140, 2))[np.arange(160) % 140]
    values = oracle.draw(MODEL, sites, rng, 3)
    values[sites[:, 1] < 0.3, 0] = np.nan
    covariates = {"height": rng.standard_normal(160)}
    return hpipe.prepare((sites, values), covariates=covariates, error=0.2 * rng.random(160))


@pytest.mark.parametrize(
    "kernel",
    [
        *KERNELS,
        TURNED_SUM,
        hpipe.Custom(bell, 0.5, width=0.1) + hpipe.Matern(1.0, 0.2, 0.8, axes="y"),
    ],
    ids=repr,
)
def test_it_gives_the_engines_answers(kernel, obs, rng, monkeypatch):
    model, targets = (
        hpipe.Model(kernel, 0.05, "linear", log_sd={"height": 0.2}),
        rng.random((70, 3)),
    )

    def answers():
        value, gradient = hpipe.loglik(model, obs, gradient=True, reml=True)
        kriged = hpipe.krige(model, obs, targets).compute()
        return [value, *gradient.values(), *kriged.to_dataarray().values.flat]

    assert small.is_small(obs._store.manifest)
    found = answers()
    monkeypatch.setattr(small, "SMALL_SITES", 0)
    assert_allclose(found, answers(), rtol=1e-9, atol=1e-10)


def test_a_singular_covariance_is_refused(rng):
    obs = hpipe.prepare((rng.random((100, 2)), rng.random(100)))
    with pytest.raises(NumericalError, match="singular"):
        hpipe.loglik(hpipe.Model(hpipe.SquaredExponential(1.0, 5.0), 0), obs)


@pytest.mark.slow
def test_a_small_fit_and_map_compile_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("HPIPE_CACHE", str(tmp_path / "cache"))
    subprocess.run([sys.executable, "-c", JOB], check=True)
    assert not (tmp_path / "cache").exists()
