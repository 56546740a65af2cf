"""The engine's door: one part of the tree with its data, and the passes over it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.engine.covariance import Covariance
from hpipe.engine.downward import downward_pass
from hpipe.engine.draws import draw_from_posterior, draw_from_prior
from hpipe.engine.front import Data
from hpipe.engine.gradient import Slopes, gradient_pass
from hpipe.engine.kernels import prior_variance
from hpipe.engine.layout import (
    LOAD,
    MEAN,
    MESSAGE,
    SPREAD,
    Purpose,
    Work,
    posterior_room,
    work_for,
)
from hpipe.engine.predict import predict_targets
from hpipe.engine.primitives.callback import answer_of
from hpipe.engine.upward import upward_pass
from hpipe.errors import NumericalError
from hpipe.tree.tree import LEAF, OPEN, Tree, locate


def singular(kernel: Covariance) -> NumericalError:
    """Return the error of a failed factorization, unless a kernel's own function failed first."""
    own = " A Custom kernel must also be positive definite." * bool(answer_of(kernel.handle))
    return NumericalError(
        "The covariance matrix is singular to working precision: some sites are too close together "
        "for so smooth a kernel and so small a nugget. Give a nugget of at least 1e-8 times the "
        f"variance, a shorter range, or a rougher kernel.{own}"
    )


@dataclass(frozen=True)
class Message:
    """What a subtree's data say of its given points."""

    #: The upper triangle of J over the given points; below the diagonal is scratch.
    precision: Floats
    #: h over the given points: (b, columns).
    load: Floats

    def mixed(self, mixing: Floats) -> Message:
        """Return the message that these combinations of the columns would have sent."""
        return Message(self.precision, self.load @ mixing)


