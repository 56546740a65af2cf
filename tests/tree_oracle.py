"""The dense covariance that a stored plan stands for. It reads the plan, and nothing else."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hpipe.engine.halos import own_and_halo
from hpipe.tree.tree import locate
from tests.oracle import covariance


@dataclass
class Node:
    own: np.ndarray
    slots: np.ndarray
    axis: int
    cut: float
    children: list
    #: Which of the given points the own points are conditioned on.
    used: np.ndarray


def read_plan(store):
    """Join a store's parts into one tree of Nodes."""

    def build(part, index):
        tree = store.part(part).read().tree
        node = tree.nodes[index]
        slots = tree.slots[node["given"] :][: node["n_given"]]
        if node["kind"] == 2:
            found = build(store.manifest.outline.children(part)[index - 1], 0)
            found.slots = slots
            return found
        children = (
            [build(part, child) for child in (index + 1, node["high"])] if node["kind"] == 0 else []
        )
        own = tree.points[node["own"] :][: node["n_own"]]
        return Node(
            own,
            slots,
            node["axis"],
            tree.cuts[index] * store.manifest.header.shape.lengths[node["axis"]],
            children,
            tree.used[node["given"] :][: tree.n_used[index]],
        )

    return build(0, 0)


def from_conditionals(root, kernel, sites, targets=None):
    """The covariance of (sites, targets) under the product of the nodes' conditionals.

    Each point is written as a combination of independent normals. A target joins its leaf.
    """
    wanted = sites if targets is None else np.vstack([sites, targets])
    places, loadings, width = [], [], 0

    def visit(node, points, weights, extra):
        nonlocal width
        own = node.own if node.children else np.vstack([node.own, extra])
        given, inherited = points[node.slots], weights[node.slots]
        predictor, used = np.zeros((len(own), len(given))), given[node.used]
        predictor[:, node.used] = np.linalg.solve(
            covariance(kernel, used), covariance(kernel, used, own)
        ).T
        values, vectors = np.linalg.eigh(
            covariance(kernel, own) - predictor @ covariance(kernel, given, own)
        )
        padding = np.zeros((len(own), width - weights.shape[1]))
        mine = np.hstack([predictor @ inherited, padding, vectors * np.sqrt(np.maximum(values, 0))])
        width += len(own)
        places.extend(map(tuple, own))
        loadings.extend(mine)
        front = np.vstack([mine, np.pad(inherited, ((0, 0), (0, width - weights.shape[1])))])
        high = extra[:, node.axis] >= node.cut
        for child, side in zip(node.children, (~high, high), strict=False):
            visit(child, np.vstack([own, given]), front, extra[side])

    visit(root, wanted[:0], np.zeros((0, 0)), wanted[len(sites) :])
    places = np.array(places)
    rows = [loadings[np.argmin(np.abs(places - point).sum(axis=1))] for point in wanted]
    factor = np.array([np.pad(row, (0, width - len(row))) for row in rows])
    return factor @ factor.T


def chen_stein(node, kernel, points):
    """Equations 5 to 7 of Chen and Stein (2023), for any points, from landmarks and cuts alone."""

    def psi(node, x, above):
        """Equation 7: what x in this node's cell passes up to the landmarks `above`."""
        if not node.children:
            return covariance(kernel, x, above)
        return gathered(node, x) @ np.linalg.solve(
            covariance(kernel, node.own), covariance(kernel, node.own, above)
        )

    def gathered(node, x):
        found, high = np.empty((len(x), len(node.own))), x[:, node.axis] >= node.cut
        for child, side in zip(node.children, (~high, high), strict=True):
            found[side] = psi(child, x[side], node.own)
        return found

    if not node.children:
        return covariance(kernel, points)  # equation 5
    passed, high = gathered(node, points), points[:, node.axis] >= node.cut
    k = passed @ np.linalg.solve(covariance(kernel, node.own), passed.T)  # equation 6
    for child, side in zip(node.children, (~high, high), strict=True):
        k[np.ix_(side, side)] = chen_stein(child, kernel, points[side])
    return k


def implied(store, kernel, sites, targets=None):
    """The covariance of (sites, targets) under a store's method."""
    plan = read_plan(store)
    if type(store.manifest.method).__name__ == "ChenStein":
        return chen_stein(plan, kernel, sites if targets is None else np.vstack([sites, targets]))
    return from_conditionals(plan, kernel, sites, targets)


def _leaves(store, sites, targets):
    """Yield each leaf's targets, its given points, and which sites it or its halo holds."""
    header, outline = store.manifest.header, store.manifest.outline
    buckets = outline.bucket_of(header.shape.planned(targets))
    for bucket in np.unique(buckets):
        part = store.part(int(bucket)).read()
        tree, inside = part.tree, np.flatnonzero(buckets == bucket)
        observed = (cdist(tree.points, sites).min(axis=1) < 1e-9) & (part.counts > 0)
        leaves = locate(tree.nodes, tree.cuts, header.shape.planned(targets[inside]))
        fronts = own_and_halo(
            tree, header.shape.planned(tree.points), observed, np.unique(leaves), header.halo
        )
        for leaf, front in zip(np.unique(leaves), fronts, strict=True):
            given = tree.members[tree.nodes[leaf]["given"] :][: tree.nodes[leaf]["n_given"]]
            held = (cdist(sites, tree.points[front]) < 1e-9).any(axis=1)
            yield inside[leaves == leaf], tree.points[given], np.flatnonzero(held)


def with_targets(store, kernel, sites, targets, noise):
    """The covariance of the noisy observations with the targets, and that of the targets.

    A target follows the kernel's own law, given the field at its leaf's given points and the
    observations in and around its leaf.
    """
    n, m = len(sites), len(targets)
    if type(store.manifest.method).__name__ == "ChenStein":
        k = implied(store, kernel, sites, targets)
        return k[:n, n:], k[n:, n:]
    leaves = list(_leaves(store, sites, targets))
    every = np.vstack([sites, *(given for _, given, _ in leaves)])
    noises = np.diag(np.pad(np.broadcast_to(noise, n), (0, len(every) - n)))
    weights, rest, first = np.zeros((len(every), m)), np.zeros((m, m)), n
    for inside, given, held in leaves:
        rows, first = np.r_[held, first : first + len(given)], first + len(given)
        cross = covariance(kernel, every[rows], targets[inside])
        solved = np.linalg.solve(
            covariance(kernel, every[rows]) + noises[np.ix_(rows, rows)], cross
        )
        weights[np.ix_(rows, inside)] = solved
        rest[np.ix_(inside, inside)] = covariance(kernel, targets[inside]) - cross.T @ solved
    k = implied(store, kernel, every) + noises
    return k[:n] @ weights, weights.T @ k @ weights + rest
