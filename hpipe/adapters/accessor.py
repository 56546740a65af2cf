"""`da.hpipe`: the common calls on a DataArray, each in one line."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import xarray as xr

from hpipe.errors import DataError, HpipeWarning, ModelError, choices
from hpipe.inference.fitting.fit import Fit, completed, fit
from hpipe.model.kernels.stationary import Matern
from hpipe.model.model import Model
from hpipe.pipeline.blocks import NO_VALUE
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.filling import fill
from hpipe.pipeline.predict.kriging import krige
from hpipe.pipeline.predict.results import source_grid
from hpipe.pipeline.prepare.prepare import prepare
from hpipe.readers.areas.within import confined
from hpipe.readers.conventions.arrays import listed
from hpipe.readers.conventions.labels import with_plain_types
from hpipe.readers.conventions.selection import select
from hpipe.readers.coordinates import named, plays, usual_coordinates
from hpipe.readers.files import as_dataset
from hpipe.readers.sentinels import codes_of, masked


class Accessor:
    """`options` are those of `prepare`. The model is a Matérn unless one is given, and
    whatever it leaves out is fitted first. `fit` and `fill` take a time that is not among the
    `coords` as the replicates.
    """

    def __init__(self, field: xr.DataArray) -> None:
        self._field = field

    def prepare(self, store: Any = None, **options: Any) -> Observations:
        return prepare(self._field, store, **options)

    def fit(self, model: Model | None = None, *, reml: bool = False, **options: Any) -> Fit:
        obs = self.prepare(**self._with_replicates(options))
        return fit(model or Model(Matern()), obs, reml=reml)

    def krige(
        self,
        targets: Any = None,
        model: Model | None = None,
        *,
        noise: bool = False,
        within: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        obs = self.prepare(**options)
        return krige(
            completed(model or Model(Matern()), obs), obs, targets, noise=noise, within=within
        )

    def fill(self, model: Model | None = None, *, within: Any = None, **options: Any) -> xr.Dataset:
        """Return a lazy Dataset of `filled`, the field with its gaps kriged, and `sd`.

        `sd` is zero where there was a value, and includes the nugget in the gaps. Both are NaN
        outside `within`, which is polygons or a mask. Each time step is filled from itself
        alone, unless time is among `coords`.
        """
        options = self._with_replicates(options)
        obs = self.prepare(**options)
        with _naming_time_as_an_axis(obs):
            result = fill(completed(model or Model(Matern()), obs), obs, within=within)
        if store_of(obs).manifest.header.tags:  # the values are for one trial, or one variable
            return result
        kriged, sd = result["filled"].variable, result["sd"].variable

        # The store lacks the sites' means, and values that it dropped, such as copies of a pole.
        source = self._selected(options)
        name = next(iter(source.data_vars))
        field = masked(source[name].variable, codes_of(options.get("missing")))
        seen = field.notnull()
        if within is not None:
            with warnings.catch_warnings(action="ignore"):  # fill gave them
                seen = seen & confined(source_grid(store_of(obs)), within).coordinates[0].notnull()
        if options.get("anomalies"):
            means = field.mean(named(source, options["replicates"], "replicates"))
            kriged, sd = kriged + means, sd.where(means.notnull())
            if within is None and (never := store_of(obs).manifest.dropped.get(NO_VALUE)):
                warnings.warn(
                    f"{never:,} sites have no value at any step, so no mean, and stay NaN. To "
                    "fill them too, leave out anomalies.",
                    HpipeWarning,
                    stacklevel=2,
                )
        mapping = {key: one for key, one in result["sd"].attrs.items() if key == "grid_mapping"}
        filled = kriged.where(~seen, field)
        result["filled"] = (filled.dims, filled.data, field.attrs | mapping)
        result["sd"] = result["sd"].copy(data=sd.where(~seen, 0.0).data)
        return result.transpose(*field.dims, ...)

    def _selected(self, options: dict[str, Any]) -> xr.Dataset:
        with warnings.catch_warnings(action="ignore"):  # prepare gives them
            return select(with_plain_types(as_dataset(self._field)), options.get("select") or {})

    def _with_replicates(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options, with a time that is not an axis as the replicates."""
        known = [*inspect.signature(prepare).parameters][1:]
        for name in options.keys() - known:
            raise DataError(
                f"Unknown option {name!r}. To make time an axis, name it with the others in "
                f'coords, as in coords=["lon", "lat", "time"]. {choices(name, known)}'
            )
        if options.get("replicates") is not None:
            return options
        source = self._selected(options)
        value, field = next(iter(source.data_vars.items()))
        axes = [named(source, axis, "a coordinate") for axis in listed(options.get("coords"))]
        axes = axes or usual_coordinates(source, field.dims, [str(value)])
        located = {dim for axis in axes for dim in source[axis].dims}
        for dim, size in field.sizes.items():
            if size > 1 and dim not in located and plays("time", dim, source[dim].variable):
                return options | {"replicates": str(dim)}
        return options


@contextlib.contextmanager
def _naming_time_as_an_axis(obs: Observations) -> Iterator[None]:
    """Add the remedy to the error of a model that has ranges for more axes than there are."""
    manifest = store_of(obs).manifest
    try:
        yield
    except ModelError as error:
        if manifest.naming.replicates is None or "range" not in str(error):
            raise
        axes = [*manifest.header.geometry.axes, manifest.naming.replicates]
        raise ModelError(f"{error} To make {axes[-1]} an axis, give coords={axes}.") from None
