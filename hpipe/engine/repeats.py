"""Repeated observations of one site, pooled into one without changing the likelihood.

With noise variances nⱼ, the site gets their precision-weighted mean ȳ, with noise
N = 1/Σ(1/nⱼ). What remains, Σ (yⱼ - ȳ)²/nⱼ and Σ log nⱼ - log N, does not involve the field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpipe.arrays import Flags, Floats, Ints


def gram_of(left: Floats, right: Floats, full_rows: int) -> Floats:
    """Return the first rows of leftᵀ·right, and last its diagonal."""
    return np.vstack([left[:, :full_rows].T @ right, (left * right).sum(axis=0)])


def signs_of(columns: int, subtracted: int) -> Floats:
    """Return the sign of each column's quadratic form in a gradient."""
    return np.where(np.arange(columns) < columns - subtracted, 1.0, -1.0)


@dataclass(frozen=True)
class Pooled:
    """Rows pooled by point. The fields from `points` on have one entry per row."""

    columns: Floats
    noise: Floats
    points: Ints
    #: N/nⱼ: the row's weight in its site's mean.
    shares: Floats
    #: yⱼ - ȳ and 1/nⱼ, both zero for a row that is alone or has no noise. None without repeats.
    residuals: Floats | None = None
    precisions: Floats | None = None
    #: False for a noise-free copy of a noise-free row, which says nothing new.
    counted: Flags | None = None

    def remainder(self, first: int, full_rows: int) -> tuple[Floats | float, float, int]:
        """Return what the rows from `first` on add to YᵀK⁻¹Y and log det K, and their count."""
        if self.residuals is None or self.precisions is None or self.counted is None:
            return 0.0, 0.0, len(self.points) - first
        residuals, precisions = self.residuals[first:], self.precisions[first:]
        gram = gram_of(residuals * precisions[:, None], residuals, full_rows)
        pooled = self.noise[np.unique(self.points[first:][precisions > 0])]
        logdet = -np.log(precisions[precisions > 0]).sum() - np.log(pooled[pooled > 0]).sum()
        return gram, float(logdet), int(self.counted[first:].sum())

    def unpool(self, weights: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
        """Return K⁻¹Y and the diagonal of K⁻¹ by row, from those by point."""
        weights, diagonal = weights[self.points], diagonal[self.points]
        if self.residuals is None or self.precisions is None:
            return weights, diagonal
        return (
            self.residuals * self.precisions[:, None] + self.shares[:, None] * weights,
            (1 - self.shares) * self.precisions + self.shares**2 * diagonal,
        )


def pool(n_points: int, points: Ints, table: Floats, noise: Floats) -> Pooled:
    """Pool rows that are sorted by point. Noise-free rows at one point must agree."""
    columns, site_noise = np.zeros((n_points, table.shape[1])), np.full(n_points, np.inf)
    first = np.ones(len(points), dtype=bool)
    first[1:] = points[1:] != points[:-1]
    if first.all():
        columns[points], site_noise[points] = table, noise
        return Pooled(columns, site_noise, points, np.ones(len(points)))

    starts, site = np.flatnonzero(first), np.cumsum(first) - 1
    least = np.minimum.reduceat(noise, starts)
    exact = noise == 0
    before = np.cumsum(exact) - exact
    counted = ~exact | (before == before[starts][site])
    relative = np.where(exact, counted, least[site] / np.where(exact, 1.0, noise))
    totals = np.add.reduceat(relative, starts)
    shares = relative / totals[site]
    columns[points[starts]] = np.add.reduceat(shares[:, None] * table, starts)
    site_noise[points[starts]] = least / totals
    repeated = (np.diff(starts, append=len(points)) > 1)[site] & ~exact
    precisions = repeated / np.where(exact, 1.0, noise)
    residuals = (table - columns[points]) * repeated[:, None]
    return Pooled(columns, site_noise, points, shares, residuals, precisions, counted)
