"""The data sets on which likelihoods are compared, each with its true model."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import hpipe
from benchmarks import fields
from benchmarks.fields import CLEAN, NOISY, ROUGH, Field
from benchmarks.globe import Globe
from benchmarks.timing import CORES

RADIUS = 6371.0


@dataclass(frozen=True)
class Case:
    """Zero-mean values. On the sphere, the range is in radii."""

    sites: np.ndarray
    values: np.ndarray
    variance: float
    range: float
    nu: float
    nugget: float
    sphere: bool = False
    #: The exact log-likelihood, where it can be had.
    exact: float | None = None

    def model(self, stretch: float = 1.0) -> hpipe.Model:
        length = self.range * stretch * (RADIUS if self.sphere else 1)
        return hpipe.Model(hpipe.Matern(self.variance, length, self.nu), self.nugget, 0.0)

    def prepare(self, store: Path | None, method: object) -> hpipe.Observations:
        geometry = "sphere" if self.sphere else "plane"
        return hpipe.prepare((self.sites, self.values), store, geometry=geometry, method=method)

    def gpboost(self, neighbours: int):
        import gpboost

        return gpboost.GPModel(
            gp_coords=fields.unit_vectors(self.sites) if self.sphere else self.sites,
            cov_function="matern",
            cov_fct_shape=self.nu,
            gp_approx="vecchia",
            num_neighbors=neighbours,
            num_parallel_threads=CORES,
        )

    def gpboost_parameters(self, stretch: float = 1.0) -> np.ndarray:
        return np.array([self.nugget, self.variance, self.range * stretch])


def of_field(field: Field, sites: np.ndarray, values: np.ndarray, *_: object) -> Case:
    return Case(sites, values, 1.0, field.range, field.nu, field.nugget)


def scattered(field: Field, n: int = 128_000) -> Case:
    return of_field(field, *fields.scattered(field, n))


def global_grid() -> Case:
    """One degree, with the parameters that Chen and Stein fitted to climate model output."""
    globe = Globe(np.arange(-89.5, 90), 360, 10**-0.2875, 0.1562, 1.5, 10**-4.936)
    values = globe.draw(1, seed=4)
    lon, lat = np.meshgrid(np.arange(360.0), globe.lats)
    sites = np.column_stack([lon.ravel(), lat.ravel()])
    parameters = (globe.variance, globe.range, globe.nu, globe.nugget)
    return Case(sites, values.ravel(), *parameters, True, globe.loglik(values))


def jason3() -> Case:
    """Real wind speeds, with an exponential covariance near their best fit."""
    table = pd.read_csv(Path(os.environ["HPIPE_DATA"], "jason3", "jason3.csv.gz"))
    values = (table.windspeed - table.windspeed.mean()).to_numpy()
    return Case(table[["lon", "lat"]].to_numpy(), values, 9.54, 0.0884, 0.5, 1.37, True)


def cube() -> Case:
    field = Field("cube", 1.5, 0.1, 1e-2)
    return of_field(field, *fields.scattered(field, 32_000, 128, 3))


CASES: dict[str, Callable[[], Case]] = {
    "noisy": lambda: scattered(NOISY),
    "rough": lambda: scattered(ROUGH),
    "clean": lambda: scattered(CLEAN),
    "globe": global_grid,
    "tracks": lambda: of_field(NOISY, *fields.on_tracks(NOISY, 128_000)),
    "cube": cube,
    **({"jason3": jason3} if os.environ.get("HPIPE_DATA") else {}),
}
