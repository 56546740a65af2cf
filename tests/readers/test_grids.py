import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpipe
from hpipe.cli.main import main
from hpipe.readers.files import as_dataset
from tests import oracle

MODEL = hpipe.Model(hpipe.Matern(1.0, 4000.0, 1.5), 0.1)


@pytest.fixture
def field(rng):
    coords = {
        "time": pd.date_range("2001-01-01", periods=4),
        "lat": np.linspace(-90, 90, 7),
        "lon": np.arange(0.0, 360, 40),
    }
    values = rng.random((4, 7, 9))
    values[:, [0, -1]] = values[:, [0, -1], :1]
    values[:, 3, 4] = np.nan
    return xr.DataArray(values, coords, name="t", attrs={"units": "K"})


def likelihood(source, **options):
    return hpipe.loglik(MODEL, hpipe.prepare(source, **{"replicates": "time"} | options))


@pytest.mark.parametrize(
    "change",
    [
        lambda da: da.assign_coords(lon=da.lon - 180),
        lambda da: da.assign_coords(lon=da.lon + 180),
        lambda da: da.isel(lat=slice(None, None, -1)),
        lambda da: da.transpose("lon", "time", "lat"),
        lambda da: da.rename(lat="LATITUDE", lon="Long").expand_dims(level=[500]),
        lambda da: xr.concat([da, da.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"),
        lambda da: da.stack(cell=["lat", "lon"]).reset_index("cell"),
    ],
)
def test_rearranging_a_grid_changes_nothing(change, field):
    assert likelihood(change(field)) == pytest.approx(likelihood(field), rel=1e-11)
    plain, changed = (
        hpipe.krige(MODEL, hpipe.prepare(one, replicates="time")) for one in (field, change(field))
    )
    for name in ("prediction", "sd"):
        assert_allclose(changed[name], change(plain[name]), atol=1e-10)


def test_formats_packing_and_several_files(field, tmp_path):
    field = (field * 100).round() / 100
    expected = pytest.approx(likelihood(field), rel=1e-11)
    packing = {"t": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}}
    field.to_netcdf(tmp_path / "three.nc", format="NETCDF3_CLASSIC", encoding=packing)
    for version in (2, 3):
        field.to_dataset().to_zarr(
            tmp_path / f"{version}.zarr", zarr_format=version, consolidated=False
        )
    field[2:].to_netcdf(tmp_path / "part_a.nc")
    field[:2].to_netcdf(tmp_path / "part_b.nc")
    for name in ("three.nc", "2.zarr", "3.zarr", "part_*.nc"):
        assert likelihood(tmp_path / name) == expected
    assert (as_dataset([tmp_path / "part_a.nc", tmp_path / "part_b.nc"]).time == field.time).all()
    with pytest.raises(hpipe.HpipeError, match="repeat some steps"):
        likelihood([tmp_path / "part_a.nc"] * 2)
    field[:2].assign_coords(lon=field.lon + 1).to_netcdf(tmp_path / "part_b.nc")
    with pytest.raises(hpipe.HpipeError, match="one grid"):
        likelihood(tmp_path / "part_*.nc")
    (tmp_path / "short.nc").write_bytes((tmp_path / "three.nc").read_bytes()[:-500])
    with pytest.raises(hpipe.HpipeError, match="short"):
        likelihood(tmp_path / "short.nc")


def test_coordinates_by_attributes_in_radians(field):
    cells = field.stack(cell=["lat", "lon"]).reset_index("cell")
    radians = {
        f"c{name[:3]}": (
            "cell",
            np.radians(cells[name[:3]].values),
            {"standard_name": name, "units": "radian"},
        )
        for name in ("longitude", "latitude")
    }
    assert likelihood(cells.drop_vars(["lat", "lon"]).assign_coords(radians)) == pytest.approx(
        likelihood(field), rel=1e-9
    )
    field.lon.attrs["units"] = "degrees_north"
    with pytest.raises(hpipe.HpipeError, match="swapped"):
        likelihood(field)


def test_a_rotated_pole_gets_true_coordinates_and_keeps_its_mapping(rng):
    """The corner of the EURO-CORDEX 0.11° domain is at 10.06°W, 21.99°N."""
    coords = {
        "rlat": ("rlat", [-23.375, 0.0], {"standard_name": "grid_latitude"}),
        "rlon": ("rlon", [-28.375, 0.0], {"standard_name": "grid_longitude"}),
    }
    pole = ((), 0, {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0})
    source = xr.Dataset(
        {"t": (("rlat", "rlon"), rng.random((2, 2)), {"grid_mapping": "pole"}), "pole": pole},
        coords,
    )
    kriged = hpipe.krige(MODEL, hpipe.prepare(source))
    assert_allclose(
        [np.diag(kriged.lon), np.diag(kriged.lat)], [[-10.06, 18], [21.99, 50.75]], atol=0.01
    )
    assert kriged.sd.attrs["grid_mapping"] == "pole" and "pole" in kriged.coords


def test_other_calendars(field):
    field = field.assign_coords(
        time=xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    )
    model, axes = hpipe.Model(hpipe.Exponential(1.0, (4000.0, 2.0)), 0.1), "lon,lat,time"
    obs, numbered = (
        hpipe.prepare(one, coords=axes) for one in (field, field.assign_coords(time=np.arange(4.0)))
    )
    assert hpipe.loglik(model, obs) == pytest.approx(hpipe.loglik(model, numbered), rel=1e-10)
    assert (hpipe.krige(model, obs).time == field.time).all()
    with pytest.raises(hpipe.HpipeError, match="360_day calendar"):
        hpipe.krige(
            model,
            obs,
            hpipe.grid(lon=(0, 1, 1), lat=(0, 1, 1), time=("2001-03-01", "2001-03-02", 1)),
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_output_opens_in_plain_xarray(suffix, field, tmp_path):
    hpipe.prepare(field, tmp_path / "store", replicates="time")
    MODEL.save(tmp_path / "model.json")
    out = tmp_path / f"out.{suffix}"
    assert (
        main(
            [
                "krige",
                *(str(tmp_path / name) for name in ("store", "model.json")),
                "--out",
                str(out),
            ]
        )
        == 0
    )
    with xr.open_dataset(out) as found:
        assert found.prediction.dims == field.dims and found.sd.attrs["units"] == "K"
        assert (
            found.attrs["hpipe_version"] == hpipe.__version__
            and "matern" in found.attrs["hpipe_model"]
        )


GRIDS = {
    "navy_winds/monthly_navy_winds.cdf": ("UWND", "FNOCX", "FNOCY", {"TIME": 3}),
    "hgt500/hgt.nc": ("HGT", "lon", "lat", {"time": 2}),
    "eraint/eraint_uvz.nc": ("z", "longitude", "latitude", {"month": 0, "level": 1}),
    "awkward/era5_1995-07-14T12.nc": ("t2m", "longitude", "latitude", {}),
    "awkward/nemo_1m_20150101-20150201_grid-T.nc": ("tos", "nav_lon", "nav_lat", {}),
    "awkward/sst30e_netcdf.nc": ("sst", "lon", "lat", {"time": 5}),
    "awkward/olci_north_sea.zarr": ("conc_chl", "lon", "lat", {"time": 1}),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("name", GRIDS)
def test_real_grids_give_the_likelihood_of_clean_arrays(name, data):
    value, lon, lat, steps = GRIDS[name]
    source = as_dataset(data / name)
    obs = hpipe.prepare(
        data / name,
        value=value,
        select={dim: source[dim].values[i] for dim, i in steps.items()},
        method="fast",
    )
    plain = xr.open_dataset(data / name, decode_times=False).isel(steps)
    table = np.column_stack(
        [one.values.ravel() for one in xr.broadcast(plain[lon], plain[lat], plain[value])]
    ).astype(float)
    model = hpipe.Model(
        hpipe.Exponential(np.nanvar(table[:, 2]), 500.0), np.nanvar(table[:, 2]) / 100
    )
    clean = hpipe.prepare((table[:, :2], table[:, 2]), geometry="sphere", method="fast")
    assert hpipe.loglik(model, obs) == pytest.approx(hpipe.loglik(model, clean), rel=1e-9)


def test_real_tables(data):
    stations = data / "awkward/sao_19950318_12z.csv"
    for options, message in [({}, "beyond"), ({"missing": -9999}, "-790.2")]:
        with pytest.raises(hpipe.HpipeError, match=message):
            hpipe.prepare(stations, value="T", **options)
    table = (
        pd.read_csv(stations)[["lon", "lat", "T"]]
        .replace([-9999, -790.2], np.nan)
        .dropna()
        .to_numpy()
    )
    expected = oracle.dense(MODEL, oracle.on_sphere(table[:, :2]), table[:, 2]).loglik()
    assert hpipe.loglik(
        MODEL, hpipe.prepare(stations, value="T", missing=[-9999, -790.2])
    ) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(hpipe.HpipeError, match="no header"):
        hpipe.prepare(data / "awkward/479615.latlon.csv")
    assert "140 on the plane (Xlocation, Ylocation)" in repr(
        hpipe.prepare(data / "awkward/gslib_cluster.dat", value="Primary")
    )
    assert hpipe.krige(MODEL, hpipe.prepare(data / "mauna_loa/co2.csv")).date[0] == np.datetime64(
        "1958-03-29"
    )
    for name, value in {
        "california_housing/housing.csv.gz": "median_income",
        "jason3/jason3.csv.gz": "windspeed",
        "kepler/kic1430163_q07.csv.gz": "PDCSAP_FLUX",
        "meuse/meuse.csv": "om",
        "us_precip/north_american_rainfall.csv": "precip",
        "us_precip/usprecip_1948_04.csv.gz": "anomaly",
    }.items():
        assert (
            hpipe.prepare(data / name, value=value, method="fast").n_sites
            == pd.read_csv(data / name)[value].count()
        )
