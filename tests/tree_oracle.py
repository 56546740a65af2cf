"""The dense covariance that a stored plan stands for. It reads the plan, and nothing else."""

from dataclasses import dataclass

import numpy as np

from tests.oracle import covariance


@dataclass
class Node:
    own: np.ndarray
    slots: np.ndarray
    axis: int
    cut: float
    children: list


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
        predictor = np.linalg.solve(covariance(kernel, given), covariance(kernel, given, own)).T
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
