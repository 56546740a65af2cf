"""Two runs on one place in an object store. The S3 server is the test's own, on loopback."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import hpipe
from hpipe.store import locks
from hpipe.store.place import Place
from hpipe.writers.output import Output
from tests.examples import MODEL, SEPARATORS


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def folder(request, monkeypatch):
    monkeypatch.setattr(locks, "LAPSE", 0.4 if request.param == "memory" else 3.0)
    root = "memory:/" if request.param == "memory" else request.getfixturevalue("s3")
    return f"{root}/{uuid.uuid4().hex}"


def constant(value):
    return xr.Dataset({"v": ("x", np.full(6, float(value)))}).chunk(2)


def test_runs_with_different_results_do_not_mix_them(folder):
    def write(value):
        try:
            Output(f"{folder}/map.zarr", f"{value:032x}"[::-1], False).write(constant(value), "")
        except hpipe.HpipeError as error:
            assert "already exists" in str(error)
            return 0
        return value

    with ThreadPoolExecutor(3) as pool:
        (winner,) = filter(None, pool.map(write, [1, 2, 3]))
    assert (xr.open_zarr(f"{folder}/map.zarr").v == winner).all()
    assert not Place(f"{folder}/.map.zarr.lock").names()


def test_two_prepares_give_one_store(folder, rng):
    source = rng.random((200, 2)), rng.random(200)
    with ThreadPoolExecutor(2) as pool:
        both = [pool.submit(hpipe.prepare, source, folder, method=SEPARATORS) for _ in range(2)]
    first, second = (one.result() for one in both)
    assert first._store.manifest.generation == second._store.manifest.generation
    expected = hpipe.loglik(MODEL, hpipe.prepare(source, method=SEPARATORS))
    assert hpipe.loglik(MODEL, hpipe.open(folder)) == expected


def test_a_live_run_keeps_its_turn_and_a_silent_one_loses_it(folder):
    lock = Place(f"{folder}/lock")

    def take():
        with locks.turn_at(lock, lock) as check:
            check()

    with ThreadPoolExecutor(1) as pool, locks._Lease(lock, lock) as lease:
        waiting = pool.submit(take)
        time.sleep(1.5 * locks.LAPSE)
        assert not waiting.done()
        lease._ended.set()
        waiting.result(60)
        with pytest.raises(hpipe.HpipeError, match="took over"):
            lease.check()
    assert not lock.names()


def test_a_pause_of_the_whole_machine_does_not_lapse_a_lease(folder, monkeypatch):
    lock, sleep = Place(f"{folder}/lock"), time.sleep
    lease = locks._Lease(lock, lock)
    answers = iter([{"1": b"before"}, {"1": b"before"}, {"1": b"renewed"}, {}])
    pauses = iter([1.1 * locks.LAPSE])
    monkeypatch.setattr(lease, "_leases", lambda: next(answers))
    monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=lambda s: sleep(next(pauses, s))))
    assert lease._lapsed() == {}


def test_a_lease_that_ends_while_it_is_looked_for_is_no_error(folder, monkeypatch):
    lock = Place(f"{folder}/lock")
    monkeypatch.setattr(lock.at()[0], "isdir", lambda *_: True)
    assert lock.names() == []


def test_a_copy_into_place_that_was_stopped_resumes(folder, monkeypatch):
    output = Output(f"{folder}/map.zarr", "a" * 32, False)

    def check(self):
        if output.place.names():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(locks._Lease, "check", check)
        output.write(constant(1), "")
    assert output.place.names() and not output.is_done()
    output.write(constant(1), "")
    assert output.is_done() and (xr.open_zarr(f"{folder}/map.zarr").v == 1).all()
