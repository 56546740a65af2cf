"""The engine's door: one part of the tree with its data, and the passes over it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.downward import factors_in, paths_to
from hpipe.engine.draws import draw_from_posterior, draw_from_prior
from hpipe.engine.front import Data
from hpipe.engine.gradient import gradient_pass
from hpipe.engine.halos import own_and_halos
from hpipe.engine.kernel.contraction import Slopes, zero_slopes
from hpipe.engine.kernel.translation import prior_variance
from hpipe.engine.layout import (
    PIVOT,
    POINTS,
    ROOT,
    SPREAD,
    UPPER,
    VALUES,
    Purpose,
    Work,
    lay_out,
    posterior_room,
    work_for,
)
from hpipe.engine.messages import Factors, Keeper, Message, Posterior, packed, singular
from hpipe.engine.omissions import change_at_root
from hpipe.engine.precisions import precisions_pass
from hpipe.engine.predict import condition_leaf, predict_targets
from hpipe.engine.primitives.callback import answer_of
from hpipe.engine.primitives.workspace import aligned, from_a_line
from hpipe.engine.repeats import gram_of
from hpipe.engine.walks import Walks, message_of
from hpipe.tree.tree import INNER, LEAF, OPEN, Tree, locate


@dataclass(frozen=True)
class TreeProblem(Walks):
    """The methods that every solver has are described in `pipeline/solvers/interface.py`."""

    #: The points in planning coordinates, and the size of each leaf's halo.
    places: Floats
    halo: int
    #: Each point's layer, if there are several.
    layers: Ints | None = None

    def message(self, full_rows: int, latent: bool = False) -> tuple[Message, Floats, float]:
        """Return the part's message, and its own shares of YᵀK⁻¹Y and log det K.

        Of YᵀK⁻¹Y come the first `full_rows` rows, and last the diagonal. `latent` makes the
        leaves' points latent too.
        """
        work, gram, logdet = self._upward(
            Purpose.FUNCTIONALS if latent else Purpose.LIKELIHOOD, full_rows
        )
        return message_of(work), gram, logdet

    def messages_without(
        self, missing: Flags, columns: list[Ints], p: int
    ) -> list[tuple[Message, Floats, float]]:
        """Return a subtree's `message` for each of some patterns that lack a few of its points.

        Each pattern has its own columns, p regressors first, and all regressors lead the data's.
        """
        work, gram, logdet = self._upward(Purpose.OMISSIONS, p * len(columns))
        (precision, load), width = message_of(work), max(map(len, columns))
        padded = np.array([np.resize(own, width) for own in columns])
        change = change_at_root(
            self.tree, work, missing, padded, self.data.noise, self.kernel.jitter
        )
        found = []
        for own, loading, crossed, _, more in zip(columns, *change, strict=True):
            crossed = crossed[:, : len(own)]
            lost = packed(loading.T @ loading)
            message = Message(precision - lost, load[:, own] - loading.T @ crossed)
            its_gram = gram[np.ix_(np.append(own[:p], -1), own)] - gram_of(crossed, crossed, p)
            found.append((message, its_gram, logdet + float(more)))
        return found

    def averages(self, forces: Floats, first: int) -> tuple[Message, Floats, Floats]:
        work, gram, _ = self._upward(Purpose.FUNCTIONALS, first, forces)
        kriged = gram[:first, first:] + self.data.columns[:, :first].T @ forces[:, first:]
        return message_of(work), kriged, -gram[first, first:]

    def message_and_work(
        self, full_rows: int, reserve: Callable[[int], Floats | None]
    ) -> tuple[Message, Floats, float, Work | None]:
        """Return what `message` does, and the memory that spares `precisions` this pass.

        There is none unless `reserve` has so many numbers.
        """
        axes, twins = self.data.scaled.shape[1], self._twins(True)
        places, length = lay_out(self.tree, Purpose.PRECISIONS, axes, self._columns, twins)
        if (memory := reserve(length + 8)) is None:
            return *self.message(full_rows), None
        own = Work(from_a_line(memory), places)
        work, gram, logdet = self._upward(Purpose.PRECISIONS, full_rows, work=own)
        return message_of(work), gram, logdet, work

    def precisions(
        self, given: Posterior | None, work: Work | None = None, *, diagonal: bool = True
    ) -> tuple[Floats, Floats, list[Posterior]]:
        """Without the `diagonal` no covariance is found, or handed down, which is far quicker."""
        work = work or self._upward(Purpose.PRECISIONS, 0)[0]
        self._give(work, given)
        n = len(self.data.noise)
        kept = posterior_room(self.tree, self._columns, (OPEN,), diagonal)
        found = np.zeros((n, self._columns)), np.zeros(n * diagonal)
        precisions_pass(self.tree, self.kernel.jitter, self.data, work, kept, *found)
        return *found, self._handed_down(kept)

    def posteriors(self, given: Posterior | None) -> list[Posterior]:
        return self._handed_down(self._downward(given)[0])

    def gradient(
        self, given: Posterior | None, replicates: int, *, directions: bool, subtracted: int = 0
    ) -> tuple[Slopes, list[Posterior]]:
        """Return this part's share of the gradient, and its children's posteriors."""
        slopes = zero_slopes(self.kernel, len(self.data.noise), self._columns, directions)
        work = self._start_downward(Purpose.GRADIENT, given)
        kept = posterior_room(self.tree, self._columns, (OPEN,))
        counts = float(replicates), subtracted
        gradient_pass(self.tree, self.kernel, self.data, *counts, work, kept, slopes)
        answer_of(self.kernel.handle)
        return slopes, self._handed_down(kept)

    def message_and_factors(self, full_rows: int) -> tuple[Message, Floats, float, list[Floats]]:
        """Return what `message` does, and the factors that spare `predict` this pass."""
        work, gram, logdet = self._upward(Purpose.POSTERIOR, full_rows)
        return message_of(work), gram, logdet, [one.copy() for one in factors_in(work)]

    def predict(
        self, given: Posterior | None, places: Floats, scaled: Floats, factors: Factors = tuple
    ) -> tuple[Floats, Floats]:
        leaves = locate(self.tree.nodes, self.tree.cuts, places)
        order = np.argsort(leaves, kind="stable")
        starts = np.searchsorted(leaves[order], np.arange(len(self.tree.nodes) + 1))
        held, nothing = np.flatnonzero(np.diff(starts)), posterior_room(self.tree, 0, ())
        if self._is_dense:
            posterior = posterior_room(self.tree, self._columns, ())
        else:
            posterior = self._start_downward(Purpose.POSTERIOR, given, factors())
        tree, data, work = self._for_targets(held)
        means, explained = np.zeros((len(places), self._columns)), np.zeros((1, len(places)))
        walk = (tree, paths_to(tree, held), self.kernel, data, posterior, nothing, work)
        predict_targets(*walk, scaled[order].T.copy(), starts, means, explained)
        means[order], explained[0, order] = means.copy(), explained[0].copy()
        return means, np.maximum(prior_variance(self.kernel, scaled) - explained[0], 0.0)

    def keep(self, given: Posterior | None, keeper: Keeper) -> list[Posterior]:
        """Hand each node's factors to the keeper, and return the children's posteriors."""
        posterior, work = self._downward(given)
        for index in np.flatnonzero(self.tree.nodes["kind"] == INNER).tolist():
            keeper.inner(index, work.get(index, PIVOT))
        leaves = np.flatnonzero(self.tree.nodes["kind"] == LEAF)
        tree, data, work = self._for_targets(leaves)
        for index in leaves.tolist():
            if not condition_leaf(tree, index, self.kernel, data, posterior, work):
                raise singular(self.kernel)
            points, white = work.get(index, POINTS), work.get(index, VALUES)
            upper, root = work.get(index, UPPER), work.get(index, ROOT)
            keeper.leaf(index, points, white, upper, root, posterior.get(index, SPREAD))
        return self._handed_down(posterior)

    def draw_prior(self, field: Floats) -> None:
        work = self._work(Purpose.PRIOR_DRAWS, field.shape[1], self._twins(False))
        if not draw_from_prior(self.tree, self.kernel, self.data, work, field):
            raise singular(self.kernel)

    def draw_posterior(self, field: Floats, mixing: Floats, more: Callable[[], Floats]) -> None:
        work = self._upward(Purpose.POSTERIOR_DRAWS, 0)[0]
        spare = np.zeros((self.tree.nodes["n_given"].max(), field.shape[1]))
        draw_from_posterior(self.tree, work, np.array(mixing, order="C"), spare, field)

    def with_halos(self, leaves: Ints) -> tuple[Tree, Ints]:
        """Return the tree in which these leaves own their halos too, and its points' rows."""
        observed, nodes = np.isfinite(self.data.noise), self.tree.nodes.copy()
        fronts = own_and_halos(self.tree, self.places, observed, self.layers, leaves, self.halo)
        sizes = np.array([len(front) for front in fronts], dtype=np.int64)
        nodes["n_own"][leaves] = sizes
        nodes["own"][leaves] = len(observed) + np.cumsum(sizes) - sizes
        return self.tree._replace(nodes=nodes), np.concatenate([np.arange(len(observed)), *fronts])

    def _for_targets(self, leaves: Ints) -> tuple[Tree, Data, Work]:
        tree, rows = self.with_halos(leaves)
        tree.nodes["n_own"][np.delete(np.arange(len(tree.nodes)), leaves)] = 0
        data = Data(*(table[rows] for table in self.data))
        axes, alone = data.scaled.shape[1], self._twins(False)
        if self._is_dense:
            return tree, data, work_for(tree, Purpose.PREDICTION, axes, self._columns, alone)
        places, length = lay_out(tree, Purpose.PREDICTION, axes, self._columns, alone)
        return tree, data, Work(aligned(length), places)  # the workspace holds the posterior
