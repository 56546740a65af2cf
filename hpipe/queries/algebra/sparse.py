"""Queries of a sparse inverse M, by the four methods of Moore and Russell."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.primitives.simd import WIDTH, store
from hpipe.jit import compiled, entry
from hpipe.queries.algebra.frame import Frame, Query, finish, place
from hpipe.queries.algebra.pairs import Memo, PairTree, sum_over_pairs, sum_over_sites
from hpipe.queries.algebra.sites import DEPTH, LEVELS, START, STOP, SiteTree, kernel_at, leaves_near

METHODS = ("product-tree", "hybrid-dense", "hybrid-sparse", "direct")
PRODUCT_TREE, HYBRID_DENSE, HYBRID_SPARSE, DIRECT = range(4)


class Rows(NamedTuple):
    """M's upper triangle, with its diagonal halved, in compressed rows."""

    starts: Ints
    columns: Ints
    values: Floats


class Budgets(NamedTuple):
    """The errors that a query may add: to a mean, to k(a)ᵀM k(b), and to g(a)·g(b)."""

    means: float
    pairs: float
    rest: float
    #: The kernel's variance, and a bound on the length of a sum over sites in g.
    variance: float
    length: float
    #: Kernel values below this may be left out of the means and of k(a)ᵀM k(b).
    negligible: float


class Sparse(NamedTuple):
    method: int
    tree: SiteTree
    reaches: Floats
    #: What each site adds to a point's columns, for each unit of the kernel between them.
    weights: Floats
    totals: Floats
    budgets: Budgets
    #: One of these two may be empty.
    rows: Rows
    pairs: PairTree
    #: The embedded sites, if FIC adds to the kernel where a point is a site. The amount is the
    #: last number in the point's row.
    sites: Floats
    resolution: float


