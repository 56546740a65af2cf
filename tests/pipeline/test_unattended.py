"""Runs that meet faults, limits and real clusters. Every server here listens on loopback."""

import os
import resource
import signal
import tracemalloc

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client

import hpipe
from benchmarks.faults import killed_and_rerun
from hpipe.cli.main import main
from hpipe.engine.primitives import workspace
from hpipe.pipeline import memory
from hpipe.runtime import spilling
from hpipe.store import parts
from tests.examples import MODEL
from tests.servers import free_port, running

SMALL = hpipe.Separators(2, 64, subtree=500)


@pytest.fixture
def source(rng):
    return rng.random((6000, 2)), rng.standard_normal(6000)


@pytest.mark.slow
def test_a_cluster_listens_on_loopback_alone_and_survives_a_killed_worker(source):
    obs = hpipe.prepare(source, method=SMALL)
    expected, me = hpipe.loglik(MODEL, obs), psutil.Process()
    with hpipe.cluster(2, "500MB") as client:
        listening = [
            one.laddr
            for process in [me, *me.children(True)]
            for one in process.net_connections()
            if one.status == "LISTEN"
        ]
        assert {address.ip for address in listening} == {"127.0.0.1"}
        assert client.scheduler_info()["services"]["dashboard"] in {
            address.port for address in listening
        }

        victim = min(client.run(os.getpid).values())
        futures = [hpipe.submit(MODEL, obs) for _ in range(12)]
        futures[0].result()
        os.kill(victim, signal.SIGKILL)
        assert not futures[-1].done()
        assert client.gather(futures) == pytest.approx([expected] * 12, rel=1e-12)

        large = hpipe.prepare(source, method="exact")
        with pytest.raises(
            hpipe.HpipeError, match=r"needs about .* a worker has 0.50 GB.*--memory"
        ):
            hpipe.krige(MODEL, large)


@pytest.mark.slow
def test_separate_processes_and_an_object_store(source, tmp_path, s3, capsys):
    port = free_port()
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    method = hpipe.Separators(2, 64, subtree=3000)
    local = hpipe.prepare(source, method=method)
    expected, kriged = (
        hpipe.loglik(MODEL, local),
        hpipe.krige(MODEL, local, hpipe.grid(x=(0, 1, 0.1), y=(0, 1, 0.1))).compute(),
    )
    MODEL.save(model := str(tmp_path / "model.json"))
    with (
        running("dask", "scheduler", "--port", str(port), *quiet),
        running(
            "dask",
            "worker",
            address,
            "--no-nanny",
            "--nthreads",
            "2",
            "--local-directory",
            str(tmp_path),
            *quiet,
        ),
        Client(address, timeout=90) as client,
    ):
        client.wait_for_workers(1)
        obs = hpipe.prepare(source, "s3://data/store.zarr", method=method)
        assert hpipe.sweep([MODEL], obs, store="s3://data/sweep").loglik[0] == pytest.approx(
            expected, rel=1e-12
        )
        common = ["s3://data/store.zarr", model, "--scheduler", address]
        assert main(["loglik", *common]) == 0
        assert float(capsys.readouterr().out) == pytest.approx(expected, rel=1e-12)
        assert (
            main(
                ["krige", *common, "--at", "x=0:1:0.1,y=0:1:0.1", "--out", "s3://data/kriged.zarr"]
            )
            == 0
        )
        xr.testing.assert_allclose(xr.open_zarr("s3://data/kriged.zarr"), kriged)
        with pytest.raises(hpipe.HpipeError, match="every worker shares"):
            hpipe.prepare(source, "memory://client-only.zarr", method=method)


@pytest.mark.slow
def test_a_killed_workflow_resumes(tmp_path):
    assert killed_and_rerun(tmp_path, 2) == 2


def test_a_full_disk_gives_an_error_and_loses_nothing(source, tmp_path):
    before = hpipe.loglik(MODEL, hpipe.prepare(source, tmp_path / "store", method=SMALL))
    MODEL.save(tmp_path / "model.json")
    krige = [
        "krige",
        *(str(tmp_path / name) for name in ("store", "model.json")),
        "--at",
        "x=0:1:0.01,y=0:1:0.01",
        "--out",
    ]
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        with pytest.raises(hpipe.HpipeError, match="Free some space"):
            hpipe.prepare(
                (source[0], 2 * source[1]), tmp_path / "store", method=SMALL, overwrite=True
            )
        status = main([*krige, str(tmp_path / "kriged.zarr")])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert status == 2 and not (tmp_path / "kriged.zarr").exists()
    assert hpipe.loglik(MODEL, hpipe.open(tmp_path / "store")) == before
    assert main([*krige, str(tmp_path / "kriged.zarr")]) == 0
    assert xr.open_zarr(tmp_path / "kriged.zarr").sd.notnull().all()


@pytest.mark.parametrize(
    ("method", "n", "replicates"),
    [("balanced", 24_000, 1), ("fast", 3000, 300), ("exact", 1500, 1), ("chen-stein", 6000, 1)],
)
@pytest.mark.slow
def test_tasks_stay_within_their_projected_memory(method, n, replicates, rng, monkeypatch):
    obs = hpipe.prepare((rng.random((n, 2)), rng.standard_normal((n, replicates))), method=method)
    targets = rng.random((200_000 // replicates // (50 if method == "exact" else 1), 2))
    calls = {
        "likelihood": lambda: hpipe.loglik(MODEL, obs),
        "gradient": lambda: hpipe.loglik(MODEL, obs, gradient=True),
        "prediction": lambda: hpipe.krige(MODEL, obs, targets).sd.max().compute(),
    }
    monkeypatch.setattr(spilling, "BUDGET", 0)
    monkeypatch.setattr(parts, "CACHE_BYTES", 0)
    for walk, call in calls.items():
        with dask.config.set(scheduler="synchronous"):
            call()
            workspace._local.memory = ()
            tracemalloc.start()
            call()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert 0 < peak < memory.task_bytes(obs._store.manifest, walk), walk


def test_too_many_replicates_are_refused():
    with pytest.raises(hpipe.HpipeError, match="several stores"):
        hpipe.prepare((np.arange(2.0), np.zeros((2, 20_001))))


def test_planning_in_waves_gives_the_same_store(rng, monkeypatch):
    data, method = (rng.random((900, 2)), rng.random(900)), hpipe.Separators(2, 24, subtree=100)
    expected = hpipe.prepare(data, method=method)._store.manifest.checksums
    monkeypatch.setattr("hpipe.runtime.graph._WAVE", 3)
    monkeypatch.setattr("hpipe.runtime.graph._MOST_TASKS", 12)
    monkeypatch.setattr("hpipe.pipeline.prepare.build._SURVEYS", 1)
    assert hpipe.prepare(data, method=method)._store.manifest.checksums == expected


def test_workers_never_pause_for_memory(client):
    pauses = client.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
    assert list(pauses.values()) == [False, False]
