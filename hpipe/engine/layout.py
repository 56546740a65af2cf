"""Where each node's matrices lie in the workspace.

A matrix that is dead once its node is done shares memory with every other node's. One that
passes between parent and child has a place per depth, but on the way up a low child is visited just
before its parent, so two places serve them all. Only those that a later walk reads are kept for
each node, so a likelihood needs memory for one path of the tree.

Sizes: a node has s own and b given points, f = s + b, and c columns of data. Its own points
are *latent*, that is unknowns in the algebra, unless it is a leaf whose observations are
absorbed directly. l is s if they are latent and 0 if not, and m = l + b. The node uses u of its
given points, which in a leaf is all of them. Its conditional is then over g = s + u points, of
which n = l + u are latent.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.primitives.views import placed, room
from hpipe.engine.primitives.workspace import aligned, workspace
from hpipe.tree.tree import INNER, LEAF, OPEN, Tree

(
    POINTS,  # the conditional's scaled coordinates, one point per column
    UPPER,  # [U_BB, U_BS], where UᵀU is the covariance of (used, own)
    ROOT,  # U_SS
    WHITENER,  # R, so that R·u is standard normal
    VALUES,  # the data columns at the front
    WHITE,  # the data columns, whitened
    PRIOR,  # scratch for blocks of RᵀR
    PIVOT,  # the own rows of J, then [C, W] once the own points are eliminated
    SHIFT,  # the own rows of h, then w = C⁻ᵀh
    MESSAGE,  # J over the given points
    LOAD,  # h over the given points
    PACKED,  # U_BB, folded into half the room
    MEAN,  # the posterior mean of the front
    SPREAD,  # its posterior covariance
    GAIN,  # scratch for C⁻¹W
    INVERSE,  # scratch for C⁻ᵀ
    USED_MEAN,  # the same at the latent and used points alone
    USED_SPREAD,
    TALL,  # scratch, g by s
    TALLER,  # more of the same
    WIDE,  # scratch, s by g
    WIDER,  # more of the same
    SQUARE,  # scratch, s by s
    SPARE,  # scratch, one row of g
    WEIGHT,  # the likelihood's derivative in the conditional's covariance
) = range(25)

#: Targets are predicted this many at a time.
BATCH = 96


class Purpose(enum.Enum):
    """The walk that a layout serves."""

    LIKELIHOOD = enum.auto()
    POSTERIOR = enum.auto()
    GRADIENT = enum.auto()
    PRECISIONS = enum.auto()
    PREDICTION = enum.auto()
    PRIOR_DRAWS = enum.auto()
    POSTERIOR_DRAWS = enum.auto()
    FUNCTIONALS = enum.auto()
    OMISSIONS = enum.auto()


_ALL_LATENT = (Purpose.PRIOR_DRAWS, Purpose.POSTERIOR_DRAWS, Purpose.FUNCTIONALS)


class Work(NamedTuple):
    """Memory, and the start, rows and columns of each matrix: (nodes, matrices, 3)."""

    memory: Floats
    places: Ints

    def get(self, node: int, which: int) -> Floats:
        """Return a node's matrix to Python."""
        start, rows, columns = self.places[node, which]
        step = int(room(1, columns))
        return self.memory[start : start + rows * step].reshape(rows, step)[:, :columns]


#: view(work, node, which) returns a node's matrix to compiled code.
view = placed


def _place(
    count: int, matrices: dict[int, tuple[Ints | int, Ints | int, Ints]]
) -> tuple[Ints, int]:
    """Give each matrix (rows, columns, tenancy) a start. Nodes of one tenancy share memory."""
    places = np.zeros((count, WEIGHT + 1, 3), dtype=np.int64)
    end = 0
    for which, (rows, columns, tenancy) in matrices.items():
        sizes = np.zeros(tenancy.max() + 1, dtype=np.int64)
        np.maximum.at(sizes, tenancy, room(rows, columns))
        places[:, which, 0] = end + (np.cumsum(sizes) - sizes)[tenancy]
        places[:, which, 1], places[:, which, 2] = rows, columns
        end += int(sizes.sum())
    return places, end


