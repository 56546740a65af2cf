"""`da.hpipe`: the common calls on a DataArray, each in one line."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.inference.fitting.fit import Fit, completed, fit
from hpipe.model.model import Model
from hpipe.model.stationary import Matern
from hpipe.pipeline.observations import Observations
from hpipe.pipeline.predict.kriging import krige
from hpipe.pipeline.prepare.prepare import prepare
from hpipe.readers.observed import select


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
        field = self._field
        if options.get("select"):
            field = select(field.to_dataset(name="__field__"), options["select"])["__field__"]
        if options.get("missing") is not None:
            field = field.where(
                ~field.isin(
                    np.array(
                        options["missing"], dtype=field.dtype if field.dtype.kind == "f" else float
                    )
                )
            )
        kriged = self.krige(None, model, noise=True, **options)
        level = field.mean(options["replicates"]).variable if options.get("anomalies") else 0.0
        seen = field.variable.notnull()
        filled = field.variable.where(seen, kriged["prediction"].variable + level)
        kriged["filled"] = (filled.dims, filled.data, field.attrs)
        kriged["sd"] = kriged["sd"].copy(data=kriged["sd"].variable.where(~seen, 0.0).data)
        return kriged[["filled", "sd"]]
