import io
import re
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli import demo
from tests.examples import MODEL


def test_info_and_loglik(run):
    assert "250 on the plane (x, y)" in run("info store.zarr")
    assert float(run("loglik store.zarr model.json")) == hpipe.loglik(
        MODEL, hpipe.open("store.zarr")
    )


def test_fit(run):
    summary = run("fit store.zarr --kernel matern --nu 0.8 --out fitted.json")
    expected = hpipe.fit(hpipe.Model(hpipe.Matern(nu=0.8)), hpipe.open("store.zarr"))
    assert hpipe.Model.load("fitted.json") == expected.model and summary.strip() == repr(expected)
    assert run("fit store.zarr --kernel matern --nu 0.8 --out fitted.json") == summary
    assert "--overwrite" in run("fit store.zarr --nu 1.5 --out fitted.json", 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv", "parquet"])
def test_krige_in_every_format(run, suffix, tmp_path):
    run(f"krige store.zarr model.json --at x=0:1:0.25,y=0:1:0.1 --out out.{suffix}")
    expected = hpipe.krige(
        MODEL, hpipe.open("store.zarr"), hpipe.grid(x=(0, 1, 0.25), y=(0, 1, 0.1))
    )
    found = {
        "zarr": xr.open_zarr,
        "nc": xr.load_dataset,
        "csv": pd.read_csv,
        "parquet": pd.read_parquet,
    }[suffix](f"out.{suffix}")
    found = found.set_index(["x", "y"]).to_xarray() if isinstance(found, pd.DataFrame) else found
    xr.testing.assert_allclose(found.compute(), expected.compute())
    assert "already exists" in run(f"krige store.zarr model.json --out out.{suffix}", 2)
    run(f"krige store.zarr model.json --out out.{suffix} --overwrite")
    run(f"plot out.{suffix} --out map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert [path.name for path in tmp_path.glob(".*")] == [".out.csv.key"] * (suffix == "csv")


def test_simulate(run):
    run("simulate store.zarr model.json --at rain.csv --draws 2 --seed 4 --out draws.csv")
    table = pd.read_csv("draws.csv")
    assert list(table) == ["draw", "site", "x", "y", "simulation"]
    assert_allclose(
        table.simulation,
        hpipe.simulate(
            MODEL, "rain.csv", given=hpipe.open("store.zarr"), draws=2, seed=4
        ).values.ravel(),
    )
    run("simulate store.zarr model.json --unconditional --out free.zarr")
    assert_allclose(xr.open_zarr("free.zarr").simulation, hpipe.simulate(MODEL, "rain.csv", seed=0))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prepare lost.nc new.zarr", "no file"),
        ("prepare model.json new.zarr", "hpipe: error"),
        ("prepare rain.csv new.zarr --value snow", "no 'snow'"),
        ("prepare rain.csv rain.csv", "is the input"),
        ("prepare rain.csv store.zarr --missing -1e31 --method fast", "--overwrite"),
        ("prepare rain.csv new.zarr --select level", "level=500"),
        ("info rain.csv", "not a prepared store"),
        ("loglik store.zarr lost.json", "Cannot read the model"),
        ("loglik store.zarr model.json --workers 0", "workers"),
        ("loglik store.zarr model.json --memory lots", "2GB"),
        ("fit store.zarr --kernel exponential --nu 1 --out m.json", "--nu"),
        ("fit store.zarr --out model.json", "already exists"),
        ("krige store.zarr model.json --out out.xlsx", ".zarr, .nc"),
        ("krige store.zarr model.json --at x=0:1 --out out.nc", "start, stop, step"),
        ("krige store.zarr model.json --out rain.csv/out.nc", "Cannot write"),
        ("krige store.zarr model.json", "--out"),
        ("simulate store.zarr model.json --draws 0 --out out.nc", "draws"),
    ],
)
def test_a_mistake_exits_2_with_one_message(run, line, message):
    error = run(line, 2)
    assert message in error and error.count("\n") == 1


def test_validate(run):
    printed = dict(
        line.split() for line in run("validate store.zarr model.json --out v.nc").splitlines()
    )
    expected = hpipe.scores(hpipe.cross_validate(MODEL, hpipe.open("store.zarr")))
    assert {name: float(text) for name, text in printed.items()} == pytest.approx(
        expected, rel=1e-5
    )
    assert "balanced" in run("validate store.zarr model.json --accuracy")


def test_sweep(run):
    table = pd.read_csv(
        io.StringIO(run("sweep store.zarr model.json --over range=0.1,0.2 --out s.csv"))
    )
    assert table.loglik[1] == pytest.approx(
        hpipe.loglik(MODEL, hpipe.open("store.zarr")), rel=1e-12
    )
    assert_allclose(pd.read_csv("s.csv").loglik, table.loglik)
    assert "Did you mean 'range'" in run("sweep store.zarr model.json --over rnge=1,2", 2)


def test_mcmc(run):
    hpipe.Model(MODEL.kernel).save("free.json")
    printed = run("mcmc store.zarr free.json --draws 300 --warmup 50 --out chains.nc")
    assert f"{float(xr.load_dataset('chains.nc').nugget.median()):.5g}" in printed


def test_help_imports_nothing_heavy():
    script = "import sys, hpipe.cli.main; print({'numpy', 'dask', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.slow
def test_the_demo(tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-m", "hpipe", "demo", "--out", tmp_path], text=True
    )
    coverage = float(re.search(r"intervals\s+cover\s+([\d.]+)%", printed)[1]) / 100
    assert 0.92 < coverage < 0.98
    filled, cloudy = (xr.open_zarr(tmp_path / name) for name in ("filled.zarr", "cloudy.zarr"))
    truth, hidden = demo._anomalies(), cloudy.sst_anomaly.isnull()
    errors = (filled.filled - truth).where(hidden).compute()
    assert errors.count() == (truth.notnull() & hidden).sum() > 30_000
    assert errors.std() < 0.3 * truth.std()
    covered = float((abs(errors) <= 1.96 * filled.sd).sum() / errors.count())
    assert coverage == pytest.approx(covered, abs=1e-3)
    assert "that the clouds hid" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "demo.png").exists()
