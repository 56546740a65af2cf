"""Parameters as a tree.

A model, a sum and a kernel are nodes. Each says what it holds: other nodes, and fields of
numbers. The leaves are single numbers, found by their paths.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

from hpipe.errors import ModelError
from hpipe.model.geometry import Geometry
from hpipe.model.parameters.kinds import Kind

#: The way from a node to one that it holds: an attribute, or a place in a sum.
Step = str | int
#: Which entry of a field: a position, a covariate, or the row and column of a matrix.
Label = int | str | tuple[Step, Step]
#: The steps from a model to its kernel.
KERNEL: tuple[Step, ...] = ("kernel",)


class Path(NamedTuple):
    """Where a number is: the steps to its node, its field there, and its entry in the field."""

    owner: tuple[Step, ...]
    field: str
    entry: Label | None = None

    @property
    def term(self) -> int:
        """Which term of the kernel's sum it is in, or 0."""
        return next((step for step in self.owner[1:2] if isinstance(step, int)), 0)


#: Derivatives, in the tree's order.
Gradient = dict[Path, float]


class Parameter(NamedTuple):
    """One number of a model."""

    path: Path
    kind: Kind
    #: None if it is left out, and so free.
    value: float | None
    #: The embedded coordinates along which it is a length. None of them means all.
    axes: tuple[int, ...]


class Field(NamedTuple):
    """A number, or a vector or matrix of them by label."""

    kind: Kind
    value: float | Mapping[Any, float | None] | None
    #: For a length, the position of the entry that measures each embedded coordinate.
    measures: tuple[int | None, ...] = ()

    @property
    def entries(self) -> Mapping[Any, float | None]:
        return self.value if isinstance(self.value, Mapping) else {None: self.value}


class Node:
    """A frozen dataclass that holds parameters. Its constructor checks them."""

    def _holds(self, geometry: Geometry) -> Mapping[Any, Field | Node]:
        """Return the fields and nodes by step, or raise if it is not valid in this geometry."""
        return {
            name: Field(kind, getattr(self, name)) for name, kind in declared(type(self)).items()
        }

    def _with(self, held: dict[Any, Any]) -> Self:
        """Return a copy with a new value, or node, for everything that it holds."""
        return dataclasses.replace(self, **held)  # type: ignore[type-var]


def parameter(kind: Kind, default: object = None) -> Any:
    """Declare an attribute of a node as a parameter, which is free unless it is given."""
    return dataclasses.field(default=default, metadata={"kind": kind})


def declared(node: Any) -> dict[str, Kind]:
    """Return the kinds of the parameters that a class declares, by attribute."""
    return {one.name: one.metadata["kind"] for one in dataclasses.fields(node) if one.metadata}


Root = TypeVar("Root", bound=Node)
Held = TypeVar("Held", bound=Node)


class Parameters(Generic[Root]):
    """The leaves below a node, in order. Which there are depends on the geometry."""

    def __init__(self, root: Root, geometry: Geometry) -> None:
        self.root = root
        self.geometry = geometry
        self._leaves = {one.path: one for one in self._below(root, ())}

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._leaves.values())

    def __getitem__(self, path: Path) -> Parameter:
        return self._leaves[path]

    @property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(one for one in self if one.value is None)

    @property
    def values(self) -> dict[Path, float | None]:
        return {one.path: one.value for one in self}

    def with_values(self, values: Mapping[Path, float]) -> Root:
        """Return the root with these parameters set."""
        return self._rebuilt(self.root, (), {**self.values, **values})

    def _below(self, node: Node, owner: tuple[Step, ...]) -> Iterator[Parameter]:
        for step, held in node._holds(self.geometry).items():
            if isinstance(held, Node):
                yield from self._below(held, (*owner, step))
                continue
            if held.kind.transform.joint and len({v is None for v in held.entries.values()}) > 1:
                raise ModelError(f"{step} is given in part. Give all of its entries, or none.")
            for position, (label, value) in enumerate(held.entries.items()):
                axes = tuple(axis for axis, one in enumerate(held.measures) if one == position)
                yield Parameter(Path(owner, step, label), held.kind, value, axes)

    def _rebuilt(
        self, node: Held, owner: tuple[Step, ...], values: Mapping[Path, float | None]
    ) -> Held:
        changed: dict[Step, object] = {}
        for step, held in node._holds(self.geometry).items():
            if isinstance(held, Node):
                changed[step] = self._rebuilt(held, (*owner, step), values)
            elif isinstance(held.value, Mapping):
                changed[step] = {label: values[Path(owner, step, label)] for label in held.value}
            else:
                changed[step] = values[Path(owner, step)]
        return node._with(changed)
