"""Scores of predictions against held-out values."""

from __future__ import annotations

import math
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from hpipe.errors import DataError
from hpipe.inference.checks.verdicts import brier_and_auc, response_in, verdicts
from hpipe.model.model import Model
from hpipe.model.tags import EXPOSURE, TRIALS, VARIABLE


def scores(
    predicted: xr.Dataset,
    observed: Any = None,
    *,
    level: float = 0.95,
    trials: Any = None,
    exposure: Any = None,
) -> dict[str, float]:
    """Return n, rmse, mae, crps, interval (the interval score) and coverage.

    predicted: a Dataset of `prediction` and `sd`. The sd should include the nugget.
    observed: the true values, of the same shape and NaN where there are none. Left out, it is
        the Dataset's `observed`, as `cross_validate` gives it.
    level: the probability of the central interval.
    trials, exposure: those of the observed values. Left out, they are the Dataset's own, or 1.

    A result of a family or a transform is scored by its own law, and also gets `log_score`, the
    mean of -log p(value). Its coverage is that of the randomised PIT, which suits whole numbers
    and zeros. A binomial one also gets `brier`, and `auc` if both outcomes occur.
    """
    if not 0 < level < 1:
        raise DataError(f"level is {level}. Give a probability, such as 0.95.")
    if observed is None and "observed" not in predicted:
        raise DataError(
            "There are no observed values to score against. Pass them as the second argument."
        )
    truth = _like(predicted, predicted["observed"] if observed is None else observed)
    model, mean = response_in(predicted), predicted["prediction"].variable
    sizes = sizes_in(predicted, model, {TRIALS: trials, EXPOSURE: exposure})
    error = truth - mean * sizes
    losses = {"n": error.notnull(), "rmse": error**2, "mae": abs(error)}
    if model is None:
        losses |= _gaussian_losses(error, predicted["sd"].variable, level)
    else:
        losses |= verdicts(model, predicted, truth, sizes, level)
        losses["coverage"] = abs(losses.pop("pit") - 0.5) <= level / 2
    binary = [mean, truth, sizes] if model and model._law and model._law.size == TRIALS else []
    (n, *sums), columns = dask.compute(
        [loss.sum().data for loss in losses.values()], [one.data for one in binary]
    )
    if not n:
        raise DataError(
            "No site has both a prediction and an observed value. Check the held-out values."
        )
    means = {name: float(total / n) for name, total in zip(list(losses)[1:], sums, strict=True)}
    if binary:
        table = np.reshape(np.broadcast_arrays(*columns), (3, -1))
        means |= brier_and_auc(*table[:, ~np.isnan(table).any(axis=0)])
    return {"n": int(n), **means, "rmse": math.sqrt(means["rmse"])}


def by_variable(validated: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return each variable's part of a result, in order. A lone variable has no name."""
    if VARIABLE not in validated.coords or not validated[VARIABLE].ndim:
        return {"": validated}
    (dim,), names = validated[VARIABLE].dims, validated[VARIABLE].values
    return {
        str(name): validated.isel({dim: i if dim == VARIABLE else names == name})
        for i, name in enumerate(dict.fromkeys(names))
    }


def sizes_in(predicted: xr.Dataset, model: Model | None, given: dict[str, Any]) -> xr.Variable:
    """Return the trials or the exposure of each observed value."""
    tag = model._law.size if model and model._law else None
    for name in {name for name, one in given.items() if one is not None} - {tag}:
        raise DataError(f"The model that made these predictions has no {name}. Leave it out.")
    own = predicted.data_vars.get(tag, 1.0) if given.get(tag or "") is None else given[tag or ""]
    return _like(predicted, own) if np.ndim(own) else xr.Variable((), float(own))


def _like(predicted: xr.Dataset, values: Any) -> xr.Variable:
    mean = predicted["prediction"].variable
    try:
        if isinstance(values, xr.DataArray):
            values = xr.align(predicted, values, join="exact")[1].transpose(*mean.dims).data
        return mean.copy(
            data=values if dask.is_dask_collection(values) else np.asarray(values, float)
        )
    except ValueError:
        raise DataError(
            f"The observed values do not match the predictions, {dict(mean.sizes)}. Give the same "
            "sites."
        ) from None


def _gaussian_losses(error: xr.Variable, sd: xr.Variable, level: float) -> dict[str, Any]:
    z, half = abs(error) / np.maximum(sd, 1e-150), ndtri((1 + level) / 2) * sd
    density = np.exp(-(np.minimum(z, 40) ** 2) / 2) / math.sqrt(2 * math.pi)
    return {
        "crps": abs(error) * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / math.sqrt(math.pi)),
        "interval": 2 * half + 2 / (1 - level) * np.maximum(abs(error) - half, 0),
        "coverage": abs(error) <= half,
    }


def as_gaussian(validated: xr.Dataset) -> xr.Dataset:
    """Return a validation whose errors are standard normal if its model is right.

    For a family or a transform they are the normal quantiles of the randomised PIT.
    """
    if (model := response_in(validated)) is None:
        return validated
    truth, sd = validated["observed"].variable, validated["sd"]
    pit = verdicts(model, validated, truth, sizes_in(validated, model, {}), 0.95)["pit"]
    errors = sd.copy(data=ndtri(pit.transpose(*sd.dims).data.clip(1e-3, 1 - 1e-3)))
    plain = {"observed": errors, "prediction": xr.zeros_like(sd), "sd": xr.ones_like(sd)}
    return xr.Dataset(plain, attrs=validated.attrs)
