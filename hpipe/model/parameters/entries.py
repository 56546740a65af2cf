"""Parameters that have an entry for each variable or instrument, or for each pair of them.

A user gives one number for all, a list in the data's order, or a table by name. Once they are
set from a data set, they are held by name.
"""

from __future__ import annotations

import itertools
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


def each_checked(name: str, kind: Kind, given: Any) -> Any:
    """Return None, a number, a tuple or a ByName."""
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
            f"instruments: {', '.join(groups) or 'there are none, so give a number'}."
        )
    return dict(
        zip(groups, held if isinstance(held, tuple) else itertools.repeat(held), strict=False)
    )


def split_covariance(name: str, given: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return a matrix's variances, and its correlations below the diagonal."""
    matrix = _symmetric(name, given)
    sd = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    scaled = matrix / np.outer(unit, unit)
    _require_positive(name, scaled)
    return tuple(np.diag(matrix).tolist()), tuple(
        scaled[np.tril_indices(len(sd), -1)].clip(-1, 1).tolist()
    )


def pairs_checked(name: str, given: Any) -> Any:
    """Return None, a number, the entries below a diagonal as a tuple, or a ByName of pairs."""
    if isinstance(given, Mapping):
        flat = {}
        for key, one in given.items():
            inner = (
                {(key, other): r for other, r in one.items()}
                if isinstance(one, Mapping)
                else {key: one}
            )
            for pair, value in inner.items():
                if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
                    raise ModelError(
                        f"{name} has the key {pair!r}. Give pairs, as in {{('a', 'b'): 0.5}}."
                    )
                flat[str(pair[0]), str(pair[1])] = _correlation(name, value)
        return ByName(flat)
    if not is_several(given):
        return _correlation(name, given)
    if not any(map(is_several, given)):
        return tuple(_correlation(name, one) for one in given)
    variances, below = split_covariance(name, given)
    if not np.allclose(variances, 1):
        raise ModelError(f"{name} has a diagonal that is not 1. Give a matrix of correlations.")
    return below


def pairs_of(name: str, held: Any, groups: Sequence[str]) -> dict[tuple[str, str], float | None]:
    """Return the entry of each pair, row by row below the diagonal."""
    pairs = [(groups[j], groups[i]) for i in range(len(groups)) for j in range(i)]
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


def _correlation(name: str, given: Any) -> float | None:
    value = CORRELATIONS.checked(name, given)
    if value is not None and abs(value) > 1:
        raise ModelError(f"{name} is {value:g}, so it is not positive definite. Give -1 to 1.")
    return value


def _symmetric(name: str, given: Any) -> Floats:
    rows = list(given) if is_several(given) and not isinstance(given, Mapping) else [given]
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
