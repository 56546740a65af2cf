"""The compiler's shortcuts change no answer, and lose no memory."""

import tracemalloc

import numpy as np
import pytest

from hpipe.jit import compiled, shortcuts


def nested():
    @compiled
    def filled(count, value):
        out = np.empty(count)
        for i in range(count):
            out[i] = value
        return out

    @compiled
    def last(values):
        return values[len(values) - 1]

    def both(count):
        return last(filled(count, 1)) + last(filled(count, 2))

    return shortcuts.dispatcher_of(both, helper=False), filled


def test_an_array_that_a_helper_made_is_freed():
    both, _ = nested()
    assert both(3) == 3
    tracemalloc.start()
    both(1_000_000)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak > 8e6 > 10 * held


@pytest.mark.parametrize(("available", "versions"), [(True, 1), (False, 2)])
def test_constants_share_code_unless_numba_lacks_the_internals(available, versions, monkeypatch):
    assert shortcuts.available()
    monkeypatch.setattr(shortcuts, "available", lambda: available)
    both, filled = nested()
    assert both(3) == 3 and len(filled.signatures) == versions
