"""The model: a kernel, a nugget and a mean, and its JSON file."""

from __future__ import annotations

import dataclasses
import json
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hpipe import markup
from hpipe.errors import HpipeError, ModelError, StoreError, choices
from hpipe.files import check_version, local_path, parse_json, read_text, write_text
from hpipe.model.checks import finite
from hpipe.model.geometry import Geometry
from hpipe.model.kernels import NAMED_KERNELS, Kernel, Sum, Term
from hpipe.model.lowrank import FIC
from hpipe.model.parameters.kinds import COEFFICIENTS, NUGGET, Kind
from hpipe.model.parameters.names import field_in, name_of, paths_by_name
from hpipe.model.parameters.tree import Field, Node, Parameters, Path, declared, parameter

FORMAT, VERSION = "hpipe-model", 1
MEANS = ("constant", "linear")


@dataclass(frozen=True, repr=False)
class Model(Node):
    """observation = mean + field + noise.

    `kernel` is the field's covariance and `nugget` the noise's variance. `mean` is a known
    number, or "constant" or "linear" (in the coordinates) to have it estimated.

    `log_sd` lets the field's standard deviation vary: it is multiplied by exp(Σ γ·covariate).
    Give {covariate: γ}, or the covariates' names alone to have each γ estimated.
    """

    kernel: Kernel
    nugget: float | None = parameter(NUGGET)
    mean: float | str = "constant"
    _: KW_ONLY
    log_sd: Any = parameter(COEFFICIENTS, ())  # noqa: RUF009

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise ModelError(f"{self.kernel!r} is not a kernel. Give one such as hpipe.Matern().")
        if self.nugget is not None:
            object.__setattr__(self, "nugget", finite("nugget", self.nugget))
            if self.nugget < 0:
                raise ModelError(f"nugget is {self.nugget:g}. It is a variance: give 0 or more.")
        if not isinstance(self.mean, str):
            object.__setattr__(self, "mean", finite("mean", self.mean))
        elif self.mean not in MEANS:
            raise ModelError(
                f"Unknown mean {self.mean!r}. {choices(self.mean, MEANS)} A number is a known mean."
            )
        object.__setattr__(self, "log_sd", _slopes(self.log_sd))

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        log_sd = Field(COEFFICIENTS, dict(self.log_sd))
        return {"kernel": self.kernel, **super()._holds(geometry), "log_sd": log_sd}

    def __repr__(self) -> str:
        nugget = "" if self.nugget is None else f", nugget={self.nugget!r}"
        log_sd = f", log_sd={dict(self.log_sd)!r}" if self.log_sd else ""
        return f"Model({self.kernel!r}{nugget}, mean={self.mean!r}{log_sd})"

    def _repr_html_(self) -> str:
        rows: list[tuple[str, object]] = [
            ("+" if i else "kernel", term) for i, term in enumerate(self.kernel.terms)
        ]
        rows += [
            ("nugget", "to be estimated" if self.nugget is None else f"{self.nugget:.6g}"),
            ("mean", self.mean),
        ]
        return markup.table("Model", rows + [("log_sd", dict(self.log_sd))] * bool(self.log_sd))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as JSON. To replace anything but a model takes `overwrite=True`."""
        target = local_path(path)
        if target.is_file() and target.stat().st_size and not overwrite:
            try:
                Model.load(target)
            except HpipeError:
                raise StoreError(
                    f"{path} exists and is not a model. Choose another path, or pass "
                    f"overwrite=True."
                ) from None
        write_text(target, json.dumps(to_document(self), indent=2) + "\n")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Model:
        """Read a model that `save` wrote, or one written by hand in the same form."""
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


def _slopes(given: Any) -> tuple[tuple[str, float | None], ...]:
    """Return `log_sd` as sorted pairs, which can be compared and hashed."""
    items = [given] if isinstance(given, str) else given
    if isinstance(items, Mapping):
        items = items.items()
    try:
        slopes = dict((item, None) if isinstance(item, str) else item for item in items)
    except (TypeError, ValueError):
        raise ModelError(
            f"log_sd is {given!r}. Give covariates' names, or {{name: slope}}."
        ) from None
    checked = {
        str(label): COEFFICIENTS.checked(name_of(Path((), "log_sd", str(label))), slope)
        for label, slope in slopes.items()
    }
    return tuple(sorted(checked.items()))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ModelError(f"The key {key!r} is given twice. Keep one.")
    return dict(pairs)


def check_model(model: object) -> None:
    """Raise unless this is a Model."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a Model, not {type(model).__name__}. Use hpipe.Model(kernel, nugget), "
            "hpipe.Model.load(path), or the .model of a fit."
        )