def memo_for(sparse: Sparse) -> Memo:
    """Return one thread's memory."""
    nodes, n = len(sparse.tree.nodes), len(sparse.weights)
    depth = int(sparse.tree.nodes[:, DEPTH].max())
    stamps, stack, leaves, sites = (
        np.zeros(size, dtype=np.int64)
        for size in (nodes + n // WIDTH + 2, 2 * depth + 4, nodes + 2, n)
    )
    return Memo(stamps, np.zeros((nodes, 4)), np.zeros((2, n + WIDTH)), stack, leaves, sites)


@compiled
def _gather(kernel: Covariance, sparse: Sparse, query: Query, memo: Memo, least: float) -> int:
    """List the sites where the kernel from either point may pass `least`, with both its values."""
    tree, k, count = sparse.tree, memo.values, 0
    level = math.log2(sparse.budgets.variance / least) + 1 if least else LEVELS
    reach = sparse.reaches[int(min(max(level, 0), LEVELS - 1))]
    for listed in range(leaves_near(memo.leaves, tree, query.spots, query.spots, reach)):
        leaf, first = memo.leaves[listed], count
        start = tree.nodes[leaf, START]
        for side in range(2):
            store(k, side, first, kernel_at(kernel, query.spots, side, tree.points, start))
        for j in range(tree.nodes[leaf, STOP] - start):
            a, b = k[0, first + j], k[1, first + j]
            k[0, count], k[1, count], memo.sites[count] = a, b, start + j
            count += max(a, b) > least
    return count


@compiled
def _gather_all(kernel: Covariance, sparse: Sparse, query: Query, memo: Memo) -> int:
    for j in range(0, len(sparse.weights), WIDTH):
        for side in range(2):
            store(memo.values, side, j, kernel_at(kernel, query.spots, side, sparse.tree.points, j))
    for j in range(len(sparse.weights)):
        memo.sites[j] = j
    return len(sparse.weights)


@compiled
def _coincide(sparse: Sparse, query: Query, side: int, others: Floats, i: int) -> bool:
    for axis in range(sparse.sites.shape[1]):
        if abs(query.rows[side, axis] - others[i, axis]) > sparse.resolution:
            return False
    return True


@compiled
def _add_remainders(sparse: Sparse, query: Query, memo: Memo, count: int) -> bool:
    """Add FIC's remainder at listed sites where a point lies. Returns whether there were any."""
    found = False
    for listed in range(count if len(sparse.sites) else 0):
        for side in range(2):
            if _coincide(sparse, query, side, sparse.sites, memo.sites[listed]):
                memo.values[side, listed] += query.rows[side, query.rows.shape[1] - 1]
                found = True
    return found


@compiled
def _dense_form(rows: Rows, memo: Memo, count: int) -> float:
    """Return k(a)ᵀM k(b) from M's entries among the listed sites, found by galloping search."""
    found, k = 0.0, memo.values
    for i in range(count):
        at, end, a, b = rows.starts[memo.sites[i]], rows.starts[memo.sites[i] + 1], 0.0, 0.0
        for j in range(i, count):
            wanted, step = memo.sites[j], 1
            while at < end and rows.columns[at] < wanted:
                leaps = at + step < end and rows.columns[at + step] <= wanted
                at, step = (at + step, 2 * step) if leaps else (at + 1, 1)
            if at == end:
                break
            if rows.columns[at] == wanted:
                a, b = a + rows.values[at] * k[0, j], b + rows.values[at] * k[1, j]
                at += 1
        found += k[0, i] * b + k[1, i] * a
    return found


@compiled
def _sparse_form(rows: Rows, memo: Memo, count: int, k: Floats) -> float:
    """Return k(a)ᵀM k(b) from the listed sites' whole rows, where k holds every site's values."""
    found = 0.0
    for listed in range(count):
        i, a, b = memo.sites[listed], 0.0, 0.0
        for at in range(rows.starts[i], rows.starts[i + 1]):
            j = rows.columns[at]
            a, b = a + rows.values[at] * k[0, j], b + rows.values[at] * k[1, j]
        found += k[0, i] * b + k[1, i] * a
    return found


@compiled
def _budget_of_g(frame: Frame, budgets: Budgets, query: Query) -> float:
    """Return the error e in each point's g for which e·(‖g(a)‖ + ‖g(b)‖) + e² is in budget."""
    lengths = 2 * budgets.length
    for side in range(2):
        square = 0.0
        for j in range(frame.replicates, len(frame.constants)):
            square += query.columns[side, j] * query.columns[side, j]
        lengths += math.sqrt(square)
    return budgets.rest / (lengths + math.sqrt(budgets.rest))


@compiled
def _explained(
    frame: Frame, kernel: Covariance, sparse: Sparse, query: Query, memo: Memo, same: bool
) -> float:
    """Fill the points' sums, and return k(a)ᵀM k(b)."""
    budgets, weights, method = sparse.budgets, sparse.weights, sparse.method
    for_g, count = _budget_of_g(frame, budgets, query), 0
    if method == DIRECT:
        count = _gather_all(kernel, sparse, query, memo)
    elif method != PRODUCT_TREE or len(sparse.sites):
        least = min(budgets.negligible, for_g / sparse.totals[0, weights.shape[1] + 1])
        count = _gather(kernel, sparse, query, memo, min(least, budgets.variance / 4))
    if not _add_remainders(sparse, query, memo, count) and method == PRODUCT_TREE:
        memo.stamps[len(memo.stamps) - 1] += 1
        for side in range(2 - same):
            sum_over_sites(
                kernel, sparse.tree, weights, sparse.totals, query, memo, side, budgets.means, for_g
            )
        return sum_over_pairs(kernel, sparse.tree, sparse.pairs, query, memo, budgets.pairs)

    for side in range(2 - same):
        for listed in range(count):
            for j in range(weights.shape[1]):
                query.sums[side, j] += memo.values[side, listed] * weights[memo.sites[listed], j]
    if method == DIRECT:
        return _sparse_form(sparse.rows, memo, count, memo.values)
    if method == HYBRID_SPARSE:
        scattered = np.zeros((2, len(weights)))
        for listed in range(count):
            for side in range(2):
                scattered[side, memo.sites[listed]] = memo.values[side, listed]
        return _sparse_form(sparse.rows, memo, count, scattered)
    return _dense_form(sparse.rows, memo, count)


@entry
def query_sparse(
    frame: Frame,
    kernel: Covariance,
    sparse: Sparse,
    query: Query,
    memo: Memo,
    first: Floats,
    second: Floats,
    same: bool,
    out: Floats,
) -> int:
    """Answer each pair of rows. Returns the first that cannot be answered, or -1."""
    for i in range(len(first)):
        for side in range(2):
            if not place(frame, kernel, query, side, second if side else first, i):
                return i
        spread = -_explained(frame, kernel, sparse, query, memo, same)
        store(memo.values, 0, 0, kernel_at(kernel, query.spots, 0 * i, query.spots, 1 + 0 * i))
        spread += memo.values[0, 0]
        if len(sparse.sites) and _coincide(sparse, query, 0 * i, query.rows, 1 + 0 * i):
            spread += query.rows[0, query.rows.shape[1] - 1]
        if not finish(frame, query, spread, same, out, i):
            return i
    return -1
