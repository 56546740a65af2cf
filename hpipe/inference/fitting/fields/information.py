"""A Gaussian stand-in for what the likelihood knows of the fields, and their prior.

The coefficients are a table (nodes, fields). Those of one level and field are independent normals
with a standard deviation τ, on condition that they average to zero over the data. So a Varying's
level is both its geometric mean over the data and its value far from them.

The likelihood's information is taken as F = AᵀA. A mixes the fields by a small matrix for each
level, which is measured, and then evaluates them at the cells, weighted by the roots of their
counts. With T = diag τ and S = T F T, the posterior covariance is T (I + S)⁻¹ T.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hpipe.arrays import Floats
from hpipe.inference.fitting.fields.cells import Cells

#: τ starts high, since one that has fallen to nothing cannot rise again.
_FIRST_SD, _LEAST_SD = 0.5, 1e-6
#: τ is at most this on the finest level, and √2 times as much on each further one. The likelihood
#: alone would take heavy tails for fine structure, and give each outlier a variance of its own.
_MOST_SD = 0.5
#: The coarsest level may always have this much, or few data could show no strong trend.
_COARSEST_SD = 2.0
#: The least and the most that one step multiplies it by.
_FALL, _RISE = 0.4, 1.4
#: The draws that count the effective parameters.
_DRAWS = 4
#: The size of the changes that measure the information, in standard errors.
_NUDGE = 0.01
#: A solve stops at this relative error, or after `_EFFORT` over it steps.
_TOLERANCE, _EFFORT = 0.05, 3


class Information:
    """Arrays of coefficients are (nodes, fields), or (nodes, fields, columns) inside."""

    def __init__(self, cells: Cells, finest: list[int]) -> None:
        """`finest` is the first level that each field may use."""
        fields = len(finest)
        self.at_cells, self.centred, self._by_level = cells.splines, cells.centred, cells.by_level
        self._weights = np.sqrt(cells.counts)
        self._design = sparse.csr_array(self.at_cells * self._weights[:, None])
        self._diagonal = cells.diagonal
        self._level = cells.level

        self.shape = (len(self._level), fields)
        self._roots = np.zeros((len(self._level), fields, fields))
        levels = np.arange(cells.lattice.levels)[:, None]
        most = _MOST_SD * 2 ** (levels / 2)
        most[-1] = np.maximum(most[-1], _COARSEST_SD)
        self._most = np.where(levels >= finest, most, _LEAST_SD)
        self._sds = np.minimum(_FIRST_SD, self._most)
        #: The effective number of parameters of each field.
        self.effective = np.zeros(fields)
        self._random = np.random.default_rng(0)
        self._normals = self._random.standard_normal((*self.shape, _DRAWS))
        self._errors = self._random.standard_normal((len(cells.counts), fields, _DRAWS))
        self._solved = np.zeros((*self.shape, 1 + _DRAWS))

    @property
    def sds(self) -> Floats:
        """τ for each coefficient."""
        return self._sds[self._level]

    def measure(self, fall: Callable[[Floats], Floats]) -> None:
        """Set each level's mixing, from how far the gradient falls with a change of each field.

        Where the fall departs from that, the departure is added to the nodes' own information.
        Too little of it would let a field follow the noise, and too much only smooths it.
        """
        signs = self._random.choice([-_NUDGE, _NUDGE], len(self._level))
        nudge = self.centred(signs / np.sqrt(self._diagonal + 1))
        expected = self.centred(self._design @ nudge @ self._design)
        weights = expected / (self._diagonal + 1)
        used, falls = self._most[-1] > _LEAST_SD, np.zeros((*self.shape, self.shape[1]))
        for field in np.flatnonzero(used):
            falls[..., field] = used * fall(np.outer(nudge, np.eye(len(used))[field]))
        ratios = self._by_level(weights[:, None, None] * falls)
        ratios /= self._by_level(weights * expected)[:, None, None] + 1e-30
        ratios = (ratios + ratios.mT)[self._level] / 2
        missed = ((falls - ratios * expected[:, None, None]) ** 2).diagonal(axis1=1, axis2=2)
        excess = np.sqrt(self._nearby(missed) / (self._nearby(expected[:, None] ** 2) + 1e-30))
        values, vectors = np.linalg.eigh(ratios + excess[:, None] * np.eye(self.shape[1]))
        self._roots = vectors * np.sqrt(np.abs(values))[:, None] @ vectors.mT

    def _nearby(self, table: Floats) -> Floats:
        """Return, for each node, a weighted sum over the nodes of its level that it overlaps."""
        found = np.empty(table.shape)
        for level in range(len(self._sds)):
            own = self._level == level
            design = self._design @ (own[:, None] * table)
            found[own] = (self._design.T @ design)[own]
        return found

    def solve(self, gradient: Floats) -> Floats:
        """Return the posterior covariance times a gradient."""
        right = (self.sds * gradient)[..., None]
        return self.centred(self.sds * self._solve(right, np.zeros_like(right))[..., 0])

    def adapt(self, coefficients: Floats, gradient: Floats) -> None:
        """Move each τ towards the top of the marginal likelihood, by MacKay's rule.

        τ² becomes Σ β² / (γ + 1), where β is the posterior mean and γ the level's effective number
        of parameters. The 1 lets a level that the data do not call for fall to nothing.
        """
        sds = self.sds
        target = self._adjoint(self._forward((coefficients / sds)[..., None]))
        target[..., 0] += sds * gradient
        solved = self._posterior(target)
        squares = self._by_level(solved[..., 0] ** 2)
        effective = self._by_level((solved[..., 1:] ** 2).mean(axis=-1))
        wanted = self._sds * np.clip(np.sqrt(squares / (effective + 1)), _FALL, _RISE)
        # A τ far below the present coefficients would leave the climb nothing but the penalty.
        present = np.sqrt(self._by_level(coefficients**2) / np.bincount(self._level)[:, None])
        self._sds = np.clip(np.maximum(wanted, present), _LEAST_SD, self._most)
        self.effective = effective.sum(axis=0)

    def explained(self, at_cells: Floats, field: int) -> float:
        """Return how much of a covariate's sum of squares the fields could stand in for."""
        direction = self._roots[0, field] / (np.linalg.norm(self._roots[0, field]) or 1.0)
        right = self._adjoint(np.outer(self._weights * at_cells, direction)[..., None])
        return float(np.vdot(right, self._solve(right, np.zeros_like(right), _TOLERANCE**2)))

    def _posterior(self, target: Floats) -> Floats:
        """Return β/τ for the data, and then for draws from the prior, whose squares have mean γ."""
        draws = self._adjoint(self._forward(self._normals) + self._errors)
        self._solved = self._solve(np.concatenate([target, draws], axis=-1), self._solved)
        return self._solved

    def _forward(self, table: Floats) -> Floats:
        """Return A T times a table."""
        mixed = self._roots @ self.centred(self.sds[..., None] * table)
        at_cells = self._design @ mixed.reshape(len(mixed), -1)
        return np.asarray(at_cells.reshape(-1, *table.shape[1:]))

    def _adjoint(self, at_cells: Floats) -> Floats:
        table = self._design.T @ at_cells.reshape(len(at_cells), -1)
        mixed = self._roots @ table.reshape(-1, *at_cells.shape[1:])
        return np.asarray(self.sds[..., None] * self.centred(mixed))

    def _solve(self, right: Floats, start: Floats, tolerance: float = _TOLERANCE) -> Floats:
        """Return (I + S)⁻¹ times each column, by conjugate gradients on each node's own block."""
        roots = self._roots * self.sds[:, None]
        blocks = self._diagonal[:, None, None] * (roots.mT @ roots) + np.eye(self.shape[1])
        inverse = np.linalg.inv(blocks)

        def dot(a: Floats, b: Floats) -> Floats:
            return np.asarray(np.einsum("ijk,ijk->k", a, b) + 1e-300)

        found = start.copy()
        residual = right - found - self._adjoint(self._forward(found))
        direction = inverse @ residual
        size = dot(residual, direction)
        for _ in range(round(_EFFORT / tolerance)):
            if (size <= tolerance**2 * dot(found, found)).all():
                break
            pushed = direction + self._adjoint(self._forward(direction))
            length = size / dot(direction, pushed)
            found += length * direction
            residual -= length * pushed
            scaled, before = inverse @ residual, size
            size = dot(residual, scaled)
            direction = scaled + size / before * direction
        return found
