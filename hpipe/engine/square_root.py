"""A square factor G of a tree method's covariance, in linear time.

Given a node's given points u_B, its subtree's data are G_node·ξ + (loading)·u_B. Whitened and
turned, that loading touches only b coordinates, so only those go up to the parent:

1. Stack the children's coordinates and the node's own observations, over their noise's sd. Given
   u_B they have the covariance I + E Eᵀ, where E is their loading on the node's own innovations.
2. Whiten them by the square root of that low-rank update, which is the solution of the Riccati
   equation in Chen and Stein's factorization.
3. Turn them by the QR factorization of their loading on u_B.

Every step is square and touches only the node's own coordinates, and G⁻¹ is their product.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from hpipe.arrays import Floats, Ints
from hpipe.engine.front import NOISE_FLOOR
from hpipe.engine.kernel.covariance import block_between
from hpipe.engine.messages import singular
from hpipe.engine.primitives.factors import INVERSE, PLAIN, TRANSPOSED, Stretch, root_of_update
from hpipe.engine.problem import TreeProblem
from hpipe.tree.tree import LEAF, OPEN


class SquareRoot(NamedTuple):
    """A factor whose row order[i] is row i of what `apply` multiplies by, times its scale."""

    apply: Callable[[Floats, int], Floats]
    #: log |det| of what `apply` multiplies by.
    logdet: float
    order: Ints
    scales: Floats


class Step(NamedTuple):
    """One node's factor, L·Q, on the coordinates that these ids name."""

    ids: Ints
    #: L is a leaf's Cholesky factor, or else the noise's sd times a Stretch.
    lower: Floats
    stretch: Stretch | None
    reflectors: Any
    logdet: float

    def _scale(self, x: Floats, form: int) -> Floats:
        if self.stretch is None and form & INVERSE:
            return np.asarray(
                solve_triangular(
                    self.lower, x, lower=True, trans=int(form != INVERSE), check_finite=False
                )
            )
        if self.stretch is None:
            return (self.lower.T if form & TRANSPOSED else self.lower) @ x
        sd = self.lower[:, None] ** (-1 if form & INVERSE else 1)
        return (
            self.stretch.apply(sd * x, form)
            if form in (INVERSE, TRANSPOSED)
            else sd * self.stretch.apply(x, form)
        )

    def _turn(self, x: Floats, way: str) -> Floats:
        if self.reflectors is None:
            return x
        return np.asarray(lapack.dormqr("L", way, *self.reflectors, x, 64 * x.shape[1] + 4160)[0])

    def apply(self, x: Floats, form: int) -> Floats:
        return (
            self._turn(self._scale(x, form), "T")
            if form in (INVERSE, TRANSPOSED)
            else self._scale(self._turn(x, "N"), form)
        )


class Rising(NamedTuple):
    """The coordinates that go up from a node, and their loading on its given points."""

    ids: Ints
    loading: Floats


def factor_part(
    problem: TreeProblem, points: Ints, noises: Floats, ids: Ints, children: list[Rising]
) -> tuple[list[Step], Rising]:
    """Return a part's steps, children first, from each observed row's point, noise and id."""
    tree, kernel, scaled = problem.tree, problem.kernel, problem.data.scaled
    rising, steps = dict(enumerate(children, start=1)), []
    for index in np.flatnonzero(tree.nodes["kind"] != OPEN)[::-1].tolist():
        node = tree.nodes[index]
        s, b = int(node["n_own"]), int(node["n_given"])
        rows = slice(*np.searchsorted(points, [node["own"], node["own"] + s]))
        sited, noise, leaf = points[rows], noises[rows], node["kind"] == LEAF
        used = tree.used[node["given"] :][: tree.n_used[index]]
        u, own = len(used), sited if leaf else node["own"] + np.arange(s)
        front = scaled[np.r_[tree.members[node["given"] + used], own]].T
        covariance = block_between(kernel, front, front)
        covariance[np.diag_indices_from(covariance)] += (
            np.r_[[kernel.jitter] * u, noise] if leaf else kernel.jitter
        )
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise singular(kernel) from None
        predictor = np.zeros((len(own), b))
        predictor[:, used] = solve_triangular(
            root[:u, :u], root[u:, :u].T, lower=True, trans=1, check_finite=False
        ).T
        if leaf:
            step = Step(
                ids[rows],
                np.array(root[u:, u:], dtype=float),
                None,
                None,
                float(np.log(np.diag(root)[u:]).sum()),
            )
            loading = predictor
        else:
            below = [
                (tree.nodes[child], rising.pop(child)) for child in (index + 1, int(node["high"]))
            ]
            names = np.concatenate([*(up.ids for _, up in below), ids[rows]])
            on_front, top = np.zeros((len(names), s + b)), 0
            for child, up in below:
                on_front[
                    top : top + len(up.ids), tree.slots[child["given"] :][: child["n_given"]]
                ] = up.loading
                top += len(up.ids)
            on_front[top + np.arange(len(sited)), sited - node["own"]] = 1.0
            sd = np.r_[
                np.ones(top),
                np.sqrt(np.maximum(noise - kernel.jitter, NOISE_FLOOR * kernel.jitter)),
            ]
            stretch = root_of_update(on_front[:, :s] @ root[u:, u:] / sd[:, None])
            step = Step(names, sd, stretch, None, stretch.logdet + float(np.log(sd).sum()))
            loading = on_front[:, s:] + on_front[:, :s] @ predictor
        loading = step.apply(loading, INVERSE)
        if len(loading) > b > 0:
            reflectors, loading = qr(loading, mode="raw", check_finite=False)
            step = step._replace(reflectors=reflectors)
        rising[index] = Rising(step.ids[: min(len(loading), b)], loading[:b])
        steps += [step] * bool(len(step.ids))
    return steps, rising[0]


def applier(steps: list[Step]) -> Callable[[Floats, int], Floats]:
    """Return what applies any form of G, once the steps' ids are rows."""

    def apply(x: Floats, form: int = PLAIN) -> Floats:
        x = x.copy()
        for step in steps if form in (INVERSE, TRANSPOSED) else reversed(steps):
            x[step.ids] = step.apply(x[step.ids], form)
        return x

    return apply
