"""Fitting Varying parameters: finding what is there, and nothing that is not."""

import numpy as np
import pandas as pd
import pytest

import hpipe
from hpipe import Matern, Model, Varying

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
