"""A covariate as the user names it, and the columns of regressors that it gives."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Covariate:
    name: str
    #: Its units, or the calendar of its dates.
    measure: str = ""
    #: The classes that were sampled, or None for a covariate that is a quantity.
    classes: tuple[str, ...] | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The regressors' names. Each class but the first has an indicator."""
        if self.classes is None:
            return (self.name,)
        return tuple(f"{self.name}={label}" for label in self.classes[1:])
