"""Steps whose results are read back: validation, sweeps and chains. Each resumes if stopped."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import hpipe
from hpipe.cli.steps import read_result, say
from hpipe.errors import HpipeError
from hpipe.model.model import Model
from hpipe.pipeline.keys import key_of
from hpipe.pipeline.observations import Observations, store_of
from hpipe.writers.output import Output


def _stored(
    step: str,
    path: str | Path | None,
    overwrite: bool,
    inputs: tuple[Any, ...],
    compute: Callable[[str | None], xr.Dataset],
) -> xr.Dataset:
    """Return the result at the path, after computing it if need be with a ledger beside it."""
    if path is None:
        return compute(None)
    output = Output(path, key_of(step, *inputs), overwrite)
    if output.is_done():
        say(f"{path} is up to date")
    else:
        ledger = output.beside("ledger")
        output.write(compute(ledger.url), step)
        ledger.remove("")
    return read_result(path)


def validate(
    model: Model, obs: Observations, path: str | Path | None, overwrite: bool, **options: Any
) -> xr.Dataset:
    inputs = (store_of(obs), model, options)
    return _stored(
        "validate", path, overwrite, inputs, lambda _: hpipe.cross_validate(model, obs, **options)
    )


def score_lines(validated: xr.Dataset) -> str:
    return "\n".join(
        f"{name:<9} {value:{'d' if name == 'n' else '.6g'}}"
        for name, value in hpipe.scores(validated).items()
    )


def values_of(name: str, span: Any) -> list[float]:
    """Return a list of numbers, "a,b,c", "first:last:count" or "first:last:count:log" as a list."""
    try:
        if not isinstance(span, str) or ":" not in span:
            return [float(value) for value in (span.split(",") if isinstance(span, str) else span)]
        first, last, count, *scale = span.split(":")
        spread: Any = {(): np.linspace, ("log",): np.geomspace}[tuple(scale)]
        return list(spread(float(first), float(last), int(count)).tolist())
    except (KeyError, TypeError, ValueError):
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
    inputs = (store_of(obs), models, list(grid.items()), options)
    return _stored(
        "sweep",
        path,
        overwrite,
        inputs,
        lambda store: hpipe.sweep(models, obs, store=store, over=grid, **options),
    )


def mcmc(
    model: Model, obs: Observations, path: str | Path, overwrite: bool, **options: Any
) -> xr.Dataset:
    inputs = (store_of(obs), model, options)
    return _stored(
        "mcmc",
        path,
        overwrite,
        inputs,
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
