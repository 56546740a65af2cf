import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest
from threadpoolctl import threadpool_limits

from hpipe.runtime import blas


class EachThreadsOwn(threading.local):
    num_threads = 2

    def set_num_threads(self, count):
        self.num_threads = count


def counts():
    return {library.num_threads for library in blas._libraries()}


@pytest.mark.parametrize("leaving", list(permutations(range(3))))
@pytest.mark.parametrize("per_thread", [False, True])
def test_blocks_on_any_threads_end_in_any_order(leaving, per_thread, monkeypatch):
    if per_thread:
        libraries = [EachThreadsOwn()]
        monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    blas._libraries()
    threads = [ThreadPoolExecutor(1) for _ in leaving]
    inside = {index: blas.one_blas_thread() for index in range(3)}

    def on(index, *call):
        return threads[index].submit(*call).result()

    with threadpool_limits(2, "blas"):
        for index, block in inside.items():
            on(index, block.__enter__)
        for index in leaving:
            assert all(on(other, counts) == {1} for other in inside)
            on(index, inside.pop(index).__exit__, None, None, None)
        assert counts() == {2} and all(on(index, counts) == {2} for index in leaving)


def test_the_users_own_limit_is_heeded_after_ours():
    blas._libraries()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(blas.one_blas_thread()(counts)).result() == {1}
        for count in (2, 3):
            with threadpool_limits(count, "blas"):
                assert counts() == {count}
