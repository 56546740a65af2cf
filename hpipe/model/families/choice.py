"""`Family` and `Transform`: how a user names a law or a map, and fixes its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from hpipe.errors import ModelError, choices
from hpipe.model.families import amounts, counts, student  # noqa: F401  (they name themselves)
from hpipe.model.families.law import FAMILIES
from hpipe.model.families.links import TRANSFORMS
from hpipe.model.geometry import Geometry
from hpipe.model.parameters.tree import Field, Node, declared

GAUSSIAN = "gaussian"


class Choice(Node):
    """One of some named classes, with any of its parameters."""

    _known: ClassVar[Mapping[str, type]]
    #: The name of none.
    _plain: ClassVar[str | None]

    def __init__(self, name: str, **parameters: float | None) -> None:
        what = type(self).__name__.lower()
        self.name = str(name).strip().lower().replace("_", "-").replace(" ", "-")
        if self.name not in self._known and self.name != self._plain:
            known = [*filter(None, [self._plain]), *self._known]
            raise ModelError(f"Unknown {what} {name!r}. {choices(name, known)}")
        kind = self._known.get(self.name)
        kinds = declared(kind) if kind else {}
        for key in parameters.keys() - kinds.keys():
            raise ModelError(f"The {what} {self.name} has no {key!r}. {choices(key, kinds)}")
        self._given = {key: one.checked(key, parameters.get(key)) for key, one in kinds.items()}
        self._chosen: Any = kind(**self._given) if kind else None
        vars(self).update(self._given)

    @classmethod
    def _of(cls, given: Any) -> Self | str | None:
        """Return a name, a table or a Choice in its simplest form."""
        if given is None:
            return cls._plain
        if isinstance(given, Mapping):
            table = {str(key): value for key, value in given.items()}
            if "type" not in table or "name" in table:
                raise ModelError(
                    f"The {cls.__name__.lower()} has the keys {list(table)}. Give its name as "
                    "'type', beside any of its parameters."
                )
            given = cls(table.pop("type"), **table)
        found = given if isinstance(given, cls) else cls(given)
        return found if found._fixed else found.name

    @property
    def _fixed(self) -> dict[str, float]:
        return {key: value for key, value in self._given.items() if value is not None}

    def _holds(self, geometry: Geometry) -> Mapping[str, Field | Node]:
        return self._chosen._holds(geometry)  # type: ignore[no-any-return]

    def _with(self, held: dict[str, Any]) -> Self:
        return type(self)(self.name, **held)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        fixed = "".join(f", {key}={value!r}" for key, value in self._fixed.items())
        return f"{type(self).__name__}({self.name!r}{fixed})"


class Family(Choice):
    """A family with some of its parameters fixed, as in Family("tweedie", power=1.5).

    "negative-binomial" and "gamma" have `shape`; "tweedie" has `power` and `dispersion`;
    "student-t" has `df` and `scale`. "binomial" and "poisson" have none.
    """

    _known, _plain = FAMILIES, GAUSSIAN


class Transform(Choice):
    """A transform with its parameter fixed, as in Transform("box-cox", power=0.25)."""

    _known, _plain = TRANSFORMS, None


def written(choice: Choice | str) -> Any:
    """Return a family or a transform as files hold it."""
    return choice if isinstance(choice, str) else {"type": choice.name, **choice._fixed}