@dataclass(frozen=True)
class Posterior:
    """The law of the field less the data at a subtree's given points."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Problem:
    """A part of the tree. `children` are the messages of its open nodes, in order."""

    tree: Tree
    kernel: Covariance
    data: Data
    children: Sequence[Message] = ()
    #: Whether every site is observed, and all with the same noise.
    even: bool = False

    def message(self, full_rows: int, latent: bool = False) -> tuple[Message, Floats, float]:
        """Return the part's message, and its own shares of YᵀK⁻¹Y and log det K.

        Of YᵀK⁻¹Y come the first `full_rows` rows, and last the diagonal. `latent` makes the
        leaves' points latent too.
        """
        work, gram, logdet = self._upward(
            Purpose.FUNCTIONALS if latent else Purpose.LIKELIHOOD, full_rows
        )
        return _message_of(work), gram, logdet

    def averages(self, forces: Floats, first: int) -> tuple[Message, Floats, Floats]:
        """Return the message, and this part's shares of aᵀm for each data column and of aᵀPa.

        The columns from `first` on have no data, and their `forces` are the weights a.
        """
        work, gram, _ = self._upward(Purpose.FUNCTIONALS, first, forces)
        kriged = gram[:first, first:] + self.data.columns[:, :first].T @ forces[:, first:]
        return _message_of(work), kriged, -gram[first, first:]

    def precisions(self, given: Posterior | None) -> tuple[Floats, Floats, Work]:
        """Return K⁻¹Y and the diagonal of K⁻¹ by point, and the posterior of the open nodes."""
        slopes, kept = self.gradient(given, 1, directions=False)
        return slopes.weights, slopes.precisions, kept

    def posterior(self, given: Posterior | None) -> Work:
        """Return the posterior at the given points of each leaf and open node."""
        return self.posterior_and_pivots(given)[0]

    def posterior_and_pivots(self, given: Posterior | None) -> tuple[Work, Work]:
        """Also return the workspace, which holds each PIVOT until this thread's next walk."""
        work = self._start_downward(Purpose.POSTERIOR, given)
        kept = posterior_room(self.tree, self._columns, (LEAF, OPEN))
        downward_pass(self.tree, work, kept)
        return kept, work

    def gradient(
        self, given: Posterior | None, replicates: int, *, directions: bool
    ) -> tuple[Slopes, Work]:
        """Return this part's share of the gradient, and the posterior of its open nodes."""
        terms, d = len(self.kernel.variances), self.tree.points.shape[1] if directions else 1
        shapes = [terms, terms, (terms, d, d), 1, self.data.columns.shape, len(self.data.noise)]
        slopes = Slopes(*map(np.zeros, shapes))  # type: ignore[arg-type]
        work = self._start_downward(Purpose.GRADIENT, given)
        kept = posterior_room(self.tree, self._columns, (OPEN,))
        gradient_pass(self.tree, self.kernel, self.data, float(replicates), work, kept, slopes)
        answer_of(self.kernel.handle)
        return slopes, kept

    def predict(self, posterior: Work, points: Floats, scaled: Floats) -> tuple[Floats, Floats]:
        """Return each column's kriged mean (targets, columns), and the kriging variance."""
        leaves = locate(self.tree.nodes, self.tree.cuts, points)
        order = np.argsort(leaves, kind="stable")
        starts = np.searchsorted(leaves[order], np.arange(len(self.tree.nodes) + 1))
        means, explained = np.zeros((len(points), self._columns)), np.zeros((1, len(points)))
        work = self._work(Purpose.PREDICTION, self._columns, self._twins(False))
        targets = scaled[order].T.copy()
        predict_targets(
            self.tree, self.kernel, self.data, posterior, work, targets, starts, means, explained
        )
        means[order], explained[0, order] = means.copy(), explained[0].copy()
        return means, np.maximum(prior_variance(self.kernel, scaled) - explained[0], 0.0)

    def draw(self, field: Floats, mixing: Floats | None = None) -> None:
        """Turn `field` into draws of the prior, or with `mixing` of the posterior of v."""
        if mixing is None:
            work = self._work(Purpose.PRIOR_DRAWS, field.shape[1], self._twins(False))
            if not draw_from_prior(self.tree, self.kernel, self.data, work, field):
                raise singular(self.kernel)
            return
        work = self._upward(Purpose.POSTERIOR_DRAWS, 0)[0]
        spare = np.zeros((self.tree.nodes["n_given"].max(), field.shape[1]))
        draw_from_posterior(self.tree, work, np.array(mixing, order="C"), spare, field)

    @property
    def _columns(self) -> int:
        return int(self.data.columns.shape[1])

    def _twins(self, wanted: bool) -> Ints:
        """Subtrees that are translates of each other share their factors, if the noise is even."""
        if wanted and self.even and not self.kernel.direct.any():
            return np.array(self.tree.nodes["twin"])
        return np.arange(len(self.tree.nodes))

    def _work(self, purpose: Purpose, columns: int, twins: Ints) -> Work:
        return work_for(self.tree, purpose, self.data.scaled.shape[1], columns, twins)

    def _upward(
        self, purpose: Purpose, full_rows: int, forces: Floats | None = None
    ) -> tuple[Work, Floats, float]:
        twins = self._twins(True)
        work = self._work(purpose, self._columns, twins)
        for node, child in enumerate(self.children, start=1):
            work.get(node, MESSAGE)[:] = child.precision
            work.get(node, LOAD)[:] = child.load
        logdets, gram = np.zeros(len(twins)), np.zeros((full_rows + 1, self._columns))
        forces = np.zeros((0, 0)) if forces is None else forces
        upward_pass(self.tree, self.kernel, self.data, forces, work, twins, logdets, gram)
        if not np.isfinite(logdets).all():
            raise singular(self.kernel)
        return work, gram, float(logdets.sum())

    def _start_downward(self, purpose: Purpose, given: Posterior | None) -> Work:
        work = self._upward(purpose, 0)[0]
        if given is not None and (b := self.tree.n_given):
            work.get(0, MEAN)[-b:] = given.mean
            work.get(0, SPREAD)[-b:, -b:] = given.covariance
        return work


def _message_of(work: Work) -> Message:
    return Message(work.get(0, MESSAGE).copy(), work.get(0, LOAD).copy())


def posterior_of(kept: Work, node: int) -> Posterior:
    """Return what a downward pass kept for an open node."""
    return Posterior(kept.get(node, MEAN).copy(), kept.get(node, SPREAD).copy())
