"""Kernels as files and the command line write them: as tables, and as formulas of names."""

from __future__ import annotations

import functools
import inspect
import operator
import re
from collections.abc import Mapping
from typing import Any

from hpipe.errors import ModelError, choices
from hpipe.model.kernels import spacetime
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.lowrank import FIC
from hpipe.model.kernels.multi_matern import MultiMatern
from hpipe.model.kernels.terms import NAMED_KERNELS, Kernel, Product, Term
from hpipe.model.parameters import entries
from hpipe.model.varying.varying import written

_PRODUCT = "product"
_FACTOR = re.compile(r"([^()]+)(?:\(([^()]+)\))?")


def table_of(term: Term | Product | Coregional) -> dict[str, Any]:
    if isinstance(term, Coregional):
        table = {
            "type": term._name,
            **{name: entries.written(one) for name, one in term._given().items()},
        }
        if not isinstance(term, MultiMatern):
            return table | {"kernel": table_of(term.kernel)}
        later = list(map(table_of, term._factors[1:]))
        return {"type": _PRODUCT, "factors": [table, *later]} if later else table
    if isinstance(term, Product):
        return {"type": _PRODUCT, "factors": list(map(table_of, term.factors))}
    if isinstance(term, FIC):
        return {"type": term._name, "kernel": table_of(term.kernel), "points": term.points}
    return {"type": term._name, **{name: written(one) for name, one in term._given().items()}}


def needs_version_2(term: Term | Product) -> bool:
    """Return whether a term has a form that version 1 of the model file lacks."""
    if isinstance(term, Product | Coregional | spacetime.Gneiting | spacetime.Periodic):
        return True
    return term.axes is not None or isinstance(term.angle, tuple)


def kernel_from(table: Any) -> Kernel:
    """Return the kernel of a table, a formula, or a list of these to be added up."""
    if isinstance(table, list) and table:
        return functools.reduce(operator.add, map(kernel_from, table))
    if not isinstance(table, Mapping):
        return kernel_from(tables_in(str(table)))
    given = dict(table)
    if "type" not in given:
        raise ModelError(f"A kernel has no 'type'. Add one. {choices('', named_kernels())}")
    name = str(given.pop("type"))
    if name.lower() == _PRODUCT:
        factors = given.pop("factors", None)
        if given or not (isinstance(factors, list) and factors):
            raise ModelError("A product has 'factors' and nothing else. Give a list of kernels.")
        return functools.reduce(operator.mul, map(kernel_from, factors))
    if name.lower() == FIC._name:
        if set(given) != {"kernel", "points"}:
            raise ModelError(f"The FIC kernel has {sorted(given)}. Give 'kernel' and 'points'.")
        inner: Any = kernel_from(given["kernel"])
        return FIC(inner, given["points"])
    kind = kernel_named(name)
    check_keys(given, kind, f"the {kind.__name__} kernel")
    if kind is Coregional:
        given["kernel"] = kernel_from(given.get("kernel", "matern"))
    return kind(**given)  # type: ignore[no-any-return]


def tables_in(formula: str) -> list[dict[str, Any]]:
    """Return a product's table for each term of, say, "matern(x,y)*exponential(time)+matern"."""
    return [
        {"type": _PRODUCT, "factors": [_factor(text, formula) for text in term.split("*")]}
        for term in formula.split("+")
    ]


def _factor(text: str, formula: str) -> dict[str, Any]:
    if not (match := _FACTOR.fullmatch(text.strip())):
        raise ModelError(
            f"The kernel {formula!r} cannot be read. Join names with + and *, each with any axes "
            "in brackets: matern(lon,lat)*exponential(time)."
        )
    name, axes = match.groups()
    return {"type": name} | ({"axes": [axis.strip() for axis in axes.split(",")]} if axes else {})


def named_kernels() -> dict[str, Any]:
    """Return the kernels of one variable and of several, by name."""
    return {**NAMED_KERNELS, **{one._name: one for one in (Coregional, MultiMatern)}}


def kernel_named(name: object) -> Any:
    """Return the kernel of this name, in any letter case and with or without separators."""
    wanted = str(name).lower().replace("_", "").replace("-", "").replace("é", "e").strip()
    for known, kind in named_kernels().items():
        if known.replace("-", "") == wanted:
            return kind
    raise ModelError(f"Unknown kernel {name!r}. {choices(name, named_kernels())}")


def keys_of(kind: Any) -> list[str]:
    """Return the arguments of a model or a kernel."""
    return list(inspect.signature(kind).parameters)


def check_keys(table: Mapping[str, Any], kind: Any, where: str) -> None:
    for key in table:
        if key not in keys_of(kind):
            raise ModelError(f"Unknown key {key!r} in {where}. {choices(key, keys_of(kind))}")
