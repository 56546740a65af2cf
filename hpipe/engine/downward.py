"""The downward pass: the posterior of each front, from that of its given points.

After the upward pass, C v_S + W v_B + w is standard normal given v_B and all the data.
"""

from __future__ import annotations

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.layout import GAIN, INVERSE, MEAN, PIVOT, SHIFT, SPREAD, Work, view
from hpipe.engine.primitives.blas import product
from hpipe.engine.primitives.dense import (
    assign,
    assign_transposed,
    invert_transposed,
    lower_times,
    mirror,
    multiply,
    solve,
)
from hpipe.engine.primitives.scatter import take_block, take_rows
from hpipe.engine.primitives.tiles import UPPER_PART, add_tiles
from hpipe.engine.primitives.views import block, room, transposed
from hpipe.jit import compiled, entry
from hpipe.tree.tree import Tree


def paths_to(tree: Tree, ends: Ints) -> Ints:
    """Return these nodes and all above them, in preorder."""
    wanted = np.zeros(len(tree.nodes), dtype=bool)
    while len(ends):
        wanted[ends] = True
        ends = np.unique(tree.nodes["parent"][ends[ends > 0]])
    return np.flatnonzero(wanted)


def factors_in(work: Work) -> list[Floats]:
    """Return the stretches of memory that hold all that the way down needs of the way up."""
    stretches = []
    for which in (PIVOT, SHIFT):
        starts, rows, columns = work.places[:, which].T
        stretches.append(work.memory[starts.min() : (starts + room(rows, columns)).max()])
    return stretches


@entry
def downward_pass(tree: Tree, work: Work, kept: Work) -> None:
    """Fill `kept` with the posterior of the given points of the nodes it has room for.

    The first node's MEAN and SPREAD must already hold the posterior of its given points.
    """
    for index in range(len(tree.nodes)):
        descend(tree, index, work, kept)


@compiled
def descend(tree: Tree, index: int, work: Work, kept: Work) -> None:
    """Fill MEAN and SPREAD with the mean m and covariance P of v at the node's front."""
    descend_mean(tree, index, work, kept)
    descend_spread(tree, index, work, kept)


@compiled
def descend_mean(tree: Tree, index: int, work: Work, kept: Work) -> None:
    """m_S = -C⁻¹(w + W m_B)."""
    node, mean, pivot = tree.nodes[index], view(work, index, MEAN), view(work, index, PIVOT)
    s, b, c = len(pivot), node.n_given, mean.shape[1]
    mean_own, mean_given = block(mean, 0, 0, s, c), block(mean, s, 0, b, c)
    if index:
        take_rows(mean_given, view(work, node.parent, MEAN), tree, index)
    assign(view(kept, index, MEAN), 1.0, mean_given)
    if s:
        assign(mean_own, -1.0, view(work, index, SHIFT))
        product(mean_own, 1.0, -1.0, block(pivot, 0, s, s, b), mean_given)
        solve(pivot, mean_own)


@compiled
def descend_spread(tree: Tree, index: int, work: Work, kept: Work) -> None:
    """With X = C⁻¹W, P_SB = -X P_BB and P_SS = C⁻¹C⁻ᵀ - X P_BS."""
    node, spread, pivot = tree.nodes[index], view(work, index, SPREAD), view(work, index, PIVOT)
    s, b = len(pivot), node.n_given
    spread_own, spread_given = block(spread, 0, 0, s, s), block(spread, s, s, b, b)
    if index:
        take_block(spread_given, view(work, node.parent, SPREAD), tree, index)
    assign(view(kept, index, SPREAD), 1.0, spread_given)
    if not s:
        return
    coupling = block(pivot, 0, s, s, b)
    across, down = block(spread, 0, s, s, b), block(spread, s, 0, b, s)
    gain, inverse = view(work, index, GAIN), view(work, index, INVERSE)
    assign(gain, 1.0, coupling)
    solve(pivot, gain)
    multiply(across, 0.0, -1.0, gain, spread_given)
    assign_transposed(down, 1.0, across)
    invert_transposed(block(pivot, 0, 0, s, s), inverse)
    lower_times(spread_own, inverse, inverse)
    add_tiles(spread_own, 1.0, -1.0, transposed(gain), down, UPPER_PART)
    mirror(spread_own)
