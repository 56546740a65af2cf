"""Data in space and time, or stretched, each with its true model and some held-out sites."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft
from scipy.ndimage import gaussian_filter

import hpipe
from benchmarks.cases import RADIUS
from benchmarks.fields import matern, unit_vectors
from benchmarks.timing import CORES, RESULTS

TARGETS = 10_000


@dataclass(frozen=True)
class Case:
    """Zero-mean values at sites, and the truth at targets. On the sphere, ranges are in km."""

    model: hpipe.Model
    axes: tuple[str, ...]
    sites: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    truth: np.ndarray

    def prepare(self, **options: object) -> hpipe.Observations:
        table = pd.DataFrame(self.sites, columns=list(self.axes)).assign(v=self.values)
        return hpipe.prepare(table, coords=list(self.axes), **options)

    def gpboost(self):
        """Return the peer, on coordinates in which the kernel is isotropic, of range 1."""
        import gpboost

        return gpboost.GPModel(
            gp_coords=whitened(self.model, self.axes, self.sites),
            cov_function="matern",
            cov_fct_shape=self.model.kernel.nu,
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=CORES,
        )

    def gpboost_parameters(self) -> np.ndarray:
        return np.array([self.model.nugget, self.model.kernel.variance, 1.0])


def whitened(model: hpipe.Model, axes: tuple[str, ...], sites: np.ndarray) -> np.ndarray:
    """Return the sites in units of the model's ranges."""
    ranges, angle = model.kernel.range, np.radians(model.kernel.angle or 0.0)
    if axes[0] == "lon":
        space = RADIUS * unit_vectors(sites[:, :2]) / ranges[0]
        return np.column_stack([space, sites[:, 2:] / ranges[1:]])
    turn = np.eye(len(axes))
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return np.ascontiguousarray(sites @ turn / ranges)


