"""A family's likelihood as Gaussian pseudo-data, about a latent value for each row.

With slope g and curvature W at η, a row is the value η + g/W with the noise 1/W. The latent values
wait in a temporary store, in one table for each part and replicate. A part keeps its own copy of
the rows that it is given, and finds for them what their owner does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpipe.arrays import Floats
from hpipe.model.families.law import Derivatives, Law
from hpipe.store.parts import Readable
from hpipe.store.place import Place

#: A table has a row for each that the pass observes, and tells of one step of Newton's method.
(
    ROW,  # its id, or -1 if the step says nothing of it
    LATENT_FROM,  # η before the step
    WEIGHT_FROM,  # α = K⁻¹(η - mean) before it, where K is the latent covariance
    LATENT_TO,
    WEIGHT_TO,
    CURVATURE,  # W before the step
    VARIANCE,  # the posterior variance of η, if it was found
    RESPONSE,  # the solution of the gradient's adjoint equation
    MOVES,  # from here on: the derivatives of η in the mean's coefficients
) = range(9)


@dataclass(frozen=True)
class Mode:
    """A point on the way to the mode of the latent field."""

    place: Place
    #: The mean's coefficients there.
    coefficients: Floats
    #: How far along the tables' step it lies, and by how much the coefficients were then changed.
    reach: float = 1.0
    shift: Floats | None = None
    #: Whether the pass has a further column of data, for the gradient's adjoint equation.
    adjoint: bool = False

    def table(self, ref: Readable, replicate: int) -> Floats:
        return self.place.get(name_of_table(ref, replicate), MOVES + len(self.coefficients))

    def point(self, table: Floats) -> tuple[Floats, Floats]:
        """Return η and α."""
        latent, weights = table[:, LATENT_TO], table[:, WEIGHT_TO]
        if self.reach != 1:
            latent = latent + (self.reach - 1) * (latent - table[:, LATENT_FROM])
            weights = weights + (self.reach - 1) * (weights - table[:, WEIGHT_FROM])
        if self.shift is not None:
            moved = table[:, MOVES:] @ self.shift
            latent, weights = latent + moved, weights - table[:, CURVATURE] * moved
        return latent, weights


def name_of_table(ref: Readable, replicate: int) -> str:
    return f"{ref.path.rpartition('/')[2]}-{replicate}"


class Expansion(NamedTuple):
    """A family about a point, at the rows that a pass observes."""

    values: Floats
    sizes: Floats
    latent: Floats
    weights: Floats
    derivatives: Derivatives
    #: The mode's table, if there is a mode.
    table: Floats | None

    @property
    def noise(self) -> Floats:
        return 1 / self.derivatives.curvature

    @property
    def pseudo_data(self) -> Floats:
        return self.latent + self.derivatives.slope * self.noise

    @property
    def adjoint_data(self) -> Floats:
        """(b + excess · s)/W, where b is the derivative of -½ log det in η and s the response."""
        assert self.table is not None
        force = -self.table[:, VARIANCE] * self.derivatives.change / 2
        return (force + self.derivatives.excess * self.table[:, RESPONSE]) * self.noise


def expand(
    law: Law, values: Floats, sizes: Floats, level: float, mode: Mode | None, table: Floats | None
) -> Expansion:
    """Expand about the mode, or else about the family's own start for a field at this level."""
    if mode is None or table is None:
        latent, weights = law.start(values, sizes, level), np.zeros(len(values))
    else:
        latent, weights = mode.point(table)
    return Expansion(values, sizes, latent, weights, law.bounded(values, sizes, latent), table)
