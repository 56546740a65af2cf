"""Exact Gaussian fields at the sites that the benchmarks use. Nothing here uses hpipe."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gamma, kv

from benchmarks.timing import RESULTS

SIDE = 4096


@dataclass(frozen=True)
class Field:
    """A Matérn field of variance 1, observed with noise."""

    name: str
    nu: float
    range: float
    nugget: float


NOISY = Field("noisy", 1.5, 0.05, 1e-2)
ROUGH = Field("rough", 0.5, 0.05, 1e-3)
CLEAN = Field("clean", 1.5, 0.05, 1e-5)


def matern(distance: np.ndarray, nu: float, length: float) -> np.ndarray:
    x = np.sqrt(2 * nu) * distance / length
    if nu in (0.5, 1.5):
        return (1 + x * (nu == 1.5)) * np.exp(-x)
    x = np.maximum(x, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


@functools.lru_cache(maxsize=2)
def on_lattice(nu: float, length: float, side: int = SIDE, dimensions: int = 2) -> np.ndarray:
    """Return a field on the lattice i/side in the unit square or cube, by circulant embedding."""
    kept = RESULTS / f"lattice-{nu}-{length}-{side}-{dimensions}.npy"
    if not kept.exists():
        RESULTS.mkdir(exist_ok=True)
        np.save(kept, _embedded(nu, length, side, dimensions))
    return np.load(kept)


def _embedded(nu: float, length: float, side: int, dimensions: int) -> np.ndarray:
    lags = np.arange(side + 1) / side
    distance = np.sqrt(sum(axis**2 for axis in np.ix_(*[lags] * dimensions)))
    spectrum = scipy.fft.dctn(matern(distance, nu, length), type=1, workers=-1)
    assert spectrum.min() > -1e-9 * spectrum.max(), "the embedding is too small for this range"
    mirror = np.r_[: side + 1, side - 1 : 0 : -1]
    root = np.sqrt(np.maximum(spectrum, 0))[np.ix_(*[mirror] * (dimensions - 1), range(side + 1))]
    white = np.random.default_rng(2).standard_normal((2 * side,) * dimensions)
    field = scipy.fft.irfftn(root * scipy.fft.rfftn(white, workers=-1), white.shape, workers=-1)
    return field[(slice(side),) * dimensions].copy()


def scattered(
    field: Field, n: int, side: int = SIDE, dimensions: int = 2
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return n random lattice sites, the observations there, and the noise-free field."""
    rng = np.random.default_rng(1)
    cells = np.unravel_index(rng.choice(side**dimensions, n, replace=False), (side,) * dimensions)
    truth = on_lattice(field.nu, field.range, side, dimensions)[cells]
    return (
        np.column_stack(cells) / side,
        truth + np.sqrt(field.nugget) * rng.standard_normal(n),
        truth,
    )


def on_tracks(field: Field, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return n sites on crossing ground tracks, ten times as close along them as between them."""
    count = round(np.sqrt(n / 5))
    along = np.linspace(0, 1, n // count, endpoint=False)
    shifts = np.arange(count)[:, None] / count
    slants = np.where(np.arange(count) % 2, 0.3, -0.3)[:, None]
    across = (shifts + slants * np.arcsin(0.95 * (2 * along - 1))) % 1
    cells = np.unique(
        (SIDE * np.stack(np.broadcast_arrays(across, along), -1)).astype(int).reshape(-1, 2), axis=0
    )
    truth = on_lattice(field.nu, field.range)[tuple(cells.T)]
    noise = np.sqrt(field.nugget) * np.random.default_rng(3).standard_normal(len(cells))
    return cells / SIDE, truth + noise


def unit_vectors(lon_lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon_lat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
