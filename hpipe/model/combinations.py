"""What a model may hold beside several variables, instruments or footprints."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpipe.errors import ModelError
from hpipe.model.axes import space_axes, subspace
from hpipe.model.geometry import Geometry
from hpipe.model.kernels.coupled import Coregional
from hpipe.model.kernels.terms import Term
from hpipe.model.metric import range_of_axes
from hpipe.model.varying.variations import Role, Variation

if TYPE_CHECKING:
    from hpipe.model.model import Model


def check_coupled(model: Model) -> None:
    """Refuse by name what a kernel of several variables cannot be combined with."""
    if not any(isinstance(term, Coregional) for term in model.kernel.terms):
        return
    if model._law:
        raise ModelError(
            f"Several variables cannot have the family {model._law.name}. Use a transform, or "
            "model each variable alone."
        )
    for one in model._variations:
        _refuse("Several variables", one)


def _refuse(what: str, one: Variation) -> None:
    varying = "log_sd" if one.path.field == "sd" else f"a Varying {one.path.field}"
    raise ModelError(f"{what} cannot have {varying}. Give it one value, or leave it out.")


def check_combination(model: Model, geometry: Geometry) -> None:
    """Refuse by name what the kinds of observation cannot be combined with."""
    kinds = geometry.kinds
    for term in model.kernel.terms if kinds.variables else ():
        if not isinstance(term, Coregional):
            raise ModelError(
                f"The data have several variables ({', '.join(kinds.variables)}), and {term!r} is "
                "a kernel of one. Use MultiMatern(), or put each term in a Coregional."
            )
    for one in model._variations:
        if kinds.footprints or (kinds.instruments and one.role is Role.NOISE):
            _refuse("Footprints" if kinds.footprints else "Several instruments", one)
    for term in model.kernel.terms if kinds.footprints else ():
        if len([factor for factor in term._factors if spans_discs(factor, geometry)]) > 1:
            raise ModelError("Footprints cannot have a product of two kernels in space. Keep one.")


def spans_discs(factor: Term, geometry: Geometry) -> bool:
    """Return whether a factor is averaged over footprints. Raise if it would be, and cannot."""
    space, own = set(subspace(geometry, space_axes(geometry)).columns), factor._space(geometry)
    if not space & set(own.columns):
        return False
    if not (factor._plain and factor._tabulated) or space != set(own.columns):
        axes = space_axes(geometry)
        raise ModelError(
            f"Footprints cannot have {factor!r}: a disc needs a kernel of the distance in "
            f"{' and '.join(axes)} alone. With further axes use a product, such as "
            f'Matern(axes={axes}) * Exponential(axes="time").'
        )
    if len(set(range_of_axes(factor, own.geometry))) > 1:
        raise ModelError("Footprints cannot have an anisotropic kernel. Give it one range.")
    return True
