"""`simulate`: seeded draws, made part by part down a tree over the targets.

Normals come from a counter-based generator keyed by (seed, part, replicate, draw), and a
part's points are in an order that depends on the sites alone. So row order, chunking, the
number of draws and the number of workers change no draw.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hpipe import limits
from hpipe.errors import DataError, ModelError
from hpipe.model.checks import seed_of
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kinds import Kinds
from hpipe.model.mean import Solution
from hpipe.model.model import Model, check_model, require_complete
from hpipe.model.tags import INSTRUMENT
from hpipe.pipeline.blocks import tiles_for
from hpipe.pipeline.memory import check_memory
from hpipe.pipeline.observations import Observations, check_pair, store_of
from hpipe.pipeline.predict.joint import joint_store
from hpipe.pipeline.predict.kriging import warn_of_gaps
from hpipe.pipeline.predict.normals import ERRORS, FAMILY, FIELD, MEAN, NOISE, Request
from hpipe.pipeline.predict.results import (
    Collector,
    Labeller,
    Piece,
    joined_pieces,
    pieces_by_tile,
    source_grid,
    tiles_of_parts,
)
from hpipe.pipeline.predict.targets import targets_for
from hpipe.pipeline.solvers.conditioning import condition, solver_of
from hpipe.pipeline.solvers.problems import Pass, covariates_of, design_for
from hpipe.pipeline.solvers.visits import Outcome, Visit, outcome
from hpipe.pipeline.solvers.walk import Walk
from hpipe.readers.sites import Sites
from hpipe.readers.targets import read_bare_targets
from hpipe.readers.variables import for_each_variable
from hpipe.runtime.graph import Graph
from hpipe.store.manifest import ID
from hpipe.store.store import Store
from hpipe.tree.methods import Method, name_of

#: A task makes about this many numbers, and a tile holds about this many.
_TASK_NUMBERS = 1 << 21
_TILE_NUMBERS = 1 << 22


def simulate(
    model: Model,
    targets: Any,
    *,
    given: Observations | None = None,
    draws: int = 1,
    seed: int | None = None,
    noise: bool = False,
    method: str | Method = "auto",
    coords: str | Sequence[str] | None = None,
    geometry: str | None = None,
) -> xr.DataArray:
    """Return a lazy DataArray of draws of the field at the targets, with a `draw` dimension.

    given: observations to condition on. An estimated mean is then drawn from its posterior;
        without observations it is zero. `targets=None` is then the source's own grid.
    seed: left out, one is chosen, and kept in the result's attributes.
    noise: whether to add the nugget's noise. With a family or a transform the draws are on the
        data's scale: a family's are of its mean, or with `noise` of new observations.
    method: "auto" follows the observations' method, or else chooses as `prepare` does. Exact
        observations with many more targets are drawn by "precise".
    coords, geometry: as in `prepare`, for targets without observations.
    """
    check_model(model)
    draws = limits.count("draws", draws)
    seed = seed_of(seed)
    source = None if given is None else store_of(given)
    own_grid = targets is None or isinstance(targets, Observations | Sites)
    sites = for_each_variable(_targets(model, targets, source, coords, geometry))
    limits.check_drawn(draws * (source.manifest.n_replicates if source else 1), sites.size)
    store = joint_store(model, sites, source, method, gaps_allowed=own_grid)
    labeller = Labeller(sites, model, source)
    attrs: dict[str, Any] = labeller.provenance() | {"seed": seed}
    if store is not None:
        attrs["hpipe_method"] = name_of(store.manifest.method)
    array = drawn(model, sites, source, store, draws, seed, bool(noise))
    result = labeller.variable(array, ("draw",), attrs)
    return result.assign_coords(draw=np.arange(draws)).rename("simulation")


def drawn(
    model: Model,
    sites: Sites,
    source: Store | None,
    store: Store | None,
    draws: int,
    seed: int,
    noise: bool,
) -> da.Array:
    """Return (draws, replicates, *sites), from the joint store of the sites and the source."""
    replicates = source.manifest.n_replicates if source else 1
    largest = max(points for points, *_ in store.manifest.costs) if store else 1
    batch = min(draws, max(_TASK_NUMBERS // (largest * replicates), 1))
    tiling = tiles_for(sites, max(_TILE_NUMBERS // (batch * replicates), 256))
    batches = [range(first, min(first + batch, draws)) for first in range(0, draws, batch)]
    graph = Graph()
    collector = Collector(graph, tiling, tuple(map(len, batches)), replicates)
    if store is not None:
        requests = [Request(one, seed, noise, tiling) for one in batches]
        _add_draws(collector, store, model, requests, conditional=source is not None)
    return collector.array()


def _targets(
    model: Model, targets: Any, source: Store | None, coords: Any, geometry: str | None
) -> Sites:
    if source is not None:
        check_pair(model, source)
        warn_of_gaps(model, source)
        if coords or geometry:
            raise DataError("With given, the observations set coords and geometry. Leave both out.")
        if isinstance(targets, Observations):
            targets = store_of(targets).labels()
        return targets_for(source, targets)
    if targets is None:
        raise DataError("There are no targets. Give some, or observations to condition on.")
    varying = sorted({name for one in model._variations for name, _ in one.varying.covariates})
    if isinstance(targets, Observations):
        targets = source_grid(store_of(targets))
    if isinstance(targets, Sites):
        for name in set(varying) - set(targets.covariates):
            raise ModelError(
                f"log_sd or a Varying names {name!r}, which the targets lack. Give it to them."
            )
        sites = dataclasses.replace(
            targets, covariates={name: targets.covariates[name] for name in varying}
        )
    else:
        sites = read_bare_targets(targets, coords, geometry, varying)
    kinds = sites.geometry.kinds
    kinds = Kinds(kinds.variables or _variables_in(model), kinds.units, kinds.instruments)
    tags = {INSTRUMENT: xr.Variable((), 0.0)} if kinds.instruments else {}
    sites = dataclasses.replace(
        sites, geometry=dataclasses.replace(sites.geometry, kinds=kinds), tags=tags
    )
    require_complete(model, sites.geometry)
    return sites


def _variables_in(model: Model) -> tuple[str, ...]:
    """Return the variables that a kernel names, or numbers for as many as it has."""
    if not isinstance(first := model.kernel.terms[0], Coregional):
        return ()
    count = len(first.variance) if isinstance(first.variance, tuple) else 2
    return tuple(first.variance if isinstance(first.variance, Mapping) else map(str, range(count)))


def _add_draws(
    collector: Collector, store: Store, model: Model, requests: list[Request], conditional: bool
) -> None:
    check_memory(store.manifest, "prediction", here=False)
    tiles = tiles_of_parts(store, collector.tiling)
    if conditional:
        conditioned = condition(collector.graph, store, model, latent=True)
        passes, solution = conditioned.passes, conditioned.solution
    else:
        one = Pass(model, (), solver_of(store.manifest))
        passes, solution = [(Walk(collector.graph, store, one), {})], None
    for walk, reports in passes:
        for layer, request in enumerate(requests):
            visits, _ = walk.numbered(layer).down(
                "draw", reports, _draw, request, solution, combine=joined_pieces
            )
            collector.add_visits(walk, visits, tiles, layer)


def _draw(at: Visit, request: Request, solution: Solution | None) -> Outcome[dict[int, Piece]]:
    """Return a part's pieces, and send each child the draws at its given points."""
    header, model, replicates = at.ref.header, at.one.model, at.one.replicates or (0,)
    posed = at.pose()
    part, tree, number = posed.part, posed.part.tree, at.number
    field = request.normals(FIELD, number, replicates, len(tree.points))
    field[: tree.n_given] = 0.0 if at.above is None else at.above.open()[0]

    own = np.arange(part.first_own_row, len(part.rows))
    own = own[part.rows[own, ID] >= 0]
    points, covariates = part.point_of_row[own], covariates_of(part.rows[own], header)
    factors, design = posed.local.factors[own, None], design_for(model, header)
    groups = posed.local.groups[own]
    if solution is None:
        posed.problem.draw_prior(field)
        values = factors * field[points] + (0.0 if isinstance(model.mean, str) else model.mean)
    else:
        spread = solution.factor @ request.normals(MEAN, 0, (0,), solution.factor.shape[1])
        coefficients = np.repeat(solution.coefficients[:, None] + spread, len(replicates), axis=1)
        mixing = np.vstack([-coefficients, np.tile(np.eye(len(replicates)), len(request.draws))])
        more = functools.partial(request.normals, ERRORS, number, replicates, len(field))
        posed.problem.draw_posterior(field, mixing, more)
        values = factors * (field[points] + posed.pooled.columns[points] @ mixing)
        values += design.regressors(tree.points[points], covariates, groups) @ coefficients
        values += design.offsets_of(groups)
    if request.noise and posed.local.nuggets.correlations is not None:
        root = posed.local.nuggets.root()
        for variable, shares in enumerate(root[groups].T):
            values += shares[:, None] * request.normals_at(
                tree.points[points], variable, replicates
            )
    elif request.noise or model._law:
        values += np.sqrt(posed.local.nugget[own, None]) * request.normals(
            NOISE, number, replicates, len(own)
        )

    if request.noise and (law := model._law):
        randoms, one = request.generators(FAMILY, number, replicates), np.ones(1)
        values = np.array(
            [law.draw(random, one, eta) for random, eta in zip(randoms, values.T, strict=True)]
        )
    else:
        values = model._link.inverse(values.T)
    values = values.reshape(len(request.draws), len(replicates), len(own))
    pieces = pieces_by_tile(request.tiling, part.rows[own, ID].astype(np.int64), replicates, values)
    return outcome(pieces, *([field[members]] for members in tree.open_members()))
