"""`fill`: the source's own grid, with the values that were seen and the gaps kriged."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.buckets import Bucket
from hpipe.pipeline.predict.kriging import over_targets, summarise_points, warn_of_gaps
from hpipe.pipeline.predict.results import Labeller, source_grid
from hpipe.pipeline.predict.summaries import Summary
from hpipe.pipeline.solvers.problems import sizes_of
from hpipe.readers.areas.within import confined
from hpipe.readers.variables import for_each_variable
from hpipe.store.manifest import ID


def fill(model: Model, obs: Observations, *, within: Any = None) -> xr.Dataset:
    """Return a lazy Dataset of `filled` and `sd`, which are NaN outside `within`.

    `sd` is zero where there was a value, and includes the nugget in the gaps. With trials or
    exposures, both are for one of them.
    """
    store = store_of(obs)
    check_pair(model, store)
    if (kinds := store.manifest.header.geometry.kinds).instruments or kinds.footprints:
        what = "footprints" if kinds.footprints else "several instruments"
        raise DataError(
            f"fill cannot take {what}, whose values are not the field's own. Use krige."
        )
    sites = for_each_variable(confined(source_grid(store), within))
    warn_of_gaps(model, store)
    summary = Summary(model, noise=True)
    estimate = functools.partial(_seen_or_kriged, summary=summary)
    array = over_targets(model, store, sites, estimate, 2, gaps_allowed=True)
    what = "filled anomalies of" if store.manifest.anomalies else "filled"
    result = Labeller(sites, model, store).prediction_and_sd(array, what, noise=True)
    return result.rename_vars(prediction="filled")[["filled", "sd"]]


def _seen_or_kriged(
    at: Bucket, solution: Solution, points: Floats, rows: Floats, summary: Summary
) -> Floats:
    """A bucket holds every observation in its cell, as its own or among those it is given."""
    stored, header = at.ref.read().rows, at.ref.header
    columns = header.first_value + np.array(at.one.replicates)
    _, targets, seen = np.intersect1d(rows[:, ID], stored[:, ID], return_indices=True)
    values = np.zeros((2, len(columns), len(points)))
    values[0] = np.nan
    values[0][:, targets] = stored[np.ix_(seen, columns)].T / sizes_of(
        stored[seen], header, at.one.model
    )
    if (gaps := np.isnan(values[0, 0])).any():
        values[..., gaps] = summarise_points(at, solution, points[gaps], rows[gaps], summary)[:2]
    return values