def lay_out(tree: Tree, purpose: Purpose, axes: int, c: int, twins: Ints) -> tuple[Ints, int]:
    """Return the places of the matrices, and the length of the workspace."""
    nodes = tree.nodes
    s, b, depth = nodes["n_own"], nodes["n_given"], nodes["depth"]
    latent = s * ((nodes["kind"] == INNER) | (purpose in _ALL_LATENT))
    u, m = tree.n_used, latent + b
    g, n = s + u, latent + u
    index = np.arange(len(nodes))
    scratch, path = 0 * index, np.where(nodes["parent"] + 1 == index, depth % 2, 2 + depth)
    matrices: dict[int, tuple[Ints | int, Ints | int, Ints]] = {
        POINTS: (axes, g, scratch),
        UPPER: (u, g, scratch),
        ROOT: (s, s, scratch),
        VALUES: (g, c, scratch),
        WHITE: (s, c, index if purpose is Purpose.OMISSIONS else scratch),
    }
    if purpose is Purpose.PREDICTION:
        matrices |= {TALL: (g, BATCH, scratch), TALLER: (b, BATCH, scratch)}
    if purpose in (Purpose.PREDICTION, Purpose.PRIOR_DRAWS):
        return _place(len(nodes), matrices)

    def shared(otherwise: Ints) -> Ints:
        """Twins have one copy, which outlives each of them."""
        return np.where(np.bincount(twins)[twins] > 1, otherwise.max() + 1 + twins, otherwise)

    revisited = purpose not in (Purpose.LIKELIHOOD, Purpose.FUNCTIONALS)
    factors = twins if purpose in (Purpose.GRADIENT, Purpose.OMISSIONS) else shared(scratch)
    if purpose is Purpose.PRECISIONS:  # a leaf's factors are read again on the way down
        factors = np.where(nodes["kind"] == LEAF, 1 + twins, factors)
    matrices |= {
        ROOT: (s, s, factors),
        WHITENER: (s, n, factors),
        PRIOR: (np.maximum(s, u) * ((latent > 0) | (nodes["kind"] == INNER)), n, scratch),
        PIVOT: (latent, m, twins if revisited else factors),
        SHIFT: (latent, c, index if revisited else scratch),
        MESSAGE: (b, b, shared(path)),
        LOAD: (b, c, path),
    }
    if purpose in (Purpose.POSTERIOR, Purpose.GRADIENT, Purpose.PRECISIONS):
        matrices |= {
            MEAN: (m, c, depth),
            SPREAD: (m, m, depth),
            GAIN: (latent, b, scratch),
            INVERSE: (latent, latent, scratch),
        }
    if purpose is Purpose.PRECISIONS:
        matrices |= {GAIN: (s, b, scratch), INVERSE: (s, s, scratch), WIDE: (s, b, scratch)}
    if purpose is Purpose.GRADIENT:
        closed, general = nodes["kind"] != OPEN, s * ((nodes["kind"] != LEAF) | (b > 0))
        matrices |= {
            PACKED: ((u + 1) // 2 * closed, u + 1, twins),
            USED_MEAN: (n * (u < b), c, scratch),
            USED_SPREAD: (n * (u < b), n, scratch),
            TALL: (n, general, scratch),
            TALLER: (n, general, scratch),
            WIDE: (general, g, scratch),
            WIDER: (s, g, scratch),
            SQUARE: (general, general, scratch),
            SPARE: (1, g, scratch),
            WEIGHT: (g * closed, g, scratch),
        }
    return _place(len(nodes), matrices)


def work_for(tree: Tree, purpose: Purpose, axes: int, columns: int, twins: Ints) -> Work:
    """Return this thread's workspace, laid out for the walk."""
    places, length = lay_out(tree, purpose, axes, columns, twins)
    return Work(workspace(length), places)


def posterior_room(tree: Tree, columns: int, kinds: tuple[int, ...], spread: bool = True) -> Work:
    """Return lasting memory for the posterior of the given points of these kinds of node."""
    b = tree.nodes["n_given"] * np.isin(tree.nodes["kind"], kinds)
    index = np.arange(len(b))
    places, length = _place(
        len(b), {MEAN: (b, columns, index), SPREAD: (b * spread, b * spread, index)}
    )
    return Work(aligned(length), places)


def lengths(tree: Tree) -> tuple[int, int, int]:
    """Return the most workspace that one column takes in a likelihood, gradient and prediction."""
    alone, twins, d = np.arange(len(tree.nodes)), np.array(tree.nodes["twin"]), tree.points.shape[1]

    def length(purpose: Purpose, twins: Ints) -> int:
        return lay_out(tree, purpose, d, 1, twins)[1]

    b = tree.nodes["n_given"] * (tree.nodes["kind"] != INNER)
    kriging = length(Purpose.POSTERIOR, alone) + int(room(b, b + 16).sum())
    return (
        max(length(Purpose.LIKELIHOOD, twins), length(Purpose.LIKELIHOOD, alone)),
        length(Purpose.GRADIENT, alone),
        kriging
        + length(Purpose.PREDICTION, alone) * (len(alone) > 1)
        + int(room(b.max(), 2 * BATCH)),
    )