def _kept(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    path = RESULTS / f"spacetime-{name}.npy"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        np.save(path, make())
    return np.load(path)


def _on_grid(shape: tuple[int, ...], ranges: tuple[float, ...], nu: float) -> np.ndarray:
    """Return an exact field, by circulant embedding in a torus twelve ranges larger."""
    sizes = [scipy.fft.next_fast_len(n + round(12 * r)) for n, r in zip(shape, ranges, strict=True)]
    lags = [np.fft.fftfreq(n, 1 / n) / r for n, r in zip(sizes, ranges, strict=True)]
    spectrum = scipy.fft.rfftn(matern(np.sqrt(sum(x**2 for x in np.ix_(*lags))), nu, 1.0)).real
    assert spectrum.min() > -1e-7 * spectrum.max(), "the embedding is too small for this range"
    white = scipy.fft.rfftn(np.random.default_rng(0).standard_normal(sizes))
    field = scipy.fft.irfftn(np.sqrt(np.maximum(spectrum, 0)) * white, sizes)
    return field[tuple(map(slice, shape))].copy()


def _of_waves(places: np.ndarray, nu: float, count: int = 8000) -> np.ndarray:
    """Return a Matérn field of range 1 as a sum of random waves, evenly many in each octave."""
    rng, d = np.random.default_rng(0), places.shape[1]
    rates = np.geomspace(0.05, 3000 if nu < 1 else 300, count)
    powers = rates**d * (2 * nu + rates**2) ** -(nu + d / 2)
    heights = np.sqrt(2 * powers / powers.sum())
    waves = rng.standard_normal((d, count))
    waves *= rates / np.linalg.norm(waves, axis=0)
    phases = rng.uniform(0, 2 * np.pi, count)
    pieces = np.array_split(places, len(places) // 100)
    return np.concatenate([np.cos(np.float32(x @ waves + phases)) @ heights for x in pieces])


def _split(model: hpipe.Model, axes: tuple, sites: np.ndarray, field: np.ndarray, seen: np.ndarray):
    rng = np.random.default_rng(1)
    values = field[seen] + np.sqrt(model.nugget) * rng.standard_normal(seen.sum())
    unseen = rng.permutation(np.flatnonzero(~seen))
    return Case(model, axes, sites[seen], values, sites[unseen], field[unseen])


def _simulated(name: str, model: hpipe.Model, axes: tuple, sites: np.ndarray, n: int) -> Case:
    """The first n sites are observed."""
    field = _kept(name, lambda: _of_waves(whitened(model, axes, sites), model.kernel.nu))
    return _split(model, axes, sites, field, np.arange(len(sites)) < n)


def cube(nu: float) -> Case:
    """96 × 96 cells on 24 days, half of them under clouds that change from day to day."""
    shape, ranges = (96, 96, 24), (15.0, 15.0, 3.0)
    field = _kept(f"cube-{nu}", lambda: _on_grid(shape, ranges, nu))
    clouds = gaussian_filter(np.random.default_rng(2).standard_normal(shape), (6, 6, 0.7))
    sites, seen = np.argwhere(np.ones(shape)).astype(float), clouds.ravel() > np.median(clouds)
    model = hpipe.Model(hpipe.Matern(1.0, ranges, nu), 0.01, 0.0)
    return _split(model, ("x", "y", "time"), sites, field.ravel(), seen)


def stations() -> Case:
    """550 stations on 200 days. The targets are 50 other stations."""
    places = np.random.default_rng(3).uniform(0, 1000, (600, 2))
    sites = np.column_stack([np.repeat(places, 200, axis=0), np.tile(np.arange(200.0), 600)])
    model = hpipe.Model(hpipe.Matern(1.0, (250.0, 250.0, 3.0), 0.5), 0.05, 0.0)
    return _simulated("stations", model, ("x", "y", "time"), sites, 550 * 200)


def floats() -> Case:
    """1,000 floats that drift and report every ten days. The targets are the reports of others."""
    rng, count = np.random.default_rng(4), 1000 + TARGETS // 30 + 1
    starts = rng.standard_normal((count, 1, 3))
    paths = starts / np.linalg.norm(starts, axis=2, keepdims=True)
    x, y, z = (paths + np.cumsum(rng.normal(0, 0.008, (count, 30, 3)), axis=1)).reshape(-1, 3).T
    days = 10 * (np.arange(30) + rng.random((count, 1)))
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    model = hpipe.Model(hpipe.Matern(1.0, (1000.0, 60.0), 1.5), 0.05, 0.0)
    sites = np.column_stack([*angles, days.ravel()])
    return _simulated("floats", model, ("lon", "lat", "time"), sites, 30_000)


def jason3() -> Case:
    """Real wind speeds, near their best fit. Every tenth stretch of 20 is held out."""
    table = pd.read_csv(Path(os.environ["HPIPE_DATA"], "jason3", "jason3.csv.gz"))
    sites = np.column_stack([table.lon, table.lat, table.time / 86_400])
    values = (table.windspeed - table.windspeed.mean()).to_numpy()
    seen = np.arange(len(table)) // 20 % 10 > 0
    model = hpipe.Model(hpipe.Matern(18.0, (3400.0, 2.7), 0.5), 0.001, 0.0)
    axes = ("lon", "lat", "time")
    return Case(model, axes, sites[seen], values[seen], sites[~seen], values[~seen])


def stretched(angle: float | None) -> Case:
    """64,000 sites in a square, with one range a hundred times the other."""
    sites = np.random.default_rng(5).random((64_000 + TARGETS, 2))
    model = hpipe.Model(hpipe.Matern(1.0, (0.5, 0.005), 1.5, angle=angle), 0.01, 0.0)
    return _simulated(f"stretched-{angle}", model, ("x", "y"), sites, 64_000)


CASES: dict[str, Callable[[], Case]] = {
    "rough-cube": functools.partial(cube, 0.5),
    "smooth-cube": functools.partial(cube, 1.5),
    "stations": stations,
    "floats": floats,
    **({"jason3": jason3} if os.environ.get("HPIPE_DATA") else {}),
    "stretched": functools.partial(stretched, None),
    "turned": functools.partial(stretched, 30.0),
}
