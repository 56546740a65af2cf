"""A `prepare` that was stopped repeats no finished task, and trusts no damaged one."""

from collections import Counter

import dask
import numpy as np
import pytest

import hpipe
from hpipe.store.scratch import Scratch

METHOD = hpipe.Separators(2, 16, subtree=100)
SITES, VALUES = np.random.default_rng(0).random((400, 2)), np.arange(400.0) % 7


def checksums(store=None, values=VALUES, **options):
    with dask.config.set(scheduler="synchronous"):
        obs = hpipe.prepare((SITES, values), store, method=METHOD, **options)
    return obs._store.manifest.checksums


@pytest.fixture(scope="module")
def expected():
    return checksums()


@pytest.fixture
def stop(monkeypatch):
    """Counts the scratch files of each kind, and stops a run before the third of one kind."""
    counts, put, fatal = Counter(), Scratch.put, []

    def counted(self, name, *arrays, **facts):
        kind = name.rstrip("0123456789")
        if kind in fatal and counts[kind] == 2:
            fatal.clear()
            raise KeyboardInterrupt
        counts[kind] += 1
        put(self, name, *arrays, **facts)

    def run(store, kind, **options):
        monkeypatch.setattr(Scratch, "put", counted)
        fatal.append(kind)
        with pytest.raises(KeyboardInterrupt):
            checksums(store, **options)
        return counts

    return run


@pytest.mark.parametrize("kind", ["sorted", "written"])
def test_no_task_is_repeated(kind, stop, expected, tmp_path):
    counts = stop(tmp_path, kind)
    with pytest.raises(hpipe.HpipeError, match="unfinished"):
        hpipe.open(tmp_path)
    assert checksums(tmp_path) == expected
    assert [counts[name] for name in ("shape", "starts", "sorted")] == [1, 1, 4]
    assert counts["written"] == len(expected) - 1  # which ends with the sample's
    assert len(list(tmp_path.glob("g*"))) == 1 and not list(tmp_path.glob("g*/scratch"))


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [("sorted", "scratch/blocks/0"), ("written", "scratch/rows*"), ("written", "[0-9]/c*")],
)
def test_damaged_work_is_done_again(kind, pattern, stop, expected, tmp_path):
    stop(tmp_path, kind)
    paths = list(tmp_path.glob(f"g*/{pattern}"))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[:100])
    assert checksums(tmp_path) == expected


def test_other_data_take_nothing_over_and_the_old_store_stays_whole(stop, expected, tmp_path):
    checksums(tmp_path)
    stop(tmp_path, "written", values=2 * VALUES, overwrite=True)
    assert hpipe.open(tmp_path)._store.manifest.checksums == expected
    assert checksums(tmp_path, overwrite=True) == expected
    assert len(list(tmp_path.glob("g*"))) == 1
