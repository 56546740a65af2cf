"""The manual's table of what goes with what: each pair works, or is refused by name."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hpipe
from hpipe import Coregional, Exponential, HpipeError, Model, Varying
from tests.family_examples import differences

pytestmark = pytest.mark.slow
TREE = hpipe.Separators(2.0, 40, subtree=100)
DATA = {
    "variables": {"variable": "by"},
    "instruments": {"instrument": "by"},
    "footprints": {"footprint": "size"},
    "one": {},
}


def case(kind, reading=(), **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(240), "y": rng.random(240), "by": np.arange(240) % 2})
    table = table.assign(v=1.0 + rng.poisson(3 + 3 * table.x), size=0.05 * table.by, h=table.y**2)
    obs = hpipe.prepare(table, value="v", **DATA[kind], **{"method": TREE, **dict(reading)})
    kernel = options.pop("kernel", Exponential(1.0, 0.3))
    kernel = Coregional(kernel, [[1, 0.3], [0.3, 0.5]]) if kind == "variables" else kernel
    return Model(kernel, options.pop("nugget", 0.2), **options), obs


WORKING = [
    (
        "variables",
        {"covariates": "h"},
        {"transform": hpipe.Transform("box-cox", power=0.4)},
    ),
    ("variables", {"footprint": "size", "error": 0.1}, {"mean": "linear"}),
    ("variables", {}, {"kernel": Exponential(1, (0.2, 0.4), angle=30)}),
    ("instruments", {"footprint": "size"}, {"family": "poisson"}),
    ("instruments", {"covariates": "h"}, {"transform": "log", "log_sd": {"h": 0.3}}),
    ("instruments", {"method": "hodlr"}, {"transform": "sqrt"}),
    ("instruments", {"method": hpipe.ChenStein(20)}, {"family": "poisson"}),
    ("footprints", {"error": 0.1}, {}),
]


@pytest.mark.parametrize(("kind", "reading", "options"), WORKING, ids=str)
def test_what_works(kind, reading, options):
    model, obs = case(kind, reading, **options)
    gradient = hpipe.loglik(model, obs, gradient=True)[1]
    assert gradient == pytest.approx(differences(model, obs), rel=2e-3, abs=2e-3)
    kriged = hpipe.krige(model, obs, exceeds=5).compute()
    whole = hpipe.average(model, obs)
    assert np.allclose(whole.prediction, kriged.prediction.mean("site"), rtol=0.02)
    assert (kriged.sd > 0).all() and (abs(kriged.exceedance - 0.5) <= 0.5).all()
    for held in ({}, {"blocks": 0.3, "folds": 2}):
        found = hpipe.scores(hpipe.cross_validate(model, obs, **held))
        assert found["n"] == 240 and found["rmse"] < 3.5


@pytest.mark.parametrize("kind", ["variables", "instruments", "footprints"])
def test_accuracy_chains_and_the_covariance(kind):
    model, obs = case(kind)
    assert abs(hpipe.accuracy(model, obs).lost["precise"]) < 2
    assert np.linalg.eigvalsh(hpipe.covariance(model, obs).to_dense()).min() > 0.19
    kernel = (
        Coregional(Exponential(1, 0.3), variance=1.0) if kind == "variables" else Exponential(1)
    )
    with warnings.catch_warnings(action="ignore"):
        chain = hpipe.mcmc(Model(kernel, 4.0), obs, draws=15, warmup=2, chains=2, seed=0)
    assert all(np.isfinite(one).all() and one.std() > 0 for one in chain.values())


@pytest.mark.parametrize(
    ("kind", "options", "said"),
    [
        ("variables", {"log_sd": {"h": 1}}, "log_sd"),
        ("instruments", {"nugget": Varying()}, "Varying nugget"),
        ("footprints", {"kernel": Exponential(Varying())}, "Varying variance"),
        ("footprints", {"kernel": hpipe.Periodic(axes="x")}, "Footprints cannot"),
    ],
)
def test_what_is_refused(kind, options, said):
    with pytest.raises(HpipeError, match=said):
        hpipe.fit(*case(kind, {"covariates": "h"}, **options))
