"""What a plan loses under a model, measured on blocks of the store's sites that are planned anew.

Half the excess of a plan's log-determinant is about the log-likelihood that it loses on data from
the model. It needs no values, and so has no noise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import NumericalError
from hpipe.model.geometry import EARTH_RADIUS_KM
from hpipe.model.kernels.spacetime import Cyclic
from hpipe.model.model import Model, parameters_of
from hpipe.pipeline.prepare.buckets import landmark_kinds, rows_of, sites_in_layers
from hpipe.pipeline.prepare.scales import model_shapes, scales_of
from hpipe.pipeline.solvers.problems import Pass
from hpipe.pipeline.solvers.tree import TreeSolver, report
from hpipe.pipeline.solvers.visits import Visit
from hpipe.runtime.blas import one_blas_thread
from hpipe.store.manifest import Header
from hpipe.store.parts import Held, Part
from hpipe.store.store import SAMPLE, Store
from hpipe.tree.cuts import box_of
from hpipe.tree.methods import Method, Separators
from hpipe.tree.outline import outline_from
from hpipe.tree.plan import Brief, Planner
from hpipe.tree.shape import Shape, distortion
from hpipe.tree.tree import single_leaf

_BLOCKS, _BLOCK_SITES, _MOST_PARTS = 2, 1500, 6
#: A model's shape is worth a trial if the plan distorts it by more than this.
_FAR = 3.0
#: The loss for each site that matters, if another shape would avoid it.
_AVOIDABLE = 0.005
#: The loss for each value that could change an answer.
HARMFUL = 0.03
#: Recent losses, by the store and a rough description of the model.
_trials: dict[tuple[object, ...], float] = {}


def expected_loss(model: Model, store: Store) -> float | None:
    """Return the log-likelihood that separators lose for each value, against dense algebra."""
    manifest, header = store.manifest, store.manifest.header
    if not isinstance(manifest.method, Separators):
        return None
    shape = [*model_shapes(model, header.geometry, np.array(header.box)), header.shape][0]
    size = int(_BLOCK_SITES * np.clip(manifest.n_sites / 30_000, 1, 40) ** 0.25)
    try:
        return max(_excess(model, store, shape, size, [header.shape, None]), 0.0)
    except NumericalError:  # dense algebra has no jitter
        return None


def misfit(model: Model, store: Store) -> str | None:
    """Return a warning, if the plan does not suit the model."""
    if not isinstance(store.manifest.method, Separators):
        return None
    return _unscreened(model, store) or _other_shape(model, store)


def _unscreened(model: Model, store: Store) -> str | None:
    """A periodic factor ties together sites that lie far apart, across every separator."""
    if not any(isinstance(one, Cyclic) for term in model.kernel.terms for one in term._factors):
        return None
    loss = _trial(model, store, store.manifest.header.shape, None)
    if loss <= HARMFUL:
        return None
    return (
        f"The approximation loses about {loss:.2g} of log-likelihood for each value, because "
        "separators do not screen a periodic kernel. Put the cycle in the mean with "
        'Model(cycles=...), or prepare with method="exact", or "hodlr" for a long series.'
    )


def _other_shape(model: Model, store: Store) -> str | None:
    header = store.manifest.header
    shapes = model_shapes(model, header.geometry, np.array(header.box))
    varies = np.ptp(header.box, axis=0) > 0
    block = np.ix_(varies, varies)
    if varies.sum() < 2 or not shapes:
        return None
    ratios = [distortion(shape.metric[block], header.shape.metric[block]) for shape in shapes]
    if min(ratios) < _FAR or _trial(model, store, shapes[0], shapes[0]) <= _AVOIDABLE:
        return None
    remedy = "model" if shapes[0].shear else scales_of(shapes[0], header.geometry)
    return (
        "The tree was planned for a field of another shape than this model's, so the results are "
        f"less accurate than they could be. Prepare again with scales={remedy}, or check the "
        "model's ranges against the shape that printing the observations shows."
    )


def _trial(model: Model, store: Store, shape: Shape, rival: Shape | None) -> float:
    """Return the loss against a rival plan, once for models that are alike, as in a search."""
    header = store.manifest.header
    values = parameters_of(model, header.geometry).values
    numbers = np.array([*values.values(), *shape.shearing.flat], dtype=float)
    octaves = np.sign(numbers) * np.frexp(numbers)[1]
    key = (store.manifest.generation, rival is None, *values, *octaves.tolist())
    if (loss := _trials.get(key)) is None:
        try:
            loss = _excess(model, store, shape, _BLOCK_SITES, [header.shape, rival])
        except NumericalError:  # the call itself will say so
            return 0.0
        if len(_trials) > 1000:
            _trials.clear()
        _trials[key] = loss
    return loss


def _excess(
    model: Model, store: Store, shape: Shape, size: int, plans: Sequence[Shape | None]
) -> float:
    """Return what the first plan loses against the second for each value. None is dense algebra."""
    manifest, header = store.manifest, store.manifest.header
    one = Pass(model, max(manifest.groups, key=len)[:1], TreeSolver())
    sites, sums = store.part(SAMPLE).read().tree.points, []
    with one_blas_thread():
        for centre in sites[(2 * np.arange(_BLOCKS) + 1) * len(sites) // (2 * _BLOCKS)]:
            block = _block_around(store, centre, shape, size)
            for plan in plans:
                its = dataclasses.replace(header, planning=plan)
                part = block if plan is None else planned_anew(block, its, manifest.method)
                sums.append(report(Visit(Held(part, its), one)).result)
    first, second = (sum(found.logdet for found in sums[side::2]) for side in range(2))
    return float(first - second) / max(sum(found.count for found in sums), 1)


def _block_around(store: Store, centre: Floats, shape: Shape, size: int) -> Part:
    """Return so many sites in a cube of this shape as one leaf, with one row for each."""
    outline, planning = store.manifest.outline, store.manifest.header.shape
    home = int(outline.bucket_of(planning.planned(centre[None]))[0])

    def nearest(buckets: list[int]) -> tuple[Floats, Floats, float]:
        parts = [store.part(bucket).read() for bucket in buckets]
        points = np.vstack([part.tree.points[part.point_of_row] for part in parts])
        distances = np.abs(shape.planned(points - centre)).max(axis=1)
        near = np.argsort(distances, kind="stable")
        rows, near = np.vstack([part.rows for part in parts]), near[: 8 * size]
        keys = np.column_stack([points[near], store.manifest.header.kinds_of(rows[near])])
        _, firsts = np.unique(keys, axis=0, return_index=True)
        kept = near[firsts[firsts <= np.sort(firsts)[:size][-1]]]
        return points[kept], rows[kept], distances[kept].max()

    points, rows, radius = nearest([home])
    half = np.abs(shape.embedded(radius * np.eye(len(centre)))).sum(axis=0)
    met = outline.buckets_meeting(planning.box_around(np.array([centre - half, centre + half])))
    if len(met) > 1:
        points, rows, _ = nearest(sorted(met, key=lambda one: abs(one - home))[:_MOST_PARTS])
    return Part(single_leaf(points), np.ones(len(points), dtype=np.int64), rows)


def planned_anew(leaf: Part, header: Header, method: Method) -> Part:
    """Return the sites of one leaf as a subtree of this method."""
    sites, n = header.shape.planned(leaf.tree.points), len(leaf.counts)
    radius = EARTH_RADIUS_KM * header.geometry.sphere
    kinds, of_kinds = leaf.kinds(header), header.geometry.kinds.layers
    in_layers = sites_in_layers(header, np.bincount(kinds, minlength=len(of_kinds)))
    planner = Planner(method, outline_from([None]), box_of(sites), radius, n, n, in_layers)
    survey, spacing = planner.survey(0, sites, of_kinds[kinds], leaf.counts > 0)
    ((_, brief),) = planner.plan_top({0: survey})
    assert isinstance(brief, Brief)
    tree, origins = planned = planner.plan_bucket(
        0, sites, of_kinds[kinds], leaf.counts > 0, spacing, brief
    )
    counts = np.append(leaf.counts, 0)[origins[:, 1]]
    starts = np.append(np.cumsum(leaf.counts) - leaf.counts, 0)[origins[:, 1]]
    tree = tree._replace(points=header.shape.embedded(tree.points))
    return Part(
        tree, counts, leaf.rows[rows_of(starts, counts)], landmark_kinds(header, planned, counts)
    )
