"""Gaussian processes for millions of observations, out of core and on Dask."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hpipe.registration import register_accessor as _register_accessor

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
    from hpipe.inference.fitting.fit import Fit, fit
    from hpipe.inference.sweeps import LogLikelihood, sweep
    from hpipe.model.direct import Custom, QuasiPeriodic
    from hpipe.model.kernels import (
        Exponential,
        Matern,
        PoweredExponential,
        RationalQuadratic,
        Spherical,
        SquaredExponential,
        Wendland,
    )
    from hpipe.model.lowrank import FIC, Basis
    from hpipe.model.model import Model
    from hpipe.operators.covariance import covariance
    from hpipe.operators.function import hodlr_matrix
    from hpipe.operators.updates import low_rank_factor
    from hpipe.pipeline.likelihood import loglik, submit
    from hpipe.pipeline.observations import Observations, open
    from hpipe.pipeline.predict.averages import average
    from hpipe.pipeline.predict.kriging import krige
    from hpipe.pipeline.predict.simulation import simulate
    from hpipe.pipeline.prepare.prepare import prepare
    from hpipe.queries.build import point_predictor
    from hpipe.queries.predictor import PointPredictor
    from hpipe.readers.targets import grid
    from hpipe.runtime.cluster import cluster
    from hpipe.tree.methods import HODLR, ChenStein, Separators

__version__ = "0.1.0"

# Names are imported on first use, so that `hpipe --help` does not wait for numba and Dask.
_HOMES = {
    "Basis": "model.lowrank",
    "ChenStein": "tree.methods",
    "Custom": "model.direct",
    "Exponential": "model.kernels",
    "FIC": "model.lowrank",
    "Fit": "inference.fitting.fit",
    "HODLR": "tree.methods",
    "HpipeError": "errors",
    "HpipeWarning": "errors",
    "LogLikelihood": "inference.sweeps",
    "Matern": "model.kernels",
    "Model": "model.model",
    "Observations": "pipeline.observations",
    "PointPredictor": "queries.predictor",
    "PoweredExponential": "model.kernels",
    "QuasiPeriodic": "model.direct",
    "RationalQuadratic": "model.kernels",
    "Regressor": "adapters.regressor",
    "Separators": "tree.methods",
    "Spherical": "model.kernels",
    "SquaredExponential": "model.kernels",
    "Wendland": "model.kernels",
    "accuracy": "inference.checks.accuracy",
    "average": "pipeline.predict.averages",
    "cluster": "runtime.cluster",
    "covariance": "operators.covariance",
    "cross_validate": "inference.checks.validation",
    "evidence": "inference.bayes.mcmc",
    "fit": "inference.fitting.fit",
    "gibbs": "inference.bayes.gibbs.gibbs",
    "grid": "readers.targets",
    "hodlr_matrix": "operators.function",
    "krige": "pipeline.predict.kriging",
    "loglik": "pipeline.likelihood",
    "low_rank_factor": "operators.updates",
    "mcmc": "inference.bayes.mcmc",
    "open": "pipeline.observations",
    "point_predictor": "queries.build",
    "prepare": "pipeline.prepare.prepare",
    "scores": "inference.checks.scores",
    "simulate": "pipeline.predict.simulation",
    "submit": "pipeline.likelihood",
    "sweep": "inference.sweeps",
    "variogram": "inference.checks.variogram",
}
__all__ = sorted(set(_HOMES) - {"Regressor"})  # which needs scikit-learn
_register_accessor()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("hpipe.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'hpipe' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"hpipe.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
