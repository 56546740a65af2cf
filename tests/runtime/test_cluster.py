import os

import dask
import psutil
import pytest
from threadpoolctl import threadpool_info

import hpipe


def test_workers_get_our_settings_and_the_caller_keeps_its_own(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)

    def caller():
        return dict(os.environ), dask.config.get("distributed.worker.memory.pause")

    def worker(dask_worker):
        born_with = psutil.Process().environ()
        return (
            [born_with[name] for name in ("OMP_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_")],
            {pool["num_threads"] for pool in threadpool_info()},
            dask_worker.memory_manager.memory_pause_fraction,
        )

    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    start = hpipe.cluster
    before, expected = caller(), [(["1", str(64 << 20)], {1}, False)]
    with start(1, "1GB") as client:
        assert list(client.run(worker).values()) == expected and caller() == before
        client.restart()
        assert list(client.run(worker).values()) == expected and caller() == before
    assert caller() == before
    assert pools.items() <= {(one["filepath"], one["num_threads"]) for one in threadpool_info()}


@pytest.mark.parametrize(("workers", "message"), [(10**6, "1000000"), (200, "200 workers")])
def test_more_workers_than_the_machine_holds_are_refused(workers, message, monkeypatch):
    monkeypatch.setattr("hpipe.runtime.cluster.MEMORY_LIMIT", 8e9)
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.cluster(workers)
