"""`da.hpipe`: the common calls on a DataArray, each in one line."""

from __future__ import annotations

from typing import Any

import xarray as xr

from hpipe.inference.fitting.fit import Fit, completed, fit
from hpipe.model.model import Model
from hpipe.model.stationary import Matern
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.predict.kriging import krige
from hpipe.pipeline.prepare.prepare import prepare
from hpipe.readers.conventions.labels import with_plain_types
from hpipe.readers.conventions.selection import select
from hpipe.readers.coordinates import named
from hpipe.readers.files import as_dataset
from hpipe.readers.sentinels import codes_of, masked


class Accessor:
    """`options` are those of `prepare`. The model is a Matérn unless one is given, and
    whatever it leaves out is fitted first.
    """

    def __init__(self, field: xr.DataArray) -> None:
        self._field = field

    def prepare(self, store: Any = None, **options: Any) -> Observations:
        return prepare(self._field, store, **options)

    def fit(self, model: Model | None = None, *, reml: bool = False, **options: Any) -> Fit:
        return fit(model or Model(Matern()), self.prepare(**options), reml=reml)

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

    def fill(self, model: Model | None = None, **options: Any) -> xr.Dataset:
        """Return a lazy Dataset of `filled`, the field with its gaps kriged, and `sd`.

        `sd` is zero where there was a value, and includes the nugget in the gaps.
        """
        kriged = self.krige(None, model, noise=True, **options)
        source = with_plain_types(as_dataset(self._field))
        name = next(iter(source.data_vars))
        source = select(source, options.get("select") or {})
        field = masked(source[name].variable, codes_of(options.get("missing")))
        prediction, sd, seen = kriged["prediction"].variable, kriged["sd"].variable, field.notnull()
        if options.get("anomalies"):
            prediction = prediction + field.mean(named(source, options["replicates"], "replicates"))
        filled = field.where(seen, prediction)
        mapping = {key: one for key, one in sd.attrs.items() if key == "grid_mapping"}
        kriged["filled"] = (filled.dims, filled.data, field.attrs | mapping)
        kriged["sd"] = kriged["sd"].copy(data=sd.where(~seen, 0.0).data)
        return kriged[["filled", "sd"]]
