import time
import weakref

import pytest

from hpipe.runtime import spare


@pytest.fixture(autouse=True)
def room_for_a_thousand(monkeypatch):
    monkeypatch.setattr(spare, "_pool", spare._Pool())
    monkeypatch.setattr(spare, "_spare_here", lambda: 8000)


def test_memory_is_lent_again_only_once_its_holder_is_gone():
    first, second, third = (spare.Perishable() for _ in range(3))
    memory = first.reserve(400)
    assert second.reserve(400) is not memory
    assert third.reserve(400) is None and not third
    del first
    assert third.reserve(390) is memory and third


def test_idle_memory_makes_way_for_another_size():
    idle = weakref.ref(spare.Perishable().reserve(600))
    assert idle() is not None
    assert len(spare.Perishable().reserve(900)) == 900 and idle() is None


def test_idle_memory_is_soon_freed(monkeypatch):
    monkeypatch.setattr(spare, "_WAIT_SECONDS", 0.01)
    idle, deadline = weakref.ref(spare.Perishable().reserve(600)), time.monotonic() + 30
    while idle() is not None and time.monotonic() < deadline:
        time.sleep(0.01)
    assert idle() is None
