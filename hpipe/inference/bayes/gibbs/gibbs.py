"""`gibbs`: chains side by side as Dask tasks, streamed to disk and resumable."""

from __future__ import annotations

import contextlib
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any

import filelock
import numpy as np
import xarray as xr

from hpipe import limits
from hpipe.errors import ModelError, choices
from hpipe.hodlr.matrix import projected_bytes
from hpipe.inference.bayes.gibbs.chain import Run
from hpipe.inference.bayes.gibbs.curve import factorized
from hpipe.inference.bayes.gibbs.design import Setting, setting_of
from hpipe.inference.bayes.gibbs.results import gathered
from hpipe.model.checks import seed_of
from hpipe.model.model import Model, check_model
from hpipe.pipeline.keys import key_of, plain_targets
from hpipe.pipeline.memory import require
from hpipe.pipeline.observations import Observations, store_of
from hpipe.pipeline.predict.results import Labeller
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.reuse import output_at, read_paths
from hpipe.pipeline.support import check_values, require_gaussian, require_one_kind
from hpipe.runtime.blas import one_blas_thread
from hpipe.runtime.graph import Graph
from hpipe.store.overlap import check_apart
from hpipe.store.place import Place

_UPDATES = ("marginal", "conditional")
#: A segment holds about this many numbers, and at most so many draws.
_SEGMENT_NUMBERS, _SEGMENT_DRAWS = 1 << 22, 250


def gibbs(
    model: Model,
    obs: Observations,
    *,
    draws: int = 1000,
    warmup: int = 400,
    seed: int | None = None,
    chains: int = 2,
    thin: int = 1,
    targets: Any = None,
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[str | Sequence[str]] | None = None,
    ranges: Sequence[float] | None = None,
    update: str = "marginal",
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Draw the noise-free function `f`, mean included, with the parameters that are left out.

    Returns a lazy Dataset over `chain` and `draw`. Variables have `r_hat` and `ess` attributes.

    targets: where `f` is wanted, as in `krige`.
    priors: a scipy.stats distribution by parameter name. Variances default to inverse gammas.
    terms: a sum of products of curves along single axes, each with the model's kernel:
        ["year", "season", ("year", "season")]. Left out, it is one process over all axes.
    ranges: a grid for the range, with equal prior weights, whose matrices are factorized once.
    update: "marginal" moves the parameters with the function integrated out. "conditional"
        moves them given the function, as the FIFA-GP paper does, and mixes far worse.
    store: a zarr path for the result. A run that was stopped goes on from its last segment, and
        one that finished is read back. There, the seed is 0 if left out.
    """
    check_model(model)
    require_gaussian(model, "gibbs", "Use mcmc.")
    require_one_kind(store_of(obs), "gibbs", "Use mcmc.")
    check_values(model, store_of(obs))
    if update not in _UPDATES:
        raise ModelError(f"Unknown update {update!r}. {choices(update, _UPDATES)}")
    source, seed = store_of(obs), seed_of(0 if seed is None and store is not None else seed)
    limits.check_chains(draws, warmup, chains, thin)
    limits.at_most(operator.length_hint(ranges), limits.MOST_RANGES, "ranges")
    lengths = int(warmup), int(draws), int(thin)
    sites, chains = targets_for(source, targets), int(chains)
    limits.check_drawn(chains * int(draws), sites.size)
    setting = setting_of(model, source, sites, targets is None, terms, priors, ranges)
    _require_room(setting)
    length = int(
        np.clip(_SEGMENT_NUMBERS // max(sites.size, len(setting.table)), 1, _SEGMENT_DRAWS)
    )

    def sampled(place: Place) -> xr.Dataset:
        run = Run(place, seed, *lengths, update == "marginal", length)
        _advance(run, chains, setting)
        return gathered(run, chains, setting, Labeller(sites, model, source))

    if store is None:
        return sampled(Place(None))
    laws = [law for curve in setting.curves for law in curve.priors.laws.values()]
    quantiles = [
        law if isinstance(law, float) else law.ppf([0.001, 0.1, 0.5, 0.9, 0.999])
        for law in [*laws, setting.nugget]
    ]
    grids = [curve.ranges for curve in setting.curves]
    inputs = ("gibbs", source, model, sites, lengths, chains, seed, terms, grids, update, quantiles)
    check_apart(Place(store), [source.place.url, *read_paths(targets)])
    output = output_at(sites, store, overwrite, inputs, ".zarr")
    unlabelled = key_of(*(plain_targets(sites) if one is sites else one for one in inputs))
    work = output.beside(f"{unlabelled[:16]}.chains")
    with (
        work.writing(),
        filelock.FileLock(output.beside("chains.lock").url)
        if work.is_local
        else contextlib.nullcontext(),
    ):
        if not output.is_done():
            output.write(sampled(work), "write")
        work.remove("")
    result: xr.Dataset = xr.open_zarr(output.place.zarr(), decode_timedelta=False)
    return result


def _require_room(setting: Setting) -> None:
    size = 0.0
    for curve in setting.curves:
        with one_blas_thread():
            each = projected_bytes(curve.source(curve.split(np.zeros(len(curve.paths)))[1]))
        size += max(each, 2500.0 * len(curve.inputs.points)) * (3 + len(curve.grid_kernels()))
    require(
        size, "One chain", "use fewer ranges, fewer targets, or terms along single axes", here=False
    )


def _advance(run: Run, chains: int, setting: Setting) -> None:
    """Run the segments that are not yet on disk."""
    graph, done, ends = Graph(), set(run.place.names()), []
    shared = graph.share("setting", setting)
    grids = [
        [
            graph.add("factorize", (k, i), _factorize, shared, k, kernel)
            for i, kernel in enumerate(curve.grid_kernels())
        ]
        for k, curve in enumerate(setting.curves)
    ]
    for chain in range(chains):
        first = max(
            (segment + 1 for segment in run.segments if f"state-{chain}-{segment}" in done),
            default=run.segments.start,
        )
        task = None
        for segment in range(first, run.segments.stop):
            task = graph.add(
                "gibbs", (chain, segment), run.advance, shared, chain, segment, task, *grids
            )
        ends += [] if task is None else [task]
    graph.compute(ends, "gibbs")


def _factorize(setting: Setting, curve: int, kernel: Any) -> Any:
    return factorized(setting.curves[curve], kernel)