def parameters_of(model: Model, geometry: Geometry) -> Parameters[Model]:
    """Return the model's parameters, or raise if it is not valid in this geometry."""
    check_model(model)
    return Parameters(model, geometry)


def require_complete(model: Model, geometry: Geometry) -> None:
    """Raise unless the model is valid in the geometry and has every parameter."""
    if missing := paths_by_name(parameters_of(model, geometry).free):
        raise ModelError(
            f"The model is incomplete: it has no {', '.join(missing)}. Give "
            f"{'it' if len(missing) == 1 else 'them'} (a nugget may be 0), or estimate with fit."
        )


def kinds_called(name: str) -> list[Kind]:
    """Return what a parameter of this name can be, in any model that a file can hold."""
    tables = map(declared, (Model, *NAMED_KERNELS.values()))
    return [table[field_in(name)] for table in tables if field_in(name) in table]


def can_be_saved(model: Model) -> bool:
    return all(term._name for term in model.kernel.terms)


def _table(term: Term) -> dict[str, Any]:
    if isinstance(term, FIC):
        return {"type": term._name, "kernel": _table(term.kernel), "points": term.points}
    return {"type": term._name, **term._given()}


def to_document(model: Model) -> dict[str, Any]:
    """Return the model as plain JSON values."""
    if not can_be_saved(model):
        raise ModelError(
            "A Custom or Basis kernel is Python code, so it cannot be saved or key a stored "
            "result. Keep its parameters, such as fit.estimates, and build it again."
        )
    terms = list(map(_table, model.kernel.terms))
    body: dict[str, Any] = {"kernel": terms, "nugget": model.nugget, "mean": model.mean}
    if model.log_sd:
        body["log_sd"] = dict(model.log_sd)
    return {"format": FORMAT, "version": VERSION, **body}


def from_document(document: Any) -> Model:
    """Return the model that a JSON or TOML table describes."""
    if not isinstance(document, Mapping) or document.get("format", FORMAT) != FORMAT:
        raise ModelError("This is not an hpipe model. Write one with Model.save or `hpipe fit`.")
    check_version(document, VERSION, "model")
    body = {
        key: value for key, value in document.items() if key not in ("format", "version", "fit")
    }
    _check_keys(body, Model, "the model")
    listed = body.pop("kernel", None)
    if not listed:
        raise ModelError(f"The model has no kernel. Add one. {choices('', NAMED_KERNELS)}")
    terms = tuple(map(_term, listed if isinstance(listed, list) else [listed]))
    return Model(terms[0] if len(terms) == 1 else Sum(terms), **body)


def kernel_named(name: object) -> type[Term]:
    """Return the kernel of this name, in any letter case and with or without separators."""
    wanted = str(name).lower().replace("_", "").replace("-", "").replace("é", "e").strip()
    for known, kind in NAMED_KERNELS.items():
        if known.replace("-", "") == wanted:
            return kind
    raise ModelError(f"Unknown kernel {name!r}. {choices(name, NAMED_KERNELS)}")


def _term(table: Any) -> Term:
    given = dict(table) if isinstance(table, Mapping) else {"type": table}
    if "type" not in given:
        raise ModelError(f"A kernel has no 'type'. Add one. {choices('', NAMED_KERNELS)}")
    if str(name := given.pop("type")).lower() == FIC._name:
        if set(given) != {"kernel", "points"}:
            raise ModelError(f"The FIC kernel has {sorted(given)}. Give 'kernel' and 'points'.")
        return FIC(_term(given["kernel"]), given["points"])
    kind = kernel_named(name)
    _check_keys(given, kind, f"the {kind.__name__} kernel")
    return kind(**given)


def _check_keys(table: Mapping[str, Any], kind: Any, where: str) -> None:
    known = [field.name for field in dataclasses.fields(kind)]
    for key in table:
        if key not in known:
            raise ModelError(f"Unknown key {key!r} in {where}. {choices(key, known)}")
