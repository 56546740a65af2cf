"""Workers come, go and die, and the answers stay the same."""

import dask
import pytest
from numpy.testing import assert_allclose

import hpipe
from benchmarks import changes
from benchmarks.changes import COUNTS, METHOD
from hpipe.runtime import spilling


@pytest.fixture(scope="module")
def source():
    return tuple(one[:200] for one in changes.source())


@pytest.fixture(scope="module")
def expected():
    return changes.answers()


def gradient(model, obs):
    value, slopes = hpipe.loglik(model, obs, gradient=True)
    return [value, *slopes.values()]


@pytest.mark.slow
def test_workers_are_killed_in_a_map_and_in_newtons_method(expected, tmp_path):
    found = changes.with_kills(tmp_path, ("krige", "newton"))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks(expected):
    assert_allclose(changes.on_an_adaptive_cluster(), expected, rtol=1e-9, atol=1e-12)


def test_temporary_stores_go_where_all_workers_see_them(source):
    obs = hpipe.prepare(source, method="exact")
    with dask.config.set({"hpipe.scratch": "memory://shared"}):
        place = hpipe.prepare(source, method="exact")._store.place
        found = hpipe.loglik(COUNTS, obs)
    files, name = place.at()
    assert name.startswith("/shared/") and files.exists(name)
    assert found == hpipe.loglik(COUNTS, obs)
    del place
    assert not files.find(name)


def test_no_room_for_messages_or_modes_is_a_clear_error(source, monkeypatch):
    import resource

    obs = hpipe.prepare(source, method=METHOD)
    expected, usual = gradient(COUNTS, obs), resource.getrlimit(resource.RLIMIT_FSIZE)
    for budget in (spilling.BUDGET, 0):
        monkeypatch.setattr(spilling, "BUDGET", budget)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
        try:
            with pytest.raises(hpipe.HpipeError, match="Free some space, or set Dask's temp"):
                gradient(COUNTS, obs)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert gradient(COUNTS, obs) == expected
