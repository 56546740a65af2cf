import pandas as pd
import pytest

from hpipe.cli.main import main
from tests import oracle
from tests.examples import MODEL


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, rng):
    """Run commands in a folder that has rain.csv, its store and model.json."""
    monkeypatch.chdir(tmp_path)
    sites = rng.random((250, 2))
    pd.DataFrame(
        {"x": sites[:, 0], "y": sites[:, 1], "rain": oracle.draw(MODEL, sites, rng, 1)[:, 0]}
    ).to_csv("rain.csv", index=False)
    MODEL.save("model.json")

    def call(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    call("prepare rain.csv store.zarr")
    return call
