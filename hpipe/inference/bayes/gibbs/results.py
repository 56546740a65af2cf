"""The chains' segments as one lazy Dataset."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe.arrays import Floats
from hpipe.inference.bayes.diagnostics import diagnose
from hpipe.inference.bayes.gibbs.chain import Run
from hpipe.inference.bayes.gibbs.design import Setting
from hpipe.inference.fitting.summary import mean_names
from hpipe.model.parameters.names import name_of
from hpipe.model.parameters.tree import Path
from hpipe.pipeline.predict.results import Labeller
from hpipe.runtime.graph import Graph

#: Mixing of the function is judged at so many targets.
_WATCHED = 12


def _read(run: Run, which: int, chain: int, segment: int, width: int) -> Floats:
    count = len(run.sweeps(segment)) // run.thin
    return (
        run.place.get(f"draws{which}-{chain}-{segment}", width) if width else np.zeros((count, 0))
    )


def _lazy(
    run: Run, chains: int, which: int, width: int, out: int, finish: Any, *arguments: Any
) -> da.Array:
    """Return (chains, draws, out): each segment's table, passed through `finish`."""
    graph, segments = Graph(), range(run.segments.stop)
    for chain in range(chains):
        for segment in segments:
            table = graph.add("read", (chain, segment), _read, run, which, chain, segment, width)
            graph.add("draws", (chain, segment, 0), finish, table, *arguments)
    lengths = tuple(len(run.sweeps(segment)) // run.thin for segment in segments)
    return da.Array(graph.tasks, graph.name("draws"), ((1,) * chains, lengths, (out,)), dtype=float)


def _columns(table: Floats, chosen: Any) -> Floats:
    return table[None, :, chosen].copy()


def _placed(table: Floats, positions: Any, size: int) -> Floats:
    out = np.full((1, len(table), size), np.nan)
    out[0][:, positions] = table
    return out


def gathered(run: Run, chains: int, setting: Setting, labeller: Labeller) -> xr.Dataset:
    """Return the parameters with their diagnostics, and the functions lazily."""
    assert labeller.store is not None
    header = labeller.store.manifest.header
    targets, mean = labeller.targets, setting.mean
    over = ("chain", "draw")
    p, m = len(setting.names), len(setting.positions)
    watched = np.unique(np.linspace(0, m - 1, min(m, _WATCHED)).astype(int))
    scalars, traces = da.compute(
        _lazy(run, chains, 0, p + mean.width, p + mean.width, _columns, slice(None)),
        _lazy(run, chains, 1, m, len(watched), _columns, watched),
    )
    scalars[..., p:] = mean.raw(scalars[..., p:])
    names = [*setting.names, *mean_names(mean, header)]
    columns = zip(names, np.moveaxis(scalars, 2, 0), strict=True)
    result = xr.Dataset(
        {name: (over, column) for name, column in columns},
        {"chain": np.arange(chains), "draw": np.arange(run.draws)},
        labeller.provenance() | {"seed": run.seed},
    )
    whole = _lazy(run, chains, 1, m, targets.size, _placed, setting.positions, targets.size)
    result["f"] = labeller.variable(
        whole.reshape(chains, run.draws, 1, *targets.shape),
        over,
        {"long_name": labeller.store.manifest.naming.name},
    )
    several = len(setting.curves) > 1
    if several and m:
        result = result.assign(_factors(run, chains, setting))
    # Terms can trade parts of the function, so only their sum and the noise need agree.
    agreeing = [name for name in names if name == "nugget" or not several]
    diagnose(result, agreeing, {"f": traces} if m else {})
    return result


def _factors(run: Run, chains: int, setting: Setting) -> dict[str, xr.DataArray]:
    """Return each term as its scale times curves whose root mean square is one.

    Each curve's sign is the one that agrees with the first chain's last draw, turned so that
    its largest value is positive. The scale takes the product of the signs.
    """
    found, which = {}, 1
    for k, term in enumerate(setting.terms):
        scales = []
        for curve in term:
            which, axis = which + 1, curve.priors.parameters.geometry.axes[0]
            places = curve.inputs.points[np.unique(curve.inputs.of_targets), 0]
            draws = _lazy(run, chains, which, len(places), len(places), _columns, slice(None))
            last = _read(run, which, 0, run.segments[-1], len(places))[-1]
            agreement = (draws * last * np.sign(last[np.argmax(np.abs(last))])).sum(axis=2)
            scales.append(da.where(agreement < 0, -1.0, 1.0) * da.sqrt((draws**2).mean(axis=2)))
            dims = ("chain", "draw", f"{axis}_input")
            found[name_of(Path(curve.place, "f"))] = xr.DataArray(
                draws / scales[-1][..., None], {dims[2]: places}, dims
            )
        found[name_of(Path(("term", k), "scale"))] = xr.DataArray(
            math.prod(scales), dims=("chain", "draw")
        )
    return found
