import arviz
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import hpipe
from tests import oracle


def test_mcmc_and_evidence_match_dense_quadrature(source):
    sites, y = source[0][:40], source[1][:40]
    priors = {"variance": stats.invgamma(3, scale=2), "range": stats.uniform(0.02, 0.5)}
    variances, ranges = np.geomspace(0.1, 30, 60), 0.02 + (np.arange(80) + 0.5) / 160
    dense = [
        [oracle.dense(hpipe.Model(hpipe.Exponential(v, r), 0.05), sites, y) for r in ranges]
        for v in variances
    ]
    cells = priors["variance"].pdf(variances) * variances * np.log(variances[1] / variances[0]) / 80
    logs = (
        np.array([[one.loglik(reml=True) for one in row] for row in dense]) + np.log(cells)[:, None]
    )
    weights = np.exp(logs - logsumexp(logs))

    model, obs = hpipe.Model(hpipe.Exponential(), 0.05), hpipe.prepare((sites, y))
    assert hpipe.evidence(model, obs, priors=priors) == pytest.approx(logsumexp(logs), abs=0.005)
    found = hpipe.mcmc(model, obs, priors=priors, draws=700, warmup=150, seed=0)
    summary = arviz.summary(found, round_to=8)
    means = np.array([[one.beta[0] for one in row] for row in dense])
    blur = np.array([[1 / one.information[0, 0] for one in row] for row in dense])
    for name, values, extra in [
        ("variance", variances[:, None], 0),
        ("range", ranges, 0),
        ("mean", means, blur),
    ]:
        mean = (weights * values).sum()
        assert abs(summary["mean"][name] - mean) < 3.5 * summary["mcse_mean"][name]
        assert (
            abs(summary["sd"][name] - np.sqrt((weights * ((values - mean) ** 2 + extra)).sum()))
            < 3.5 * summary["mcse_sd"][name]
        )
        assert found[name].attrs["ess"] > 300
