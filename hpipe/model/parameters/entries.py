"""Parameters that have an entry for each variable or instrument, or for each pair of them.

A user gives one number for all, a list in the data's order, or a table by name, which may be a
labelled pandas or xarray object. Once they are set from a data set, they are held by name.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpipe.arrays import Floats
from hpipe.errors import ModelError, choices
from hpipe.model.checks import finite
from hpipe.model.parameters.kinds import CORRELATIONS, Kind


class ByName(Mapping[Any, Any]):
    """A table that cannot change, and so can be hashed."""

    def __init__(self, entries: Mapping[Any, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: Any) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __repr__(self) -> str:
        return repr(self._entries)


def is_several(given: Any) -> bool:
    return isinstance(given, Mapping | list | tuple) or bool(np.ndim(given))


def is_matrix(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(map(is_several, given))
    return not isinstance(given, Mapping) and np.ndim(given) > 1


def each_checked(name: str, kind: Kind, given: Any) -> Any:
    """Return None, a number, a tuple or a ByName."""
    if labels := _labels(name, given):
        given = dict(zip(labels, np.asarray(given), strict=True))
    if isinstance(given, Mapping):
        return ByName({str(key): kind.checked(f"{name}[{key}]", one) for key, one in given.items()})
    if is_several(given):
        return tuple(kind.checked(f"{name}[{i}]", one) for i, one in enumerate(given))
    return kind.checked(name, given)


def each_of(name: str, held: Any, groups: Sequence[str]) -> dict[str, float | None]:
    """Return the entry of each group. One that a table leaves out is to be estimated."""
    if isinstance(held, Mapping):
        for key in held.keys() - set(groups):
            raise ModelError(f"{name} names {key!r}, which the data lack. {choices(key, groups)}")
        return {group: held.get(group) for group in groups}
    if isinstance(held, tuple) and len(held) != len(groups):
        raise ModelError(
            f"{name} has {len(held)} entries. Give one for each of the data's variables or "
            f"instruments: {', '.join(groups)}."
        )
    return dict(
        zip(groups, held if isinstance(held, tuple) else itertools.repeat(held), strict=False)
    )


def split_covariance(name: str, given: Any) -> tuple[Any, Any]:
    """Return a matrix's variances and its correlations, by name if it has labels."""
    labels, matrix = _labels(name, given), _symmetric(name, given)
    sd = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    scaled = matrix / np.outer(unit, unit)
    _require_positive(name, scaled)
    variances = np.diag(matrix).tolist()
    below = scaled[np.tril_indices(len(sd), -1)].clip(-1, 1).tolist()
    if not labels:
        return tuple(variances), tuple(below)
    return dict(zip(labels, variances, strict=True)), dict(zip(_pairs(labels), below, strict=True))


def pairs_checked(name: str, given: Any) -> Any:
    """Return None, a number, the entries below a diagonal as a tuple, or a ByName of pairs."""
    if is_matrix(given):
        matrix, given = given, split_covariance(name, given)[1]
        if not np.allclose(np.diag(np.array(matrix, dtype=float)), 1):
            raise ModelError(f"{name} has a diagonal that is not 1. Give a matrix of correlations.")
    elif labels := _labels(name, given):
        given = dict(zip(labels, np.asarray(given), strict=True))
    if isinstance(given, Mapping):
        return _by_pairs(name, given)
    if is_several(given):
        return tuple(_correlation(name, one) for one in given)
    return _correlation(name, given)


def pairs_of(name: str, held: Any, groups: Sequence[str]) -> dict[tuple[str, str], float | None]:
    """Return the entry of each pair, row by row below the diagonal."""
    pairs = _pairs(groups)
    if isinstance(held, Mapping):
        each_of(name, dict.fromkeys(itertools.chain(*held)), groups)
        held = tuple(held.get(pair, held.get(pair[::-1])) for pair in pairs)
    if isinstance(held, tuple) and len(held) != len(pairs):
        raise ModelError(
            f"{name} does not fit the data's {len(groups)} variables ({', '.join(groups)}). Give a "
            "square matrix with a row for each."
        )
    found = dict(
        zip(pairs, held if isinstance(held, tuple) else itertools.repeat(held), strict=False)
    )
    if None not in found.values():
        _require_positive(name, correlation_matrix(found, len(groups)))
    return found


