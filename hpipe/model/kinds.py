"""The kinds of observation in a data set: variables, instruments and footprints.

To the kernel a point is a place and a *kind*: its variable, its footprint, and whether its nugget
is shared. To the planner, kinds that can screen each other make one *layer*. To the mean and the
nugget, the rows of one variable or one instrument make a *group*.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpipe.arrays import Ints
from hpipe.model.tags import INSTRUMENT, VARIABLE

MOST_VARIABLES, MOST_INSTRUMENTS, MOST_FOOTPRINTS = 8, 32, 8
#: Discs are in one layer with those that are less than so many times as wide.
_LAYER_RATIO = 2.5


@dataclass(frozen=True)
class Kinds:
    """Each tuple is empty where there is nothing to tell apart."""

    variables: tuple[str, ...] = ()
    #: The variables' units, with "" for none.
    units: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    #: The discs' diameters, rising from the 0 of a point.
    footprints: tuple[float, ...] = ()
    #: The largest relative change that rounding made to a diameter.
    rounding: float = 0.0
    #: Whether any place has more than one variable.
    shared: bool = False

    @property
    def groups(self) -> tuple[str, ...]:
        return self.variables or self.instruments

    @property
    def grouping(self) -> str:
        """The tag that holds a row's group."""
        return VARIABLE if self.variables else INSTRUMENT

    @property
    def in_kernel(self) -> bool:
        """Whether the kernel has to tell points apart."""
        return bool(self.variables or self.footprints)

    @property
    def shape(self) -> tuple[int, int, int]:
        """How many variables, footprints and states of sharing there are."""
        return len(self.variables) or 1, len(self.footprints) or 1, 1 + bool(self.variables)

    def kind(self, variable: Any, footprint: Any, shared: Any) -> Ints:
        _, sizes, states = self.shape
        return np.asarray((variable * sizes + footprint) * states + shared, dtype=np.int64)

    @property
    def each(self) -> tuple[Ints, ...]:
        """The variable, the footprint and the sharing of every kind."""
        return np.unravel_index(np.arange(np.prod(self.shape)), self.shape)

    @property
    def layers(self) -> Ints:
        """The layer of every kind."""
        bands, first = [0], 0.0
        for diameter in self.footprints[1:]:
            is_new = diameter >= _LAYER_RATIO * first
            bands.append(bands[-1] + is_new)
            first = diameter if is_new else first
        variable, footprint, _ = self.each
        return np.asarray(variable * (bands[-1] + 1) + np.array(bands)[footprint], dtype=np.int64)

    def __bool__(self) -> bool:
        return bool(self.groups or self.footprints)
