import pytest

import hpipe
from hpipe.cli.main import main

WORKFLOW = """
steps = ["fit", "validate"]
[source]
path = "rain.csv"
[model]
kernel = { type = "matern", nu = 0.8 }
nugget = "varying"
"""

pytestmark = pytest.mark.filterwarnings("ignore::hpipe.HpipeWarning")


def test_commands(run, capsys):
    assert "in the fields: variance" in run("fit store.zarr --out f.json --nu 1 --varying variance")
    assert isinstance(hpipe.Model.load("f.json").kernel.variance, hpipe.Varying)
    assert main(["validate", "store.zarr", "f.json"]) == 0
    assert "In 2 regions the 95% intervals cover" in capsys.readouterr().err
    assert "'nu', which cannot vary" in run("fit store.zarr --out g.json --varying nu", status=2)


@pytest.mark.slow
def test_a_workflow_reports_the_fields_and_the_regions(run, tmp_path):
    (tmp_path / "w.toml").write_text(WORKFLOW)
    run("run w.toml --out results")
    report = (tmp_path / "results" / "report.html").read_text("utf-8")
    assert "The varying parameters" in report
    assert "Coverage by region" in report
