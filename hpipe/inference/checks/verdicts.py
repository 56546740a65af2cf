"""How each held-out value stands to its predictive law, under a family or a transform.

The law is represented by 400 values, from latent ones at even steps of probability. They are seeded
by the data, so a score is repeatable. The log score is by quadrature.
"""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.errors import DataError
from hpipe.model.families.predictive import Predictive, predictive_of
from hpipe.model.kernels.stationary import Matern
from hpipe.model.model import Model
from hpipe.pipeline.predict.summaries import RESPONSE

_DRAWS, _BATCH = 400, 1024
#: `pit` is the randomised probability integral transform, which is uniform if the model is right.
NAMES = ("crps", "interval", "log_score", "pit")


def response_in(predicted: xr.Dataset) -> Model | None:
    """Return a model with the family or the transform that made a result, if it had one."""
    if "latent" not in predicted or "latent_sd" not in predicted:
        return None
    if RESPONSE not in predicted["latent"].attrs:
        raise DataError(
            "The result has a latent field, but has lost the attribute that names its family or "
            "transform. Keep it in .zarr or .nc, and keep its attributes when you select from it."
        )
    return Model(Matern(), **json.loads(predicted["latent"].attrs[RESPONSE]))


def verdicts(
    model: Model, predicted: xr.Dataset, truth: xr.Variable, sizes: xr.Variable, level: float
) -> dict[str, xr.Variable]:
    """Return each of NAMES at every site, lazily if the result is. It is NaN without a value."""
    found = xr.apply_ufunc(
        _verdicts,
        *(predicted[name].variable for name in ("latent", "latent_sd")),
        truth,
        sizes,
        kwargs={"model": model, "level": level},
        output_core_dims=[["verdict"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"verdict": len(NAMES)}, "allow_rechunk": True},
    )
    return {name: found.isel(verdict=i) for i, name in enumerate(NAMES)}


def _verdicts(*arrays: Any, model: Model, level: float) -> Floats:
    table = np.array(np.broadcast_arrays(*arrays), dtype=float)
    shape, table = table.shape[1:], table.reshape(len(arrays), -1)
    found = np.full((table.shape[1], len(NAMES)), np.nan)
    seen = np.flatnonzero(~np.isnan(table).any(axis=0))
    for first in range(0, len(seen), _BATCH):
        mean, sd, y, size = table[:, rows := seen[first : first + _BATCH]]
        for fault, bad in (
            model._law.faults(y, size) if model._law else model._link.faults(y)
        ).items():
            if bad.any():
                raise DataError(
                    f"The observed value {y[bad][0]:.15g} {fault}, so the model cannot have given "
                    "it. Check the values, and give any trials or exposure."
                )
        found[rows] = _judged(predictive_of(model, mean, sd, size), y, level)
    return found.reshape(*shape, len(NAMES))


def _judged(law: Predictive, y: Floats, level: float) -> Floats:
    random = np.random.default_rng(
        zlib.crc32(y.tobytes() + (law.mean > np.median(law.mean)).tobytes())
    )
    draws = np.sort(law.draws(random, _DRAWS), axis=1)
    errors, steps = draws - y[:, None], (np.arange(_DRAWS) + 0.5) / _DRAWS
    crps = 2 * (errors * ((errors > 0) - steps)).mean(axis=1)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, method="hazen")
    interval = high - low + 2 / (1 - level) * np.maximum(np.maximum(low - y, y - high), 0.0)
    among, within = random.random((2, len(y)))
    ranks = (errors < 0).sum(axis=1) + among * (errors == 0).sum(axis=1) + within - 0.5
    return np.column_stack([crps, interval, -law.log_density(y), np.clip(ranks / _DRAWS, 0, 1)])


def brier_and_auc(chances: Floats, successes: Floats, trials: Floats) -> dict[str, float]:
    """Return both over the single trials. Without both outcomes there is no AUC."""
    failures = trials - successes
    found = {
        "brier": float((successes @ (1 - chances) ** 2 + failures @ chances**2) / trials.sum())
    }
    if successes.any() and failures.any():
        ranks = np.unique(chances, return_inverse=True)[1]
        good, bad = np.bincount(ranks, successes), np.bincount(ranks, failures)
        found["auc"] = float(good @ (np.cumsum(bad) - bad / 2) / good.sum() / bad.sum())
    return found
