"""The model: a kernel, a nugget and a mean, and its JSON file."""

from __future__ import annotations

import dataclasses
import functools
import json
import operator
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hpipe import markup
from hpipe.errors import HpipeError, ModelError, StoreError, choices
from hpipe.files import check_version, local_path, parse_json, read_text, write_text
from hpipe.model import nuggets
from hpipe.model.axes import subspace, time_axis
from hpipe.model.checks import finite, positive
from hpipe.model.combinations import check_combination, check_coupled
from hpipe.model.families import choice
from hpipe.model.families.choice import GAUSSIAN, Choice, Family, Transform
from hpipe.model.families.law import FAMILIES, Law
from hpipe.model.families.links import TRANSFORMS, Link
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.terms import NAMED_KERNELS, Kernel
from hpipe.model.notation import check_keys, kernel_from, needs_version_2, table_of
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import COEFFICIENTS, CORRELATIONS, NUGGET, Kind
from hpipe.model.parameters.names import field_in, name_of, paths_by_name
from hpipe.model.parameters.tree import Field, Node, Parameters, declared, parameter
from hpipe.model.varying.variations import (
    Variation,
    VaryingParameters,
    levels_of,
    unfitted,
    variations_of,
)
from hpipe.model.varying.varying import as_varying, slopes_in, written

FORMAT, VERSION = "hpipe-model", 3
MEANS = ("constant", "linear")


@dataclass(frozen=True, repr=False)
class Model(Node):
    """observation = mean + field + noise.

    `kernel` is the field's covariance and `nugget` the noise's variance. `mean` is a known
    number, or "constant" or "linear" (in the coordinates) to have it estimated. The nugget, and a
    kernel's variance and range, may be `Varying`.

    `log_sd` lets the field's standard deviation vary: it is multiplied by exp(Σ γ·covariate).
    Give {covariate: γ}, or the covariates' names alone to have each γ estimated.

    `cycles` are periods along the time axis, in days for dates. Each adds a cosine and a sine to
    the mean, with estimated coefficients: (365.25, 365.25 / 2) is a year with one more harmonic.

    `family` is the law of an observation, given the latent mean + field + noise: "binomial",
    "poisson", "negative-binomial", "gamma", "tweedie", "student-t", or a `Family`. With a
    `transform`, which is "log", "sqrt", "box-cox" or a `Transform`, the transformed values are
    Gaussian. The kernel, the nugget and the mean are then on the latent scale.

    With several variables or instruments, each has a nugget: give a list, or a table by name.
    Variables at one place have the `nugget_correlation`, which is estimated if the nugget is left
    out altogether, and is otherwise zero unless given. A matrix as the nugget holds both.
    """

    kernel: Kernel
    nugget: Any = parameter(NUGGET)  # noqa: RUF009
    mean: float | str = "constant"
    _: KW_ONLY
    log_sd: Any = parameter(COEFFICIENTS, ())  # noqa: RUF009
    cycles: Any = ()
    family: Any = GAUSSIAN
    transform: Any = None
    nugget_correlation: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise ModelError(f"{self.kernel!r} is not a kernel. Give one such as hpipe.Matern().")
        if varying := as_varying(self.nugget):
            level = NUGGET.checked("The level of a Varying nugget", varying.level)
            object.__setattr__(self, "nugget", dataclasses.replace(varying, level=level))
        elif entries.is_several(self.nugget):
            nugget, correlation = nuggets.checked(self.nugget, self.nugget_correlation)
            vars(self).update(nugget=nugget, nugget_correlation=correlation)
        elif self.nugget is not None:
            object.__setattr__(self, "nugget", finite("nugget", self.nugget))
            if self.nugget < 0:
                raise ModelError(f"nugget is {self.nugget:g}. It is a variance: give 0 or more.")
        if not isinstance(self.mean, str):
            object.__setattr__(self, "mean", finite("mean", self.mean))
        elif self.mean not in MEANS:
            raise ModelError(
                f"Unknown mean {self.mean!r}. {choices(self.mean, MEANS)} A number is a known mean."
            )
        object.__setattr__(self, "log_sd", slopes_in("log_sd", self.log_sd))
        object.__setattr__(self, "cycles", _periods(self.cycles))
        correlation = entries.pairs_checked(nuggets.CORRELATION, self.nugget_correlation)
        object.__setattr__(self, nuggets.CORRELATION, correlation)
        object.__setattr__(self, "family", Family._of(self.family))
        object.__setattr__(self, "transform", Transform._of(self.transform))
        check_coupled(self)
        if self.transform and self.family != GAUSSIAN:
            raise ModelError(
                "A transform makes values Gaussian, and a family has its link. Give one of them."
            )

    @functools.cached_property
    def _choices(self) -> dict[str, Choice]:
        """The family or the transform, if there is one, by its attribute."""
        kinds = {"family": Family, "transform": Transform}
        return {
            name: given if isinstance(given, Choice) else kind(given)
            for name, kind in kinds.items()
            if (given := getattr(self, name)) != kind._plain
        }

    @property
    def _law(self) -> Law | None:
        """The family's law, unless it is Gaussian."""
        return self._choices["family"]._chosen if "family" in self._choices else None

    @property
    def _link(self) -> Link:
        """The map from the data's scale to the field's."""
        if self.transform:
            return self._choices["transform"]._chosen  # type: ignore[no-any-return]
        return self._law.link if self._law else Link()

    @functools.cached_property
    def _variations(self) -> tuple[Variation, ...]:
        return variations_of(self)

    @property
    def _levels(self) -> Model:
        """The same model, with each Varying at its level."""
        return levels_of(self)

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        cycle_column(self, geometry)
        log_sd = Field(COEFFICIENTS, dict(self.log_sd))
        return {
            "kernel": self.kernel,
            **super()._holds(geometry),
            **nuggets.fields_of(self, geometry.kinds),
            "log_sd": log_sd,
            **self._choices,
        }

    def _alone(self, geometry: Geometry) -> Kernel:
        """Return the kernel at its levels. Of several variables, it has the correlations alone."""
        kernel = self._levels.kernel
        if not geometry.kinds.variables:
            return kernel
        terms: Any = kernel.terms
        return functools.reduce(operator.add, (term._alone(geometry) for term in terms))

    def __repr__(self) -> str:
        nugget = "" if self.nugget is None else f", nugget={self.nugget!r}"
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"Model({self.kernel!r}{nugget}, mean={self.mean!r}{options})"

    @property
    def _options(self) -> dict[str, Any]:
        """The keyword arguments that were given."""
        options = {"log_sd": dict(self.log_sd), "cycles": self.cycles}
        options |= {name: getattr(self, name) for name in self._choices}
        options = {name: value for name, value in options.items() if value}
        tied = self.nugget_correlation
        return options if tied is None else options | {nuggets.CORRELATION: tied}

    def _repr_html_(self) -> str:
        rows: list[tuple[str, object]] = [
            ("+" if i else "kernel", term) for i, term in enumerate(self.kernel.terms)
        ]
        nugget = f"{self.nugget:.6g}" if isinstance(self.nugget, float) else self.nugget
        rows += [("nugget", nugget or "to be estimated"), ("mean", self.mean)]
        return markup.table("Model", [*rows, *self._options.items()])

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


