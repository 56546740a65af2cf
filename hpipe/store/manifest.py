"""What a store says of itself. The manifest is written last, so it marks a store as whole."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpipe.arrays import Floats, Ints
from hpipe.model.covariates import Covariate
from hpipe.model.geometry import Geometry
from hpipe.model.kinds import Kinds
from hpipe.model.tags import DEFAULTS, KIND_TAGS
from hpipe.tree import methods
from hpipe.tree.outline import Outline, outline_from
from hpipe.tree.shape import Shape

VERSION = 3
#: The columns of a part's rows. The header's columns follow, and then the replicates.
ID, ERROR, FIXED_COLUMNS = 0, 1, 2


@dataclass(frozen=True)
class Header:
    """The little that every task needs to know of the whole data set."""

    geometry: Geometry
    #: The corners of the box around the embedded sites.
    box: tuple[tuple[float, ...], ...]
    #: Embedded coordinates divided by these share a unit, in which users state distances.
    scales: tuple[float, ...]
    covariates: tuple[str, ...]
    #: The mean and standard deviation of each of the `columns`, and last of the values.
    centres: tuple[float, ...]
    spreads: tuple[float, ...]
    #: The covariates as the user names them. One of classes gives several of `covariates`.
    terms: tuple[Covariate, ...] = ()
    #: The shape that the tree was planned for, if it is not just that of the scales.
    planning: Shape | None = None
    #: The values that mean no data, as text, since JSON has no NaN.
    missing: tuple[str, ...] = ()
    #: How many sites around a leaf its targets are conditioned on.
    halo: int = 0
    #: What else is known of each row, such as its trials. `model/tags.py` has the names.
    tags: tuple[str, ...] = ()
    #: The count, mean and standard deviation of the values of each variable or instrument.
    levels: tuple[tuple[float, ...], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """What a row holds between its error and its values."""
        return self.covariates + self.tags

    @property
    def first_value(self) -> int:
        """The column of a row at which its replicates begin."""
        return FIXED_COLUMNS + len(self.columns)

    def tagged(self, rows: Floats, tag: str) -> Floats:
        """Return a tag of these rows, or its default if the store has none."""
        if tag not in self.tags:
            return np.full(len(rows), DEFAULTS[tag])
        return rows[:, FIXED_COLUMNS + len(self.covariates) + self.tags.index(tag)]

    def groups_of(self, rows: Floats) -> Ints:
        """Return each row's variable or instrument."""
        return self.tagged(rows, self.geometry.kinds.grouping).astype(np.int64)

    def kinds_of(self, rows: Floats) -> Ints:
        return self.geometry.kinds.kind(*(self.tagged(rows, tag) for tag in KIND_TAGS))

    @property
    def shape(self) -> Shape:
        """The map to planning coordinates."""
        return self.planning or Shape(self.scales)

    @property
    def codes(self) -> tuple[float, ...]:
        """The values that mean no data."""
        return tuple(map(float, self.missing))

    @property
    def origin(self) -> Floats:
        """The middle of the box."""
        return np.asarray(np.mean(self.box, axis=0))


@dataclass(frozen=True)
class Naming:
    """How the source named and shaped its values."""

    name: str
    units: str | None
    #: The value's dimensions and their sizes, the replicates' included.
    dims: tuple[str, ...]
    sizes: tuple[int, ...]
    replicates: str | None
    #: What the readers had to say of the source.
    notes: str = ""


@dataclass(frozen=True)
class Manifest:
    header: Header
    naming: Naming
    method: methods.Method
    #: The group that holds this store's arrays.
    generation: str
    #: A digest of the source and the options.
    fingerprint: str
    n_sites: int
    n_replicates: int
    #: Replicates that are observed at the same sites. One with no values is in no group.
    groups: tuple[tuple[int, ...], ...]
    #: How many sites were left out, by reason.
    dropped: dict[str, int]
    has_error: bool
    anomalies: bool
    #: A site that is repeated with different values and no error, if there is one.
    conflict: tuple[float, ...] | None
    #: The cut of each part in preorder, as (axis, place), or None for a bucket.
    splits: tuple[tuple[int, float] | None, ...]
    #: The CRC-32 of each part, and last that of the sample.
    checksums: tuple[int, ...]
    #: For each part: its points, the floating-point operations of a likelihood, its largest front,
    #: and the length of the workspace of a likelihood, a gradient and a prediction.
    costs: tuple[tuple[int, ...], ...]
    version: int = VERSION

    @cached_property
    def outline(self) -> Outline:
        return outline_from(list(self.splits))

    def to_json(self) -> dict[str, Any]:
        document = dataclasses.asdict(self) | {"method": methods.to_table(self.method)}
        return {"finished": True, **document}


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(one) for key, one in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def header_from(table: dict[str, Any]) -> Header:
    """Return the header whose fields a JSON table holds."""
    found = _frozen(table)
    terms = found.get("terms") or [{"name": name} for name in found["covariates"]]
    found["terms"] = tuple(Covariate(**term) for term in terms)
    if found.get("planning"):
        found["planning"] = Shape(**found["planning"])
    kinds = Kinds(**found["geometry"].get("kinds", {}))
    return Header(**found | {"geometry": Geometry(**found["geometry"] | {"kinds": kinds})})


def manifest_from(document: dict[str, Any]) -> Manifest:
    """Undo `Manifest.to_json`. Fields that version 1 lacks take their defaults."""
    names = {one.name for one in dataclasses.fields(Manifest)}
    found = {name: _frozen(value) for name, value in document.items() if name in names}
    found |= {"header": header_from(found["header"]), "naming": Naming(**found["naming"])}
    found["method"] = method = methods.from_table(found["method"])
    if found["version"] == 1 and isinstance(method, methods.Separators):
        found["method"] = methods.FirstSeparators(**vars(method))
    return Manifest(**found)
