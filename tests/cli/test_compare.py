from pathlib import Path

import pytest

import hpipe
from tests.examples import MODEL

WORKFLOW = """
steps = ["compare", "loglik"]
source.path = "rain.csv"
[compare]
choose = "aic"
models.short = { kernel = { type = "exponential", range = 0.01 }, nugget = 0.05 }
models.true = { path = "model.json" }
"""


def test_the_command_keeps_the_best(run):
    line = "compare store.zarr exponential model.json --choose bic --out best.json"
    printed = run(line)
    table = hpipe.compare([hpipe.Model(hpipe.Exponential()), MODEL], hpipe.open("store.zarr"))
    assert hpipe.Model.load("best.json") == table.model[table.bic.idxmin()]
    assert f"{table.aic[0]:.1f}" in printed.splitlines()[1] and run(line) == printed
    assert "Did you mean 'crps'" in run("compare store.zarr matern --choose cprs", 2)
    assert "is the input" in run("compare store.zarr model.json --out model.json --overwrite", 2)


@pytest.mark.slow
def test_later_steps_use_the_best(run):
    Path("w.toml").write_text(WORKFLOW)
    assert repr(hpipe.loglik(MODEL, hpipe.open("store.zarr")))[:10] in run("run w.toml --out out")
    assert "“true”, the best of 2 models by AIC" in Path("out/report.html").read_text("utf-8")
    Path("w.toml").write_text(WORKFLOW.replace('"loglik"', '"fit"'))
    assert "Leave fit out" in run("run w.toml", 2)
