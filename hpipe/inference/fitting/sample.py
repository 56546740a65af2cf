"""A share of a store's sites, as whole subtrees that are spread over the region.

The nodes above those subtrees stay, with their sites, and all else is cut away. That leaves the
marginal law of the sites that stay, and not a product of blocks. So its likelihood is a true one,
and its curvature gives standard errors as it does for all the data.

A *path* says which child to take at each node from the root: "0" for the low, and "1" for the high.
"""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.errors import DataError
from hpipe.pipeline.keys import digest_of
from hpipe.pipeline.prepare.buckets import cost_of
from hpipe.pipeline.solvers.conditioning import where_to_run
from hpipe.runtime.graph import for_each
from hpipe.store.parts import Part, PartRef
from hpipe.store.store import Store
from hpipe.tree.cuts import cut_of
from hpipe.tree.methods import SUBTREE_SITES, Method
from hpipe.tree.tree import FIELDS, LEAF, OPEN, make_tree, single_leaf

#: Each subtree costs the nodes above it too, so there are about so few, or at most so many.
_FEWEST, _MOST = 8, 32
#: Yet none has fewer sites than about this.
_LEAST_SITES = 100


@dataclass(frozen=True)
class _Pruned(PartRef):
    """What lies on, or under the end of, some paths from a part's root."""

    paths: tuple[str, ...]
    #: The columns of its rows.
    width: int

    def read(self) -> Part:
        if self.paths:
            return _pruned(super().read(), self.paths, self.header.shape.planned)
        points = np.zeros((0, self.header.geometry.dimensions))
        return Part(single_leaf(points), np.zeros(0, np.int64), np.zeros((0, self.width)))


@dataclass(frozen=True)
class _Sampled(Store):
    whole: Store
    #: For each part, its number in the whole and the paths that are kept from there on.
    kept: tuple[tuple[int, tuple[str, ...]], ...]

    def part(self, index: int | str) -> PartRef:
        if isinstance(index, str):
            return self.whole.part(index)
        number, paths = self.kept[index]
        ref, manifest = self.whole.part(number), self.manifest
        width = manifest.header.first_value + manifest.n_replicates
        return ref if "" in paths else _Pruned(**vars(ref), paths=paths, width=width)

    def span(self, parts: range | None = None) -> Sequence[PartRef]:
        return tuple(map(self.part, range(len(self.kept)) if parts is None else parts))


def sampled(store: Store, share: float) -> Store:
    """Return a view of about this share of the sites. It depends on the store alone."""
    manifest = store.manifest
    if share == 1:
        return store
    kept = tuple(_parts_on(store, 0, paths := _chosen(store, share)))
    splits = tuple(manifest.splits[part] if its else None for part, its in kept)
    view = _Sampled(store.place, dataclasses.replace(manifest, splits=splits), store, kept)
    found = for_each("sample", _counted, view.span(), manifest.method, where=where_to_run(store))
    counts, costs = np.sum([count for count, _ in found], axis=0), [cost for _, cost in found]
    for name, count in zip(manifest.header.geometry.kinds.groups, counts, strict=False):
        if not count:
            raise DataError(f"The sample has no value of {name!r}. Give a larger one, or none.")
    changes: dict[str, Any] = {"n_sites": int(counts.sum()), "costs": tuple(costs)}
    changes["fingerprint"] = digest_of(manifest.fingerprint, paths)
    return dataclasses.replace(view, manifest=dataclasses.replace(view.manifest, **changes))


def _counted(ref: PartRef, method: Method) -> tuple[Ints, tuple[int, ...]]:
    """Return a part's own rows in each variable or instrument, and its costs."""
    part, header = ref.read(), ref.header
    groups = header.groups_of(part.rows[part.first_own_row :])
    return np.bincount(groups, minlength=len(header.levels) or 1), cost_of(part.tree, method)


def _chosen(store: Store, share: float) -> tuple[str, ...]:
    """Take paths in turn, for as long as that brings the count of sites nearer to the share."""
    n_sites = store.manifest.n_sites
    count = np.clip(share * n_sites / SUBTREE_SITES, _FEWEST, _MOST)
    depth = max(math.ceil(math.log2(min(count / share, n_sites / _LEAST_SITES))), 1)
    paths: list[str] = []
    sites: dict[str, float] = {}
    for number in range(2**depth):
        path = _spread_path(number, depth)
        more = sites | dict(_sites_along(store, path))
        if paths and sum(more.values()) + sum(sites.values()) > 2 * share * n_sites:
            break
        paths, sites = [*paths, path], more
    return tuple(sorted(paths))


