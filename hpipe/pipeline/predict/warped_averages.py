"""Averages on the data's scale, for a model with a family or a transform.

The mean is exact: it is the average of the targets' own. The sd has no such form, and comes from
draws of the whole field, always with the same seed.
"""

from __future__ import annotations

import functools
from typing import Any

import dask
import numpy as np
import scipy.sparse

from hpipe.arrays import Floats
from hpipe.model.model import Model
from hpipe.pipeline.predict.kriging import over_targets, summarise_points
from hpipe.pipeline.predict.simulation import drawn
from hpipe.pipeline.predict.summaries import Summary
from hpipe.readers.areas.regions import Regions
from hpipe.store.store import Store

#: The sd has a sampling error of about 3%.
_DRAWS = 512
_CHUNK_NUMBERS = 1 << 22


def warped_averages(model: Model, source: Store, joint: Store, regions: Regions) -> Floats:
    """Return the mean and the sd: (2, replicates, regions). An empty region has NaN."""
    members, summary = regions.members, Summary(model, noise=False)
    places = (np.arange(members.size), regions.numbers)
    weights = scipy.sparse.csr_array(
        (regions.weights, places), (members.size, regions.results.size)
    )
    estimate = functools.partial(summarise_points, summary=summary)
    kriged = over_targets(model, source, members, estimate, summary.count, gaps_allowed=False)
    mean = kriged[0].compute().reshape(-1, members.size) @ weights
    draws = drawn(model, members, source, joint, _DRAWS, 0, noise=False)
    together = max(min(_CHUNK_NUMBERS // draws[0].size, draws.chunksize[0]), 1)
    blocks = draws.rechunk((together, *[-1] * (draws.ndim - 1))).to_delayed().ravel()
    shared, centre = dask.delayed(weights, traverse=False), dask.delayed(mean)
    squares = dask.delayed(sum)([dask.delayed(_squares)(one, shared, centre) for one in blocks])
    found = np.array([mean, np.sqrt(squares.compute() / _DRAWS)])
    return np.where(weights.sum(axis=0) > 0, found, np.nan)


def _squares(draws: Floats, weights: Any, mean: Floats) -> Any:
    return sum((one.reshape(len(mean), -1) @ weights - mean) ** 2 for one in draws)
