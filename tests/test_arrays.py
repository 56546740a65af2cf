"""Arrays in temporary files."""

import ast
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as some

from hpipe.arrays import read_array, write_array
from hpipe.runtime import spilling
from hpipe.store.place import Place
from hpipe.store.scratch import Scratch

KINDS = st.sampled_from(["f8", ">f4", "i2", "?", "M8[ns]", np.dtype([("a", "i4"), ("b", "f8")])])
SHAPES = some.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)


@given(some.arrays(KINDS.map(np.dtype), SHAPES))
def test_any_array_comes_back_to_the_bit(array):
    layouts, file = [array, array.T, np.atleast_1d(array)[::2]], io.BytesIO()
    for one in layouts:
        write_array(file, one)
    file.seek(0)
    for one in layouts:
        found = read_array(file)
        assert (found.dtype, found.shape, found.flags.fnc) == (one.dtype, one.shape, one.flags.fnc)
        assert found.tobytes() == one.tobytes()


def test_a_file_that_is_cut_short_is_an_error():
    write_array(file := io.BytesIO(), np.ones(5))
    with pytest.raises(OSError, match="cut short"):
        read_array(io.BytesIO(file.getvalue()[:-1]))


def test_tasks_read_arrays_without_the_parser_that_threads_cannot_share(tmp_path, monkeypatch):
    array, scratch = np.arange(1000.0), Scratch(Place(tmp_path), "g")
    monkeypatch.setattr(spilling, "BUDGET", 0)
    scratch.put("rows", array)
    with monkeypatch.context() as without:
        without.delattr(ast, "parse")
        found = scratch.get("rows")[0], spilling.Parcel(array).open()[0]
    np.testing.assert_array_equal(found, [array, array])
