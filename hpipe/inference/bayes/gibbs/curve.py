"""One Gaussian-process factor of the model: its inputs, its priors and its matrices."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.translation import covariance_of, scaled
from hpipe.hodlr.matrix import Factor, Matrix, Source, matrix_of
from hpipe.hodlr.posterior import jitter_for
from hpipe.hodlr.problem import both_ways
from hpipe.inference.bayes.priors import Priors
from hpipe.model.kernels.terms import Kernel
from hpipe.model.parameters.kinds import VARIANCE, Law
from hpipe.model.parameters.tree import KERNEL, Path, Step

#: Priors are read from a table of their quantiles at these standard normal points.
_POINTS = np.linspace(-8, 8, 6401)
#: The variance and the range of a lone kernel, which have updates of their own.
THE_VARIANCE = Path(KERNEL, "variance")
THE_RANGE = Path(KERNEL, "range")


@dataclass(frozen=True)
class Inputs:
    """Distinct embedded points in spatial order, and which one each row and each target has."""

    points: Floats
    places: Floats
    of_rows: Ints
    of_targets: Ints


@dataclass
class Shape:
    """The correlation matrix at some parameters. Its factor is made when it is first needed."""

    matrix: Matrix
    _factor: tuple[Factor, float] | None = None

    @property
    def jitter(self) -> float:
        return jitter_for(self.matrix.n)

    def prior(self) -> tuple[Factor, float]:
        """Return W and log det W Wᵀ."""
        if self._factor is None:
            _, logdet, factor = self.matrix.factor(np.full(self.matrix.n, self.jitter))
            self._factor = factor, logdet
        return self._factor

    def __sizeof__(self) -> int:
        return 2 * self.matrix.__sizeof__()


@dataclass(frozen=True)
class Curve:
    """A point z stands for the free parameters whose prior quantiles are Φ(z)."""

    #: The steps to it among several curves, with which its parameters' names begin.
    place: tuple[Step, ...]
    inputs: Inputs
    priors: Priors
    #: The values that the range may take, with equal prior weight, if they are few.
    ranges: tuple[float, ...]
    tol: float

    @property
    def paths(self) -> list[Path]:
        return list(self.priors.laws)

    @functools.cached_property
    def _table(self) -> Floats:
        return self.priors.values_at(np.outer(_POINTS, np.ones(len(self.paths)))).T.copy()

    def values_at(self, z: Floats) -> Floats:
        values = np.array(
            [np.interp(one, _POINTS, row) for one, row in zip(z, self._table, strict=True)]
        )
        if self.ranges:
            k = self.paths.index(THE_RANGE)
            values[k] = self.ranges[min(int(ndtr(z[k]) * len(self.ranges)), len(self.ranges) - 1)]
        return values

    def point_of(self, k: int, value: float) -> float:
        return float(np.interp(value, self._table[k], _POINTS))

    def split(self, z: Floats) -> tuple[float, Kernel]:
        """Return the total variance, and the kernel scaled to a variance of one."""
        parameters = self.priors.parameters
        values = dict(zip(self.paths, self.values_at(z).tolist(), strict=True))
        variances = {
            one.path: one.value or values[one.path] for one in parameters if one.kind == VARIANCE
        }
        total = math.fsum(variances.values())
        shares = {path: value / total for path, value in variances.items()}
        return total, parameters.with_values(values | shares).kernel

    def source(self, kernel: Kernel) -> Source:
        points = self.inputs.points
        origin = (points[0] + points[-1]) / 2
        make = functools.partial(covariance_of, kernel, self.priors.parameters.geometry, origin)
        return Source(
            both_ways(make), scaled(make(), points, origin).T, self.inputs.places.T, self.tol, 1.0
        )

    def shape(self, kernel: Kernel) -> Shape:
        return Shape(matrix_of(self.source(kernel)))

    def grid_kernels(self) -> list[Kernel]:
        """Return the kernel at each range of the grid, if nothing else shapes it."""
        if not self.ranges or set(self.paths) - {THE_VARIANCE, THE_RANGE}:
            return []
        middles = ndtri((np.arange(len(self.ranges)) + 0.5) / len(self.ranges))
        return [self.split(np.full(len(self.paths), z))[1] for z in middles]


def factorized(curve: Curve, kernel: Kernel) -> Shape:
    """A task: the matrix and its factor at one range of the grid."""
    shape = curve.shape(kernel)
    shape.prior()
    return shape


def inverse_gamma(law: Law) -> tuple[float, float] | None:
    """Return the shape and scale of a conjugate prior, or None for any other."""
    if getattr(getattr(law, "dist", None), "name", "") != "invgamma":
        return None
    given = dict(zip(("a", "loc", "scale"), law.args, strict=False)) | law.kwds
    return None if given.get("loc", 0) else (float(given["a"]), float(given.get("scale", 1.0)))
