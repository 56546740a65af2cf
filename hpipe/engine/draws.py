"""Draws, made down the tree: each node's own points from their law given its given points.

In both walks `field` is (points, draws). On entry it holds the draws at the first node's given
points and standard normals ξ at all others, and on return it holds draws throughout.
"""

from __future__ import annotations

import math

from hpipe.arrays import Floats
from hpipe.engine.front import Data, factorize, gather_given, gather_used
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.layout import PIVOT, ROOT, SHIFT, UPPER, VALUES, WHITE, Work, view
from hpipe.engine.primitives.blas import cross_product, product
from hpipe.engine.primitives.dense import assign, solve, solve_transposed
from hpipe.engine.primitives.views import block
from hpipe.jit import entry
from hpipe.tree.tree import Tree


@entry
def draw_from_prior(tree: Tree, kernel: Covariance, data: Data, work: Work, field: Floats) -> bool:
    """u_S = U_SSᵀξ + U_BSᵀU_BB⁻ᵀu_B. Returns whether every factorization held."""
    for index in range(len(tree.nodes)):
        node = tree.nodes[index]
        s, b, draws = node.n_own, tree.n_used[index], field.shape[1]
        if not s:
            continue
        if math.isnan(factorize(tree, index, kernel, data, work, True)):
            return False
        upper, root = view(work, index, UPPER), view(work, index, ROOT)
        for i in range(s):
            for j in range(i):
                root[i, j] = 0.0
        given, normals = block(view(work, index, VALUES), 0, 0, b, draws), view(work, index, WHITE)
        own = block(field, node.own, 0, s, draws)
        gather_used(given, tree, node, field)
        solve_transposed(upper, given)
        assign(normals, 1.0, own)
        cross_product(own, 0.0, 1.0, root, normals)
        cross_product(own, 1.0, 1.0, block(upper, 0, b, b, s), given)
    return True


@entry
def draw_from_posterior(
    tree: Tree, work: Work, mixing: Floats, spare: Floats, field: Floats
) -> None:
    """v_S = C⁻¹(ξ - w - W v_B), after an upward pass in which every point is latent.

    Each draw's data are the columns times its column of `mixing`. `spare` is scratch with
    a row for each given point of any node.
    """
    for index in range(len(tree.nodes)):
        node = tree.nodes[index]
        s, b, draws = node.n_own, node.n_given, field.shape[1]
        pivot = view(work, index, PIVOT)
        own, given = block(field, node.own, 0, s, draws), block(spare, 0, 0, b, draws)
        gather_given(given, tree, node, field)
        product(own, 1.0, -1.0, view(work, index, SHIFT), block(mixing, 0, 0, len(mixing), draws))
        product(own, 1.0, -1.0, block(pivot, 0, s, s, b), given)
        solve(pivot, own)
