"""Where a model's parameters vary, and the stationary model that their levels make."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from hpipe.model.geometry import Geometry
from hpipe.model.kernels.terms import Product, Sum, Term
from hpipe.model.parameters.kinds import COEFFICIENTS
from hpipe.model.parameters.tree import KERNEL, Parameter, Parameters, Path, Step
from hpipe.model.varying.lattice import SmoothField
from hpipe.model.varying.varying import Varying, level_of

if TYPE_CHECKING:
    from hpipe.model.model import Model

NUGGET_PATH = Path((), "nugget")
_LOG_SD = Path((), "sd")


class Role(enum.Enum):
    """What a variation multiplies."""

    #: The whole field. It is divided out of the observations, and the kernel stays as it is.
    FIELD = enum.auto()
    NOISE = enum.auto()
    #: The sd or the range of one factor, which the engine takes at every point of the tree.
    SD = enum.auto()
    RANGE = enum.auto()


class Variation(NamedTuple):
    """A Varying in its place."""

    path: Path
    varying: Varying
    role: Role
    #: The factor, counted through all terms.
    factor: int = 0

    @property
    def power(self) -> float:
        """The role's quantity goes as this power of the parameter."""
        return 0.5 if self.path.field == "variance" else 1.0

    @property
    def in_kernel(self) -> bool:
        """Whether it makes the engine's kernel nonstationary."""
        varies = self.varying.covariates or isinstance(self.varying.field, SmoothField)
        return self.role in (Role.SD, Role.RANGE) and bool(varies)

    @property
    def field_path(self) -> Path:
        """Where a gradient holds the derivatives in all of the field's coefficients."""
        return self.path._replace(field=f"log_{self.path.field}")

    def slope_path(self, covariate: str) -> Path:
        return self.field_path._replace(entry=covariate)


def _factors(model: Model) -> dict[tuple[Step, ...], Term]:
    """Return every factor of every term, by the steps that lead to it."""
    found = {}
    for i, term in enumerate(model.kernel.terms):
        steps = (*KERNEL, i) if isinstance(model.kernel, Sum) else KERNEL
        for j, factor in enumerate(term._factors):
            found[(*steps, j) if isinstance(term, Product) else steps] = factor
    return found


def variations_of(model: Model) -> tuple[Variation, ...]:
    """Return all that varies. `log_sd` is an sd of the whole field with slopes alone."""
    found = []
    of_variance = Role.FIELD if len(model.kernel.terms) == 1 else Role.SD
    for place, (owner, factor) in enumerate(_factors(model).items()):
        for name, role in (("variance", of_variance), ("range", Role.RANGE)):
            if isinstance(value := getattr(factor, name), Varying):
                found.append(Variation(Path(owner, name), value, role, place))
    if isinstance(model.nugget, Varying):
        found.append(Variation(NUGGET_PATH, model.nugget, Role.NOISE))
    if model.log_sd:
        found.append(Variation(_LOG_SD, Varying(model.log_sd, field=False), Role.FIELD))
    return tuple(found)


def _changed(model: Model, changes: Mapping[Path, Callable[[Any], Any]]) -> Model:
    """Return the model with a function applied to each of some parameters."""
    factors = _factors(model)
    for path, change in changes.items():
        if path.owner:
            value = change(getattr(factors[path.owner], path.field))
            factors[path.owner] = dataclasses.replace(factors[path.owner], **{path.field: value})
    left = iter(factors.values())
    terms: list[Term | Product] = []
    for term in model.kernel.terms:
        own = tuple(next(left) for _ in term._factors)
        terms.append(Product(own) if isinstance(term, Product) else own[0])
    kernel = Sum(tuple(terms)) if isinstance(model.kernel, Sum) else terms[0]
    nugget = changes[NUGGET_PATH](model.nugget) if NUGGET_PATH in changes else model.nugget
    return dataclasses.replace(model, kernel=kernel, nugget=nugget)


def levels_of(model: Model) -> Model:
    """Return the model with each Varying replaced by its level."""
    paths = [one.path for one in model._variations if one.path != _LOG_SD]
    return _changed(model, dict.fromkeys(paths, level_of)) if paths else model


def varied(model: Model, how: Mapping[Path, Varying]) -> Model:
    """Return the model with these parameters varying so, about the levels that it has."""

    def about(varying: Varying) -> Callable[[Any], Varying]:
        return lambda value: dataclasses.replace(varying, level=level_of(value))

    return _changed(model, {path: about(varying) for path, varying in how.items()})


def unfitted(model: Model) -> list[Variation]:
    """Return the variations whose fields are left to be estimated."""
    return [one for one in model._variations if one.varying.field is True]


class VaryingParameters(Parameters["Model"]):
    """The parameters of a model's levels, and then the slopes. A field is no single number."""

    def __init__(self, root: Model, geometry: Geometry) -> None:
        self._of_levels = Parameters(root._levels, geometry)
        self._variations = [one for one in root._variations if one.path != _LOG_SD]
        self.root, self.geometry = root, geometry
        self._leaves = {one.path: one for one in self._of_levels}
        for one in self._variations:
            if isinstance(one.varying.field, SmoothField):
                one.varying.field.lattice.chart.columns(geometry)
            for name, slope in one.varying.covariates:
                path = one.slope_path(name)
                self._leaves[path] = Parameter(path, COEFFICIENTS, slope, ())

    def with_values(self, values: Mapping[Path, float]) -> Model:
        how = {}
        for one in self._variations:
            slopes = {
                name: values.get(one.slope_path(name), slope)
                for name, slope in one.varying.covariates
            }
            how[one.path] = dataclasses.replace(one.varying, covariates=slopes)
        return varied(self._of_levels.with_values(values), how)
