"""A model as a JSON or TOML table, and its file."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

from hpipe.errors import HpipeError, ModelError, StoreError, choices
from hpipe.files import check_version, local_path, parse_json, read_text, write_text
from hpipe.model import nuggets
from hpipe.model.families import choice
from hpipe.model.families.law import FAMILIES
from hpipe.model.families.links import TRANSFORMS
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.terms import NAMED_KERNELS
from hpipe.model.model import Model
from hpipe.model.notation import check_keys, kernel_from, named_kernels, needs_version_2, table_of
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import COEFFICIENTS, CORRELATIONS, Kind
from hpipe.model.parameters.names import field_in
from hpipe.model.parameters.tree import declared
from hpipe.model.varying.varying import written

FORMAT, VERSION = "hpipe-model", 3
#: The fields that only several variables, or a Varying, give a model.
_UNDECLARED = {
    **dict.fromkeys(("correlation", nuggets.CORRELATION), CORRELATIONS),
    **dict.fromkeys(("log_variance", "log_range", "log_nugget"), COEFFICIENTS),
}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ModelError(f"The key {key!r} is given twice. Keep one.")
    return dict(pairs)


def kinds_called(name: str) -> list[Kind]:
    """Return what a parameter of this name can be, in any model that a file can hold."""
    owners: dict[str, Any] = {"family": FAMILIES.values(), "transform": TRANSFORMS.values()}
    nodes = owners.get(name.partition(".")[0], (Model, *NAMED_KERNELS.values()))
    field = field_in(name)
    return [table[field] for table in (*map(declared, nodes), _UNDECLARED) if field in table]


def can_be_saved(model: Model) -> bool:
    return all(factor._name for term in model.kernel.terms for factor in term._factors)


def to_document(model: Model) -> dict[str, Any]:
    """Return the model as plain JSON values, in the oldest version that can hold it."""
    if not can_be_saved(model):
        raise ModelError(
            "A Custom or Basis kernel is Python code, so it cannot be saved or key a stored "
            "result. Keep its parameters, such as fit.estimates, and build it again."
        )
    terms = list(map(table_of, model.kernel.terms))
    body: dict[str, Any] = {
        "kernel": terms,
        "nugget": entries.written(written(model.nugget)),
        "mean": model.mean,
    }
    if model.nugget_correlation is not None:
        body[nuggets.CORRELATION] = entries.written(model.nugget_correlation)
    if model.log_sd:
        body["log_sd"] = dict(model.log_sd)
    if model.cycles:
        body["cycles"] = list(model.cycles)
    body |= {name: choice.written(getattr(model, name)) for name in model._choices}
    varies = model._levels is not model
    is_new = model.cycles or varies or any(map(needs_version_2, model.kernel.terms))
    several = entries.is_several(model.nugget) or any(
        isinstance(one, Coregional) for one in model.kernel.terms
    )
    return {
        "format": FORMAT,
        "version": 3 if model._choices or several else 2 if is_new else 1,
        **body,
    }


def from_document(document: Any) -> Model:
    """Return the model that a JSON or TOML table describes."""
    if not isinstance(document, Mapping) or document.get("format", FORMAT) != FORMAT:
        raise ModelError("This is not an hpipe model. Write one with Model.save or `hpipe fit`.")
    check_version(document, VERSION, "model")
    body = {
        key: value for key, value in document.items() if key not in ("format", "version", "fit")
    }
    check_keys(body, Model, "the model")
    listed = body.pop("kernel", None)
    if not listed:
        raise ModelError(f"The model has no kernel. Add one. {choices('', named_kernels())}")
    return Model(kernel_from(listed), **body)


def save(model: Model, path: str | os.PathLike[str], overwrite: bool) -> None:
    target = local_path(path)
    if target.is_file() and target.stat().st_size and not overwrite:
        try:
            load(target)
        except HpipeError:
            raise StoreError(
                f"{path} exists and is not a model. Choose another path, or pass overwrite=True."
            ) from None
    write_text(target, json.dumps(to_document(model), indent=2) + "\n")


def load(path: str | os.PathLike[str]) -> Model:
    try:
        text = read_text(path, "the model file")
        return from_document(parse_json(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        raise ModelError(
            f"{path} is not JSON: {error.msg} (line {error.lineno}). Mend that line, or "
            "write the file with Model.save or `hpipe fit`."
        ) from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