def _spread_path(number: int, depth: int) -> str:
    """The first 2ᵏ paths part ways within k steps, for every k, and go on as if at random."""
    path = ""
    for step in range(depth):
        path += str((number >> step ^ hashlib.sha256(path.encode()).digest()[0]) & 1)
    return path


def _sites_along(store: Store, path: str) -> Iterator[tuple[str, float]]:
    """Yield each beginning of a path with its node's sites, and the whole with all under it."""
    outline, number, step = store.manifest.outline, 0, 0
    left = float(store.manifest.n_sites)
    while (children := outline.children(number)) and step < len(path):
        part = store.part(number).read()
        yield path[:step], (own := len(part.rows) - part.first_own_row)
        number, step, left = children[int(path[step])], step + 1, (left - own) / 2
    if not children:
        part, node = store.part(number).read(), 0
        nodes, under = part.tree.nodes, part.tree.total_under(part.counts)
        while nodes[node]["kind"] != LEAF and step < len(path):
            pair = [node + 1, nodes[node]["high"]]
            yield path[:step], under[node] - under[pair].sum()
            node, step = pair[int(path[step])], step + 1
        left = under[node] / 2 ** (len(path) - step)
    yield path, left


def _beyond(paths: Sequence[str], side: int) -> tuple[str, ...]:
    """Return what is left of the paths at a child. One that has ended keeps both children."""
    return tuple(path[1:] for path in paths if path[:1] in ("", str(side)))


def _parts_on(store: Store, part: int, paths: tuple[str, ...]) -> Iterator[Any]:
    """Yield (part, paths) in preorder. A branch that no path enters is one empty part."""
    yield part, paths
    for side, child in enumerate(store.manifest.outline.children(part) if paths else ()):
        yield from _parts_on(store, child, _beyond(paths, side))


def _pruned(part: Part, paths: tuple[str, ...], planned: Any) -> Part:
    """Return the part with an empty node for each subtree that no path enters."""
    tree, signed = part.tree, part.tree.signed_slots()
    nodes: list[dict[str, int]] = []
    points, slots = [np.arange(tree.n_borrowed)], [signed[:0]]

    def keep(index: int, parent: int, paths: tuple[str, ...]) -> None:
        node = dict(zip(FIELDS, tree.nodes[index].tolist(), strict=True))
        own = node["own"] + np.arange(node["n_own"] * bool(paths))
        given = signed[node["given"] :][: node["n_given"] * bool(paths)]
        if node["kind"] == LEAF:
            own = own[_within(planned(tree.points[own]), paths)]
        number, high = len(nodes), node["high"]
        kind = node["kind"] if paths or node["kind"] == OPEN else LEAF
        nodes.append(node | {"kind": kind, "parent": parent, "high": -1, "twin": number})
        nodes[number] |= {"n_own": len(own), "n_given": len(given)}
        points.append(own)
        slots.append(given)
        if kind not in (LEAF, OPEN):
            keep(index + 1, number, _beyond(paths, 0))
            nodes[number]["high"] = len(nodes)
            keep(high, number, _beyond(paths, 1))

    keep(0, -1, paths)
    table = np.array([[node[name] for name in FIELDS] for node in nodes])
    for name, pieces in (("own", points), ("given", slots)):
        table[:, FIELDS.index(name)] = np.cumsum([len(one) for one in pieces[:-1]])
    stays = np.zeros(len(tree.points), dtype=bool)
    stays[np.concatenate(points)] = True
    tree = make_tree(table, np.zeros(len(table)), np.concatenate(slots), tree.points[stays])
    landmarks = None if part.landmarks is None else part.landmarks[stays[part.counts == 0]]
    return Part(tree, part.counts[stays], part.rows[stays[part.point_of_row]], landmarks)


def _within(places: Floats, paths: tuple[str, ...]) -> Any:
    """Return which of a leaf's points lie on the paths, if it were halved again and again."""
    found = np.full(len(places), bool(paths))
    axis, cut = cut_of(places) if paths and "" not in paths and len(places) else (-1, 0.0)
    for side in range(2 * (axis >= 0)):
        half = (places[:, axis] >= cut) == side
        found[half] = _within(places[half], _beyond(paths, side))
    return found
