"""Exact algebra on a longitude-latitude grid, where the covariance is circulant in longitude.

A Fourier transform along each circle of latitude leaves one small dense matrix per wavenumber.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.optimize import minimize

from benchmarks.fields import matern


@dataclass(frozen=True)
class Globe:
    """A Matérn field on the unit sphere's chord, on `lats` by `n_lons` even longitudes from 0."""

    lats: np.ndarray
    n_lons: int
    variance: float
    range: float
    nu: float
    nugget: float

    def spectra(self, lats: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Return (wavenumbers, lats, own lats): the covariance with a grid `shift` degrees east."""
        one, two = np.radians(lats)[:, None], np.radians(self.lats)[None, :]
        turn = np.radians(360 * np.arange(self.n_lons) / self.n_lons + shift)[:, None, None]
        haversine = np.sin((one - two) / 2) ** 2 + np.cos(one) * np.cos(two) * np.sin(turn / 2) ** 2
        lags = self.variance * matern(2 * np.sqrt(haversine), self.nu, self.range)
        return scipy.fft.rfft(lags, axis=0)

    def matrices(self) -> np.ndarray:
        return self.spectra(self.lats).real + self.nugget * np.eye(len(self.lats))

    def draw(self, replicates: int, seed: int) -> np.ndarray:
        """Return values (replicates, lats, lons), noise included."""
        white = np.random.default_rng(seed).standard_normal(
            (self.n_lons, len(self.lats), replicates)
        )
        waves = np.linalg.cholesky(self.matrices()) @ scipy.fft.rfft(white, axis=0)
        return scipy.fft.irfft(waves, self.n_lons, axis=0).T

    def loglik(self, values: np.ndarray) -> float:
        roots = np.linalg.cholesky(self.matrices())
        waves = scipy.fft.rfft(values.T, axis=0, norm="ortho")
        squares = (np.abs(np.linalg.solve(roots, waves)) ** 2).sum(axis=(1, 2))
        logdets = 2 * len(values) * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        k = np.arange(len(roots))
        copies = np.where((k == 0) | (2 * k == self.n_lons), 1, 2)
        return float(-(copies @ (squares + logdets) + values.size * np.log(2 * np.pi)) / 2)

    def fitted(self, values: np.ndarray) -> Globe:
        """Return the maximum-likelihood variance, range and nugget, starting from these."""

        def moved(logs: np.ndarray) -> Globe:
            a, b, c = np.exp(logs)  # the second keeps variance / range^2ν, which the data pin down
            scales = {"variance": a * b ** (2 * self.nu), "range": b, "nugget": c}
            return replace(self, **{name: getattr(self, name) * s for name, s in scales.items()})

        options = {"initial_tr_radius": 0.05, "final_tr_radius": 3e-4, "maxfev": 60}
        found = minimize(
            lambda logs: -moved(logs).loglik(values), np.zeros(3), method="COBYQA", options=options
        )
        return moved(found.x)

    def krige(self, values: np.ndarray, lats: np.ndarray, shift: float) -> np.ndarray:
        """Return the predictions (replicates, lats, lons) on a grid `shift` degrees east."""
        weights = np.linalg.solve(self.matrices(), scipy.fft.rfft(values.T, axis=0))
        return scipy.fft.irfft(self.spectra(lats, shift) @ weights, self.n_lons, axis=0).T
