"""Blocks and derivatives of the terms that Python evaluates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpipe.arrays import Floats
from hpipe.engine.primitives.callback import ADD, WEIGH
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.direct import Direct

_STRIP = 512


class DirectTerms:
    """Answers the requests of one walk. Points arrive less the origin."""

    def __init__(self, terms: Mapping[int, Direct], geometry: Geometry, origin: Floats) -> None:
        #: By their places among the kernel's look-ups.
        self.terms = {i: term._on(geometry) for i, term in terms.items()}
        self.origin = origin
        #: For each term, the sums of WEIGH for its variance and then its other parameters.
        self.slopes = {
            i: np.zeros(1 + sum(map(np.size, term._settings().values())))
            for i, term in self.terms.items()
        }

    def __call__(
        self, request: int, index: int, matrix: Floats, rows: Floats, columns: Floats
    ) -> None:
        term, b = self.terms[index], columns.T + self.origin
        for top in range(0, len(matrix), _STRIP):
            strip, a = matrix[top : top + _STRIP], rows.T[top : top + _STRIP] + self.origin
            if request == WEIGH:
                self._weigh(index, strip[:, top:], a, b[top:])
            elif request == ADD:
                with np.errstate(all="ignore"):  # a triangle may be scratch
                    strip += (term.variance or 0.0) * term._block(a, b, **term._settings())
            else:
                strip[:] = (term.variance or 0.0) * term._block(a, b, **term._settings())

    def _weigh(self, index: int, weights: Floats, a: Floats, b: Floats) -> None:
        """Add ½ Σ Ω ∘ ∂k over these rows of Ω's upper triangle."""
        weights = np.triu(weights)
        np.fill_diagonal(weights, np.diag(weights) / 2)
        blocks = self.terms[index]._derivatives(a, b)
        self.slopes[index] += [np.vdot(weights, block) for block in blocks]
