"""Each mistake gets an error that names it, and each odd but valid input just works."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from tests import oracle, tree_oracle
from tests.examples import METHODS, MODEL, SEPARATORS

SITES = np.random.default_rng(0).random((200, 2))
VALUES = np.sin(5 * SITES[:, 0])
TABLE = pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "rain": VALUES, "snow": -VALUES})


def changed(array, value):
    array = array.copy()
    array[7] = value
    return array


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("nowhere.nc", {}, "no file or folder nowhere.nc"),
        (TABLE, {"value": "rian"}, "Did you mean 'rain'"),
        (TABLE, {}, "which variable.*rain, snow"),
        (TABLE, {"value": "rain", "coords": "x,z"}, "no 'z' to use as a coordinate"),
        (TABLE, {"value": "rain", "geometry": "globe"}, "Unknown geometry"),
        (TABLE, {"value": "rain", "method": "balansed"}, "Did you mean 'balanced'"),
        (TABLE, {"value": "rain", "anomalies": True}, "at least two replicates"),
        (TABLE, {"value": "rain", "error": "snow"}, "error is negative"),
        ((SITES, VALUES * np.nan), {}, "no valid values .200 with no value"),
        ((SITES[:0], VALUES[:0]), {}, "no valid values"),
        ((SITES, changed(VALUES, np.inf)), {}, "infinite value at index 7"),
        ((changed(SITES, -np.inf), VALUES), {}, "infinite coordinate at index 7"),
        ((SITES, VALUES[1:]), {}, "one row per site"),
        ((SITES, VALUES + 1j), {}, "complex"),
        ((SITES * 200, VALUES), {"geometry": "sphere"}, "latitude is beyond"),
        ((np.tile(SITES, 3), VALUES), {"method": "fast"}, "at most 5 dimensions"),
        ((np.arange(30_000), np.ones(30_000)), {"method": "exact"}, "at most 25,000"),
        (VALUES, {}, "Cannot read a ndarray"),
    ],
)
def test_sources(source, options, message, tmp_path):
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.prepare(source, tmp_path / "store.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hpipe.Model(hpipe.Matern(1, nu=1.5)), "no range, nugget"),
        (lambda: hpipe.Model(hpipe.Matern(-1, 1, 1), 0), "variance is -1.*positive"),
        (lambda: hpipe.Model(hpipe.Matern(1, np.nan, 1), 0), "range is nan"),
        (lambda: hpipe.Model(hpipe.Matern(1, 1, 1), -0.1), "nugget is -0.1"),
        (lambda: hpipe.Model(hpipe.PoweredExponential(1, 1, 2.5), 0), "at most 2"),
        (lambda: hpipe.Model(hpipe.Matern(1, (1, 2, 3), 1), 0), "3 ranges"),
        (lambda: hpipe.Model(hpipe.Matern(1, (1, 2), 1), 0), "not valid on the sphere"),
        (lambda: hpipe.Model(hpipe.Matern(1, 1, 1, angle=3), 0), "cannot have an angle"),
        (lambda: hpipe.Model(hpipe.Matern(1, 1, 1), 0, "quadratic"), "Unknown mean"),
        (
            lambda: hpipe.Model(hpipe.Matern(1, 1, 1), 0, log_sd={"height": 1}),
            "not among the observations' covariates",
        ),
        (lambda: hpipe.Model(hpipe.SquaredExponential(1, 1e4), 0), "singular.*Give a nugget"),
        (lambda: hpipe.Matern(1, 1, 1), "Expected a Model"),
    ],
)
def test_models(make, message):
    obs = hpipe.prepare((SITES, VALUES), geometry="sphere")
    for call in (hpipe.loglik, lambda *pair: hpipe.krige(*pair).compute()):
        with pytest.raises(hpipe.HpipeError, match=message):
            call(make(), obs)


def test_a_kernel_beyond_its_dimensions():
    obs = hpipe.prepare((SITES[:, [0, 1, 0]], VALUES), geometry="sphere")
    with pytest.raises(hpipe.HpipeError, match="Spherical kernel is not a valid covariance"):
        hpipe.loglik(hpipe.Model(hpipe.Spherical(1, (100, 1)), 0.1), obs)


@pytest.mark.parametrize("method", METHODS, ids=repr)
class TestEveryMethod:
    def test_repeats_without_a_nugget(self, method):
        model, sites = hpipe.Model(hpipe.Exponential(1, 0.2), 0), np.vstack([SITES, SITES[:30]])
        agreeing = hpipe.prepare((sites, np.r_[VALUES, VALUES[:30]]), method=method)
        assert hpipe.loglik(model, agreeing) == pytest.approx(
            hpipe.loglik(model, hpipe.prepare((SITES, VALUES), method=method))
        )
        differing = hpipe.prepare((sites, np.r_[VALUES, 1 + VALUES[:30]]), method=method)
        for call in (hpipe.loglik, hpipe.krige, hpipe.fit):
            with pytest.raises(
                hpipe.HpipeError, match=r"x=.*repeated with different values.*nugget"
            ):
                call(model, differing)

    def test_no_nugget_interpolates(self, method):
        kriged = hpipe.krige(
            hpipe.Model(hpipe.Exponential(1, 0.2), 0), hpipe.prepare((SITES, VALUES), method=method)
        )
        assert_allclose(kriged.prediction, VALUES, atol=1e-6)
        assert kriged.sd.max() < 2e-4

    def test_one_site(self, method):
        obs = hpipe.prepare(([[0.5, 0.5]], [2.0]), method=method)
        assert hpipe.loglik(MODEL, obs) == pytest.approx(-np.log(2 * np.pi * 1.35) / 2)
        assert_allclose(hpipe.krige(MODEL, obs, SITES).prediction, 2.0)

    def test_every_site_at_one_place(self, method):
        obs = hpipe.prepare((SITES * 0, VALUES), method=method)
        assert hpipe.loglik(MODEL, obs) == pytest.approx(
            oracle.dense(MODEL, SITES * 0, VALUES).loglik()
        )

    @pytest.mark.parametrize("slope", [0, 2])
    def test_sites_on_a_line(self, method, slope):
        sites, model = (
            SITES[:, :1] * [1, slope],
            hpipe.Model(hpipe.Exponential(1, 0.2), 0.1, "linear"),
        )
        obs = hpipe.prepare((sites, VALUES), method=method)
        k = tree_oracle.from_conditionals(tree_oracle.read_plan(obs._store), model.kernel, sites)
        assert hpipe.loglik(model, obs) == pytest.approx(
            oracle.dense(model, SITES[:, :1], VALUES, k).loglik()
        )
        with pytest.warns(hpipe.HpipeWarning, match="one line"):
            assert np.isfinite(hpipe.krige(model, obs, SITES).sd).all()

    def test_zero_targets(self, method):
        obs = hpipe.prepare((SITES, VALUES), method=method)
        assert hpipe.krige(MODEL, obs, np.empty((0, 2))).compute().sd.shape == (0,)
        assert hpipe.krige(
            MODEL, obs, hpipe.grid(x=(0, 0, 1), y=(0, 1, 0.5))
        ).compute().sd.shape == (0, 2)
        for given in (None, obs):
            assert hpipe.simulate(MODEL, np.empty((0, 2)), given=given, draws=2).values.shape == (
                2,
                0,
            )


def test_missing_values_are_dropped_and_counted():
    values = np.ma.masked_array(changed(VALUES, np.nan), np.arange(200) == 9).astype(np.float32)
    values[11] = 1e31
    obs = hpipe.prepare(
        (np.where(np.arange(200)[:, None] == 0, np.nan, SITES), values), missing=1e31
    )
    assert obs.n_sites == 196
    assert "3 with no value" in repr(obs) and "1 with a missing coordinate" in repr(obs)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (np.ones((4, 3)), "3 columns, and 2"),
        (changed(SITES, np.nan), "missing coordinate"),
        (changed(SITES, np.inf), "infinite"),
        (hpipe.grid(a=(0, 1, 1), y=(0, 1, 1)), "no coordinate 'x'"),
    ],
)
def test_targets(targets, message):
    obs = hpipe.prepare((SITES, VALUES))
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.krige(MODEL, obs, targets)
    with pytest.raises(hpipe.HpipeError, match=message):
        hpipe.simulate(MODEL, targets, given=obs)


class TestStores:
    @pytest.fixture
    def store(self, tmp_path):
        hpipe.prepare((SITES, VALUES), tmp_path / "store.zarr", method=SEPARATORS)
        return tmp_path / "store.zarr"

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"version": 99}, "newer.*Upgrade"),
            ({"finished": False}, "unfinished"),
            ({"header": {}}, "damaged"),
        ],
    )
    def test_a_manifest_that_cannot_be_used(self, store, change, message):
        document = json.loads((store / "zarr.json").read_text())
        document["attributes"]["hpipe"] |= change
        (store / "zarr.json").write_text(json.dumps(document))
        with pytest.raises(hpipe.HpipeError, match=message):
            hpipe.open(store)

    def test_other_data_need_leave_to_replace_a_store(self, store):
        before = hpipe.loglik(MODEL, hpipe.open(store))
        with pytest.raises(hpipe.HpipeError, match="overwrite=True"):
            hpipe.prepare((SITES, VALUES + SITES[:, 1]), store, method=SEPARATORS)
        with pytest.raises(hpipe.HpipeError, match="infinite"):
            hpipe.prepare((SITES, changed(VALUES, np.inf)), store, overwrite=True)
        assert hpipe.loglik(MODEL, hpipe.open(store)) == before
        assert (
            hpipe.loglik(MODEL, hpipe.prepare((SITES, 2 * VALUES), store, overwrite=True)) < before
        )
        assert len([path for path in store.iterdir() if path.is_dir()]) == 1

    def test_the_same_data_reuse_a_store(self, store):
        written = (store / "zarr.json").read_bytes()
        hpipe.prepare((SITES, VALUES), store, method=SEPARATORS)
        assert (store / "zarr.json").read_bytes() == written

    def test_a_users_own_zarr_is_never_replaced(self, tmp_path):
        xr.Dataset({"a": ("x", VALUES)}).to_zarr(tmp_path / "mine.zarr", consolidated=False)
        with pytest.raises(hpipe.HpipeError, match="not an hpipe store"):
            hpipe.prepare((SITES, VALUES), tmp_path / "mine.zarr", overwrite=True)
        with pytest.raises(hpipe.HpipeError, match="not a prepared store"):
            hpipe.open(tmp_path / "mine.zarr")

    @pytest.mark.parametrize("where", [0.0, 0.3, 0.6, 0.999])
    @pytest.mark.parametrize("harm", ["removed", "flipped", "cut short"])
    def test_a_damaged_chunk_is_never_a_number(self, store, where, harm):
        (chunk,) = store.glob("g*/1/c*")
        content = bytearray(chunk.read_bytes())
        content[at := int(where * len(content))] ^= 1
        chunk.unlink() if harm == "removed" else chunk.write_bytes(
            content if harm == "flipped" else content[:at]
        )
        with pytest.raises(hpipe.HpipeError, match="damaged"):
            hpipe.loglik(MODEL, hpipe.open(store))
