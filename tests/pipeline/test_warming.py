"""The second process that fills a cold cache."""

import subprocess
import sys

import psutil
import pytest
from dask.system import CPU_COUNT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(CPU_COUNT < 2, reason="It needs two cores")]

START = "from hpipe.pipeline.warming import compile_ahead\nprocess = compile_ahead()\n"
FIT = """
assert process.wait() == 0
compile_ahead.cache_clear()
assert compile_ahead() is None
import numpy as np, hpipe
sites = np.random.default_rng(0).random((500, 3))
obs, model = hpipe.prepare((sites, sites[:, 0])), hpipe.Model(hpipe.Matern(1, 0.1, 1.5), 0.1)
hpipe.loglik(model, obs, gradient=True)
hpipe.krige(model, obs, sites).compute()
"""


@pytest.fixture(autouse=True)
def cold_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HPIPE_CACHE", str(tmp_path))


def test_it_compiles_just_what_a_fit_and_a_map_need():
    line = [sys.executable, "-c", START + FIT]
    said = subprocess.run(line, check=True, capture_output=True, text=True).stderr
    assert said.count("compiling") == 1


@pytest.mark.parametrize("killed", [False, True])
def test_it_ends_with_the_caller(killed, tmp_path):
    line = [sys.executable, "-c", START + "print(process.pid, flush=True)\ninput()"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
        second = psutil.Process(int(caller.stdout.readline()))
        if killed:
            caller.kill()
        caller.communicate(b"\n")
    ended = psutil.wait_procs([second], timeout=60)[0]
    assert ended or second.status() == psutil.STATUS_ZOMBIE
    assert not list(tmp_path.rglob("*.nbi"))
