"""A sample's likelihood is the marginal one of its sites, under the law of the whole tree."""

import json

import numpy as np
import pandas as pd
import pytest

import hpipe
from hpipe.cli.main import main
from hpipe.inference.fitting.sample import sampled
from hpipe.pipeline.observations import Observations
from hpipe.store.manifest import ID
from tests import oracle, tree_oracle
from tests.examples import CHEN_STEIN, MODEL, SEPARATORS

pytestmark = pytest.mark.filterwarnings("ignore::hpipe.errors.HpipeWarning")
PARTIAL = hpipe.Model(hpipe.Matern(1.3, nu=0.8), 0.05)


def ids_in(store):
    parts = [ref.read() for ref in store.span()]
    return np.concatenate([part.rows[part.first_own_row :, ID] for part in parts]).astype(int)


@pytest.mark.parametrize(
    "method", ["exact", "hodlr", SEPARATORS, hpipe.Separators(1.5, 16), CHEN_STEIN], ids=str
)
def test_the_likelihood_is_the_marginal_one(method, rng):
    sites, values = rng.random((500, 2)), rng.standard_normal(500)
    whole = hpipe.prepare((sites, values), method=method)._store
    ids = ids_in(store := sampled(whole, 0.4))
    assert len(set(ids)) == store.manifest.n_sites == pytest.approx(200, abs=50)
    k = tree_oracle.implied(whole, MODEL.kernel, sites)[np.ix_(ids, ids)]
    found, slopes = hpipe.loglik(MODEL, Observations(store), gradient=True)
    assert found == pytest.approx(oracle.dense(MODEL, sites[ids], values[ids], k).loglik(), 1e-6)
    low, high = (
        hpipe.loglik(hpipe.Model(hpipe.Matern(1.3, 0.2 + step, 0.8), 0.05), Observations(store))
        for step in (-1e-5, 1e-5)
    )
    assert slopes["range"] == pytest.approx((high - low) / 2e-5, 1e-4)


def test_a_sample_is_spread_and_ignores_row_order(rng):
    sites, values = rng.random((6000, 2)), rng.standard_normal(6000)
    found = []
    for order in (np.arange(6000), rng.permutation(6000)):
        obs = hpipe.prepare((sites[order], values[order]), method=hpipe.Separators(1, 8))
        found.append(np.sort(order[ids_in(sampled(obs._store, 0.2))]))
    assert np.array_equal(*found) and len(found[0]) == pytest.approx(1200, rel=0.1)
    assert np.histogram2d(*sites[found[0]].T, 2)[0].min() > 150


def test_a_fit_says_what_it_gave_up_and_shares_no_pass_with_the_whole(source, tmp_path):
    obs = hpipe.prepare(source, tmp_path / "store", method=SEPARATORS)
    part, whole = (hpipe.fit(PARTIAL, obs, sample=one, store=tmp_path / "l") for one in (0.5, 1))
    assert whole.sample == 1 and whole.estimates == hpipe.fit(PARTIAL, obs).estimates
    assert part.sample == pytest.approx(0.5, abs=0.15) and "% of the sites" in repr(part)
    assert part.stderr["range"] > 1.15 * whole.stderr["range"]

    PARTIAL.save(tmp_path / "partial.json")
    line = f"fit {tmp_path}/store --model {tmp_path}/partial.json --out {tmp_path}/m.json".split()
    assert main([*line, "--sample", "0.5"]) == 0
    assert hpipe.Model.load(tmp_path / "m.json") == part.model
    assert "%" in json.loads((tmp_path / "m.json").read_text())["fit"]["summary"][0]
    assert main(line) == 2  # the whole is another result


@pytest.mark.parametrize("share", [0, -0.1, 1.5, np.nan, "half", True])
def test_a_share_must_be_one(source, share):
    with pytest.raises(hpipe.HpipeError, match="sample is"):
        hpipe.fit(PARTIAL, hpipe.prepare(source), sample=share)


def test_fields_and_unsampled_variables_are_refused(source, rng):
    varying = hpipe.Model(hpipe.Matern(hpipe.Varying()))
    with pytest.raises(hpipe.HpipeError, match="field of a Varying"):
        hpipe.fit(varying, hpipe.prepare(source), sample=0.5)
    table = pd.DataFrame({"x": source[0][:, 0], "y": source[0][:, 1], "v": source[1], "by": "a"})
    left_out = np.setdiff1d(range(300), ids_in(sampled(hpipe.prepare(source)._store, 0.3)))
    table.loc[left_out[:3], "by"] = "buoy"
    with pytest.raises(hpipe.HpipeError, match="no value of 'buoy'"):
        hpipe.fit(PARTIAL, hpipe.prepare(table, value="v", instrument="by"), sample=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "variables"])
def test_families_and_variables(kind, rng):
    sites = rng.random((2500, 2))
    latent = oracle.draw(hpipe.Model(hpipe.Matern(0.5, 0.05, 1.5), 0.01, 0.0), sites, rng)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "a": rng.poisson(np.exp(1 + latent))})
    model, value = hpipe.Model(hpipe.Matern(nu=1.5), 0.01, family="poisson"), "a"
    if kind == "variables":
        table["a"], table["b"] = latent + 0.2 * rng.standard_normal((2, 2500))
        table.loc[::2, "b"] = np.nan
        model, value = hpipe.Model(hpipe.Coregional(hpipe.Matern(nu=1.5))), ["a", "b"]
    obs = hpipe.prepare(table, value=value, method=hpipe.Separators(2, 48, subtree=700))
    fit = hpipe.fit(model, obs, sample=0.4)
    assert fit.converged and fit.sample == pytest.approx(0.4, abs=0.06)
    assert abs(fit.estimates["range"] - 0.05) < 3 * fit.stderr["range"] < 0.04
