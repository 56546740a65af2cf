"""A part's arrays as one run of bytes, with nothing lost.

Each column takes the narrowest type that holds all its values to the bit. Columns of one type lie
together, one after another, so that the compressor finds the runs in them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

#: By NumPy's letters, the narrowest first.
_TYPES = {"b": "i1", "h": "<i2", "i": "<i4", "f": "<f4", "d": "<f8"}


def pack(arrays: list[Any]) -> tuple[Any, list[dict[str, Any]]]:
    """Return the bytes of some float tables and integer lists, and what says how to read them."""
    pieces, layouts = [], []
    for array in arrays:
        if array.ndim == 1:  # its steps repeat more than its entries do
            letters = array.dtype.char
            pieces.append(np.diff(array, prepend=array.dtype.type(0)).astype(_TYPES[letters]))
        else:
            columns = np.ascontiguousarray(array.T)
            narrowest = _narrowest(columns)
            letters = "".join(narrowest)
            pieces += [columns[narrowest == one].astype(kind) for one, kind in _TYPES.items()]
        layouts.append({"shape": array.shape, "types": letters})
    return np.concatenate([piece.reshape(-1).view(np.uint8) for piece in pieces]), layouts


def _narrowest(columns: Any) -> Any:
    letters, left = np.full(len(columns), "d"), np.arange(len(columns))
    for letter in "bhif":
        fitting = left
        for length in (16, None):  # most that do not fit show it at once
            some = np.ascontiguousarray(columns[fitting, :length])
            with np.errstate(all="ignore"):
                back = some.astype(_TYPES[letter]).astype(float)
            fitting = fitting[(back.view(np.int64) == some.view(np.int64)).all(axis=1)]
        letters[fitting] = letter
        left = left[letters[left] == "d"]
    return letters


def unpack(raw: Any, layouts: list[dict[str, Any]]) -> list[Any]:
    """Undo `pack`. Bytes that are too few raise ValueError."""
    arrays, start = [], 0

    def take(letter: str, count: int) -> Any:
        nonlocal start
        found = np.frombuffer(raw, _TYPES[letter], count, start)
        start += found.nbytes
        return found

    for layout in layouts:
        (length, *width), letters = layout["shape"], layout["types"]
        if not width:
            arrays.append(np.cumsum(take(letters, length), dtype=letters))
            continue
        arrays.append(table := np.empty((length, len(letters))))
        for letter in filter(letters.count, _TYPES):
            own = [column for column, its in enumerate(letters) if its == letter]
            table[:, own] = take(letter, length * len(own)).reshape(len(own), length).T
    return arrays
