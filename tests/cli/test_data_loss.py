"""No command harms what it reads, and none reuses an output that is out of date."""

import os
import uuid
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import xarray as xr

import hpipe
from hpipe.pipeline.keys import key_of, plain_targets
from hpipe.pipeline.predict.targets import targets_for
from hpipe.writers.output import Output
from tests.examples import MODEL

KRIGE = "krige store.zarr model.json"


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_no_spelling_of_an_input_is_replaced(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("sub").mkdir()
    Path("link.zarr").symlink_to("store.zarr")
    Path("here").symlink_to(tmp_path)
    os.link("rain.csv", "twin.csv")
    xr.Dataset().to_zarr("group.zarr", consolidated=False)
    Path("group.zarr/inner.zarr").symlink_to(tmp_path / "store.zarr")
    before = contents()
    stores = ["store.zarr", "store.zarr/", "sub/../store.zarr", "~/store.zarr", "link.zarr"]
    stores += [f"file://{tmp_path}/store.zarr", "here/store.zarr", "store.zarr/map.nc"]
    lines = [f"{KRIGE} --out {out}" for out in stores] + [
        f"{KRIGE} --at rain.csv --out twin.csv",
        f"{KRIGE} --at ra*.csv --out rain.csv",
        f"{KRIGE} --within rain.csv --out rain.csv",
        "krige group.zarr/inner.zarr model.json --out group.zarr",
        "simulate store.zarr model.json --at rain.csv --out ./rain.csv",
        "validate link.zarr model.json --out store.zarr",
        "sweep store.zarr model.json --out store.zarr",
        "mcmc store.zarr model.json --out store.zarr",
        "fit store.zarr --model model.json --out model.json",
        "fit store.zarr --start model.json --out ~/model.json",
        "fit store.zarr --out store.zarr/zarr.json",
        "plot store.zarr --out store.zarr/tree.png",
    ]
    for line in lines:
        assert "the input" in run(f"{line} --overwrite", 2), line
    with pytest.raises(hpipe.HpipeError, match="the input"):
        hpipe.gibbs(MODEL, hpipe.open("store.zarr"), store="link.zarr", overwrite=True)
    assert contents() == before


def test_a_result_never_replaces_another_prepared_store(run):
    xr.Dataset().to_zarr("group.zarr", consolidated=False)
    run("prepare rain.csv group.zarr/other.zarr")
    before = contents()
    for out in ("group.zarr/other.zarr", "group.zarr"):
        assert "prepared store" in run(f"{KRIGE} --out {out} --overwrite", 2)
    line = "fit store.zarr --out group.zarr/other.zarr/zarr.json --overwrite"
    assert "prepared store" in run(line, 2) and contents() == before


@pytest.mark.parametrize(
    "tables",
    [
        'steps = ["fit"]\nsource.path = "rain.csv"\nmodel.path = "model.json"',
        'steps = ["krige"]\nsource.path = "k*.csv"\nmodel.path = "model.json"',
        'steps = ["krige"]\nsource.path = "rain.csv"\nmodel.path = "model.json"\n'
        'targets.path = "kriged.csv"',
    ],
)
def test_a_workflow_does_not_write_over_its_inputs(run, tables):
    Path("kriged.csv").write_bytes(Path("rain.csv").read_bytes())
    Path("w.toml").write_text(f'{tables}\noutputs = {{ directory = ".", format = "csv" }}')
    before = contents()
    assert "the input" in run("run w.toml --overwrite", 2) and contents() == before


def test_a_name_is_never_a_pattern(run):
    files, bucket = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    for folder, system in ((bucket, files), (".", fsspec.filesystem("file"))):
        run(f"{KRIGE} --out {folder}/map1.zarr")
        before = system.find(f"{folder}/map1.zarr")
        for name in ("map[1].zarr", "map?.zarr", "*.zarr"):
            run(f"{KRIGE} --out {folder}/{name}")
            run(f"{KRIGE} --out {folder}/{name} --noise --overwrite")
            assert system.exists(f"{folder}/{name}/sd/c/0")
        assert before and system.find(f"{folder}/map1.zarr") == before
    assert not [name for name in files.find(bucket) if "partial" in name]
    files.rm(bucket, recursive=True)


def test_a_file_is_not_written_to_a_folder_named_after_a_url(run):
    assert "is a URL" in run("fit store.zarr --out memory://bucket/model.json", 2)
    with pytest.raises(hpipe.HpipeError, match="is a URL"):
        MODEL.save("memory://bucket/model.json")


def test_changed_labels_and_attributes_are_another_result(run):
    targets = xr.Dataset(coords={"x": [0.1, 0.2], "y": [0.3, 0.4], "row": ("y", ["a", "b"])})
    targets.to_netcdf("at.nc")
    for _ in range(2):
        run(f"{KRIGE} --at at.nc --out map.nc")
    for changed in ({"row": ("y", ["b", "a"])}, {"x": targets.x.assign_attrs(long_name="east")}):
        targets.assign_coords(changed).to_netcdf("at.nc")
        assert "already exists" in run(f"{KRIGE} --at at.nc --out map.nc", 2)


@pytest.mark.parametrize("out", ["map.zarr", "map.nc", "map.csv", "map.parquet"])
def test_an_output_whose_key_lacks_the_labels_is_judged_by_its_own(run, out):
    table = pd.DataFrame({"x": [0.1, 0.5], "y": [0.2, 0.3], "name": ["a", "b"]})
    table.to_csv("at.csv", index=False)
    obs = hpipe.open("store.zarr")
    sites = plain_targets(targets_for(obs._store, "at.csv"))
    key = key_of("krige", obs._store, MODEL, sites, False)
    Output(out, key, False).write(hpipe.krige(MODEL, obs, "at.csv"), "krige")
    before = contents()
    run(f"{KRIGE} --at at.csv --out {out}")
    assert contents() == before
    table.assign(name=["b", "a"]).to_csv("at.csv", index=False)
    assert "already exists" in run(f"{KRIGE} --at at.csv --out {out}", 2)
