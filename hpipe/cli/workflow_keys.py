"""The keys that a workflow may have, and the types of their values."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

from hpipe.errors import HpipeError, choices

_NUMBER, _NAMES = (int, float), (str, list)
_HOLD_OUT = {
    "blocks": _NUMBER,
    "by": str,
    "only": str,
    "future": (datetime.date, datetime.datetime, str, *_NUMBER),
    "folds": int,
    "seed": int,
}

#: The steps in the order in which they can run, and the options of each.
STEPS: dict[str, dict[str, Any]] = {
    "prepare": {},
    "fit": {"reml": bool, "start": dict, "sample": _NUMBER},
    "compare": {"models": dict, "choose": str, **_HOLD_OUT},
    "loglik": {"reml": bool},
    "krige": {
        "noise": bool,
        "within": str,
        "quantiles": (list, float),
        "exceeds": (list, *_NUMBER),
    },
    "fill": {"within": str},
    "simulate": {"draws": int, "seed": int, "noise": bool, "conditional": bool},
    "validate": _HOLD_OUT,
    "sweep": {"over": dict, "profile": bool, "reml": bool},
    "mcmc": {"priors": dict, "draws": int, "warmup": int, "chains": int, "seed": int},
    "gibbs": {
        "priors": dict,
        "terms": list,
        "ranges": (list, str),
        "update": str,
        "draws": int,
        "warmup": int,
        "chains": int,
        "thin": int,
        "seed": int,
    },
}
TABLES: dict[str, dict[str, Any]] = {
    "source": {
        "path": (str, dict),
        "value": (*_NAMES, dict),
        "variable": str,
        "instrument": str,
        "footprint": (str, dict, *_NUMBER),
        "coords": (*_NAMES, dict),
        "geometry": str,
        "crs": (str, int, dict),
        "replicates": str,
        "covariates": _NAMES,
        "error": (str, dict, *_NUMBER),
        "trials": (str, dict, *_NUMBER),
        "exposure": (str, dict, *_NUMBER),
        "missing": (list, *_NUMBER),
        "anomalies": bool,
        "method": (str, dict),
        "select": dict,
        "scales": (dict, list),
    },
    "targets": {"path": str, "grid": dict, "crs": (str, int)},
    "outputs": {"directory": str, "format": str, "map": str},
    "cluster": {"workers": int, "memory": (str, int), "scheduler": str},
    **STEPS,
}
TOP = {"version": int, "title": str, "steps": list, "model": dict, **dict.fromkeys(TABLES, dict)}
_WORDS = {
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    datetime.date: "a date",
    datetime.datetime: "a date and time",
}


def check_table(table: Mapping[str, Any], known: Mapping[str, Any], where: str) -> None:
    for key, value in table.items():
        if key not in known:
            misplaced = (
                f" {key} belongs above the first [table]."
                if key in ("steps", "version", "title")
                else ""
            )
            raise HpipeError(f"Unknown key {key!r} in {where}.{misplaced} {choices(key, known)}")
        kinds = known[key] if isinstance(known[key], tuple) else (known[key],)
        if type(value) not in kinds:
            raise HpipeError(
                f"{key} in {where} is {value!r}. Give "
                f"{' or '.join(_WORDS[kind] for kind in kinds)}."
            )
