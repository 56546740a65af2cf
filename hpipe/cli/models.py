"""The models that the options of `hpipe fit` and `hpipe compare` describe."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import hpipe
from hpipe.cli.options import number_or_name, pairs
from hpipe.errors import HpipeError, choices
from hpipe.model.kernels.terms import Kernel
from hpipe.model.model import Model
from hpipe.model.notation import kernel_from, kernel_named, keys_of, tables_in


def model_to_fit(options: Namespace, several: bool) -> Model:
    """For `several` variables, a term of one variable becomes a Coregional."""
    names = ("variance", "range", "nu", "power", "alpha", "period")
    fixed = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.model is not None:
        if (
            fixed
            or options.kernel
            or options.mean
            or options.cycle
            or options.family
            or options.transform
            or options.anisotropic
            or options.varying is not None
            or options.nugget is not None
        ):
            raise HpipeError("--model is the whole model. Leave out the options that describe one.")
        return Model.load(options.model)
    terms = tables_in(options.kernel or ("multi-matern" if several else "matern"))
    factors = [factor for term in terms for factor in term["factors"]]
    for name, value in fixed.items():
        among = [term["factors"][0] for term in terms] if name == "variance" else factors
        takers = [factor for factor in among if name in keys_of(kernel_named(factor["type"]))]
        if len(takers) != 1:
            raise HpipeError(
                f"--{name} must belong to exactly one kernel of {options.kernel or 'matern'}. "
                "Leave it out, or describe the model in a file for --model."
            )
        takers[0][name] = value
    for factor in factors:
        if len(factors) == 1 or getattr(kernel_named(factor["type"]), "_dimension_limit", 2) > 1:
            factor["anisotropic"] = options.anisotropic
    mean = number_or_name(options.mean or "constant")
    whole = {"nugget": options.nugget}
    for name, covariates in _varying(options.varying).items():
        for table in [whole] if name == "nugget" else [term["factors"][0] for term in terms]:
            table[name] = hpipe.Varying(covariates, level=table.get(name))
    chosen = {name: _choice(name, getattr(options, name)) for name in ("family", "transform")}
    return Model(
        _kernel(terms, several), whole["nugget"], mean, cycles=options.cycle or (), **chosen
    )


def candidate(text: str, several: bool) -> Model:
    """Return the model in a file, or that of a kernel's formula."""
    if text.lower().endswith(".json") or os.path.isfile(text):
        return Model.load(text)
    return Model(_kernel(tables_in(text), several))


def _kernel(terms: list[dict[str, Any]], several: bool) -> Kernel:
    for term in terms if several else ():
        if kernel_named((first := term["factors"][0])["type"]) is not hpipe.MultiMatern:
            variance = first.pop("variance", None)
            term["factors"][0] = {"type": "coregional", "kernel": first, "variance": variance}
    return kernel_from(terms)


def _choice(option: str, text: str | None) -> dict[str, Any] | None:
    """Read a name, with any parameters after it."""
    if text is None:
        return None
    name, *fixed = text.split(",")
    given = pairs(fixed, f"--{option}", "tweedie,power=1.5")
    return {key: number_or_name(value) for key, value in given.items()} | {"type": name}


def _varying(given: list[str] | None) -> dict[str, list[str]]:
    """Return the covariates of each parameter that is to vary. None named means all three."""
    names, found = ("variance", "range", "nugget"), {}
    for text in [] if given is None else given or names:
        name, _, covariates = text.partition("=")
        if name not in names:
            raise HpipeError(f"--varying has {name!r}, which cannot vary. {choices(name, names)}")
        found[name] = covariates.split(",") if covariates else []
    return found