def correlation_matrix(pairs: Mapping[Any, Any], size: int) -> Floats:
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size, -1)] = list(pairs.values())
    return np.asarray(matrix + matrix.T + np.eye(size))


def pair_slopes(by_entry: Floats) -> Floats:
    """Return derivatives in the entries below a diagonal, from those in all of a matrix's."""
    return np.asarray((by_entry + by_entry.T)[np.tril_indices(len(by_entry), -1)])


def written(held: Any) -> Any:
    """Return entries as a file holds them."""
    if not isinstance(held, Mapping):
        return list(held) if isinstance(held, tuple) else held
    table: dict[str, Any] = {}
    for key, value in held.items():
        if isinstance(key, tuple):
            table.setdefault(key[0], {})[key[1]] = value
        else:
            table[key] = value
    return table


def _labels(name: str, given: Any) -> list[Any]:
    """Return the names that a pandas or xarray object gives its entries, unless they are places."""
    if not hasattr(given, "to_numpy") or np.ndim(given) not in (1, 2):
        return []
    table = given.to_pandas() if hasattr(given, "to_pandas") else given
    axes = [list(axis) for axis in getattr(table, "axes", ())]
    named = [axis for axis in axes if not all(isinstance(one, numbers.Real) for one in axis)]
    if named and (named[0] != named[-1] or len(set(named[0])) < len(named[0])):
        raise ModelError(
            f"{name} is labelled {' by '.join(map(str, named))}. Name each variable once, and in "
            "the same order along both sides of a matrix."
        )
    return named[0] if named else []


def _pairs(groups: Sequence[str]) -> list[tuple[str, str]]:
    return [(groups[j], groups[i]) for i in range(len(groups)) for j in range(i)]


def _by_pairs(name: str, given: Mapping[Any, Any]) -> ByName:
    """Read {(a, b): r}, or {a: {b: r}} as files have it."""
    listed: list[tuple[Any, Any]] = []
    for key, one in given.items():
        if isinstance(one, Mapping):
            listed += [((key, other), value) for other, value in one.items()]
        else:
            listed.append((key, one))
    found: dict[tuple[str, str], float | None] = {}
    for pair, value in listed:
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
            raise ModelError(f"{name} has the key {pair!r}. Give pairs, as in {{('a', 'b'): 0.5}}.")
        a, b = map(str, pair)
        found[a, b] = _correlation(name, value)
        if found.get((b, a), found[a, b]) != found[a, b]:
            raise ModelError(f"{name} has two values for {b} and {a}. Give each pair once.")
    return ByName(found)


def _correlation(name: str, given: Any) -> float | None:
    value = CORRELATIONS.checked(name, given)
    if value is not None and abs(value) > 1:
        raise ModelError(f"{name} is {value:g}, so it is not positive definite. Give -1 to 1.")
    return value


def _symmetric(name: str, given: Any) -> Floats:
    table = given.to_numpy() if hasattr(given, "to_numpy") else given
    rows = list(table) if is_matrix(table) else []
    if not rows or not all(is_several(row) and len(row) == len(rows) for row in rows):
        raise ModelError(
            f"{name} is {given!r}. Give a square matrix, with a row for each variable."
        )
    matrix = np.array([[finite(f"An entry of {name}", one) for one in row] for row in rows])
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise ModelError(f"{name} is not symmetric. Give the same entry on both sides.")
    return np.asarray((matrix + matrix.T) / 2)


def _require_positive(name: str, matrix: Floats) -> None:
    if np.linalg.eigvalsh(matrix).min() < -1e-10:
        raise ModelError(
            f"{name} is not positive definite, so no variables can have it. Make its cross terms "
            "smaller, or leave it out for fit to estimate."
        )
