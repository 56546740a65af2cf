"""Finding subtrees that are translates of each other, as many are on a regular grid.

With a stationary kernel and even noise they have the same matrices, so one factorization
serves them all.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats
from hpipe.jit import compiled, entry
from hpipe.tree.tree import INNER, OPEN, Tree


def mark_twins(tree: Tree, sited: Flags) -> None:
    """Set each node's `twin`. `sited` tells sites from landmarks.

    Positions must agree to within the rounding of the coordinates themselves.
    """
    if len(tree.nodes) == 1:  # it is its own twin already, and nothing need be compiled
        return
    slack = 8 * np.finfo(float).eps * np.abs(tree.points).max(axis=0, initial=0.0)
    _mark_twins(tree, sited, slack)


@entry
def _mark_twins(tree: Tree, sited: Flags, slack: Floats) -> None:
    nodes = tree.nodes
    for index in range(len(nodes) - 1, -1, -1):
        node = nodes[index]
        node.twin = index
        for other in range(len(nodes) - 1, index if node.kind != OPEN else len(nodes), -1):
            peer = nodes[other]
            alike = peer.n_own == node.n_own and peer.n_given == node.n_given
            if alike and peer.twin == other and _translates(tree, index, other, sited, slack):
                node.twin = other
                break


@compiled
def _translates(tree: Tree, index: int, other: int, sited: Flags, slack: Floats) -> bool:
    nodes, points = tree.nodes, tree.points
    one, two = nodes[index], nodes[other]
    if one.kind != two.kind or not one.n_own or tree.n_used[index] != tree.n_used[other]:
        return False
    for i in range(one.n_own + one.n_given):
        beyond = i - one.n_own
        p = one.own + i if beyond < 0 else tree.members[one.given + beyond]
        q = two.own + i if beyond < 0 else tree.members[two.given + beyond]
        if beyond >= 0 and tree.used[one.given + beyond] != tree.used[two.given + beyond]:
            return False
        if beyond < 0 and sited[p] != sited[q]:
            return False
        for k in range(points.shape[1]):
            if (
                abs((points[p, k] - points[one.own, k]) - (points[q, k] - points[two.own, k]))
                > slack[k]
            ):
                return False
    for side in range(2 if one.kind == INNER else 0):
        mine, yours = nodes[one.high if side else index + 1], nodes[two.high if side else other + 1]
        if mine.twin != yours.twin:
            return False
        for i in range(mine.n_given):
            if tree.slots[mine.given + i] != tree.slots[yours.given + i]:
                return False
    return True
