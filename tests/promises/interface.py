"""The public interface as plain values. It uses nothing that a release may change."""

import argparse
import inspect

import numpy as np
import xarray as xr

import hpipe
from hpipe.cli.parser import make_parser


def signature_of(function):
    """Return "name kind default" for each parameter, as a table."""
    return {
        one.name: [one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    }


def callables():
    """Return what users call by name."""
    found = {name: getattr(hpipe, name) for name in [*hpipe.__all__, "Regressor"]}
    return found | {f"plots.{name}": getattr(hpipe.plots, name) for name in hpipe.plots.__all__}


def specimens():
    """Return an object of each public class, and of each class that a public function returns."""
    sites = np.linspace(0, 1, 30)
    field = xr.DataArray(np.sin(9 * sites), {"x": sites})
    obs = hpipe.prepare(field)
    model = hpipe.Model(hpipe.Exponential(1.0, 0.3), 0.1)
    plain = """Matern Exponential SquaredExponential PoweredExponential RationalQuadratic Spherical
        Wendland QuasiPeriodic Separators ChenStein HODLR Regressor"""
    return {name: getattr(hpipe, name)() for name in plain.split()} | {
        "Basis": hpipe.Basis(np.cos),
        "Custom": hpipe.Custom(np.minimum),
        "FIC": hpipe.FIC(model.kernel, [0.5]),
        "Model": model,
        "Observations": obs,
        "Fit": hpipe.fit(model, obs),
        "LogLikelihood": hpipe.LogLikelihood(model, obs),
        "PointPredictor": hpipe.point_predictor(model, obs),
        "covariance()": hpipe.covariance(model, obs),
        "hodlr_matrix()": hpipe.hodlr_matrix(lambda i, j: 1.0 * (i == j), 30),
        "low_rank_factor()": hpipe.low_rank_factor(sites[:, None]),
        "DataArray.hpipe": field.hpipe,
    }


def members_of(thing):
    """Return the signature of each public method that hpipe defines, and None for an attribute."""
    ours = [kind for kind in type(thing).__mro__ if kind.__module__.startswith("hpipe")]
    names = {name for holder in (thing, *ours) for name in getattr(holder, "__dict__", ())}
    return {
        name: signature_of(getattr(thing, name))
        if inspect.isroutine(getattr(type(thing), name, None))
        else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def commands():
    """Return each command's arguments: the positional ones by place, and the others by flag."""
    (group,) = (
        one for one in make_parser()._actions if isinstance(one, argparse._SubParsersAction)
    )
    found = {}
    for name, parser in group.choices.items():
        places = [one for one in parser._actions if not one.option_strings]
        flags = {flag: one for one in parser._actions for flag in one.option_strings}
        arguments = {str(place): one for place, one in enumerate(places)} | flags
        found[name] = {key: _argument(one) for key, one in arguments.items()}
    return found


def _argument(action):
    return {
        "values": action.nargs,
        "type": getattr(action.type, "__name__", "str"),
        "repeats": isinstance(action, argparse._AppendAction),
        "default": action.default,
        "required": action.required,
    }
