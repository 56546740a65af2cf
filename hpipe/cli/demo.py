"""The demo: fill cloud gaps in real sea-surface temperatures, and map them at 0.05°."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import xarray as xr

import hpipe
from hpipe.cli import steps
from hpipe.errors import HpipeError
from hpipe.files import local_path
from hpipe.pipeline.keys import key_of
from hpipe.plots import maps
from hpipe.writers.output import Output

_MONTH = "2007-12"
_STEP = 0.05


def _anomalies() -> xr.DataArray:
    """Return 54 months of the Met Office's OSTIA analysis, 5°S to 5°N, less each site's mean."""
    try:
        import iris_sample_data
    except ImportError:
        raise HpipeError(
            "The demo needs its data. Install them with: pip install iris-sample-data"
        ) from None
    with xr.open_dataset(
        Path(iris_sample_data.path) / "ostia_monthly.nc", decode_timedelta=False
    ) as file:
        sst = (
            file["surface_temperature"].reset_coords(drop=True).load().astype(float).drop_encoding()
        )
    return (sst - sst.mean("time")).rename("sst_anomaly").drop_attrs().assign_attrs(units="K")


def _clouds(sst: xr.DataArray) -> xr.DataArray:
    """Return which sites to hide: patches a few degrees across, and a scatter of single cells."""
    random = np.random.default_rng(0)
    hidden = sst.isel(time=0, drop=True).copy(data=random.random(sst.shape[1:]) < 0.08)
    for lon, lat in zip(random.uniform(0, 360, 60), random.uniform(-5, 5, 60), strict=True):
        hidden |= np.hypot((sst.longitude - lon) / 2.5, (sst.latitude - lat) / 1.3) < 1
    return hidden


def run_demo(out: str, overwrite: bool, computing: AbstractContextManager[None]) -> None:
    """Convert, prepare, fit, validate, krige and draw."""
    folder, began, sst = local_path(out), time.perf_counter(), _anomalies()
    hidden = _clouds(sst)
    seen = sst.where(~hidden)
    source = Output(folder / "sst.zarr", key_of("demo source"), overwrite)
    source.write(seen.chunk(time=-1, longitude=108).to_dataset(), "convert")

    with computing:
        data = xr.open_zarr(folder / "sst.zarr")["sst_anomaly"]
        obs = hpipe.prepare(
            data, folder / "observations.zarr", replicates="time", overwrite=overwrite
        )
        print(obs, flush=True)
        model, summary = steps.fit(
            hpipe.Model(hpipe.Matern(), mean=0.0), obs, folder / "model.json", overwrite
        )
        print(summary, flush=True)

        score = hpipe.scores(hpipe.krige(model, obs, noise=True), sst.where(hidden))
        print(
            f"Held out {score['n']:,} values (sd {float(sst.where(hidden).std()):.3f} K): "
            f"RMSE {score['rmse']:.3f} K, 95% coverage {score['coverage']:.3f}",
            flush=True,
        )

        month = data.sel(time=_MONTH).squeeze("time", drop=True)
        fine = hpipe.grid(latitude=(-5, 4.5, _STEP), longitude=(0, 360, _STEP))
        steps.krige(model, hpipe.prepare(month), fine, folder / "kriged.zarr", overwrite)

    kriged = xr.open_zarr(folder / "kriged.zarr").load()
    print(f"Kriged {kriged['prediction'].size:,} sites for {_MONTH}: {folder / 'kriged.zarr'}")
    if overwrite or not (folder / "demo.png").exists():
        sea = sst.isel(time=0, drop=True).notnull().reindex_like(kriged, method="nearest")
        pacific = {"longitude": slice(120, 285)}
        figure = maps.field(kriged.where(sea).sel(pacific), month.sel(pacific).compute())
        figure.suptitle("Sea-surface temperature anomaly in the equatorial Pacific, December 2007")
        steps.save_figure(figure, folder / "demo.png", overwrite)
    print(f"Picture: {folder / 'demo.png'} ({time.perf_counter() - began:.0f} s in all)")
