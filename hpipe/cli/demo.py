"""The demo: hide real sea-surface temperatures under clouds, fill them in, and check the answer."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from hpipe.cli import runner, steps
from hpipe.cli.report.verdicts import Check
from hpipe.cli.workflow import read_workflow
from hpipe.errors import HpipeError
from hpipe.files import local_path, write_text
from hpipe.pipeline.keys import key_of
from hpipe.plots import layers, maps
from hpipe.writers.output import Output

_MONTHS, _PICTURED = slice("2007-01", "2009-12"), "2009-12-16T12"
_CLOUDY = 0.5
_WORKFLOW = """\
# Monthly sea-surface temperatures in the equatorial Pacific, less the usual for each month: the Met
# Office's OSTIA analysis, from the package iris-sample-data. The clouds are simulated.
version = 1
title = "The equatorial Pacific under clouds, from La Niña to El Niño"
steps = ["fit", "fill"]

[source]
path = "cloudy.zarr"
coords = ["longitude", "latitude", "time"]

[model]
kernel = { type = "matern", nu = 1.5 }
nugget = 1e-5  # an analysis has no noise
mean = 0.0

[fill]
within = "sea.zarr"

[outputs]
directory = "."
"""


def _anomalies() -> xr.DataArray:
    try:
        import iris_sample_data
    except ImportError:
        raise HpipeError(
            "The demo needs its data. Install them with: pip install iris-sample-data"
        ) from None
    path = Path(iris_sample_data.path) / "ostia_monthly.nc"
    with xr.open_dataset(path, decode_timedelta=False) as file:
        sst = file["surface_temperature"].reset_coords(drop=True).sel(longitude=slice(140, 245))
        sst = sst.load().astype(float).drop_encoding()
    anomalies = sst.groupby("time.month") - sst.groupby("time.month").mean()
    anomalies = anomalies.drop_vars("month").sel(time=_MONTHS).rename("sst_anomaly")
    return anomalies.drop_attrs().assign_attrs(units="K")


def _clouds(sst: xr.DataArray) -> xr.DataArray:
    """Return which values to hide: patches some degrees across, which are new each month."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(sst.shape), (0, 2.5, 2.5))
    return sst.copy(data=noise < np.quantile(noise, _CLOUDY)).drop_attrs()


def run_demo(out: str, overwrite: bool) -> None:
    """Write a cloudy cube and its workflow, run that, and report against the hidden truth."""
    folder, began, truth = local_path(out), time.perf_counter(), _anomalies()
    hidden = _clouds(truth) & truth.notnull()
    sea = truth.notnull().all("time").broadcast_like(truth).astype("int8").rename("sea")
    for name, one in (("cloudy", truth.where(~hidden)), ("sea", sea)):
        output = Output(folder / f"{name}.zarr", key_of("demo", name), overwrite)
        output.write(one.chunk(time=12).to_dataset(), "write")
    if not (path := folder / "demo.toml").is_file() or path.read_text("utf-8") != _WORKFLOW:
        write_text(steps.claim(path, overwrite), _WORKFLOW)
    print(f"Hid {int(hidden.sum()):,} of {int(truth.count()):,} values under clouds.", flush=True)

    results = runner.run_steps(workflow := read_workflow(str(path)), overwrite)
    filled = steps.read_result(folder / "filled.zarr").compute()
    checked = filled.rename(filled="prediction").assign(observed=truth.where(hidden).variable)
    results.check = Check(checked, "For the values that the clouds hid", was_fitted_to=False)
    runner.report(workflow, results)

    if overwrite or not (folder / "demo.png").exists():
        _draw(filled.assign(truth=truth.variable).sel(time=_PICTURED), folder / "demo.png")
    print(f"picture: {folder / 'demo.png'} ({time.perf_counter() - began:.0f} s in all)")


def _draw(month: xr.Dataset, path: Path) -> None:
    month = month.assign(data=month["filled"].where(month["sd"] == 0)).squeeze(drop=True)
    figure = maps.maps(layers.rows_of(month[["data", "filled", "truth", "sd"]], None, 1))
    figure.suptitle("El Niño in December 2009: the anomaly of the sea's temperature, under clouds")
    steps.save_figure(figure, path, overwrite=True)
