import numpy as np
import pytest

import hpipe
from hpipe import Exponential, Matern, Model
from tests import oracle
from tests.examples import MODEL


@pytest.fixture
def obs(rng):
    sites = rng.random((150, 2))
    return hpipe.prepare((sites, oracle.draw(MODEL, sites, rng, 1)[:, 0]))


def test_each_row_is_that_of_its_own_fit_and_validation(obs):
    models = {"true": MODEL, "short": Model(Exponential(range=0.01), 0.05)}
    table = hpipe.compare(models, obs, blocks=0.2, folds=3)
    assert list(table.index) == ["true", "short"] and table.crps.idxmin() == "true"
    fit = hpipe.fit(models["short"], obs)
    scores = hpipe.scores(hpipe.cross_validate(fit.model, obs, blocks=0.2, folds=3))
    row = table.loc["short"]
    assert (row.model, row.parameters, row.aic, row.crps) == (fit.model, 2, fit.aic, scores["crps"])


def test_a_singular_model_leaves_the_others_their_rows(obs):
    with pytest.warns(hpipe.HpipeWarning, match="Model 0 has no scores"):
        table = hpipe.compare([Model(hpipe.SquaredExponential(1.0, 5.0), 0.0), MODEL], obs)
    assert np.isnan(table.loglik[0]) and table.loglik[1] == pytest.approx(hpipe.loglik(MODEL, obs))


def test_a_mistake_in_the_last_model_comes_before_any_fit(obs, monkeypatch):
    monkeypatch.setattr("hpipe.inference.comparison.fit", None)
    with pytest.raises(hpipe.HpipeError, match=r"Model log: .* does not suit"):
        hpipe.compare({"plain": MODEL, "log": Model(Matern(), transform="log")}, obs)
    with pytest.raises(hpipe.HpipeError, match="nothing to compare"):
        hpipe.compare(MODEL, obs)


def test_probabilities_are_not_compared_with_densities(rng):
    counts = hpipe.prepare((rng.random((40, 2)), 1.0 + rng.poisson(3, 40)))
    kernel = Exponential(0.2, 0.3)
    with pytest.warns(hpipe.HpipeWarning, match="do not compare"):
        hpipe.compare([Model(kernel, 3.0), Model(kernel, 0.0, family="poisson")], counts)
