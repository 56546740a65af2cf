"""`fill`: the source's own grid, with the values that were seen and the gaps kriged."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.model.mean import Solution
from hpipe.model.model import Model
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.buckets import Bucket
from hpipe.pipeline.predict.kriging import krige_points, over_targets, warn_of_gaps
from hpipe.pipeline.predict.results import Labeller, source_grid
from hpipe.readers.areas.within import confined
from hpipe.store.parts import FIXED_COLUMNS, ID


def fill(model: Model, obs: Observations, *, within: Any = None) -> xr.Dataset:
    """Return a lazy Dataset of `filled` and `sd`, which are NaN outside `within`.

    `sd` is zero where there was a value, and includes the nugget in the gaps.
    """
    store = store_of(obs)
    check_pair(model, store)
    sites = confined(source_grid(store), within)
    warn_of_gaps(model, store)
    array = over_targets(model, store, sites, _seen_or_kriged, gaps_allowed=True)
    what = "filled anomalies of" if store.manifest.anomalies else "filled"
    result = Labeller(sites, model, store).prediction_and_sd(array, what, noise=True)
    return result.rename_vars(prediction="filled")[["filled", "sd"]]


def _seen_or_kriged(at: Bucket, solution: Solution, points: Floats, rows: Floats) -> Floats:
    """A bucket holds every observation in its cell, as its own or among those it is given."""
    stored, first = at.ref.read().rows, FIXED_COLUMNS + len(at.ref.header.covariates)
    columns = first + np.array(at.one.replicates)
    _, targets, seen = np.intersect1d(rows[:, ID], stored[:, ID], return_indices=True)
    values = np.zeros((2, len(columns), len(points)))
    values[0] = np.nan
    values[0][:, targets] = stored[np.ix_(seen, columns)].T
    if (gaps := np.isnan(values[0, 0])).any():
        values[..., gaps] = krige_points(at, solution, points[gaps], rows[gaps], noise=True)
    return values
