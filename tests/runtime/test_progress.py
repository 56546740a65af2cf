import importlib.util
import re
import time
import urllib.request

import dask
import dask.array as da
import pytest
from dask.callbacks import Callback

import hpipe
from hpipe.runtime import progress
from tests.examples import MODEL


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(Callback, "active", set())


def test_a_search_that_goes_on_longer_still_has_time_left(terminal, capsys):
    for _ in progress.counted(range(3), "search", expected=2):
        time.sleep(0.11)
    last = re.findall(
        r"search: step (\d+) of about (\d+), .*? about [\d:]+ left", capsys.readouterr().err
    )[-1]
    assert int(last[1]) > int(last[0]) == 3


def test_our_lazy_results_show_a_bar_and_other_arrays_do_not(terminal, capsys, rng):
    obs = hpipe.prepare((rng.random((20, 2)), rng.random(20)))
    with dask.config.set({"hpipe.progress": False}):
        hpipe.krige(MODEL, obs).compute()
        assert not Callback.active
    kriged = hpipe.krige(MODEL, obs)
    capsys.readouterr()
    da.ones(9, chunks=2).sum().compute()
    assert not capsys.readouterr().err
    kriged.compute()
    assert re.search("compute: .* left", capsys.readouterr().err) and not progress._following


@pytest.mark.slow
def test_a_cluster_names_its_dashboard_and_shows_what_it_computes(terminal, capsys):
    with hpipe.cluster(1, "1GB") as client:
        said = capsys.readouterr().err
        if importlib.util.find_spec("bokeh"):
            assert client.dashboard_link in said and "//127.0.0.1:" in said
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert direct.open(client.dashboard_link, timeout=60).status == 200
        else:
            assert "extra `dashboard`" in said
        slow = [dask.delayed(lambda i: time.sleep(0.2) or i)(i) for i in range(3)]
        assert dask.compute(*slow) == (0, 1, 2)
        assert re.search(r"compute: +\d+%.* [\d:]+ left", capsys.readouterr().err)
        with pytest.raises(ZeroDivisionError):
            dask.delayed(divmod)(1, 0).compute()