def _periods(given: Any) -> tuple[float, ...]:
    listed = given if isinstance(given, list | tuple) or np.ndim(given) else [given]
    periods = tuple(positive("A period in cycles", period) for period in listed)
    if len(set(periods)) < len(periods):
        raise ModelError(f"cycles is {given!r}, which has a period twice. Give each once.")
    return periods


def cycle_column(model: Model, geometry: Geometry) -> int:
    """Return the embedded coordinate along which the mean's cycles run, or 0 if it has none."""
    if not model.cycles:
        return 0
    axis = time_axis(geometry, "cycles", "Rename the axis, or give the waves as covariates.")
    return subspace(geometry, [axis]).columns[0]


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
    check_combination(model, geometry)
    return (Parameters if model._levels is model else VaryingParameters)(model, geometry)


def require_complete(model: Model, geometry: Geometry) -> None:
    """Raise unless the model is valid in the geometry and has every parameter."""
    if missing := paths_by_name(parameters_of(model, geometry).free):
        raise ModelError(
            f"The model is incomplete: it has no {', '.join(missing)}. Give "
            f"{'it' if len(missing) == 1 else 'them'} (a nugget may be 0), or estimate with fit."
        )
    require_fields(model)


def require_fields(model: Model) -> None:
    """Raise if the field of some Varying is left to be estimated, which only `fit` can do."""
    if left := [name_of(one.path) for one in unfitted(model)]:
        raise ModelError(
            f"The model is incomplete: it does not say how {' and '.join(left)} "
            f"var{'ies' if len(left) == 1 else 'y'}. Estimate that with fit, and use its .model."
        )


def kinds_called(name: str) -> list[Kind]:
    """Return what a parameter of this name can be, in any model that a file can hold."""
    tables = map(
        declared, (Model, *NAMED_KERNELS.values(), *FAMILIES.values(), *TRANSFORMS.values())
    )
    found = [table[field_in(name)] for table in tables if field_in(name) in table]
    return found + [CORRELATIONS] * field_in(name).endswith("correlation")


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
        raise ModelError(f"The model has no kernel. Add one. {choices('', NAMED_KERNELS)}")
    return Model(kernel_from(listed), **body)
