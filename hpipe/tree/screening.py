"""Choosing the given points that a node's own points are conditioned on.

Any subset leaves a valid density. Far from an inner node's cut, a coarse subset says almost as
much as all of them, and its children are still given every point. A leaf keeps the nearest.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.jit import compiled, entry
from hpipe.tree.cuts import TIE, select
from hpipe.tree.rules import Rule
from hpipe.tree.thinning import come_nearer, take
from hpipe.tree.tree import FIELDS, INNER, LEAF, Tree, make_tree

#: Of each of several layers, a leaf keeps at least so many.
_FEWEST = 32


def screened(tree: Tree, sited: Flags, layers: Ints, rule: Rule) -> Tree:
    """Return the tree in which each node uses what the rule lets it. Leaves keep landmarks."""
    if not len(tree.slots) or rule.ratio == np.inf:
        return tree
    needed, nodes = np.ones(len(tree.slots), dtype=bool), tree.nodes.copy()
    _mark_needed(tree, np.ascontiguousarray(layers), rule, needed)
    owners = np.repeat(np.arange(len(nodes)), nodes["n_given"])
    in_leaf = (nodes["kind"] == LEAF)[owners]
    needed |= in_leaf & (~sited[tree.members] | (owners == 0))
    kept = needed | ~in_leaf
    nodes["n_given"] = np.bincount(owners[kept], minlength=len(nodes))
    nodes["given"] = np.cumsum(nodes["n_given"]) - nodes["n_given"]
    table = np.column_stack([nodes[name] for name in FIELDS])
    return make_tree(table, tree.cuts, np.where(needed, tree.slots, ~tree.slots)[kept], tree.points)


@entry
def _mark_needed(tree: Tree, layers: Ints, rule: Rule, needed: Flags) -> None:
    """The points of each layer are chosen among themselves."""
    for node in tree.nodes:
        if not node.n_own or node.n_given <= (0 if node.kind == INNER else rule.leaf_given):
            continue
        own = take(tree.points, np.arange(node.own, node.own + node.n_own))
        for layer in range(rule.layers):
            rows, slots, n = np.empty(node.n_given, np.int64), np.empty(node.n_given, np.int64), 0
            for slot in range(node.given, node.given + node.n_given):
                rows[n], slots[n] = tree.members[slot], slot
                n += layers[tree.members[slot]] == layer
            most = max(rule.leaf_given * n // node.n_given, _FEWEST * (rule.layers > 1))
            if n <= (0 if node.kind == INNER else most):
                continue
            given, to_own, spare = take(tree.points, rows[:n]), np.empty(n), np.empty(n)
            for k in range(n):
                to_own[k] = np.inf
            for i in range(node.n_own):
                come_nearer(to_own, spare, given, own, i)
            if node.kind == INNER:
                gaps, limit = _gaps_left(given, to_own, rule.ratio), 0.0
            else:
                gaps, limit = to_own, select(to_own.copy(), most - 1) * TIE
            for k in range(n):
                needed[slots[k]] = gaps[k] <= limit


@compiled
def _gaps_left(given: Floats, to_own: Floats, ratio: float) -> Floats:
    """Pick points in turn, each the farthest from those before in units of its `to_own`.

    They are picked eight at a time, which is a vector's worth. Returns each point's squared
    distance to the nearest pick.
    """
    n = given.shape[1]
    gaps, spare = np.empty(n), np.empty(n)
    for j in range(n):
        gaps[j] = 1e150
    for count in range(n):
        best, score = -1, 0.0
        for j in range(n):
            if gaps[j] > score * TIE * to_own[j]:
                best, score = j, gaps[j] / max(to_own[j], 1e-150)
        if best < 0 or (count % 8 == 0 and score * ratio * ratio < 1):
            break
        come_nearer(gaps, spare, given, given, best)
    return gaps
