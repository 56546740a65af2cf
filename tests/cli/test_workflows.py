import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.workflow import read_workflow
from tests import oracle

WORKFLOW = """
steps = ["fit", "loglik", "krige", "simulate"]
[source]
path = "rain.csv"
[model]
kernel = { type = "matern", nu = 0.8 }
[targets]
grid = { x = [0, 1, 0.1], y = [0, 1, 0.2] }
[krige]
noise = true
"""


def test_a_workflow_runs_once(run, tmp_path):
    (tmp_path / "w.toml").write_text(WORKFLOW)
    printed = run("run w.toml --out results")
    model, obs = hpipe.Model.load("results/model.json"), hpipe.open("results/observations.zarr")
    expected = hpipe.krige(model, obs, hpipe.grid(x=(0, 1, 0.1), y=(0, 1, 0.2)), noise=True)
    assert_allclose(xr.open_zarr("results/kriged.zarr").sd, expected.sd)
    assert np.isfinite(xr.open_zarr("results/simulated.zarr").simulation).all()

    def times():
        return {
            path: path.stat().st_mtime_ns
            for path in (tmp_path / "results").rglob("[!.]*")
            if path.is_file() and path.name != "report.html"
        }

    before = times()
    assert run("run w.toml --out results") == printed and times() == before
    (tmp_path / "w.toml").write_text(WORKFLOW.replace("true", "false"))
    assert "--overwrite" in run("run w.toml --out results", 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[targets]", "[target]", "Did you mean 'targets'"),
        ("noise", "nosie", "Did you mean 'noise'"),
        ("true", '"yes"', "true or false"),
        ('"krige", ', "", "not among the steps"),
        ('"krige"', '"krig"', "Did you mean 'krige'"),
        ('"fit", "loglik"', '"loglik", "fit"', "List fit before"),
        ("nu = 0.8", "nu = -1", "positive"),
        ("steps =", 'version = "1"\nsteps =', "Give the number 1"),
        ("steps =", "version = 2\nsteps =", "Upgrade"),
        ('"rain.csv"', '"C:\\data\\rain.csv"', "single quotes"),
        ('path = "rain.csv"', "", "no source"),
    ],
)
def test_a_workflow_is_checked_before_any_work(run, tmp_path, old, new, message):
    (tmp_path / "w.toml").write_text(WORKFLOW.replace(old, new))
    assert message in run("run w.toml", 2) and not (tmp_path / "out").exists()


EVERY_ANALYSIS = """
title = "<script>alert(1)</script>"
steps = ["fit", "validate", "sweep", "mcmc", "gibbs"]
source = { path = "line.csv" }
model = { kernel = { type = "matern", nu = 1.5, variance = 1.0, range = 0.3 } }
sweep = { over = { nugget = "0.005:0.02:4" } }
mcmc = { draws = 300, warmup = 50, priors = { nugget = { type = "lognorm", s = 2, scale = 0.1 } } }
gibbs = { draws = 600, warmup = 20, priors = { nugget = { type = "lognorm", s = 2, scale = 0.1 } } }
"""


def test_the_report_holds_every_picture_and_no_markup_of_the_users(run, tmp_path, rng):
    x = rng.random(80)
    pd.DataFrame({"x": x, "v": np.sin(6 * x) + rng.normal(0, 0.1, 80)}).to_csv(
        "line.csv", index=False
    )
    (tmp_path / "w.toml").write_text(EVERY_ANALYSIS)
    run("run w.toml --out results")
    report = (tmp_path / "results/report.html").read_text("utf-8")
    assert "<script" not in report and set(re.findall(r'src="(.{5})', report)) == {"data:"}
    assert report.count("<img") == 8
    table, logs = pd.read_csv("line.csv"), np.linspace(-7, -3, 80)
    models = [hpipe.Model(hpipe.Matern(1.0, 0.3, 1.5), nugget) for nugget in np.exp(logs)]
    dense = [
        oracle.dense(model, table[["x"]].values, table.v.values).loglik(True) for model in models
    ]
    expected = np.average(logs, weights=np.exp(dense - (logs - np.log(0.1)) ** 2 / 8))
    for name in ("mcmc", "gibbs"):
        drawn = xr.open_zarr(f"results/{name}.zarr").nugget.load()
        error = np.log(drawn).std() / np.sqrt(drawn.attrs["ess"])
        assert abs(np.log(drawn).mean() - expected) < 4 * error


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("workflows/*.toml")), ids=lambda path: path.name
)
def test_the_shipped_workflows_are_valid(path):
    assert read_workflow(str(path)).model is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:kernel.1..variance and kernel.1..range are not identified")
def test_the_kepler_workflow_finds_the_stars_rotation(run, data):
    workflow = Path(__file__).parents[2] / "workflows/kepler.toml"
    run(f"run {workflow} --source {data}/kepler/kic1430163_q07.csv.gz --out results")
    spots = hpipe.Model.load("results/model.json").kernel.terms[0]
    assert spots.period == pytest.approx(4.15, abs=0.02) and spots.gamma > 1


def test_a_guessed_encoding_is_shown(tmp_path):
    (tmp_path / "w.toml").write_text('title = "Zürich"' + WORKFLOW, "latin-1")
    with pytest.warns(hpipe.HpipeWarning, match="Latin-1.*Zürich"):
        assert read_workflow(str(tmp_path / "w.toml")).title == "Zürich"
