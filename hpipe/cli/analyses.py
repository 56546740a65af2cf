"""Steps whose results are read back: validation, sweeps and chains. Each resumes if stopped."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import hpipe
from hpipe import limits
from hpipe.cli.steps import read_result, say
from hpipe.errors import HpipeError
from hpipe.inference.checks.scores import by_variable
from hpipe.model.checks import finite
from hpipe.model.model import Model
from hpipe.pipeline.keys import key_of
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.summaries import RESPONSE, response_of
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.reuse import output_at
from hpipe.readers.horizontal import naming_axes
from hpipe.writers.formats import FORMATS, check_suffix
from hpipe.writers.output import Output


def _stored(
    step: str,
    output: Output,
    compute: Callable[[str], xr.Dataset],
) -> xr.Dataset:
    """Return an output's result, after computing it if need be with a ledger beside it."""
    if output.is_done():
        say(f"{output.path} is up to date")
    else:
        ledger = output.beside("ledger")
        output.write(compute(ledger.url), step)
        ledger.remove("")
    return read_result(output.place.url)


def validate(
    model: Model, obs: Observations, path: str | Path | None, overwrite: bool, **options: Any
) -> xr.Dataset:
    if path is None:
        return hpipe.cross_validate(model, obs, **options)
    sites = targets_for(store_of(obs), None)
    result = _stored(
        "validate",
        output_at(sites, path, overwrite, ("validate", store_of(obs), model, options)),
        lambda _: naming_axes(hpipe.cross_validate(model, obs, **options), sites.geometry),
    )
    if model._choices:  # a table keeps no attributes
        result["latent"].attrs[RESPONSE] = response_of(model)
    return result


def score_lines(validated: xr.Dataset) -> str:
    """Several variables have a column each."""
    columns = by_variable(validated)
    columns = {name: one for name, one in columns.items() if not name or one["sd"].notnull().any()}
    found = [hpipe.scores(one) for one in columns.values()]
    rows = [["", *columns]] * ("" not in columns)
    rows += [
        [name, *(f"{one[name]:{'d' if name == 'n' else '.6g'}}" for one in found)]
        for name in found[0]
    ]
    return "\n".join(
        f"{name:<9} {' '.join(f'{one:<12}' for one in rest)}".rstrip() for name, *rest in rows
    )


def regional_verdict(validated: xr.Dataset) -> str:
    """Return some sentences on whether the coverage is even."""
    from hpipe.plots.errors import errors_of

    return " ".join(
        f"{name}: " * bool(name) + str(one.regions or "The sites have no coordinates to map by.")
        for name, one in errors_of(validated).items()
    )


def values_of(name: str, span: Any) -> list[float]:
    """Return a list of numbers, "a,b,c", "first:last:count" or "first:last:count:log" as a list."""
    try:
        if not isinstance(span, str) or ":" not in span:
            if isinstance(span, str):
                return [float(value) for value in span.split(",")]
            return [finite(f"A value of {name}", value) for value in span]
        first, last, count, *scale = span.split(":")
        spread: Any = {(): np.linspace, ("log",): np.geomspace}[tuple(scale)]
        size = int(count) if float(count) <= limits.MOST_MODELS else int(float(count))
        limits.at_most(size, limits.MOST_MODELS, f"values of {name}")
        with np.errstate(all="ignore"):
            return list(spread(float(first), float(last), size).tolist())
    except HpipeError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError):
        raise HpipeError(
            f"The values of {name} are {span!r}. Give a list, 0.1:2:20, or 0.1:2:20:log."
        ) from None


def sweep(
    models: Model | list[Model],
    obs: Observations,
    path: str | Path | None,
    overwrite: bool,
    *,
    over: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    grid = {name: values_of(name, span) for name, span in (over or {}).items()}
    limits.check_sweep(grid.values())
    if path is None:
        return hpipe.sweep(models, obs, over=grid, **options)
    if FORMATS[check_suffix(path)].is_map:
        raise HpipeError(f"A sweep is not a map. End {path} in .zarr, .nc, .csv or .parquet.")
    key = key_of("sweep", store_of(obs), models, list(grid.items()), options)
    return _stored(
        "sweep",
        Output(path, key, overwrite),
        lambda store: hpipe.sweep(models, obs, store=store, over=grid, **options),
    )


def mcmc(
    model: Model, obs: Observations, path: str | Path, overwrite: bool, **options: Any
) -> xr.Dataset:
    return _stored(
        "mcmc",
        Output(path, key_of("mcmc", store_of(obs), model, options), overwrite),
        lambda store: hpipe.mcmc(model, obs, store=store, **options),
    )


def posterior_lines(posterior: xr.Dataset) -> str:
    lines = [f"{'parameter':<22}{'median':>12}{'2.5%':>12}{'97.5%':>12}{'R-hat':>8}{'ESS':>7}"]
    for name, one in posterior.data_vars.items():
        if one.dims == ("chain", "draw") and "r_hat" in one.attrs:
            quantiles = "".join(
                f"{value:>12.5g}" for value in np.quantile(one.values, [0.5, 0.025, 0.975])
            )
            lines.append(f"{name:<22}{quantiles}{one.attrs['r_hat']:>8.3f}{one.attrs['ess']:>7.0f}")
    return "\n".join(lines)
