"""The ways to plan a tree. All but HODLR give a valid Gaussian process with exact algebra."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

from hpipe.errors import ModelError, choices
from hpipe.model.checks import positive, whole

#: "auto" uses exact algebra up to this many sites.
AUTO_EXACT_SITES = 4_000
#: Exact algebra needs 8·n² bytes for a likelihood, and three times that for its gradient.
MOST_EXACT_SITES = 25_000
MOST_HODLR_SITES = 20_000_000
MOST_TREE_DIMENSIONS = 5
SUBTREE_SITES = 20_480
#: With more replicates than the first, subtrees shrink so that a task holds no more values.
_ROOMY_REPLICATES, MOST_REPLICATES = 256, 20_000


@dataclass(frozen=True)
class Exact:
    """Dense algebra: the tree is one leaf."""


@dataclass(frozen=True)
class Separators:
    """Nested dissection: each node owns the sites along its cut.

    A separator is about `width` local spacings thick in a small node and somewhat less in a
    large one, and is thinned to `cap` sites.
    `subtree` is about the most sites that one task handles.
    """

    width: float = 2.2
    cap: int = 384
    _: KW_ONLY
    subtree: int = field(default=SUBTREE_SITES, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", positive("width", self.width, 32))
        object.__setattr__(self, "cap", whole("cap", self.cap, 1, 8192))
        object.__setattr__(self, "subtree", whole("subtree", self.subtree, 64))


@dataclass(frozen=True, repr=False)
class FirstSeparators(Separators):
    """Separators as a version 1 store has them, so that it gives the answers that it gave."""

    def __repr__(self) -> str:
        return repr(Separators(self.width, self.cap)).replace(")", ", version 1)")


@dataclass(frozen=True)
class ChenStein:
    """Chen and Stein's recursively low-rank covariance, with up to `rank` landmarks a node."""

    rank: int = 125
    _: KW_ONLY
    subtree: int = field(default=SUBTREE_SITES, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", whole("rank", self.rank, 1, 4096))
        object.__setattr__(self, "subtree", whole("subtree", self.subtree, 64))


@dataclass(frozen=True)
class HODLR:
    """The base kernel itself, with each entry held to `tol` times the variance.

    It suits long series, and smooth kernels in two dimensions. It works in memory.
    """

    tol: float = 1e-12

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", positive("tol", self.tol, 0.1))


Method: TypeAlias = Exact | Separators | ChenStein | HODLR

PRESETS: dict[str, Method] = {
    "fast": Separators(1.4, 192),
    "balanced": Separators(2.2, 512),
    "precise": Separators(3.0, 896),
    "exact": Exact(),
    "chen-stein": ChenStein(),
    "hodlr": HODLR(),
}
FIRST_PRESETS = PRESETS | {
    "fast": FirstSeparators(1.0, 128),
    "balanced": FirstSeparators(2.2, 384),
    "precise": FirstSeparators(3.0, 768),
}
_KINDS: dict[str, Any] = {
    "exact": Exact,
    "separators": Separators,
    "chen-stein": ChenStein,
    "hodlr": HODLR,
}


def check_method(method: object) -> None:
    """Raise unless this is a method or the name of one."""
    names = ["auto", *PRESETS]
    if not isinstance(method, Method) and not (isinstance(method, str) and method in names):
        raise ModelError(f"Unknown method {method!r}. {choices(method, names)}")


def resolve(method: str | Method, n_sites: int, dimensions: int, n_replicates: int = 1) -> Method:
    """Return the method to use on this many sites."""
    if method == "auto":
        method = "exact" if n_sites <= AUTO_EXACT_SITES else "balanced"
    found = PRESETS[method] if isinstance(method, str) else method
    if isinstance(found, Exact) and n_sites > MOST_EXACT_SITES:
        raise ModelError(
            f'Method "exact" takes at most {MOST_EXACT_SITES:,} sites, and {n_sites:,} would need '
            f'{8e-9 * n_sites**2:,.0f} GB. Use method "precise" or "balanced".'
        )
    if isinstance(found, HODLR) and n_sites > MOST_HODLR_SITES:
        raise ModelError(
            f"HODLR works in memory, and takes at most {MOST_HODLR_SITES:,} sites. Use method "
            '"balanced".'
        )
    if not isinstance(found, Exact | HODLR) and dimensions > MOST_TREE_DIMENSIONS:
        raise ModelError(
            f"Tree methods take at most {MOST_TREE_DIMENSIONS} dimensions, and the sites have "
            f'{dimensions}. Use method "exact", or make some coordinates covariates.'
        )
    if n_replicates > _ROOMY_REPLICATES and isinstance(found, Separators | ChenStein):
        most = max(SUBTREE_SITES * _ROOMY_REPLICATES // n_replicates, 64)
        return dataclasses.replace(found, subtree=min(found.subtree, most))
    return found


def name_of(method: Method) -> str:
    """Return a preset's name, or else the method as it is written in Python."""
    presets = [*PRESETS.items(), *FIRST_PRESETS.items()]
    return next((name for name, preset in presets if repr(preset) == repr(method)), repr(method))


def to_table(method: Method) -> dict[str, Any]:
    """Return the method as plain values."""
    kind = next(name for name, kind in _KINDS.items() if isinstance(method, kind))
    return {"type": kind, **dataclasses.asdict(method)}


def from_table(table: Mapping[str, Any]) -> Method:
    """Undo `to_table`."""
    settings = dict(table)
    name = settings.pop("type", None)
    if not isinstance(name, str) or name not in _KINDS:
        raise ModelError(f"Unknown method type {name!r}. {choices(name, _KINDS)}")
    known = [one.name for one in dataclasses.fields(_KINDS[name])]
    for key in settings.keys() - known:
        raise ModelError(f"Unknown key {key!r} in the method. {choices(key, known)}")
    method: Method = _KINDS[name](**settings)
    return method
