"""The solver of a few hundred exact sites, in NumPy and LAPACK, so that nothing is compiled.

It reads the engine's own tables of the kernel, and gives the engine's answers to rounding. What a
fit and a map do not need, such as draws, it leaves to the engine.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from dask.task_spec import TaskRef
from scipy.linalg import blas, lapack

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.contraction import Slopes, zero_slopes
from hpipe.engine.kernel.covariance import CHAIN, FIRST, HOW, LAST, SHAPE, SHAPES, SLOPE, VALUE
from hpipe.engine.kernel.translation import prior_variance
from hpipe.engine.layout import Work
from hpipe.engine.messages import Factors, Message, Posterior, singular
from hpipe.engine.primitives.callback import ADD, WEIGH, answer_of
from hpipe.engine.primitives.lookup import Places
from hpipe.engine.problem import TreeProblem
from hpipe.engine.repeats import gram_of, signs_of
from hpipe.pipeline.solvers.problems import Posed
from hpipe.pipeline.solvers.tree import TreeSolver
from hpipe.pipeline.solvers.walk import Walk
from hpipe.runtime.blas import one_blas_thread
from hpipe.store.manifest import Manifest
from hpipe.tree.methods import Exact

#: Up to so many sites, a fit in NumPy is over long before the engine would have been compiled.
SMALL_SITES = 400
#: Nor does a map repay compiling, up to so many pairs of a target and a site.
_SMALL_MAP = 30_000_000
#: The kernel is evaluated this many rows at a time, which keeps the work in the cache.
_STRIP = 64


def is_small(manifest: Manifest) -> bool:
    """Each pattern of gaps has its own factorization, and so counts towards the size."""
    entries = manifest.costs[0][0] ** 2 * len(manifest.groups)
    return isinstance(manifest.method, Exact) and entries <= SMALL_SITES**2


@dataclass(frozen=True)
class SmallSolver(TreeSolver):
    def problem(self, posed: Posed) -> TreeProblem:
        """A product of kernels is evaluated by compiled code alone."""
        problem = posed.on_tree
        if len(problem.tree.nodes) > 1 or CHAIN in problem.kernel.forms[:, HOW]:
            return problem
        return SmallProblem(**vars(problem))

    def add_sums(self, walks: list[Walk]) -> list[TaskRef]:
        return [self.add_reports(walk)[0] for walk in walks]


class SmallProblem(TreeProblem):
    """One leaf that is given nothing. With K = UᵀU, the whitened data are U⁻ᵀY."""

    @one_blas_thread()
    def message(self, full_rows: int, latent: bool = False) -> tuple[Message, Floats, float]:
        if latent or not len(self._seen):
            return super().message(full_rows, latent)
        root, white = self._factors
        nothing = Message(np.zeros(0), np.zeros((0, self._columns)))
        return nothing, gram_of(white, white, full_rows), 2 * float(np.log(np.diag(root)).sum())

    def message_and_factors(self, full_rows: int) -> tuple[Message, Floats, float, list[Floats]]:
        return *self.message(full_rows), []

    def message_and_work(
        self, full_rows: int, reserve: Callable[[int], Floats | None]
    ) -> tuple[Message, Floats, float, Work | None]:
        reserve(len(self._seen) ** 2)  # only to count its own factors
        return *self.message(full_rows), None

    @one_blas_thread()
    def precisions(
        self, given: Posterior | None, work: Work | None = None, *, diagonal: bool = True
    ) -> tuple[Floats, Floats, list[Posterior]]:
        weights, found = np.zeros(self.data.columns.shape), np.zeros(len(self.data.noise))
        if len(seen := self._seen):
            root, white = self._factors
            weights[seen] = blas.dtrsm(1.0, root, white)
            found[seen] = (lapack.dtrtri(root)[0] ** 2).sum(axis=1) if diagonal else 0.0
        return weights, found[: len(found) * diagonal], []

    @one_blas_thread()
    def gradient(
        self, given: Posterior | None, replicates: int, *, directions: bool, subtracted: int = 0
    ) -> tuple[Slopes, list[Posterior]]:
        """Each parameter's derivative is ½ Σ Ω ∘ ∂k, with Ω = ααᵀ - r K⁻¹ and α = K⁻¹Y."""
        if not len(seen := self._seen):
            return super().gradient(given, replicates, directions=directions, subtracted=subtracted)
        root, white = self._factors
        alpha, inverse = blas.dtrsm(1.0, root, white), lapack.dpotri(root)[0]
        slopes = zero_slopes(self.kernel, len(self.data.noise), self._columns, directions)
        slopes.weights[seen], slopes.precisions[seen] = alpha, np.diag(inverse)
        weight = np.triu(
            alpha * signs_of(self._columns, subtracted) @ alpha.T - replicates * inverse
        )
        for term, points in self._terms(self.data.scaled[seen]):
            if self.kernel.direct[term]:
                answer_of(self.kernel.handle)(WEIGH, term, weight, points, points)
                continue
            slopes.variances[term] -= np.trace(weight) / 2  # which the triangle counts in full
            for top in range(0, len(seen), _STRIP):
                self._contract(term, weight[top : top + _STRIP, top:], points[:, top:], slopes)
        return slopes, []

    @one_blas_thread()
    def predict(
        self, given: Posterior | None, places: Floats, scaled: Floats, factors: Factors = tuple
    ) -> tuple[Floats, Floats]:
        sites = self.data.scaled[self._seen]
        if not 0 < len(sites) * len(scaled) <= _SMALL_MAP:
            return super().predict(given, places, scaled)
        root, white = self._factors
        means, explained = np.empty((len(scaled), self._columns)), np.empty(len(scaled))
        for top in range(0, len(scaled), _STRIP):
            strip = slice(top, top + _STRIP)
            cross = blas.dtrsm(1.0, root, self._block(scaled[strip], sites).T, trans_a=True)
            means[strip], explained[strip] = cross.T @ white, (cross**2).sum(axis=0)
        return means, np.maximum(prior_variance(self.kernel, scaled) - explained, 0.0)

    @property
    def _seen(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.data.noise))

    @functools.cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """Return U and U⁻ᵀY, over the observed points."""
        seen = self._seen
        sites, covariance = self.data.scaled[seen], np.diag(self.data.noise[seen])
        for top in range(0, len(sites), _STRIP):
            strip = slice(top, top + _STRIP)
            covariance[strip, top:] += self._block(sites[strip], sites[top:])
        root, failed = lapack.dpotrf(covariance)
        if failed or not np.isfinite(np.diag(root)).all():
            raise singular(self.kernel)
        return root, blas.dtrsm(1.0, root, self.data.columns[seen], trans_a=True)

    def _terms(self, scaled: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield each term's place in the kernel, and the points in its units, as columns."""
        for term, form in enumerate(self.kernel.forms):
            yield term, scaled[:, form[FIRST] : form[LAST]].T.copy()

    def _block(self, rows: Floats, columns: Floats) -> Floats:
        kernel, block = self.kernel, np.zeros((len(rows), len(columns)))
        for (term, a), (_, b) in zip(self._terms(rows), self._terms(columns), strict=True):
            if kernel.direct[term]:
                answer_of(kernel.handle)(ADD, term, block, a, b)
            else:
                places = Places(((a[:, :, None] - b[:, None]) ** 2).sum(axis=0))
                block += kernel.variances[term] * places.look_up(kernel.tables[term, VALUE])
        return block

    def _contract(self, term: int, weight: Floats, points: Floats, out: Slopes) -> None:
        """Add Σ Ω ∘ ∂k over a strip of the triangle, whose rows are the first of the points."""
        tables, variance = self.kernel.tables[term], self.kernel.variances[term]
        differences = points[:, : len(weight), None] - points[:, None]
        places = Places((differences**2).sum(axis=0))
        out.variances[term] += np.vdot(weight, places.look_up(tables[VALUE]))
        if self.kernel.forms[term, SHAPES]:
            out.shapes[term, 0] += variance * np.vdot(weight, places.look_up(tables[SHAPE]))
        slope = variance * weight * places.look_up(tables[SLOPE])
        if out.stretches.shape[1] == 1:
            out.stretches[term] += slope.sum()
        else:
            sums = np.einsum("pij,qij->pq", differences * (slope / places.squared), differences)
            out.stretches[term, : len(sums), : len(sums)] += np.triu(sums)
