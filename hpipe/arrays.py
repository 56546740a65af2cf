"""The array types in annotations, and arrays in temporary files."""

from __future__ import annotations

import io
import json
from typing import IO, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def write_array(file: IO[bytes], array: NDArray[Any]) -> None:
    """Write a line of JSON, and then the array's bytes.

    `np.load` reads its header with Python's own parser, which in 3.11 fails now and then when two
    threads use it.
    """
    array = np.asarray(array)
    order: Literal["C", "F"] = "F" if array.flags.fnc else "C"
    header = np.lib.format.dtype_to_descr(array.dtype), array.shape, order
    file.write(json.dumps(header).encode() + b"\n")
    file.write(array.ravel(order).view(np.uint8).data)


def read_layout(file: io.BufferedIOBase) -> dict[str, Any]:
    """Return the `dtype`, `shape` and `order` of the array that follows."""
    kind, shape, order = json.loads(file.readline())
    return {"dtype": np.lib.format.descr_to_dtype(kind), "shape": tuple(shape), "order": order}


def read_array(file: io.BufferedIOBase) -> NDArray[Any]:
    array = np.empty(**read_layout(file))
    if file.readinto(array.ravel("K").view(np.uint8).data) != array.nbytes:
        raise OSError("A temporary file was cut short. Check the disk, and run the call again.")
    return array
