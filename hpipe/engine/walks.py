"""The ways up and down one part that all its passes share, each in memory laid out for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats, Ints
from hpipe.engine.downward import downward_pass, factors_in
from hpipe.engine.front import Data
from hpipe.engine.kernel.covariance import Covariance
from hpipe.engine.kernel.translation import is_stationary
from hpipe.engine.layout import LOAD, MEAN, MESSAGE, SPREAD, Purpose, Work, posterior_room, work_for
from hpipe.engine.messages import Message, Posterior, packed, singular, unpack
from hpipe.engine.upward import upward_pass
from hpipe.tree.tree import LEAF, OPEN, Tree


@dataclass(frozen=True)
class Walks:
    """A part of the tree. `children` are the messages of its open nodes, in order."""

    tree: Tree
    kernel: Covariance
    data: Data
    children: Sequence[Message]
    #: Which points are sites, and not landmarks.
    sited: Flags

    @property
    def _columns(self) -> int:
        return int(self.data.columns.shape[1])

    @property
    def _is_dense(self) -> bool:
        """Whether the whole tree is one leaf, which needs no posterior."""
        return len(self.tree.nodes) == 1 and not self.tree.n_given

    def _twins(self, wanted: bool) -> Ints:
        """Translates share their factors, if all their sites are observed with the least noise."""
        nodes, noise = np.arange(len(self.tree.nodes)), self.data.noise
        kinds = self.tree.nodes["twin"]
        if not wanted or not is_stationary(self.kernel) or (kinds == nodes).all():
            return nodes
        even = self.tree.total_under(self.sited & (noise != noise.min())) == 0
        last = np.zeros_like(nodes)
        np.maximum.at(last, kinds[even], nodes[even])
        return np.where(even, last[kinds], nodes)

    def _work(self, purpose: Purpose, columns: int, twins: Ints) -> Work:
        return work_for(self.tree, purpose, self.data.scaled.shape[1], columns, twins)

    def _upward(
        self,
        purpose: Purpose,
        full_rows: int,
        forces: Floats | None = None,
        work: Work | None = None,
    ) -> tuple[Work, Floats, float]:
        twins = self._twins(True)
        work = work or self._work(purpose, self._columns, twins)
        for node, child in enumerate(self.children, start=1):
            unpack(child.precision, work.get(node, MESSAGE))
            work.get(node, LOAD)[:] = child.load
        logdets, gram = np.zeros(len(twins)), np.zeros((full_rows + 1, self._columns))
        forces = np.zeros((0, 0)) if forces is None else forces
        if purpose is Purpose.LIKELIHOOD and not self.children:
            twins = np.where(self.tree.total_under(np.isfinite(self.data.noise)) > 0, twins, -1)
        upward_pass(self.tree, self.kernel, self.data, forces, work, twins, logdets, gram)
        if not np.isfinite(logdets).all():
            raise singular(self.kernel)
        return work, gram, float(logdets.sum())

    def _start_downward(
        self, purpose: Purpose, given: Posterior | None, factors: Sequence[Floats] = ()
    ) -> Work:
        if factors:
            work = self._work(purpose, self._columns, self._twins(True))
            for stretch, factor in zip(factors_in(work), factors, strict=True):
                stretch[:] = factor
        else:
            work = self._upward(purpose, 0)[0]
        self._give(work, given)
        return work

    def _give(self, work: Work, given: Posterior | None) -> None:
        if given is not None and (b := self.tree.n_given):
            work.get(0, MEAN)[-b:] = given.mean
            if given.covariance.size:
                work.get(0, SPREAD)[-b:, -b:] = given.covariance

    def _downward(self, given: Posterior | None) -> tuple[Work, Work]:
        """Return the posterior at each leaf's and open node's given points, and the workspace."""
        work = self._start_downward(Purpose.POSTERIOR, given)
        kept = posterior_room(self.tree, self._columns, (LEAF, OPEN))
        downward_pass(self.tree, work, kept)
        return kept, work

    def _handed_down(self, kept: Work) -> list[Posterior]:
        opened = np.flatnonzero(self.tree.nodes["kind"] == OPEN).tolist()
        return [Posterior(kept.get(i, MEAN).copy(), kept.get(i, SPREAD).copy()) for i in opened]


def message_of(work: Work) -> Message:
    return Message(packed(work.get(0, MESSAGE)), work.get(0, LOAD).copy())
