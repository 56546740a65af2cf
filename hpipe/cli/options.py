"""From the text of options to the arguments of calls."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from hpipe.cli import steps
from hpipe.cli.analyses import values_of
from hpipe.cli.targets import targets_from
from hpipe.errors import HpipeError
from hpipe.model.model import Model


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def pairs(items: list[str], option: str, example: str) -> dict[str, str]:
    """Return NAME=VALUE items as a table."""
    found = {}
    for item in items:
        name, equals, value = (piece.strip() for piece in item.partition("="))
        if not (name and equals and value) or name in found:
            raise HpipeError(f"{option} has {item!r}. Give each name once, as in {example}.")
        found[name] = value
    return found


def sources_in(text: str) -> str | dict[str, str]:
    """Return a path, or the paths of NAME=PATH,NAME=PATH by name."""
    items = re.split(r",(?=[\w-]+=)", text)
    if len(items) < 2 or not re.match(r"[\w-]+=", text) or os.path.exists(text):
        return text
    return pairs(items, "SOURCE", "satellite=sst.nc,buoys=buoys.csv")


def by_source(text: Any, source: str | dict[str, str], read: Callable[[str], Any]) -> Any:
    """Read an option for all sources, or as NAME=VALUE for each. A value may hold commas."""
    if not isinstance(text, str):
        return text
    if isinstance(source, str) or text.partition("=")[0] not in source:
        return read(text)
    items = pairs(re.split(r",(?=[\w-]+=)", text), "An option", "satellite=sst,buoys=temp")
    return {name: read(value) for name, value in items.items()}


def computing_for(options: Namespace) -> AbstractContextManager[None]:
    return steps.computing(options.workers, options.memory, options.scheduler)


def reading_of(options: Namespace) -> tuple[str | dict[str, str], dict[str, Any]]:
    """Return the source, and those keyword arguments of `prepare` that were given."""
    same = "value coords geometry crs replicates covariates missing variable instrument method"
    given = {name: getattr(options, name) for name in same.split()}
    given["anomalies"] = options.anomalies or None
    given["select"] = pairs(options.select, "--select", "level=500") or None
    if options.values is not None:
        if options.value is not None:
            raise HpipeError("There are both --value and --values. Give one of them.")
        given["value"] = [name.strip() for name in options.values.split(",")]
    source = sources_in(options.source)
    for name in ("error", "trials", "exposure", "footprint"):
        given[name] = by_source(getattr(options, name), source, number_or_name)
    given |= {name: by_source(given[name], source, str) for name in ("value", "coords", "crs")}
    if options.scales is not None:
        given["scales"] = _scales(options.scales)
    return source, {name: one for name, one in given.items() if one is not None}


def _scales(text: str) -> Any:
    """Read ranges by name or in order, or a model's file."""
    if text.endswith(".json"):
        return Model.load(text)
    if "=" not in text:
        return tuple(map(number_or_name, text.split(",")))
    named = pairs(text.split(","), "--scales", "x=100,time=3")
    return {name: number_or_name(value) for name, value in named.items()}


def is_grid(text: str) -> bool:
    return "=" in text and "://" not in text and not os.path.exists(os.path.expanduser(text))


def spans_in(text: str) -> dict[str, list[Any]]:
    axes = pairs(text.split(","), "--at", "lon=0:360:0.5,lat=-90:90:0.5")
    return {name: [*map(number_or_name, span.split(":"))] for name, span in axes.items()}


def targets_of(options: Namespace) -> Any:
    at = options.at
    return targets_from(spans_in(at) if at is not None and is_grid(at) else at, options.crs)


def kriging_of(options: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `krige`."""
    given = {"noise": options.noise, "within": options.within}
    for name in ("quantiles", "exceeds"):
        if (text := getattr(options, name)) is not None:
            values = values_of(f"--{name}", text)
            given[name] = values[0] if len(values) == 1 else values
    return given


def held_out_by(options: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `cross_validate`."""
    given = {name: getattr(options, name) for name in ("blocks", "folds", "seed")}
    given |= {name: one for name in ("by", "only") if (one := getattr(options, name)) is not None}
    if options.future is not None:
        given["future"] = number_or_name(options.future)
    return given
