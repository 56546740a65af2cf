"""Scores of Gaussian predictions against held-out values."""

from __future__ import annotations

import math
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from hpipe.errors import DataError


def scores(predicted: xr.Dataset, observed: Any = None, *, level: float = 0.95) -> dict[str, float]:
    """Return n, rmse, mae, crps, interval (the interval score) and coverage.

    predicted: a Dataset of `prediction` and `sd`. The sd should include the nugget.
    observed: the true values, of the same shape and NaN where there are none. Left out, it is
        the Dataset's `observed`, as `cross_validate` gives it.
    level: the probability of the central interval.
    """
    if not 0 < level < 1:
        raise DataError(f"level is {level}. Give a probability, such as 0.95.")
    if observed is None and "observed" not in predicted:
        raise DataError(
            "There are no observed values to score against. Pass them as the second argument."
        )
    mean, sd = predicted["prediction"].variable, predicted["sd"].variable
    try:
        truth = predicted["observed"] if observed is None else observed
        if isinstance(truth, xr.DataArray):
            truth = xr.align(predicted, truth, join="exact")[1].transpose(*mean.dims).data
        error = (
            mean.copy(
                data=truth if dask.is_dask_collection(truth) else np.asarray(truth, dtype=float)
            )
            - mean
        )
    except ValueError:
        raise DataError(
            f"The observed values do not match the predictions, {dict(mean.sizes)}. Give the same "
            f"sites."
        ) from None

    z, half = abs(error) / np.maximum(sd, 1e-150), ndtri((1 + level) / 2) * sd
    density = np.exp(-(np.minimum(z, 40) ** 2) / 2) / math.sqrt(2 * math.pi)
    losses = {
        "n": error.notnull(),
        "rmse": error**2,
        "mae": abs(error),
        "crps": abs(error) * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / math.sqrt(math.pi)),
        "interval": 2 * half + 2 / (1 - level) * np.maximum(abs(error) - half, 0),
        "coverage": abs(error) <= half,
    }
    n, *sums = map(float, dask.compute(*(loss.sum().data for loss in losses.values())))
    if not n:
        raise DataError(
            "No site has both a prediction and an observed value. Check the held-out values."
        )
    means = {name: total / n for name, total in zip(list(losses)[1:], sums, strict=True)}
    return {"n": int(n), **means, "rmse": math.sqrt(means["rmse"])}
