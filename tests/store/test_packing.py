import numpy as np
import pytest
import zarr

import hpipe
from hpipe.store.packing import pack, unpack

AWKWARD = [0, -0.0, 1, -128, 128, 2**15, 2**24 + 1, 2**31, 2**53, 0.5, 0.1, 5e-324, 1e39, np.nan]


@pytest.mark.parametrize("length", [0, 1, 40])
def test_nothing_is_lost(length):
    table = np.ones((length, len(AWKWARD)))
    table[-1:] = AWKWARD
    slots = np.resize(np.array([32767, -32768, 0, -1], np.int16), length)
    arrays = [table, slots, np.zeros((3, 0)), slots.astype(np.int32) << 16]
    raw, layouts = pack(arrays)
    for given, found in zip(arrays, unpack(raw, layouts), strict=True):
        assert (found.dtype, found.shape) == (given.dtype, given.shape)
        assert found.tobytes() == given.tobytes()
    assert not length or layouts[0]["types"] == "bfbbhiifffdddf"


def test_a_store_of_a_grid_is_small_and_is_zarr(rng, tmp_path):
    cells = hpipe.grid(lat=(10, 30, 0.25), lon=(0, 20, 0.25))
    field = cells.assign(z=(("lat", "lon"), rng.integers(-5000, 5000, (80, 80), np.int16)))
    obs = hpipe.prepare(field, tmp_path / "store")
    (chunk,) = tmp_path.glob("store/g*/0/c*")
    assert chunk.stat().st_size < 40 * obs.n_sites
    assert zarr.open_group(tmp_path / "store")[f"{obs._store.manifest.generation}/0"][:].size
