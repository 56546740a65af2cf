"""The engine's passes for a store that is one leaf, with HODLR algebra in place of dense."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.front import NOISE_FLOOR, Data
from hpipe.engine.kernel.covariance import Covariance, block_between
from hpipe.engine.kernel.translation import prior_variance
from hpipe.engine.messages import Factors, Message, Posterior
from hpipe.engine.primitives.factors import INVERSE
from hpipe.hodlr.conditioning import condition
from hpipe.hodlr.general import Inverse
from hpipe.hodlr.matrix import Matrix, Source, matrix_of, projected_bytes, projected_rank
from hpipe.hodlr.pieces import spatial_order
from hpipe.hodlr.posterior import UNSEEN, conditioned, jitter_for, tolerance_for

#: Above this rank, targets are solved for one by one and do not join the matrix.
_JOINT_RANK = 150


def ordered_source(
    kernel: Callable[[], Covariance], scaled: Floats, places: Floats, tol: float
) -> tuple[Source, Ints]:
    """Return a kernel's matrix over these points (as rows), and the order that it has them in."""
    order = spatial_order(places)
    scale = float(prior_variance(kernel(), scaled[:: 1 + len(scaled) // 1000]).max(initial=0.0))
    return Source(
        both_ways(kernel), scaled[order].T.copy(), places[order].T.copy(), tol, scale
    ), order


def both_ways(kernel: Callable[[], Covariance]) -> Callable[[], tuple[Covariance, Covariance]]:
    """A symmetric matrix is its own transpose."""
    return functools.partial(_twice, kernel)


def _twice(kernel: Callable[[], Covariance]) -> tuple[Covariance, Covariance]:
    return (made := kernel()), made


@dataclass(frozen=True)
class HodlrProblem:
    """There is one part, so nothing is given and there are no children."""

    make_kernel: Callable[[], Covariance]
    kernel: Covariance
    data: Data
    #: The points in planning coordinates.
    places: Floats
    tol: float

    def sites(self) -> tuple[Source, Ints]:
        """Return the matrix over the observed points, and those points in its order."""
        seen = np.flatnonzero(np.isfinite(self.data.noise))
        source, order = ordered_source(
            self.make_kernel, self.data.scaled[seen], self.places[seen], self.tol
        )
        return source, seen[order]

    def posteriors(self, given: Posterior | None) -> list[Posterior]:
        return []

    def predict(
        self, given: Posterior | None, places: Floats, scaled: Floats, factors: Factors = tuple
    ) -> tuple[Floats, Floats]:
        (own, seen), m = self.sites(), len(places)
        source, order = ordered_source(
            self.make_kernel,
            np.vstack([scaled, self.data.scaled[seen]]),
            np.vstack([places, self.places[seen]]),
            self.tol,
        )
        means, explained = np.zeros((m, self.data.columns.shape[1])), np.zeros(m)
        if m > 64 and projected_rank(source) < _JOINT_RANK:
            noise = np.r_[np.full(m, np.inf), self.data.noise[seen]]
            columns = np.vstack([means, self.data.columns[seen]])
            means[order[order < m]], explained[order[order < m]] = condition(
                matrix_of(source), noise[order], columns[order]
            )
        else:
            white, _logdet, factor = matrix_of(own).factor(
                self.data.noise[seen], self.data.columns[seen]
            )
            step = max(4_000_000 // max(len(seen), 1), 8)
            for batch in (slice(first, first + step) for first in range(0, m, step)):
                cross = factor.apply(
                    block_between(self.kernel, own.points, scaled[batch].T), INVERSE
                )
                means[batch], explained[batch] = cross.T @ white, (cross**2).sum(axis=0)
        return means, np.maximum(prior_variance(self.kernel, scaled) - explained, 0.0)

    def precisions(self, given: Posterior | None) -> tuple[Floats, Floats, list[Posterior]]:
        source, seen = self.sites()
        inverse = Inverse(matrix_of(source), self.data.noise[seen])
        weights, diagonal = np.zeros_like(self.data.columns), np.zeros(len(self.data.noise))
        weights[seen], diagonal[seen] = inverse.solve(self.data.columns[seen]), inverse.diagonal()
        return weights, diagonal, []

    def _everywhere(self, tol: float) -> tuple[Matrix, Ints, Floats, float]:
        """Return the matrix over all points, their order, their noise in it, and the variance."""
        source, order = ordered_source(self.make_kernel, self.data.scaled, self.places, tol)
        projected_bytes(source)
        return (
            matrix_of(source),
            order,
            np.minimum(self.data.noise[order], UNSEEN * source.scale),
            source.scale,
        )

    def averages(self, forces: Floats, first: int) -> tuple[Message, Floats, Floats]:
        matrix, order, noise, _ = self._everywhere(self.tol)
        cross = matrix.times(weights := forces[order, first:])
        white = matrix.factor(noise, np.hstack([self.data.columns[order, :first], cross])).columns
        variance = (weights * cross).sum(axis=0) - (white[:, first:] ** 2).sum(axis=0)
        return (
            Message(np.zeros(0), np.zeros((0, 0))),
            white[:, :first].T @ white[:, first:],
            variance,
        )

    def _prior(self, normals: Floats) -> tuple[Floats, Matrix, Ints, Floats, float]:
        """Return draws in the matrix's order, the matrix, that order, the noise and the jitter."""
        n = len(normals)
        matrix, order, noise, variance = self._everywhere(min(self.tol, tolerance_for(n)))
        jitter = variance * jitter_for(n)
        drawn = matrix.factor(np.full(n, jitter)).factor.apply(normals[order])
        return drawn, matrix, order, noise, jitter

    def draw_prior(self, field: Floats) -> None:
        drawn, _, order, *_ = self._prior(field)
        field[order] = drawn

    def draw_posterior(self, field: Floats, mixing: Floats, more: Callable[[], Floats]) -> None:
        drawn, matrix, order, noise, jitter = self._prior(field)
        y = self.data.columns[order] @ mixing
        noise = np.maximum(noise - jitter, NOISE_FLOOR * jitter)
        noisy = matrix.factor(noise + jitter).factor
        field[order] = conditioned(matrix, jitter, noisy, noise, drawn, y, more()[order]) - y
