"""Gaussian processes for millions of observations, out of core and on Dask."""

from __future__ import annotations

import ast
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from hpipe.registration import register_accessor as _register_accessor

# The public names. Each is imported on first use, so that `hpipe --help` does not wait for numba
# and Dask. Type checkers read this block, and so does `_homes`.
if TYPE_CHECKING:
    from hpipe import plots
    from hpipe.adapters.regressor import Regressor
    from hpipe.errors import HpipeError, HpipeWarning
    from hpipe.inference.bayes.gibbs.gibbs import gibbs
    from hpipe.inference.bayes.mcmc import evidence, mcmc
    from hpipe.inference.checks.accuracy import accuracy
    from hpipe.inference.checks.scores import scores
    from hpipe.inference.checks.validation import cross_validate
    from hpipe.inference.checks.variogram import variogram
    from hpipe.inference.comparison import compare
    from hpipe.inference.fitting.fit import fit
    from hpipe.inference.fitting.summary import Fit
    from hpipe.inference.sweeps import LogLikelihood, sweep
    from hpipe.model.families.choice import Family, Transform
    from hpipe.model.kernels.coupled import Coregional
    from hpipe.model.kernels.direct import Custom
    from hpipe.model.kernels.lowrank import FIC, Basis
    from hpipe.model.kernels.multi_matern import MultiMatern
    from hpipe.model.kernels.spacetime import Gneiting, Periodic, QuasiPeriodic
    from hpipe.model.kernels.stationary import (
        Exponential,
        Matern,
        PoweredExponential,
        RationalQuadratic,
        Spherical,
        SquaredExponential,
        Wendland,
    )
    from hpipe.model.model import Model
    from hpipe.model.varying.varying import Varying
    from hpipe.operators.covariance import covariance
    from hpipe.operators.function import hodlr_matrix
    from hpipe.operators.updates import low_rank_factor
    from hpipe.pipeline.likelihood import loglik, submit
    from hpipe.pipeline.observations import Observations, open
    from hpipe.pipeline.predict.averages import average
    from hpipe.pipeline.predict.kriging import krige
    from hpipe.pipeline.predict.parameters import local_parameters
    from hpipe.pipeline.predict.simulation import simulate
    from hpipe.pipeline.prepare.prepare import prepare
    from hpipe.queries.build import point_predictor
    from hpipe.queries.predictor import PointPredictor
    from hpipe.readers.grids import grid
    from hpipe.runtime.cluster import cluster
    from hpipe.tree.methods import HODLR, ChenStein, Separators

__version__ = "0.2.0"


def _homes() -> dict[str, str]:
    """Return the module that the block above imports each name from."""
    source = ast.parse(pkgutil.get_data(__name__, "__init__.py") or "")
    block = next(node for node in source.body if isinstance(node, ast.If))
    imports = [node for node in block.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


_HOMES = _homes()
__all__ = sorted(set(_HOMES) - {"plots", "Regressor"})  # which needs scikit-learn
_register_accessor()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("hpipe.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'hpipe' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
