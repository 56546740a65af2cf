"""The steps that commands and workflows share. A step whose output is there is not run again."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

import hpipe
from hpipe import limits
from hpipe.errors import HpipeError, StoreError, choices
from hpipe.files import local_path, replacing
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS
from hpipe.pipeline.keys import plain_targets
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict import filling
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.reuse import output_at
from hpipe.readers.areas.within import confined
from hpipe.readers.files import as_dataset
from hpipe.readers.horizontal import horizontal, naming_axes
from hpipe.readers.sites import Sites
from hpipe.store.overlap import check_no_store
from hpipe.store.place import Place
from hpipe.writers.formats import FORMATS
from hpipe.writers.output import Output

_RESULTS = r"prediction|filled|sd|observed|simulation|latent(_sd)?|(quantiles?|exceedance)(_.+)?"


def say(text: str) -> None:
    """Tell the user something that is not a result."""
    print(f"hpipe: {text}", file=sys.stderr)


@contextlib.contextmanager
def computing(
    workers: int | None = None, memory: str | None = None, scheduler: str | None = None
) -> Iterator[None]:
    """Run the work inside on a running cluster, a new local one, or this process's threads."""
    if scheduler is None and workers is None and memory is None:
        yield
    elif scheduler is None:
        with hpipe.cluster(workers, memory):
            yield
    elif workers is not None or memory is not None:
        raise HpipeError(
            "A running cluster has its own workers. Give a scheduler, or workers and memory."
        )
    else:
        from distributed import Client

        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError):
            raise HpipeError(
                f"No Dask scheduler answers at {scheduler}. Check the address, such as tcp://127.0.0.1:8786."
            ) from None
        with client:
            if not client.nthreads():
                say("the cluster has no workers yet; waiting for one")
            yield


def claim(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Return the path of a file that is about to be written, if nothing is in the way."""
    target = local_path(path)
    if target.is_dir():
        raise StoreError(f"{path} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise StoreError(
            f"{path} already exists. Choose another path, or replace it with --overwrite."
        )
    check_no_store(Place(target))
    return target


def krige(
    model: Model,
    obs: Observations,
    targets: Any,
    path: str | Path,
    overwrite: bool,
    *,
    noise: bool = False,
    within: Any = None,
    **levels: Any,
) -> None:
    """Krige into a file or a zarr store. `levels` are any quantiles and thresholds."""
    store = store_of(obs)
    sites = targets_for(store, targets)
    inputs = ("krige", store, model, sites, noise, *_inside(sites, within), *sorted(levels.items()))
    output = output_at(sites, path, overwrite, inputs)
    if output.is_done():
        say(f"{path} is up to date")
    else:
        result = hpipe.krige(model, obs, targets, noise=noise, within=within, **levels)
        _write_map(output, naming_axes(result, sites.geometry), "krige")


def fill(
    model: Model, obs: Observations, path: str | Path, overwrite: bool, *, within: Any = None
) -> None:
    """Write the source with its gaps filled, into a file or a zarr store."""
    store = store_of(obs)
    sites = targets_for(store, None)
    output = output_at(sites, path, overwrite, ("fill", store, model, *_inside(sites, within)))
    if output.is_done():
        say(f"{path} is up to date")
    else:
        result = filling.fill(model, obs, within=within)
        _write_map(output, naming_axes(result, sites.geometry), "fill")


def _write_map(output: Output, result: xr.Dataset, label: str) -> None:
    """GDAL takes a netCDF variable's last dimension as east, whatever its attributes say."""
    output.write(result, label)
    if output.suffix != ".nc":
        return
    with contextlib.suppress(HpipeError):  # of a result that is no map
        x, y, crs = horizontal(result)[:3]
        dims = next(iter(result.data_vars.values())).dims
        if crs and {x, y} <= set(dims) and dims[-2:] != (y, x):
            say(
                f"GDAL and QGIS will misplace {output.path}, whose last dimensions are not "
                f"{y}, {x}. For them, give the targets that order, or write a .tif"
            )


def _inside(sites: Sites, within: Any) -> list[Any]:
    """Return what polygons or a mask add to an output's key."""
    with warnings.catch_warnings(action="ignore"):  # the step itself gives them
        return [] if within is None else [plain_targets(confined(sites, within))]


def simulate(
    model: Model,
    obs: Observations,
    targets: Any,
    path: str | Path,
    overwrite: bool,
    *,
    draws: int = 1,
    seed: int = 0,
    noise: bool = False,
    conditional: bool = True,
) -> None:
    """Simulate into a file or a zarr store."""
    store = store_of(obs)
    sites, options = targets_for(store, targets), {"draws": draws, "seed": seed, "noise": noise}
    limits.check_drawn(limits.count("draws", draws), sites.size)
    inputs = ("simulate", store, model, sites, draws, seed, noise, conditional)
    output = output_at(sites, path, overwrite, inputs)
    if output.is_done():
        say(f"{path} is up to date")
        return
    if conditional:
        result = hpipe.simulate(model, targets, given=obs, **options)  # type: ignore[arg-type]
    else:
        result = hpipe.simulate(model, sites, **options)  # type: ignore[arg-type]
    _write_map(
        output,
        naming_axes(result.to_dataset(), sites.geometry).assign_attrs(
            hpipe_version=hpipe.__version__, hpipe_model=result.attrs["hpipe_model"]
        ),
        "simulate",
    )


def read_result(path: str | Path) -> xr.Dataset:
    """Open what a step wrote. In a table, every column but the results is a label."""
    kind, result = FORMATS.get(Path(path).suffix.lower()), None
    with contextlib.suppress(
        AttributeError, OSError, ValueError, KeyError, TypeError, RuntimeError
    ):
        if kind and (module := kind.load()).key_in(address := Place(path).url):
            result = module.read(address)
    result = as_dataset(path) if result is None else result
    values = {name for name in result if re.fullmatch(_RESULTS, str(name))}
    if "latent" in values:
        values |= {TRIALS, EXPOSURE}
    if values and "chain" not in result.dims:
        result = result.set_coords([name for name in result.data_vars if name not in values])
    return result


def save_figure(figure: Any, path: str | Path, overwrite: bool) -> None:
    """Write a picture, whole or not at all."""
    target, formats = claim(path, overwrite), ("png", "pdf", "svg")
    if (kind := target.suffix.lower().lstrip(".")) not in formats:
        raise StoreError(
            f"Cannot tell the format of {path} from its ending. {choices(kind, formats)}"
        )
    with replacing(target) as draft:
        figure.savefig(draft, format=kind, dpi=110, bbox_inches="tight")
