import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpipe.engine.messages import packed, unpack


@pytest.mark.parametrize("n", [0, 1, 47, 48, 49, 500])
def test_a_packed_triangle_comes_back_whole_and_takes_about_half_the_room(n, rng):
    square, room = rng.standard_normal((n, n + 3))[:, :n], np.full((n, n + 8), np.nan)
    flat = packed(square)
    unpack(flat, room[:, :n])
    assert_array_equal(np.triu(room[:, :n]), np.triu(square))
    assert np.isnan(room[:, n:]).all() and len(flat) <= n * (n + 48) / 2
