"""The model: a kernel, a nugget and a mean, with any family or transform."""

from __future__ import annotations

import dataclasses
import functools
import operator
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from hpipe import markup
from hpipe.errors import ModelError, choices
from hpipe.model import nuggets, printing
from hpipe.model.axes import subspace, time_axis
from hpipe.model.checks import finite, positive
from hpipe.model.combinations import check_combination, check_coupled
from hpipe.model.families.choice import GAUSSIAN, Choice, Family, Transform
from hpipe.model.families.law import Law
from hpipe.model.families.links import Link
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Kernel
from hpipe.model.parameters import entries
from hpipe.model.parameters.kinds import COEFFICIENTS, NUGGET
from hpipe.model.parameters.names import name_of, paths_by_name
from hpipe.model.parameters.tree import Field, Node, Parameters, parameter
from hpipe.model.varying.variations import (
    Variation,
    VaryingParameters,
    levels_of,
    unfitted,
    variations_of,
)
from hpipe.model.varying.varying import as_varying, slopes_in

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

    def __str__(self) -> str:
        return "\n  ".join([printing.rounded(repr(self)), *self._notes])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        terms = [("+" if i else "kernel", term) for i, term in enumerate(self.kernel.terms)]
        nugget = "to be estimated" if self.nugget is None else self.nugget
        rows = [*terms, ("nugget", nugget), ("mean", self.mean), *self._options.items()]
        rows = [(name, printing.rounded(str(one))) for name, one in rows]
        return markup.table("Model", rows, notes=self._notes)

    @property
    def _notes(self) -> list[str]:
        """A fit tells its model the data's units, which are no part of its value."""
        return [*filter(None, [printing.in_words(vars(self).get("_units", {}))])]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as JSON. To replace anything but a model takes `overwrite=True`."""
        from hpipe.model import documents  # which builds models

        documents.save(self, path, overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Model:
        """Read a model that `save` wrote, or one written by hand in the same form."""
        from hpipe.model import documents

        return documents.load(path)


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
